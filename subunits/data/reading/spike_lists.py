"""Spike times as files hold them, to seconds for each cell and trial."""

import math
import re
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from subunits.data import checks
from subunits.data.reading.formats.variables import Variables, failing_as_damaged
from subunits.data.reading.options import Source
from subunits.errors import InputError, warn

UNITS = {"s": 1, "ms": 1e3, "us": 1e6, "µs": 1e6}
_CELL_COLUMN = re.compile(r"(^|[._ ])(unit|cell|cluster|neuron)s?[_ ]?(ids?)?$", re.IGNORECASE)


class Spikes(NamedTuple):
    times: list[list[NDArray]]  # [cell][trial]
    names: list[str]
    by_trial: bool  # whether times count from the start of each trial
    owned: bool = False  # whether the file says that the lists are cells

    @property
    def latest(self) -> float:
        return max(float(t.max(initial=0)) for cell in self.times for t in cell)

    def as_trials(self) -> "Spikes":
        return Spikes([[cell[0] for cell in self.times]], ["0"], True)


def per_second(source: Source, key: str) -> float:
    unit = source.setting(key) or "s"
    if unit != "samples":
        return UNITS[unit]
    if (rate := source.value("sampling_rate")) is None:
        raise InputError(f"{key}=samples needs data.sampling_rate, in Hz.")
    return checks.positive(rate, "sampling_rate")


def read_spikes(source: Source) -> Spikes:
    given = source.value("spike_times", columns=False)
    cells, trials = source.value("spike_cells"), source.value("spike_trials")
    if cells is None and isinstance(given, np.ndarray):
        _warn_of_pooling(source.spike_file, given)
    cells, trials = (ids if np.size(ids) else None for ids in (cells, trials))
    if isinstance(given, list) and all(np.isscalar(time) for time in given):
        given = np.array(given)
    if cells is None and trials is None and _is_table(given):
        given, ids = _rows(given)
        cells, trials = (None, ids) if source.setting("spike_lists") == "trials" else (ids, None)
    if cells is not None or trials is not None:
        spikes = _grouped(checks.vector(given, "spike_times"), cells, trials, _trial_count(source))
    else:
        spikes = _listed(source, given)
    first = spikes.times[0][0]
    if len(first) > 100 and not (first % 1).any() and (first == 0).mean() > 0.1:
        raise InputError("spike_times are whole and often 0, like counts. If so, set data.counts.")
    scale, offset = per_second(source, "time_unit"), source.value("time_offset")
    shift = 0.0 if offset is None else checks.vector(offset, "time_offset")
    if np.size(shift) != 1:
        raise InputError(f"time_offset must be one number, but it has {np.size(shift)}.")
    return spikes._replace(times=[[t / scale - shift for t in cell] for cell in spikes.times])


def cell_columns(file: Variables, spikes: int) -> list[str]:
    """The variables that seem to give each spike's cell."""
    named = (name for name in file.outline() if _CELL_COLUMN.search(name))
    return [n for n in named if not file[n].is_list and math.prod(file[n].shape) == spikes > 1]


def _warn_of_pooling(file: Variables, times: NDArray) -> None:
    for name in cell_columns(file, times.size)[:1]:
        with failing_as_damaged(file.path):
            count = len(np.unique(file[name].load()))
        if count > 1:
            warn(
                f"All spikes are taken as one cell's, though {name} has {count} values. Set "
                f"data.spike_cells={name} to part them, or data.spike_cells=[] to confirm it."
            )


def _trial_count(source: Source) -> int | None:
    """Where the options settle it. Otherwise a silent first or last trial could go unnoticed."""
    for key in ("trial_starts", "trial_stimuli"):
        if (given := source.value(key)) is not None:
            return int(np.size(given))
    return source.setting("repeats") and source.setting("repeats") * len(source.files)


def _is_table(given: Any) -> bool:
    return isinstance(given, np.ndarray) and given.ndim == 2 and given.shape[1] == 2 < len(given)


def _rows(table: NDArray) -> tuple[NDArray, NDArray]:
    """The times and the owners of rows of (owner, time), or of (time, owner)."""
    columns = checks.numeric(table, "spike_times").T
    distinct = [len(c) if (c % 1).any() else len(np.unique(c)) for c in columns]
    if min(distinct) > len(table) / 2:
        raise InputError(
            "spike_times has two columns, but neither numbers the cells. Give rows of "
            "(cell, time), or one list for each cell."
        )
    owner = int(np.argmin(distinct))
    return table[:, 1 - owner], table[:, owner]


