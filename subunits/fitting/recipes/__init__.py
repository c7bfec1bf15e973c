"""How each model is started and trained. `model=x` runs `recipe` of the module `x` here."""

import importlib
from collections.abc import Callable

from subunits.fitting.candidate import Candidate
from subunits.fitting.task import Task
from subunits.models import Model

Recipe = Callable[[Task], Candidate]


def continue_from(model: Model, task: Task, reserves: bool = False) -> Candidate:
    """Fine-tune by the model's own recipe, on folds that keep some frames in reserve or not."""
    module = importlib.import_module(f"{__name__}.{model.recipe}")
    return module.continue_from(model, task, reserves)


def find_recipe(name: str) -> Recipe:
    return importlib.import_module(f"{__name__}.{name}").recipe
