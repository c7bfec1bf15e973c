"""Several NWB series or tables that are parts of one: blocks in time, planes, or probes."""

from itertools import pairwise
from typing import Any

import numpy as np

from subunits.data.movie import Movie
from subunits.errors import InputError, warn
from subunits.io.formats.variables import Variable


def joined(key: str, parts: dict[str, Variable]) -> Variable | None:
    """Return the variables that a key names as one, or None if they are no parts of a whole."""
    shared = set.intersection(*(set(part.facts) for part in parts.values()))
    if key == "spike_times" and "cell_columns" in shared:
        return _units(list(parts.values()))
    if key not in ("stimulus", "response") or "frame_times" not in shared:
        return None
    facts = {name: part.known_facts() for name, part in parts.items()}
    in_order = dict(sorted(facts.items(), key=lambda item: item[1]["frame_times"][0]))
    clocks = [each["frame_times"] for each in in_order.values()]
    if all(later[0] > earlier[-1] for earlier, later in pairwise(clocks)):
        return _blocks(parts, in_order)
    return _planes(parts, facts) if key == "response" else None


def _blocks(parts: dict[str, Variable], facts: dict[str, dict[str, Any]]) -> Variable:
    """Join series that follow one another on one clock, in the order of `facts`."""
    movies, stated = [Movie.of(parts[name].load(lazily=True)) for name in facts], [*facts.values()]
    steps = [np.median(np.diff(s["frame_times"])) for s in stated if len(s["frame_times"]) > 1]
    shapes, cells = {m.shape[1:] for m in movies}, {str(s.get("cell_names")) for s in stated}
    if len(shapes) > 1 or len(cells) > 1 or not np.allclose(steps, steps[:1], 0.01, 0):
        raise InputError(
            f"{', '.join(facts)} follow one another, but differ in their rate, shape or cells. "
            "Name those of one kind."
        )
    whole = Variable.of(Movie.joined(*movies), **stated[0])
    for key in ("frame_times", "presentations"):
        if times := [each[key] for each in stated if key in each]:
            whole.facts[key] = np.concatenate(times)
    return whole


def _planes(parts: dict[str, Variable], facts: dict[str, dict[str, Any]]) -> Variable:
    """Join series of other cells that run side by side, at the first one's times."""
    clocks = [each["frame_times"] for each in facts.values()]
    step = np.median(np.diff(clocks[0]))
    apart = max(np.abs(times[[0, -1]] - clocks[0][[0, -1]]).max() for times in clocks)
    if apart > 2 * step or np.ptp([*map(len, clocks)]) > 1:
        raise InputError(
            f"{', '.join(parts)} are sampled at different times. Name one plane, or one series."
        )
    if apart > 1e-3 * step:
        warn(f"{', '.join(parts)} lie up to {apart:.3g} s apart. All take the first one's times.")
    columns, names, rejected = list[Any](), list[str](), dict[int, str]()
    for name, times in zip(parts, clocks, strict=True):
        traces = parts[name].load().reshape(len(times), -1).T
        rejected |= {len(columns) + n: why for n, why in facts[name].get("rejected", {}).items()}
        columns += [np.interp(clocks[0], times, trace) for trace in traces]
        numbered = [f"{name}.{n}" for n in range(len(traces))]
        names += facts[name].get("cell_names", numbered if len(traces) > 1 else [name])
    clock = {"frame_times": clocks[0], "time_axis": "first"}
    return Variable.of(np.stack(columns, 1), **clock, cell_names=names, rejected=rejected)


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
