"""Several variables that are parts of one: blocks of a stimulus, or tables of units."""

from itertools import pairwise
from typing import Any

import numpy as np

from subunits.data.movie import Movie
from subunits.errors import InputError, warn
from subunits.io.formats.variables import Variable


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
    if shown:
        joined["presentations"] = np.concatenate(shown)
    return Variable.of(Movie.joined(*movies), **joined)


def planes(named: dict[str, Variable]) -> Variable | None:
    """Series of other cells that run side by side, as one. None unless they have clocks."""
    if not all("frame_times" in variable.facts for variable in named.values()):
        return None
    facts = {name: variable.known() for name, variable in named.items()}
    clocks = [own["frame_times"] for own in facts.values()]
    step = np.median(np.diff(clocks[0]))
    apart = max(np.abs(own[[0, -1]] - clocks[0][[0, -1]]).max() for own in clocks)
    if apart > 2 * step or np.ptp([*map(len, clocks)]) > 1:
        raise InputError(
            f"{', '.join(named)} are sampled at different times. Name one plane, or one series."
        )
    if apart > 1e-3 * step:
        warn(f"{', '.join(named)} lie up to {apart:.3g} s apart. All take the first one's times.")
    columns, names, labels = [], list[str](), dict[int, str]()
    for (name, variable), own, times in zip(named.items(), facts.values(), clocks, strict=True):
        traces = variable.load().reshape(len(times), -1).T
        columns += [np.interp(clocks[0], times, trace) for trace in traces]
        numbered = [f"{name}.{n}" for n in range(len(traces))]
        names += own.get("cell_names", numbered if traces[1:].size else [name])
        labels |= {
            len(columns) - len(traces) + n: why for n, why in own.get("rejected", {}).items()
        }
    joined = {"frame_times": clocks[0], "time_axis": "first", "cell_names": names}
    return Variable.of(np.stack(columns, 1), **joined, rejected=labels)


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
