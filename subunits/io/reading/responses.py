"""Counts or a response as a file holds them: which axis is time, and what are cells or trials."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from subunits.data import checks
from subunits.errors import InputError, warn
from subunits.io.reading.cells import pick_cells
from subunits.io.reading.source import Source, as_list
from subunits.io.reading.stimuli import Stimuli
from subunits.io.reading.trials import Showing, lay_out

_AS_LONG = 0.05  # the relative difference within which a response lasts as long as the stimulus
_FAR_MORE = 3  # an axis this many times longer than the other is time, where both last long enough


class Sampled(NamedTuple):
    """An array or a list of them. With neither `times` nor `step`, there is a value a bin."""

    kind: str  # counts or response
    arrays: list[NDArray]
    times: Any = None
    step: float | None = None
    offset: float = 0.0

    @property
    def timed(self) -> bool:
        return self.times is not None or self.step is not None

    @property
    def latest(self) -> float:
        """The time of the last sample, or 0 without a clock."""
        return self.times_of(max(self.arrays[0].shape, default=1)).max() if self.timed else 0.0

    def times_of(self, samples: int, trial: int = 0) -> NDArray:
        if self.step:  # a sample stands for the middle of its interval, as a bin does
            return (np.arange(samples) + 0.5) * self.step - self.offset
        return (self.times[trial] if isinstance(self.times, list) else self.times) - self.offset

    def suits(self, stimuli: Stimuli, frames: int) -> bool:
        """Whether it could belong to a stimulus of so many frames."""
        lengths = [y.shape[1] if y.ndim == 3 else max(y.shape, default=1) for y in self.arrays]
        if self.timed:
            return frames * (stimuli.dt or 0) > np.ptp(self.times_of(lengths[0])) / 2
        return frames * stimuli.upsample in (*lengths, sum(y.size for y in self.arrays))

    def arrange(self, source: Source, stimuli: Stimuli) -> tuple[Showing, dict[str, Any]]:
        """Return the frames as shown, and the arguments of `Recording` for the chosen cells."""
        values = _time_first(source, stimuli, self)
        if isinstance(values, list):
            times: Any = [self.times_of(len(y), n) for n, y in enumerate(values) if self.timed]
            shown = lay_out(source, stimuli, len(values), _trial_lengths(stimuli, values, times))
        else:
            times = self.times_of(values.shape[-2]) if self.timed else None
            shown = lay_out(source, stimuli)
            if source.facts.get("first_time") and shown.dt and source.options.time_offset is None:
                shown = _started_together(shown, times, source.facts["first_time"])
            if not self.timed:
                _require_no_empty_rows(source, values.shape[-2] - shown.clock().bins)
                _require_bins(values, self.kind, len(shown.stimulus), shown.upsample)
        cells = as_list(values)[0].shape[-1]
        chosen, names = pick_cells(source, source.cell_names(cells))
        if chosen != list(range(cells)):
            values = _each(lambda y: y[..., chosen], values)
        times = times if self.timed else None
        return shown, {self.kind: values, "response_times": times, "cell_names": names}


def _started_together(shown: Showing, times: NDArray, first: float) -> Showing:
    """Start frames that have no clock with MNE's first sample, if they last as long as its data."""
    clock, step = shown.clock(), times[1] - times[0]
    if abs(clock.frames * clock.dt - len(times) * step) > 1.5 * max(clock.dt, step):
        return shown
    return shown._replace(dt=None, frame_times=first + clock.onsets)


def read_sampled(source: Source, kind: str) -> Sampled:
    """Read the counts, or the response with its clock."""
    arrays = as_list(_each(lambda y: checks.numeric(y, kind), source.value(kind)))
    if kind == "counts":
        return Sampled(kind, arrays)
    if source.options.neuropil:
        arrays = [_without_neuropil(source, arrays)]
    if source.options.response_scale is not None:
        arrays = [source.options.response_scale * y for y in arrays]
    times, step = source.value("response_times"), source.value("response_dt")
    if times is not None and step is not None:
        raise InputError("Give the response's clock once: as response_times or as response_dt.")
    if times is not None:
        times = _each(lambda t: checks.vector(t, "response_times") / source.per_second(), times)
    elif step is not None:
        step = checks.positive(step, "response_dt")
    elif source.value("time_offset") is not None:
        raise InputError("time_offset needs the response's clock: set data.response_dt.")
    return Sampled(kind, arrays, times, step, source.offset())


def _each(change: Callable[[Any], NDArray], given: Any) -> Any:
    several = isinstance(given, list) and given and not np.isscalar(given[0])
    return [*map(change, given)] if several else change(given)


def _without_neuropil(source: Source, arrays: list[NDArray]) -> NDArray:
    file, response, values = source.spike_file, source.used.get("response", ["F"])[0], arrays[0]
    name = response + "neu" if response.endswith(".F") else "Fneu"
    if name not in file:
        raise InputError(f"neuropil needs a variable Fneu. {file.holds()}")
    if source.facts.get("corrected") or response.rpartition(".")[2] in ("spks", "Fneu"):
        raise InputError("neuropil is taken off F alone: spks is free of it. Leave neuropil out.")
    if len(arrays) > 1 or values.shape != file[name].shape:
        raise InputError(f"Fneu is {file[name].shape}, so it is not of the response.")
    corrected = values - source.options.neuropil * file[name].load()
    return np.where(values == 0, 0, corrected)  # a zero is padding


