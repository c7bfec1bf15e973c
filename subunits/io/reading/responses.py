"""Counts or a response as a file holds them: which axis is time, and what are cells or trials."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from subunits.data import checks, extent
from subunits.data.clock import Clock
from subunits.data.foreign import Signal
from subunits.errors import InputError, warn
from subunits.io.reading import cells
from subunits.io.reading.source import Source, as_list, filled
from subunits.io.reading.trials import Screen, lay_out

_AS_LONG = 0.05  # the relative difference within which a response lasts as long as the stimulus
_FAR_MORE = 3  # an axis this many times longer than the other is time, where both last long enough


def _each(change: Callable[[Any], NDArray], given: Any) -> Any:
    several = isinstance(given, list) and given and not np.isscalar(given[0])
    return [*map(change, given)] if several else change(given)


class Blank(NamedTuple):
    """In place of a response that the files lack: one of so many cells, which never changes."""

    source: Source
    kind: str
    cells: int
    latest: float = 0.0
    repeats: int = 1

    def clock(self, dt: Any, upsample: int, inputs: extent.Inputs) -> Clock:
        return extent.of_spikes([], dt, upsample, inputs)[0]

    def arrange(self, screen: Screen) -> tuple[Screen, dict[str, Any]]:
        screen = lay_out(self.source, screen)
        return screen, {self.kind: np.full((screen.bins, self.cells), self.kind != "counts", "i1")}


class Sampled:
    """An array or a list of them. With neither `times` nor `step`, there is a value a bin."""

    times: Any = None
    step: float | None = None
    latest, repeats = 0.0, 1

    def __init__(self, source: Source, kind: str) -> None:
        self.source, self.kind, options = source, kind, source.options
        arrays = as_list(_each(lambda y: checks.numeric(y, kind), source.value(kind)))
        self.named = source.setting("spike_lists")  # whether the arrays are cells or trials
        lengths = {len(np.atleast_1d(y)) for y in arrays}  # MATLAB's rows all have the length 1
        if source.used[kind][1:] and self.named != "trials" and len(lengths) == 1 < max(lengths):
            arrays = [np.column_stack(arrays)]
        self.arrays = arrays
        if kind == "counts":
            return
        if options.neuropil:
            arrays = [self._without_neuropil()]
        scale = options.response_scale
        self.arrays = arrays if scale is None else [scale * y for y in arrays]
        times, step = source.value("response_times"), source.value("response_dt")
        if times is not None and step is not None:
            raise InputError("Give the response's clock once: as response_times or as response_dt.")
        if times is not None:
            per_second = source.per_second(source.setting("time_unit"))
            self.times = _each(lambda t: checks.vector(t, "response_times") / per_second, times)
        elif step is not None:
            self.step = checks.positive(step, "response_dt")
        elif source.value("time_offset") is not None:
            raise InputError("time_offset needs the response's clock: set data.response_dt.")
        self.offset = source.offset()
        self.latest = self.times_of(self._lengths()[0]).max(initial=0) if self.timed else 0.0

    def _without_neuropil(self) -> NDArray:
        source, file, values = self.source, self.source.spike_file, self.arrays[0]
        response = next((variable.name for variable in source.used["response"]), "F")
        name = response + "neu" if response.endswith(".F") else "Fneu"
        if name not in file:
            raise InputError(f"neuropil needs a variable Fneu. {file.holds()}")
        if source.facts.get("corrected") or response.rpartition(".")[2] in ("spks", "Fneu"):
            raise InputError("neuropil is for F alone: spks is free of it. Leave neuropil out.")
        if len(self.arrays) > 1 or values.shape != file[name].shape:
            raise InputError(f"Fneu is {file[name].shape}, so it is not of the response.")
        corrected = values - source.options.neuropil * file[name].load()
        return np.where(values == 0, 0, corrected)  # a zero is padding

    @property
    def timed(self) -> bool:
        return self.times is not None or self.step is not None

    def times_of(self, samples: int, trial: int = 0) -> NDArray:
        if self.step:  # a sample stands for the middle of its interval, as a bin does
            return (np.arange(samples) + 0.5) * self.step - self.offset
        return as_list(self.times)[trial if isinstance(self.times, list) else 0] - self.offset

    def _lengths(self, axis: int | None = None) -> list[int]:
        """The samples in each array, along this axis of a matrix or else along its longer one."""
        shapes = [y.shape[1:2] if y.ndim == 3 else y.shape for y in self.arrays]
        return [max(shape, default=1) if axis is None else shape[axis] for shape in shapes]

    def suits(self, screen: Screen, frames: int) -> bool:
        """Whether it could belong to a stimulus of so many frames."""
        if self.timed:
            return frames * (screen.dt or 0) > np.ptp(self.times_of(self._lengths()[0])) / 2
        return frames * screen.upsample in (*self._lengths(), sum(y.size for y in self.arrays))

    def clock(self, dt: Any, upsample: int, inputs: extent.Inputs) -> Clock:
        """Return the bins of the response, where no stimulus gives any."""
        lengths = self._lengths({"first": 0, "last": -1}.get(self.source.setting("response_axis")))
        are_trials = self.named == "trials" or len(set(lengths)) > 1
        in_turn = are_trials and self.source.files[0].kind != "text"
        samples = sum(lengths) if in_turn else max(lengths)
        times = self.times_of(samples) if self.timed else None
        return extent.of_response(Signal(range(samples)), times, None, dt, upsample)

    def arrange(self, screen: Screen) -> tuple[Screen, dict[str, Any]]:
        """Return the frames as shown, and the arguments of `Recording` for the chosen cells."""
        source, values = self.source, self._time_first(screen)
        if isinstance(values, list):
            times: Any = [self.times_of(len(y), n) for n, y in enumerate(values) if self.timed]
            screen = lay_out(source, screen, len(values), _trial_lengths(screen, values, times))
        else:
            screen, self.repeats = lay_out(source, screen), len(values) if values.ndim == 3 else 1
            times = self.times_of(values.shape[-2]) if self.timed else None
            if not self.timed:
                self._check(values, screen)
            elif "first_time" in source.facts and screen.dt and source.options.time_offset is None:
                screen = _started_together(screen, times, source.facts["first_time"])
        count = as_list(values)[0].shape[-1]
        chosen, names = cells.pick(source, cells.names_in(source, self.kind, count))
        if chosen != list(range(count)):
            values = _each(lambda y: y[..., chosen], values)
        times = times if self.timed else None
        return screen, {self.kind: values, "response_times": times, "cell_names": names}

    def _time_first(self, screen: Screen) -> Any:
        """Return (samples, cells) or (repeats, samples, cells), or a list with an array a trial."""
        arrays, pieces, named = self.arrays, screen.pieces, self.named
        found = self.source.used[self.kind]
        if named != "trials" and len(pieces) == 1 and not isinstance(self.times, list) and found:
            samples = screen.bins if self.times is None else len(self.times)
            samples = max(y.size for y in arrays) if self.step else samples
            arrays = filled(arrays, found[0], samples)
        if len(arrays) > 1 and (named == "trials" if named else self._are_trials(screen, arrays)):
            due = map(len, pieces) if len(pieces) == len(arrays) else [screen.frames] * len(arrays)
            return [self._turned(arrays[n], screen, frames, n) for n, frames in enumerate(due)]
        if len({y.size for y in arrays}) > 1:
            remedy = "If they are trials, set data.spike_lists=trials."
            raise InputError(f"The lists of {self.kind} differ in length. {remedy}")
        values = np.stack([y.ravel() for y in arrays], 1) if len(arrays) > 1 else arrays[0]
        if named == "trials" and values.ndim == 2 and min(values.shape) > 1:
            return [column[:, None] for column in self._turned(values, screen, len(pieces[0])).T]
        return values if values.ndim > 2 else self._turned(values, screen, screen.frames)

    def _are_trials(self, screen: Screen, arrays: list[NDArray]) -> bool:
        """Whether the arrays are trials. Cells have one axis each, and last the whole time."""
        one_a_stimulus = len(screen.pieces) == len(arrays)
        if any(y.squeeze().ndim > 1 for y in arrays):
            return one_a_stimulus or any(y.size != screen.bins for y in arrays)
        if not self.timed:
            return sum(y.size for y in arrays) == screen.bins
        trials = one_a_stimulus or isinstance(self.times, list)
        taken = "trials of one cell" if trials else "cells"
        warn(f"The {len(arrays)} responses are taken as {taken}. data.spike_lists says which.")
        return trials

    def _turned(self, values: NDArray, screen: Screen, frames: int, trial: int = 0) -> NDArray:
        """Return a vector or a matrix that goes with so many frames as (samples, cells)."""
        values = checks.columns(values, self.kind)
        if 1 in values.shape:
            return values.reshape(-1, 1)
        if named := self.source.setting("response_axis"):
            return values if named == "first" else values.T
        if self.step:
            covered = (np.array(values.shape) * self.step - self.offset) / (frames * screen.step)
            exact, longer = np.flatnonzero(np.abs(covered - 1) < _AS_LONG), np.argmax(values.shape)
            axis = exact[0] if len(exact) == 1 else longer
            close = max(values.shape) < _FAR_MORE * min(values.shape)
            doubtful, by_column = axis != longer, self.named == "trials" and len(self.arrays) == 1
            ambiguous = close and len(exact) != 1 and (by_column or covered.min() > 0.5)
        else:
            due = len(self.times_of(0, trial)) if self.timed else frames * screen.upsample
            axis, doubtful = int(values.shape[1] == due != len(values)), values.shape == (due, due)
            ambiguous = doubtful and self.timed
        shape, remedy = f"The {self.kind} has shape {values.shape}", "data.response_axis"
        if ambiguous:
            raise InputError(f"{shape}, and time could be either axis. Set {remedy}=first or last.")
        if doubtful:
            side = f"Its {'last' if axis else 'first'} axis lasts as long as the frames"
            warn(f"{shape}. {side}, and is taken as time. {remedy} says which.")
        return values.T if axis else values

    def _check(self, values: NDArray, screen: Screen) -> None:
        """Refuse values that are not one for each bin, where a key or an empty row may be why."""
        surplus = abs(values.shape[-2] - screen.bins)
        for file in self.source.all_files:
            if surplus and len(lines := file.facts.get("empty_lines", ())) == surplus:
                raise InputError(
                    f"The frames and the response differ in number by {surplus}, and line "
                    f"{lines[0]} of {file.path} is empty. If a value is missing there, write NaN."
                )
        if values.ndim == 3:
            checks.responses(values, self.kind, screen.frames, screen.upsample)
        elif self.kind == "response" and surplus:
            raise InputError(
                f"The response has {len(values)} samples, but there are {screen.frames} frames. If "
                "it has a clock of its own, give data.response_dt or data.response_times."
            )


def _started_together(screen: Screen, times: NDArray, first: float) -> Screen:
    """Start frames that have no clock with MNE's first sample, if they last as long as its data."""
    clock, step = screen.clock(), times[1] - times[0]
    if abs(clock.frames * clock.dt - len(times) * step) > 1.5 * max(clock.dt, step):
        return screen
    return screen._replace(dt=None, frame_times=first + clock.onsets)


def _trial_lengths(screen: Screen, trials: list[NDArray], times: list[NDArray]) -> Any:
    """Return each trial's frames, or None if the trials repeat the stimuli."""
    if not times:
        in_a_row = sum(map(len, trials)) == screen.bins
        return [len(y) // screen.upsample for y in trials] if in_a_row else None
    lengths = [round(len(t) * np.median(np.diff(t)) / screen.step) for t in times]
    if len(screen.pieces) > 1 or sum(lengths) > (1 + _AS_LONG) * screen.frames:
        return None
    equal = [screen.frames // len(trials)] * len(trials)
    return lengths if sum(lengths) == screen.frames else equal
