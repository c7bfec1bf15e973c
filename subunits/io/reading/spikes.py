"""Spike times as files hold them, to seconds for each cell on the stimulus's clock."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from subunits.data import binning, checks, extent, filler, naming, plausibility, trains
from subunits.data.clock import Clock
from subunits.errors import InputError, warn
from subunits.io.formats.variables import Variable, Variables
from subunits.io.reading import cells
from subunits.io.reading.source import Source, as_list
from subunits.io.reading.trials import Screen, lay_out

Lists = list[list[NDArray]]  # [cell][trial]

_SLACK = 1.02  # a trial's last spike may follow its last frame


class Spikes:
    """The `times` of each cell and trial. With `by_trial`, they count from each trial's start."""

    kind, repeats = "spike_times", 1

    def __init__(self, source: Source) -> None:
        self.source, given = source, source.value("spike_times")
        if keys := _by_headers(source):
            source.options.update(keys)
            given = source.value("spike_times")
        if isinstance(given, list) and all(map(np.isscalar, given)):
            given = np.array(given)
        owners, trials = _owners(source, given)
        if not owners and trials is None and (split := _times_and_ids(given)):
            (given, ids), are_trials = split, source.setting("spike_lists") == "trials"
            owners, trials = ([], ids) if are_trials else ([ids], None)
        self.labelled = bool(owners) or trials is not None  # each spike with its cell or trial
        if self.labelled:
            lists, self.names = _grouped(source, checks.flat(given, "spike_times"), owners, trials)
            self.by_trial = trials is not None
        else:
            lists, self.by_trial = _listed(source, given)
            self.names = cells.names_in(source, "spike_times", len(lists))
        for name in source.facts.get("other_units", []):
            warn(f"The units in {name} are not used. Name them too in data.spike_times.")
        scale, shift = source.per_second(source.setting("time_unit")), source.offset()
        flat = trains.clean([times for cell in lists for times in cell])
        # Once they are moved, the Recording cannot see that float32 has rounded them.
        moved, seconds = scale != 1 or shift or self.by_trial, (t / scale - shift for t in flat)
        self.grain = max(map(plausibility.grain, flat)) / scale if moved else 0
        self.times = [[next(seconds) for _ in cell] for cell in lists]
        self.observed = [rows - shift for rows in source.facts.get("observed") or ()]

    @property
    def latest(self) -> float:
        return max(float(t.max(initial=0)) for cell in self.times for t in cell)

    def suits(self, screen: Screen, frames: int) -> bool:
        """Whether they could belong to a stimulus of so many frames."""
        return frames * screen.dt > 0.9 * self.latest or bool(self.source.options.trim)

    def clock(self, dt: Any, upsample: int, inputs: extent.Inputs) -> Clock:
        """Return the bins that the spikes and the `inputs` share, and keep the spikes in those."""
        events = inputs[1].values()
        if self.by_trial and not (events and all(len(each) > 1 for each in events)):
            raise InputError(
                "The spike times count from the start of each trial, but the other inputs do not. "
                "Give the spike times on their clock, or a list of events for each trial."
            )
        given = trains.Trains([*map(np.concatenate, self.times)], None, self.observed or None)
        clock, kept = extent.of_spikes(given, dt, upsample, inputs)
        if not self.by_trial:
            self.times = [[cell] for cell in kept.times]
        return clock

    def arrange(self, screen: Screen) -> tuple[Screen, dict[str, Any]]:
        """Return the frames as shown, and the arguments of `Recording` for the chosen cells."""
        source, screen = self.source, self._laid_out(screen)
        chosen, names = cells.pick(source, self.names)
        lists = [self.times[cell] for cell in chosen]
        times = [screen.on_one_clock(cell) if self.by_trial else cell[0] for cell in lists]
        # An NWB file has one clock, so spikes outside its stimulus are no mistake.
        if source.options.trim or {"frame_times", "observed"} <= source.facts.keys():
            times = binning.trimmed(times, screen.clock().holding([])[0])
        plausibility.precision(self.grain, screen.clock().width, "spike_times")
        observed = [self.observed[cell] for cell in chosen] if self.observed else None
        return screen, {"spike_times": trains.Trains(times, names, observed)}

    def _laid_out(self, screen: Screen) -> Screen:
        """Lay the stimuli out. Lists that each fill only one trial's time are taken as trials."""
        source, pieces, frames, lists = self.source, screen.pieces, screen.frames, len(self.times)
        filled = self.latest / (_SLACK * screen.step)  # frames
        repeated = source.options.repeats or source.options.trial_stimuli
        if lists > 1 and not (self.by_trial or self.labelled or source.setting("spike_lists")):
            if repeated or filled <= (max(map(len, pieces)) if pieces[1:] else frames / lists):
                self.times, self.names, self.by_trial = [[x[0] for x in self.times]], ["0"], True
            taken = "trials of one cell" if self.by_trial else "cells"
            remedy = "data.spike_lists says which."
            warn(f"The {lists} lists of spike times are taken as {taken}. {remedy}")
        trials = len(self.times[0]) if self.by_trial else 0
        cut = trials and len(pieces) == 1 and not repeated and filled <= frames / trials
        return lay_out(source, screen, trials, [frames // trials] * trials if cut else None)


def _by_headers(source: Source) -> dict[str, Any]:
    """Return the keys that a table stands for, if it has a row for each spike."""
    columns = [x for table in source.used["spike_times"] for x in table.facts.get("columns", ())]
    names = list(source.spike_file) if columns else []
    owners, trials = naming.with_role(names, "site", "cell"), naming.with_role(names, "trial")
    times = naming.with_role(names, "time")
    if not times and (owners or trials):
        times = [name for name in columns if name not in (*owners, *trials)]
    if len(times) != 1:
        return {}
    keys = {"spike_cells": owners or None, "spike_trials": trials[0] if trials else None}
    return {k: v for k, v in keys.items() if source.options[k] is None} | {"spike_times": times[0]}


def _owners(source: Source, times: Any) -> tuple[list[NDArray], Any]:
    """Return the columns that name each spike's cell, and its trial. Warn of unused ones."""
    given, found = source.options.spike_cells, source.variables("spike_cells")
    owners, trials = [variable.names() for variable in found], source.value("spike_trials")
    if not found and given is not None and np.size(given):
        owners = [np.ravel(given)]
    is_vector = isinstance(times, np.ndarray) and times.size == max(times.shape, default=1) > 1
    if is_vector and (found or given is None) and all(len(x) == times.size for x in owners):
        keys = parting_keys(source.spike_file, times.ravel(), found)
        if trials is None and (name := keys.get("spike_trials")):
            warn(
                f"The spike times start anew with each {name}, but are taken as on one clock. "
                f"Set data.spike_trials={name}, or data.spike_trials=[] to confirm it."
            )
        if names := keys.get("spike_cells"):
            listed = names if isinstance(names, str) else f"[{','.join(names)}]"
            confirm = "" if found else ", or data.spike_cells=[] to confirm it"
            warn(
                f"The spikes are taken as {_count(found)} cell(s), though the file parts them "
                f"further. Set data.spike_cells={listed} to part them{confirm}."
            )
    return owners, trials if np.size(trials) else None


def parting_keys(file: Variables, times: NDArray, taken: list[Variable]) -> dict[str, Any]:
    """Return the keys that part the spikes into trials, and into more cells than `taken` do."""
    keys, columns = dict[str, Any](), taken
    for other in file.beside(times.size, "cell", "site"):
        if _count([*columns, other]) > _count(columns):
            columns = [*columns, other]
            names = sorted((x.name for x in columns), key=lambda name: naming.role(name) != "site")
            keys["spike_cells"] = names if names[1:] else names[0]
    for trials in file.beside(times.size, "trial")[:1]:
        if (np.diff(times[np.lexsort((times, trials.names()))]) < 0).any():
            keys["spike_trials"] = trials.name
    return keys


def _count(columns: list[Variable]) -> int:
    return len(naming.owners([column.names() for column in columns])[0]) if columns else 1


def _times_and_ids(given: Any) -> tuple[NDArray, NDArray] | None:
    """Split rows of (cell, time) or (time, cell). None for anything else, such as padded lists."""
    if not (isinstance(given, np.ndarray) and given.ndim == 2 and given.shape[1] == 2 < len(given)):
        return None
    columns = checks.numeric(given, "spike_times").T
    numbered = any((c % 1 == 0).all() and np.ptp(c) <= len(c) for c in np.nan_to_num(columns))
    if not numbered and all(map(filler.rises, columns)):
        return None
    distinct = [len(c) if (c % 1 > 0).any() else len(np.unique(c)) for c in columns]
    if min(distinct) > len(given) / 2:
        raise InputError(
            "spike_times has two columns, but neither numbers the cells. Give rows of "
            "(cell, time), or one list for each cell."
        )
    return columns[1 - np.argmin(distinct)], columns[np.argmin(distinct)]


def _grouped(source: Source, times: Any, owners: list[Any], trials: Any) -> tuple[Lists, list[str]]:
    """Sort one list of times by each spike's cell and trial. Also return the cells' names."""
    owners, by_trial = owners or [np.zeros(times.size)], trials is not None
    trials = checks.numeric(trials, "spike_trials").ravel() if by_trial else np.zeros(len(times))
    if {len(trials), *map(len, owners)} != {len(times)} or not len(times):
        raise InputError(
            f"There are {len(times)} spike_times, but {min(map(len, owners))} spike_cells and "
            f"{len(trials)} spike_trials. Each spike needs one of each."
        )
    whole = np.isfinite(times) & np.isfinite(trials) & (trials != -1)
    for column in owners:
        whole &= column != "" if column.dtype.kind == "U" else ~np.isnan(column)
    if not whole.any():
        raise InputError("No spike has a time, a cell and a trial.")
    if lacking := (~whole).sum():
        warn(f"{lacking} of {len(times)} spikes lack a time, cell or trial and are left out.")
    times, trials = times[whole], trials[whole]
    first, count = _trial_range(source, times, trials) if by_trial else (0, 1)
    names, cell = naming.owners([column[whole] for column in owners])
    rows = np.flatnonzero(whole)[np.unique(cell, return_index=True)[1]]
    labels = source.spike_file.beside(len(whole), "label")
    source.facts["cell_columns"] = {label.name: label.names()[rows] for label in labels}
    group = cell * count + (trials - first).astype(int)
    edges = np.bincount(group, minlength=len(names) * count).cumsum()[:-1]
    lists = np.split(times[np.argsort(group, kind="stable")], edges)
    return [lists[n * count : (n + 1) * count] for n in range(len(names))], names


def _trial_range(source: Source, times: NDArray, trials: NDArray) -> tuple[int, int]:
    """Return the first trial's number and the count of trials, of which some may be silent."""
    first = 0 if trials.min() == 0 else 1
    count = int(trials.max()) + 1 - first
    if (trials % 1).any() or trials.min() < 0 or count > 10 * len(trials) + 1000:
        raise InputError("spike_trials must number the trials from 0 or from 1.")
    listings = (source.value(key) for key in ("trial_starts", "trial_stimuli"))
    repeats = (source.options.repeats or 0) * len(source.files)
    expected = next((int(np.size(listing)) for listing in listings if listing is not None), repeats)
    if first and trials.max() < expected:
        raise InputError(
            "No spike has trial 0, nor the last number from 1, so it is unclear where spike_trials "
            "start. Give one list of times for each trial."
        )
    if not expected:
        remedy = "data.repeats or data.trial_starts would confirm it."
        warn(f"spike_trials are taken as {count} trials, from {first}. {remedy}")
    if 2 < count < len(times) / 2 and (np.diff(times[np.lexsort((times, trials))]) >= 0).all():
        raise InputError(
            "The spike times rise from trial to trial, so they do not count from each trial's "
            "start. Set data.spike_trials=[] to ignore the trials, and give data.trial_starts."
        )
    return first, max(count, expected)


def _listed(source: Source, given: Any) -> tuple[Lists, bool]:
    """Take lists, lists of lists, a padded matrix, or separators. Also say if they are trials."""
    if (mark := source.options.trial_separator) is not None:
        times = checks.vector(given, "spike_times")
        lists: Any = np.split(times, np.flatnonzero(times[:-1] == mark) + 1)
        return [[trial[trial != mark] for trial in lists]], True
    is_matrix = isinstance(given, np.ndarray) and sum(size > 1 for size in given.shape) == 2
    lists = trains.lists_of_matrix(given) if is_matrix else as_list(given)
    if len({len(cell) if isinstance(cell, list) else None for cell in lists}) != 1:
        raise InputError("spike_times must hold lists of times, and as many trials for each cell.")
    if isinstance(lists[0], list):
        return lists, True
    are_trials = source.setting("spike_lists") == "trials"
    return [lists] if are_trials else [[cell] for cell in lists], are_trials
