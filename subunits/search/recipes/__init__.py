"""How each model is started and trained. `model=x` runs `recipe` of the module `x` here."""

import importlib
from collections.abc import Callable

from subunits.search.candidate import Candidate
from subunits.search.search import Search

Recipe = Callable[[Search], Candidate]


def find_recipe(name: str) -> Recipe:
    return importlib.import_module(f"{__name__}.{name}").recipe
