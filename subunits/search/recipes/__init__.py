"""How each model is started and trained. A recipe takes a Job and returns its best Candidate.

`model=x` runs the function `recipe` of the module `x` here.
"""

import importlib
from collections.abc import Callable

from subunits.search.job import Candidate, Job

Recipe = Callable[[Job], Candidate]


def find_recipe(name: str) -> Recipe:
    return importlib.import_module(f"{__name__}.{name}").recipe
