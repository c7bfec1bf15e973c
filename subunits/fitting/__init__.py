"""The steps of a fit up to the finished model, and a recipe for each family."""