def _time_first(source: Source, stimuli: Stimuli, given: Sampled) -> Any:
    """Return (samples, cells) or (repeats, samples, cells), or a list with an array a trial."""
    arrays, pieces, named = given.arrays, stimuli.pieces, source.setting("spike_lists")
    if named != "trials" and len(pieces) == 1 and not isinstance(given.times, list):
        samples = stimuli.frames * stimuli.upsample if given.times is None else len(given.times)
        samples = max(y.size for y in arrays) if given.step else samples
        arrays = source.filled(given.kind, arrays, samples)
    if len(arrays) > 1 and (named == "trials" if named else _are_trials(stimuli, given, arrays)):
        frames = map(len, pieces) if len(pieces) == len(arrays) else [stimuli.frames] * len(arrays)
        return [_turned(source, stimuli, given, arrays[n], due, n) for n, due in enumerate(frames)]
    if len({y.size for y in arrays}) > 1:
        raise InputError(
            f"The lists of {given.kind} differ in length. If trials, set data.spike_lists=trials."
        )
    values = np.stack([y.ravel() for y in arrays], 1) if len(arrays) > 1 else arrays[0]
    if named == "trials" and values.ndim == 2 and min(values.shape) > 1:
        values = _turned(source, stimuli, given, values, len(pieces[0]), by_column=True)
        return [column[:, None] for column in values.T]
    return values if values.ndim > 2 else _turned(source, stimuli, given, values, stimuli.frames)


def _are_trials(stimuli: Stimuli, given: Sampled, arrays: list[NDArray]) -> bool:
    """Whether the arrays are trials. Cells have one axis each, and last the whole time."""
    bins, one_a_stimulus = stimuli.frames * stimuli.upsample, len(stimuli.pieces) == len(arrays)
    if any(y.squeeze().ndim > 1 for y in arrays):
        return one_a_stimulus or any(y.size != bins for y in arrays)
    if not given.timed:
        return sum(y.size for y in arrays) == bins
    trials = one_a_stimulus or isinstance(given.times, list)
    taken = "trials of one cell" if trials else "cells"
    warn(f"The {len(arrays)} responses are taken as {taken}. data.spike_lists says which.")
    return trials


def _turned(
    source: Source,
    stimuli: Stimuli,
    given: Sampled,
    values: NDArray,
    frames: int,
    trial: int = 0,
    by_column: bool = False,
) -> NDArray:
    """Return a vector or a matrix that goes with so many frames as (samples, cells)."""
    values = checks.columns(values, given.kind)
    if 1 in values.shape:
        return values.reshape(-1, 1)
    if named := source.setting("response_axis"):
        return values if named == "first" else values.T
    if given.step:
        covered = (np.array(values.shape) * given.step - given.offset) / (frames * stimuli.step)
        exact, longer = np.flatnonzero(np.abs(covered - 1) < _AS_LONG), np.argmax(values.shape)
        axis = exact[0] if len(exact) == 1 else longer
        close = max(values.shape) < _FAR_MORE * min(values.shape)
        doubtful = axis != longer
        ambiguous = close and len(exact) != 1 and (by_column or covered.min() > 0.5)
    else:
        due = len(given.times_of(0, trial)) if given.timed else frames * stimuli.upsample
        axis, doubtful = int(values.shape[1] == due != len(values)), values.shape == (due, due)
        ambiguous = doubtful and given.timed
    if ambiguous:
        raise InputError(
            f"The {given.kind} has shape {values.shape}, and time could be either axis. Set "
            "data.response_axis=first or last."
        )
    if doubtful:
        warn(
            f"The {given.kind} has shape {values.shape}. Its {'last' if axis else 'first'} axis "
            "lasts as long as the frames, and is taken as time. data.response_axis says which."
        )
    return values.T if axis else values


def _trial_lengths(stimuli: Stimuli, trials: list[NDArray], times: list[NDArray]) -> Any:
    """Return each trial's frames, or None if the trials repeat the stimuli."""
    if not times:
        in_a_row = sum(map(len, trials)) == stimuli.frames * stimuli.upsample
        return [len(y) // stimuli.upsample for y in trials] if in_a_row else None
    lengths = [round(len(t) * np.median(np.diff(t)) / stimuli.step) for t in times]
    if len(stimuli.pieces) > 1 or sum(lengths) > (1 + _AS_LONG) * stimuli.frames:
        return None
    equal = [stimuli.frames // len(trials)] * len(trials)
    return lengths if sum(lengths) == stimuli.frames else equal


def _require_no_empty_rows(source: Source, surplus: int) -> None:
    """Refuse a table whose empty rows would make up for the samples that it lacks."""
    for file in source.all_files:
        if surplus and len(lines := file.facts.get("empty_lines", ())) == abs(surplus):
            raise InputError(
                f"The frames and the response differ in number by {abs(surplus)}, and line "
                f"{lines[0]} of {file.path} is empty. If a value is missing there, write NaN."
            )


def _require_bins(values: NDArray, kind: str, frames: int, upsample: int) -> None:
    if values.ndim == 3:
        checks.responses(values, kind, frames, upsample)
    elif kind == "response" and len(values) != frames * upsample:
        raise InputError(
            f"The response has {len(values)} samples, but there are {frames} frames. If it "
            "has a clock of its own, give data.response_dt or data.response_times."
        )