def _grouped(times: NDArray, cells: Any, trials: Any, expected: int | None) -> Spikes:
    by_trial = trials is not None
    cells, trials = (
        np.zeros(len(times)) if ids is None else np.ravel(ids) for ids in (cells, trials)
    )
    if not len(times) == len(cells) == len(trials) or not len(times):
        raise InputError(
            f"There are {len(times)} spike_times, but {len(cells)} spike_cells and {len(trials)} "
            "spike_trials. Each spike needs one of each."
        )
    trials = checks.vector(trials, "spike_trials")
    first = 0 if trials.min() == 0 or not by_trial else 1
    count = int(trials.max()) + 1 - first
    if (trials % 1).any() or trials.min() < 0 or count > 10 * len(trials) + 1000:
        raise InputError("spike_trials must number the trials from 0 or from 1.")
    if by_trial and expected and first and trials.max() < expected:
        raise InputError(
            "No spike has trial 0, nor the last number from 1, so it is unclear where spike_trials "
            "start. Give one list of times for each trial."
        )
    if by_trial and not expected:
        warn(
            f"spike_trials are taken as {count} trials, from {first}. "
            "data.repeats or data.trial_starts would confirm it."
        )
    order = np.lexsort((times, trials))
    if count > 2 and len(times) > 2 * count and (np.diff(times[order]) >= 0).all():
        raise InputError(
            "The spike times rise from trial to trial, so they do not count from each trial's "
            "start. Set data.spike_trials=[] to ignore the trials, and give data.trial_starts."
        )
    count = max(count, expected or 0) if by_trial else 1
    names, cell = np.unique(cells, return_inverse=True)
    group = cell * count + (trials - first).astype(int)
    edges = np.bincount(group, minlength=len(names) * count).cumsum()[:-1]
    lists = np.split(times[np.argsort(group, kind="stable")], edges)
    each = [lists[n * count : (n + 1) * count] for n in range(len(names))]
    return Spikes(each, [str(name).removesuffix(".0") for name in names], by_trial, True)


def _listed(source: Source, given: Any) -> Spikes:
    if (mark := source.setting("trial_separator")) is not None:
        times = checks.vector(given, "spike_times")
        lists = [t[t != mark] for t in np.split(times, np.flatnonzero(times[:-1] == mark) + 1)]
        return Spikes([lists], ["0"], True)
    lists = given if isinstance(given, list) else [given]
    nested = [isinstance(cell, list) for cell in lists]
    if not lists or (any(nested) and (not all(nested) or len(set(map(len, lists))) > 1)):
        raise InputError("spike_times must hold lists of times, and as many trials for each cell.")
    each = [
        [checks.vector(_unpadded(t), "spike_times") for t in (c if any(nested) else [c])]
        for c in lists
    ]
    names = source.facts.get("cell_names", [str(n) for n in range(len(each))])
    spikes = Spikes(each, names, any(nested))
    trials = source.setting("spike_lists") == "trials" and not spikes.by_trial
    return spikes.as_trials() if trials else spikes


def _unpadded(times: Any) -> NDArray:
    """Lists of unequal length are often filled up with NaN."""
    values = checks.numeric(times, "spike_times")
    if values.size != max(values.shape, default=1):
        return values  # not a list, which the caller will say
    return values.ravel()[: len(np.trim_zeros(~np.isnan(values.ravel()), "b"))]


def pick_cells(source: Source, names: list[str]) -> list[int]:
    """By name or number, and by the sorter's label. Noise is left out unless asked for."""
    wanted, labels = source.setting("cells"), source.setting("labels")
    known = source.facts.get("cell_labels", {})
    if wanted is not None:
        wanted = [str(name) for name in (wanted if isinstance(wanted, list) else [wanted])]
        if missing := [name for name in wanted if name not in names]:
            raise InputError(
                f"There is no cell {missing[0]}. The cells are: {', '.join(names[:50])}."
            )
    chosen = names if wanted is None else wanted
    if labels is not None:
        labels = labels if isinstance(labels, list) else [labels]
        chosen = [name for name in chosen if known.get(name) in labels]
    elif wanted is None:
        chosen = [name for name in chosen if known.get(name) != "noise"]
    if not chosen:
        present = ", ".join(sorted(set(known.values()))) or "none"
        raise InputError(
            f"No cell is left by data.cells and data.labels. The labels are: {present}."
        )
    return [names.index(name) for name in chosen]
