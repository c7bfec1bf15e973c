"""Fitting: objectives, penalties, optimisers, each model's recipe, and selection."""
