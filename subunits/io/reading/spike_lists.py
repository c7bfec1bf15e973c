"""Spike times as files hold them, to seconds for each cell and trial."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from subunits.data import checks, filler, naming, plausibility, trains
from subunits.errors import InputError, warn
from subunits.io.formats.variables import failing_as_damaged
from subunits.io.reading.options import Source
from subunits.settings import Settings


class Spikes(NamedTuple):
    times: list[list[NDArray]]  # [cell][trial]
    names: list[str]
    by_trial: bool  # whether times count from the start of each trial
    owned: bool = False  # whether the file says that the lists are cells
    grain: float = 0.0  # s, to which float32 rounded them before they were moved

    @property
    def latest(self) -> float:
        return max(float(t.max(initial=0)) for cell in self.times for t in cell)

    def as_trials(self) -> "Spikes":
        return Spikes([[cell[0] for cell in self.times]], ["0"], True, grain=self.grain)


def per_second(source: Source, key: str) -> float:
    unit = source.setting(key) or "s"
    if unit != "samples":
        return naming.PER_SECOND[unit]
    if (rate := source.value("sampling_rate")) is None:
        raise InputError(f"{key}=samples needs data.sampling_rate, in Hz.")
    return checks.positive(rate, "sampling_rate")


def read_spikes(source: Source) -> Spikes:
    given = source.value("spike_times", columns=False)
    if (columns := source.facts.pop("columns", None)) and (own := _by_headers(source, columns)):
        source.options = Settings(source.options | own)
        given = source.value("spike_times")
    if isinstance(given, list) and all(np.isscalar(time) for time in given):
        given = np.array(given)
    cells, trials = _owners(source), source.value("spike_trials")
    if isinstance(given, np.ndarray) and given.size == max(given.shape, default=1) > 1:
        _warn_of_pooling(source, given.ravel(), cells, trials)
    trials = trials if np.size(trials) else None
    if not cells and trials is None and _is_table(given):
        given, ids = _rows(given)
        cells, trials = ([], ids) if source.setting("spike_lists") == "trials" else ([ids], None)
    if cells or trials is not None:
        spikes = _grouped(source, checks.numeric(given, "spike_times"), cells or [], trials)
    else:
        spikes = _listed(source, given)
    for name in source.facts.get("other_units", []):
        warn(f"The units in {name} are not used. Name them too in data.spike_times.")
    scale, shift = per_second(source, "time_unit"), source.offset(None)
    flat = iter(trains.clean([times for cell in spikes.times for times in cell]))
    lists = [[next(flat) for _ in cell] for cell in spikes.times]
    moved = scale != 1 or shift or spikes.by_trial  # or the Recording will see it for itself
    grain = max(plausibility.grain(t) for cell in lists for t in cell) / scale if moved else 0
    return spikes._replace(times=[[t / scale - shift for t in cell] for cell in lists], grain=grain)


def _by_headers(source: Source, columns: list[str]) -> dict[str, Any]:
    """The options that a table of one row for each spike stands for."""
    names = list(source.spike_file)
    times, trials = (naming.with_role(names, role) for role in ("time", "trial"))
    cells = naming.with_role(names, "site", "cell")
    rest = [name for name in columns if name not in (*cells, *trials)]
    times = times or (rest if len(rest) == 1 and (cells or trials) else [])
    if len(times) != 1:
        source.facts["cell_names"] = columns
        return {}
    own = {"spike_cells": cells or None, "spike_trials": trials[0] if trials else None}
    return {k: v for k, v in own.items() if source.options[k] is None} | {"spike_times": times[0]}


def _owners(source: Source) -> list[NDArray] | None:
    """The columns that tell each spike's cell together. An empty list if told to pool them."""
    if (variables := source.variables("spike_cells")) is not None:
        with failing_as_damaged(source.spike_file.path):
            return [variable.names() for variable in variables]
    given = source.setting("spike_cells")
    if given is None:
        return None
    return [np.ravel(given)] if np.size(given) else []


def _warn_of_pooling(
    source: Source, times: NDArray, cells: list[NDArray] | None, trials: Any
) -> None:
    """Of columns that are not used, yet would part the spikes further."""
    file, named = source.spike_file, source.used.get("spike_cells", [])
    if cells is not None and (not cells or {len(own) for own in cells} != {len(times)}):
        return
    taken = len(naming.owners(cells)[0]) if cells else 1
    with failing_as_damaged(file.path):
        parting = [
            name
            for name in file.beside(len(times), "site", "cell")
            if len(naming.owners([*(cells or []), file.get_any(name).names()])[0]) > taken
        ]
        by_trial = [] if trials is not None else file.beside(len(times), "trial")
        for name in by_trial[:1]:
            order = np.lexsort((times, file.get_any(name).names()))
            if (np.diff(times[order]) < 0).any():
                warn(
                    f"The spike times start anew with each {name}, but are taken as on one clock. "
                    f"Set data.spike_trials={name}, or data.spike_trials=[] to confirm it."
                )
    if parting:
        both = sorted([*named, *parting], key=lambda name: naming.role(name) != "site")
        listed = f"[{','.join(both)}]" if both[1:] else both[0]
        warn(
            f"The spikes are taken as {taken} cell(s), though {parting[0]} parts them further. Set "
            f"data.spike_cells={listed} to part them"
            + ("." if cells else ", or data.spike_cells=[] to confirm it.")
        )


