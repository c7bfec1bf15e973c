"""Several variables that are parts of one: blocks of a stimulus, or tables of units."""

from itertools import pairwise
from typing import Any

import numpy as np

from subunits.data.movie import Movie
from subunits.data.reading.formats.variables import Variable
from subunits.errors import InputError


def blocks(named: dict[str, Variable]) -> Variable | None:
    """Series that follow one another on one clock, as one. None if they run side by side."""
    if not all("frame_times" in variable.facts for variable in named.values()):
        return None
    facts = {name: variable.known() for name, variable in named.items()}
    order = sorted(named, key=lambda name: facts[name]["frame_times"][0])
    times = [facts[name]["frame_times"] for name in order]
    if any(later[0] <= earlier[-1] for earlier, later in pairwise(times)):
        return None
    steps = [np.median(np.diff(each)) for each in times if len(each) > 1]
    movies = [Movie.of(named[name].load(lazily=True)) for name in order]
    kinds = {
        (m.shape[1:], str(facts[n].get("cell_names"))) for m, n in zip(movies, order, strict=True)
    }
    if len(kinds) > 1 or not np.allclose(steps, steps[:1], 0.01, 0):
        raise InputError(
            f"{', '.join(order)} follow one another, but differ in their rate, shape or cells. "
            "Name those of one kind."
        )
    shown = [own["presentations"] for own in facts.values() if "presentations" in own]
    joined = facts[order[0]] | {"frame_times": np.concatenate(times)}
    joined |= {"presentations": np.concatenate(shown)} if shown else {}
    return Variable.of(Movie.joined(*movies), **joined)


def units(named: dict[str, Variable]) -> Variable | None:
    """Tables of units, such as one for each probe, as one. None if they are no such tables."""
    if not all("cell_columns" in variable.facts for variable in named.values()):
        return None
    facts = [variable.facts for variable in named.values()]
    always = np.array([[-np.inf, np.inf]])
    shared = set.intersection(*(set(own["cell_columns"]) for own in facts))
    joined: dict[str, Any] = {
        "spike_lists": "cells",
        "cell_names": [name for own in facts for name in own["cell_names"]],
        "observed": [
            o for own in facts for o in own["observed"] or [always] * len(own["cell_names"])
        ],
        "cell_columns": {
            key: np.concatenate([own["cell_columns"][key] for own in facts]) for key in shared
        },
    }
    return Variable.listing([item for v in named.values() for item in v.source()], **joined)
