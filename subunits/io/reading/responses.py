"""Counts or a response as a file holds them: which axis is time, and what are cells or trials."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from subunits.data import checks
from subunits.data.movie import Movie
from subunits.errors import InputError, warn
from subunits.io.reading.options import Source
from subunits.io.reading.spike_lists import per_second
from subunits.io.reading.trials import Showing

_AS_LONG = 0.05  # of the stimulus's duration: a response within that has just its length
_FAR_MORE = 3  # times as many samples as cells settle it, where both would last long enough


class Sampled(NamedTuple):
    """An array or a list of them. With neither `times` nor `step`, there is a value a bin."""

    kind: str  # counts or response
    values: Any
    times: Any = None
    step: float | None = None
    offset: float = 0.0

    @property
    def timed(self) -> bool:
        return self.times is not None or self.step is not None

    @property
    def arrays(self) -> list[NDArray]:
        return self.values if isinstance(self.values, list) else [self.values]

    def times_of(self, samples: int, trial: int = 0) -> NDArray:
        if self.step:  # a sample stands for the middle of its interval, as a bin does
            return (np.arange(samples) + 0.5) * self.step - self.offset
        return (self.times[trial] if isinstance(self.times, list) else self.times) - self.offset

    def suits(self, dt: float | None, upsample: int) -> Callable[[int], bool]:
        """Whether it could belong to a stimulus of so many frames."""
        shapes = [own.shape for own in self.arrays]
        lengths = [shape[1] if len(shape) == 3 else max(shape, default=1) for shape in shapes]
        if self.timed:
            return lambda frames: frames * (dt or 0) > np.ptp(self.times_of(lengths[0])) / 2
        sizes = {*lengths, sum(own.size for own in self.arrays)}
        return lambda frames: frames * upsample in sizes


def read_binned(source: Source, kind: str) -> Sampled:
    values = _each(lambda own: checks.numeric(own, kind), source.value(kind))
    if kind == "counts":
        return Sampled(kind, values)
    values = _without_neuropil(source, values)
    if (factor := source.setting("response_scale")) is not None:
        values = _each(lambda own: factor * own, values)
    times, step = source.value("response_times"), source.value("response_dt")
    if times is not None and step is not None:
        raise InputError("Give the response's clock once: as response_times or as response_dt.")
    if times is None and step is None and source.value("time_offset") is not None:
        raise InputError("time_offset needs the response's clock: set data.response_dt.")
    if times is not None:
        scale = per_second(source, "time_unit")
        times = _each(lambda own: checks.vector(own, "response_times") / scale, times)
    step = None if step is None else checks.positive(step, "response_dt")
    return Sampled(kind, values, times, step, source.offset(None))


def _each(change: Callable[[Any], NDArray], given: Any) -> Any:
    several = isinstance(given, list) and given and not np.isscalar(given[0])
    return [*map(change, given)] if several else change(given)


def _without_neuropil(source: Source, values: Any) -> Any:
    if not (share := source.setting("neuropil")):
        return values
    names = source.used.get("response", ["F"])
    name = names[0].removesuffix("F") + "Fneu" if names[0].endswith(".F") else "Fneu"
    if name not in (file := source.spike_file):
        raise InputError(f"neuropil needs a variable Fneu. {file.holds()}")
    if source.facts.get("corrected") or names[0].rpartition(".")[2] in ("spks", "Fneu"):
        raise InputError("neuropil is taken off F alone: spks is free of it. Leave neuropil out.")
    if isinstance(values, list) or values.shape != file[name].shape:
        raise InputError(f"Fneu is {file[name].shape}, so it is not of the response.")
    return np.where(values == 0, 0, values - share * file[name].load())  # a zero is filler


def arrange(
    source: Source, pieces: list[Movie], dt: Any, frame_times: Any, given: Sampled, upsample: int
) -> tuple[Showing, Any, Any]:
    """The stimulus; the values with time first, in a list if they are trials; and their times."""
    step = (dt or 1.0) if frame_times is None else float(np.median(np.diff(frame_times)))
    frames, named = sum(map(len, pieces)), source.setting("spike_lists")
    if named != "trials" and len(pieces) == 1 and not isinstance(given.times, list):
        given = _with_gaps(source, given, frames * upsample)
    axes = _Axes(source, given, upsample, step)
    listed = isinstance(given.values, list) and len(given.values) > 1
    if listed and _are_trials(given, named, pieces, frames * upsample):
        due = (
            [*map(len, pieces)]
            if len(pieces) == len(given.values)
            else [frames] * len(given.values)
        )
        each = [axes.turned(y, due[n], n) for n, y in enumerate(given.values)]
    else:
        values = _side_by_side(given) if listed else given.arrays[0]
        by_column = named == "trials" and values.ndim == 2 and min(values.shape) > 1
        if values.ndim < 3:
            values = axes.turned(values, len(pieces[0]) if by_column else frames, 0, by_column)
        if not by_column:
            shown = Showing.of(source, pieces, dt, frame_times)
            if values.ndim == 3 and not given.timed:
                checks.responses(values, given.kind, len(shown.stimulus), upsample)
            elif given.kind == "response" and not given.timed:
                _require_bins(len(values), len(shown.stimulus), upsample)
            return shown, values, given.times_of(values.shape[-2]) if given.timed else None
        each = [column[:, None] for column in values.T]
    times = [given.times_of(len(y), n) for n, y in enumerate(each)] if given.timed else None
    if times:
        lengths = [round(len(own) * np.median(np.diff(own)) / step) for own in times]
        short = len(pieces) == 1 and sum(lengths) <= (1 + _AS_LONG) * frames
        lengths = [frames // len(each)] * len(each) if sum(lengths) != frames else lengths
        if short and sum(lengths) != frames and source.value("trial_starts") is None:
            raise InputError(
                f"{frames} frames do not make {len(each)} equal trials. Set data.trial_starts."
            )
    else:
        lengths = [len(y) // upsample for y in each]
        short = sum(map(len, each)) == frames * upsample
    return (
        Showing.of(source, pieces, dt, frame_times, len(each), lengths if short else None),
        each,
        times,
    )


def _with_gaps(source: Source, given: Sampled, bins: int) -> Sampled:
    if given.step:
        samples = max(own.size for own in given.arrays)
    else:
        samples = bins if given.times is None else len(given.times)
    columns = source.filled(given.kind, given.arrays, samples)
    return given._replace(values=columns if isinstance(given.values, list) else columns[0])


def _are_trials(given: Sampled, named: str | None, pieces: list[Movie], bins: int) -> bool:
    """Of a list of arrays. Unless they are named, cells have one axis, and last the whole time."""
    if named:
        return named == "trials"
    if any(sum(size > 1 for size in own.shape) > 1 for own in given.values):
        return len(pieces) == len(given.values) or any(own.size != bins for own in given.values)
    if not given.timed:
        return sum(own.size for own in given.values) == bins
    trials = len(pieces) == len(given.values) or isinstance(given.times, list)
    taken = "trials of one cell" if trials else "cells"
    warn(f"The {len(given.values)} responses are taken as {taken}. data.spike_lists says which.")
    return trials


def _side_by_side(given: Sampled) -> NDArray:
    if len({own.size for own in given.values}) > 1:
        raise InputError(
            f"The lists of {given.kind} differ in length. If trials, set data.spike_lists=trials."
        )
    return np.stack([own.ravel() for own in given.values], 1)


def _require_bins(samples: int, frames: int, upsample: int) -> None:
    if samples != frames * upsample:
        raise InputError(
            f"The response has {samples} samples, but the stimulus has {frames} frames. If it "
            "has a clock of its own, give data.response_dt or data.response_times."
        )


class _Axes(NamedTuple):
    source: Source
    given: Sampled
    upsample: int
    dt: float

    def turned(self, values: NDArray, frames: int, trial: int, by_column: bool = False) -> NDArray:
        """(samples, cells), of a vector or a matrix that goes with so many frames."""
        values = checks.columns(values, self.given.kind)
        if 1 in values.shape:
            return values.reshape(-1, 1)
        if named := self.source.setting("response_axis"):
            return values if named == "first" else values.T
        if not self.given.step:
            given = self.given
            due = len(given.times_of(0, trial)) if given.timed else frames * self.upsample
            if values.shape == (due, due):
                self._unclear(values, refuse=given.timed)
            return values.T if values.shape[1] == due != len(values) else values
        covered = (np.array(values.shape) * self.given.step - self.given.offset) / (
            frames * self.dt
        )
        exact, longer = np.abs(covered - 1) < _AS_LONG, int(np.argmax(values.shape))
        if exact.sum() == 1 and not exact[longer]:
            self._unclear(values, refuse=False, taken=1 - longer)
            return values if longer else values.T
        close = max(values.shape) < _FAR_MORE * min(values.shape)
        if close and exact.sum() != 1 and (by_column or covered.min() > 0.5):
            self._unclear(values, refuse=True)
        return values.T if longer else values

    def _unclear(self, values: NDArray, refuse: bool, taken: int = 0) -> None:
        told = f"The {self.given.kind} has shape {values.shape}"
        if refuse:
            raise InputError(
                f"{told}, and time could be either axis. Set data.response_axis=first or last."
            )
        axis = "last" if taken else "first"
        warn(
            f"{told}. Its {axis} axis lasts as long as the stimulus, and is taken as time. "
            "data.response_axis says which."
        )
