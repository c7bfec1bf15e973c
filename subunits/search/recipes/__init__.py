"""How each model is started and trained. `model=x` runs `recipe` of the module `x` here."""

import importlib
from collections.abc import Callable
from functools import partial

from subunits.models import Model
from subunits.search.candidate import Candidate
from subunits.search.task import Task

Recipe = Callable[[Task], Candidate]


def continuing(model: Model) -> Recipe:
    """The recipe that fine-tunes this model."""
    return partial(importlib.import_module(f"{__name__}.{model.recipe}").continue_from, model)


def find_recipe(name: str) -> Recipe:
    return importlib.import_module(f"{__name__}.{name}").recipe