def _trial_count(source: Source) -> int | None:
    """Where the options settle it. Otherwise a silent first or last trial could go unnoticed."""
    for key in ("trial_starts", "trial_stimuli"):
        if (given := source.value(key)) is not None:
            return int(np.size(given))
    return source.setting("repeats") and source.setting("repeats") * len(source.files)


def _is_table(given: Any) -> bool:
    """Of (owner, time) rows, and not of two padded lists."""
    if not (isinstance(given, np.ndarray) and given.ndim == 2 and given.shape[1] == 2 < len(given)):
        return False
    columns = checks.numeric(given, "spike_times").T
    numbered = any((c % 1 == 0).all() and np.ptp(c) <= len(c) for c in np.nan_to_num(columns))
    return numbered or not all(map(filler.rises, columns))


def _rows(table: NDArray) -> tuple[NDArray, NDArray]:
    """The times and the owners of rows of (owner, time), or of (time, owner)."""
    columns = checks.numeric(table, "spike_times").T
    distinct = [len(c) if (c % 1 > 0).any() else len(np.unique(c)) for c in columns]
    if min(distinct) > len(table) / 2:
        raise InputError(
            "spike_times has two columns, but neither numbers the cells. Give rows of "
            "(cell, time), or one list for each cell."
        )
    owner = int(np.argmin(distinct))
    return table[:, 1 - owner], table[:, owner]


def _grouped(source: Source, times: NDArray, owners: list[NDArray], trials: Any) -> Spikes:
    by_trial, expected = trials is not None, _trial_count(source)
    if times.size != max(times.shape, default=1):
        raise InputError(f"spike_times must be a list of numbers, but its shape is {times.shape}.")
    times, owners = times.ravel(), owners or [np.zeros(times.size)]
    trials = checks.numeric(trials, "spike_trials").ravel() if by_trial else np.zeros(len(times))
    if {len(trials), *map(len, owners)} != {len(times)} or not len(times):
        raise InputError(
            f"There are {len(times)} spike_times, but {min(map(len, owners))} spike_cells and "
            f"{len(trials)} spike_trials. Each spike needs one of each."
        )
    whole = np.isfinite(times) & np.isfinite(trials) & (trials != -1)
    for own in owners:
        whole &= own != "" if own.dtype.kind == "U" else ~np.isnan(own)
    if not whole.any():
        raise InputError("No spike has a time, a cell and a trial.")
    if not whole.all():
        warn(
            f"{(~whole).sum()} of {len(times)} spikes lack a time, cell or trial and are left out."
        )
    times, trials = times[whole], trials[whole]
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
    names, cell = naming.owners([own[whole] for own in owners])
    file, one = source.spike_file, np.flatnonzero(whole)[np.unique(cell, return_index=True)[1]]
    labels = file.beside(len(whole), "label")
    source.facts["cell_columns"] = {name: file.get_any(name).names()[one] for name in labels}
    group = cell * count + (trials - first).astype(int)
    edges = np.bincount(group, minlength=len(names) * count).cumsum()[:-1]
    lists = np.split(times[np.argsort(group, kind="stable")], edges)
    each = [lists[n * count : (n + 1) * count] for n in range(len(names))]
    return Spikes(each, names, by_trial, True)


def _listed(source: Source, given: Any) -> Spikes:
    if (mark := source.setting("trial_separator")) is not None:
        times = checks.vector(given, "spike_times")
        lists = [t[t != mark] for t in np.split(times, np.flatnonzero(times[:-1] == mark) + 1)]
        return Spikes([lists], ["0"], True)
    lists = given if isinstance(given, list) else [given]
    if isinstance(given, np.ndarray) and sum(size > 1 for size in given.shape) == 2:
        lists = trains.lists_of_matrix(given)
    nested = [isinstance(cell, list) for cell in lists]
    if not lists or (any(nested) and (not all(nested) or len(set(map(len, lists))) > 1)):
        raise InputError("spike_times must hold lists of times, and as many trials for each cell.")
    each: list[Any] = [cell if any(nested) else [cell] for cell in lists]
    names = source.facts.get("cell_names", [])
    names = names if len(names) == len(each) else [str(n) for n in range(len(each))]
    spikes = Spikes(each, names, any(nested))
    trials = source.setting("spike_lists") == "trials" and not spikes.by_trial
    return spikes.as_trials() if trials else spikes
