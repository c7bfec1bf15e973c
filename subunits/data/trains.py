"""Spike times in any container, as one array of seconds for each cell."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from subunits.data import checks, filler, foreign, naming
from subunits.errors import InputError, warn

_MANY = 100  # values, to tell counts from times by


class Trains(NamedTuple):
    times: list[NDArray]
    names: list[str] | None = None
    observed: list[Any] | None = None  # each cell's intervals, or None where they are unknown


def trains(value: Any) -> Trains:
    if isinstance(value, Trains):  # from a reader, which has cleaned them
        return value
    names, items, observed = _listed(value)
    each = [_seconds(item) for item in items]
    if len(each) == 1 and sum(size > 1 for size in np.shape(each[0])) == 2:
        each = lists_of_matrix(each[0])
    times = clean(each)
    if observed is None and len(items) == len(times):
        every = np.concatenate(times)
        supports = [_support(item, every) for item in items]
        observed = supports if any(support is not None for support in supports) else None
    names = naming.distinct([*map(naming.as_name, names)]) if names else None
    return Trains(times, names, observed)


def clean(lists: Sequence[Any]) -> list[NDArray]:
    """Lists of times as finite vectors, without their filler."""
    first = checks.numeric(lists[0], "spike_times")
    if first.size > _MANY and (first % 1 == 0).all() and first.min() == 0:
        kept = np.trim_zeros(first.ravel())
        if len(kept) and (kept == 0).mean() > 0.1:
            raise InputError(
                "spike_times are whole and often 0, like counts. If so, give them as counts."
            )
    return filler.without_padding(lists)


def lists_of_matrix(matrix: Any) -> list[NDArray]:
    """Return the matrix's columns or its rows, whichever hold rising times."""
    array = checks.numeric(matrix, "spike_times").squeeze()
    fitting = [lines for lines in (array.T, array) if all(map(filler.rises, lines))]
    fitting.sort(key=len)
    if not fitting or (fitting[1:] and 2 * len(fitting[0]) > len(fitting[1])):
        how = "both its rows and its columns" if fitting else "neither its rows nor its columns"
        raise InputError(
            f"spike_times has shape {array.shape}, and {how} rise like times. Give one list of "
            "times for each cell."
        )
    return list(fitting[0])


def _listed(value: Any) -> tuple[list[Any] | None, list[Any], list[Any] | None]:
    """Unpack a container into its names, each cell's object, and its intervals."""
    kind = type(value).__name__
    if kind == "DataFrame":
        return _from_table(value)
    if kind in ("Segment", "SpikeTrainList"):
        value = list(getattr(value, "spiketrains", value))
    if kind == "Series" and naming.role(value.index.name) == "cell" and np.ndim(value.iloc[0]) == 0:
        return _from_table(value.infer_objects().reset_index(name=value.name or "time"))
    names = None
    if isinstance(value, Mapping):
        names, value = list(value.keys()), [value[key] for key in value]
    nested = foreign.is_list(value)
    items = list(value) if nested else []
    if not items or not (foreign.library(items[0]) == "pynapple" or np.ndim(items[0])):
        return None, [items if nested else value], None
    labels = [item.name if foreign.library(item) == "neo" else None for item in items]
    if kind == "Series":
        names = list(value.index)
    return names or (labels if all(labels) else None), items, None


def _from_table(table: Any) -> tuple[list[Any] | None, list[Any], list[Any] | None]:
    columns = list(table.columns)
    clocks = naming.with_role(columns, "time")
    if not clocks or clocks[1:]:
        return columns, [table.iloc[:, n] for n in range(len(columns))], None
    if len(table) and np.ndim(table[clocks[0]].iloc[0]):  # a row for each cell, as in NWB
        observed = list(table["obs_intervals"]) if "obs_intervals" in columns else None
        return list(table.index), list(table[clocks[0]]), observed
    if trials := naming.with_role(columns, "trial"):
        warn(f"The column {trials[0]} is not used: spike_times must all be on one clock.")
    times, keys = _seconds(table[clocks[0]]), naming.with_role(columns, "site", "cell")
    if not keys:
        if others := [str(column) for column in columns if column != clocks[0]]:
            warn(f"All spikes are taken as one cell's, and {', '.join(others)} is not used.")
        return None, [times], None
    names, cell = naming.owners([np.asarray(table[key].tolist()) for key in keys])
    return names, [times[cell == n] for n in range(len(names))], None


def _seconds(item: Any) -> Any:
    if foreign.library(item) != "pynapple" or type(item).__name__ == "Ts":
        return foreign.seconds(item, "spike_times")
    if not hasattr(item, "t"):
        raise InputError(f"spike_times must hold times, but it is a {type(item).__name__}.")
    steps = np.diff(item.t)
    if len(steps) > 2 and np.isclose(steps, np.median(steps), 1e-3, 0).mean() > 0.9:
        raise InputError(
            "spike_times has a value at evenly spaced times, like binned spikes. Give it as counts."
        )
    values = np.asarray(item.values)
    if values.ndim == 1 and (values % 1 == 0).all() and len(np.unique(values)) > 1:
        warn("All spikes are taken as one cell's. If their values are cells, use to_tsgroup().")
    return item.t


def _support(item: Any, every: NDArray) -> NDArray | None:
    if foreign.library(item) == "pynapple":
        support = np.asarray(item.time_support.values)
    elif type(item).__name__ == "SpikeTrain":
        support = np.array([foreign.seconds([item.t_start, item.t_stop], "spike_times")])
    else:
        return None
    # Unless it was set, it only runs from 0 or a first spike to a last one.
    return None if np.isin(support[support != 0], every).all() else support
