"""Several NWB series or tables that are parts of one: blocks in time, planes, or probes."""

from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np

from subunits.data.movie import Movie
from subunits.errors import InputError, warn
from subunits.io.formats.variables import Variable


def joined(key: str, parts: list[Variable]) -> list[Variable]:
    """Return the variables that a key names: as one, if they are parts of a whole."""
    whole = None
    if key == "spike_times" and all("cell_columns" in part.facts for part in parts):
        whole = _units(parts)
    elif key in ("stimulus", "response") and all("frame_times" in part.facts for part in parts):
        clocks = {part.name: part.known_facts()["frame_times"] for part in parts}
        in_order = sorted(parts, key=lambda part: clocks[part.name][0])
        if all(clocks[b.name][0] > clocks[a.name][-1] for a, b in pairwise(in_order)):
            whole = _blocks(in_order)
        elif key == "response":
            whole = _planes(parts, clocks)
    return [replace(whole, name=parts[0].name, file=parts[0].file)] if whole else parts


def _blocks(parts: list[Variable]) -> Variable:
    """Join series that follow one another on one clock."""
    movies = [Movie.of(part.load(lazily=True)) for part in parts]
    stated = [part.known_facts() for part in parts]
    steps = [np.median(np.diff(s["frame_times"])) for s in stated if len(s["frame_times"]) > 1]
    kinds = {(m.shape[1:], str(s.get("cell_names"))) for m, s in zip(movies, stated, strict=True)}
    if len(kinds) > 1 or not np.allclose(steps, steps[:1], 0.01, 0):
        raise InputError(
            f"{', '.join(part.name for part in parts)} follow one another, but differ in their "
            "rate, shape or cells. Name those of one kind."
        )
    whole = Variable.of(Movie.joined(*movies), **stated[0])
    for key in ("frame_times", "presentations"):
        if times := [each[key] for each in stated if key in each]:
            whole.facts[key] = np.concatenate(times)
    return whole


def _planes(parts: list[Variable], clocks: dict[str, Any]) -> Variable:
    """Join series of other cells that run side by side, at the first one's times."""
    first, listed = clocks[parts[0].name], ", ".join(clocks)
    step = np.median(np.diff(first))
    apart = max(np.abs(times[[0, -1]] - first[[0, -1]]).max() for times in clocks.values())
    if apart > 2 * step or np.ptp([*map(len, clocks.values())]) > 1:
        raise InputError(f"{listed} are sampled at different times. Name one plane, or one series.")
    if apart > 1e-3 * step:
        warn(f"{listed} lie up to {apart:.3g} s apart. All take the first one's times.")
    columns, names, rejected = list[Any](), list[str](), dict[int, str]()
    for part in parts:
        traces = part.load().reshape(len(clocks[part.name]), -1).T
        rejected |= {len(columns) + n: why for n, why in part.facts.get("rejected", {}).items()}
        columns += [np.interp(first, clocks[part.name], trace) for trace in traces]
        numbered = [f"{part.name}.{n}" for n in range(len(traces))]
        names += part.facts.get("cell_names", numbered if len(traces) > 1 else [part.name])
    facts = {"frame_times": first, "time_axis": "first", "cell_names": names, "rejected": rejected}
    return Variable.of(np.stack(columns, 1), **facts)


def _units(tables: list[Variable]) -> Variable:
    """Join tables of units, such as one for each probe."""
    columns, always = [t.facts["cell_columns"] for t in tables], np.array([[-np.inf, np.inf]])
    shared = set.intersection(*map(set, columns))
    return Variable.listing(
        [unit for table in tables for unit in table.source()],
        spike_lists="cells",
        cell_names=[name for table in tables for name in table.facts["cell_names"]],
        observed=[rows for t in tables for rows in t.facts["observed"] or [always] * t.size],
        cell_columns={key: np.concatenate([each[key] for each in columns]) for key in shared},
    )
