"""The LN model is a GLM whose `history` defaults to 0."""

from subunits.fitting.recipes.glm import build, recipe

__all__ = ["build", "recipe"]
