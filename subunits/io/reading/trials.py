"""Stimuli laid out as trials on one clock, and the time that is masked."""

import re
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from subunits import limits
from subunits.data import checks, filler, foreign, intake, naming
from subunits.data.clock import Clock
from subunits.data.movie import Movie
from subunits.errors import InputError, warn
from subunits.io.formats.variables import Variables
from subunits.io.reading.source import Source
from subunits.io.reading.stimuli import Stimuli


class Showing(NamedTuple):
    """All the frames in the order shown, with one of `dt` and `frame_times`."""

    stimulus: Movie
    upsample: int
    dt: float | None
    frame_times: NDArray | None
    trial_starts: NDArray | None
    first_onset: float  # of each trial, on the trial's clock

    def clock(self) -> Clock:
        if self.frame_times is None:
            return Clock.regular(len(self.stimulus), self.dt or 1.0, self.upsample)
        return Clock.of_onsets(self.frame_times, self.upsample)

    def on_one_clock(self, trials: list[NDArray]) -> NDArray:
        """Join lists of times that each count from the start of a trial."""
        _, onsets, durations, *_ = self.clock()
        starts = np.union1d(0 if self.trial_starts is None else self.trial_starts, 0).astype(int)
        if starts.min() < 0 or starts.max() >= len(onsets):
            raise InputError(f"trial_starts must be frame indices from 0 to {len(onsets) - 1}.")
        ends, moved = (onsets + durations)[np.append(starts[1:], 0) - 1], []
        for times, start, end in zip(trials, onsets[starts], ends, strict=True):
            times = times - self.first_onset + start
            # A spike outside its trial goes outside the recording, and not into another trial.
            shifts = np.select([times < start, times >= end], [onsets[0] - start, ends[-1] - end])
            moved.append(times + shifts)
        return np.concatenate(moved)


def lay_out(source: Source, stimuli: Stimuli, trials: int = 0, lengths: Any = None) -> Showing:
    """Put the stimuli in the order shown.

    Args:
        source: The files, and the keys that describe the trials.
        stimuli: Each stimulus once.
        trials: How many trials the response has, or 0 if it is on one clock. They repeat the
            stimuli, unless `trial_starts` or `lengths` cut those into that many parts.
        lengths: The frames of each trial, if the trials follow one another.
    """
    pieces, frame_times, first_onset = stimuli.pieces, stimuli.frame_times, 0.0
    if len({piece.shape[1:] for piece in pieces}) > 1:
        raise InputError(f"The stimuli differ in shape: {[piece.shape for piece in pieces]}.")
    whole = Movie.joined(*pieces) if len(pieces) > 1 else pieces[0]
    is_ordered = source.options.trial_stimuli is not None
    if source.options.images and len(pieces) == 1 and source.has("trial_stimuli"):
        whole, is_ordered = whole.take(_trial_stimuli(source, len(whole))), False
        stimuli = stimuli._replace(pieces=[whole])
    if (starts := source.value("trial_starts")) is not None:
        starts = checks.vector(starts, "trial_starts")
        if len(starts) and starts[0] == 1:
            raise InputError("trial_starts begin at 1, but frames count from 0. Subtract 1.")
        if trials and len(np.union1d(starts, 0)) != trials:
            raise InputError(
                f"There are spikes of {trials} trials, but {len(starts)} trial_starts."
            )
    elif lengths:
        if sum(lengths) < len(whole):
            raise InputError(
                f"{len(whole)} frames do not make {trials} equal trials. Set data.trial_starts."
            )
        starts = np.cumsum([0, *lengths[:-1]])
    elif trials or len(pieces) > 1 or source.options.repeats or is_ordered:
        edges, order = np.cumsum([0, *map(len, pieces)]), _order(source, stimuli, trials)
        whole = whole.take(np.concatenate([np.arange(*edges[n : n + 2]) for n in order]))
        starts = np.append(0, np.diff(edges)[order].cumsum()[:-1])
    if frame_times is not None:
        if len(frame_times) * trials == len(whole):  # they are one trial's onsets
            first_onset, period = frame_times[0], np.ptp(frame_times) + stimuli.step
            frame_times = (frame_times + period * np.arange(trials)[:, None]).ravel()
        checks.one_time_a_frame(frame_times, len(whole))
    return Showing(whole, stimuli.upsample, stimuli.dt, frame_times, starts, first_onset)


def _order(source: Source, stimuli: Stimuli, trials: int) -> NDArray:
    """Return which stimulus each trial showed."""
    pieces = len(stimuli.pieces)
    if source.has("trial_stimuli"):
        order = _trial_stimuli(source, pieces)
    else:
        repeats = source.options.repeats or (trials if pieces == 1 else 1)
        limits.require_memory(16 * stimuli.frames * repeats, f"The frames of {repeats} repeats")
        order = np.repeat(range(pieces), repeats)
    if trials and len(order) != trials:
        raise InputError(
            f"There are spikes of {trials} trials, but {len(order)} showings of {pieces} stimuli. "
            "Set data.repeats if each was repeated in a row, or else data.trial_stimuli."
        )
    return order


def _trial_stimuli(source: Source, count: int) -> NDArray:
    order = checks.vector(source.value("trial_stimuli"), "trial_stimuli")
    if not np.isin(order, range(count)).all():
        raise InputError(f"trial_stimuli must number the stimuli from 0 to {count - 1}.")
    return order.astype(int)


def by_time(values: Any, shown: Showing) -> Any:
    """Put time first, where only the other axis has a row for each frame or bin."""
    right = (len(shown.stimulus), len(shown.stimulus) * shown.upsample)
    flipped = type(values) is np.ndarray and values.ndim == 2 and len(values) not in right
    return values.T if flipped and values.shape[1] in right else values


def with_times(
    source: Source, key: str, value: Any, shown: Showing, file: Variables | None = None
) -> Any:
    """Give the value that `key` has just loaded the times that its file holds beside it, if any.

    Those called NAME_times are its own. Others count only if it has not a row for each bin.
    """
    signal = foreign.signal(value, key)
    if signal.times is not None or not isinstance(signal.values, np.ndarray):
        return value
    file, name = source.locate(key, source.used[key], [file] if file else None)[0]
    rows, clock = max(signal.values.shape, default=0), shown.clock()
    sizes = (rows, file.get_any(name).facts.get("rows"))  # a column of text may end early
    stems = {other: timed_stem(other) for other in file.outline() if other != name}
    fitting = {
        stem: other
        for other, stem in stems.items()
        if stem is not None and re.match(rf"{re.escape(stem)}(\b|_)", name)
        if file[other].size in sizes or (stem == name and rows not in (clock.frames, clock.bins))
    }
    stamps = fitting.get(max(fitting, key=len, default=""))
    if stamps is None or stamps in source.used.get("frame_times", ()):
        return value
    times = checks.numeric(file[stamps].load(), stamps).ravel()
    unit = file.unit_of(stamps) or source.unit_in(file, times, "time_unit")
    times = times / source.in_a_second(unit or "s", stamps) - source.offset(file)
    (values,) = source.filled(key, [signal.values], len(times))
    values = values.T if values.ndim == 2 and len(values) != len(times) else values
    timed = signal._replace(values=values, times=times, unitless=not (unit or source.offset(file)))
    return timed if name in fitting or not clock.has_rows_of(timed) else value


def timed_stem(name: str) -> str | None:
    """Return what a variable of times is the clock of: pupil for pupil_times, or "" for time."""
    found = re.fullmatch(r"(|.*?[_. ]|.*?[a-z](?=T))(?i:ts?|times?|time_?stamps?)([_ ].*)?", name)
    if not found or (found[2] and not naming.unit_called(found[2].strip("_"))):
        return None
    return found[1].rstrip("_. ")


def trials_and_mask(source: Source, shown: Showing) -> tuple[Any, NDArray[np.bool_]]:
    """Return the trials' first frames and the usable bins, by what all the files say."""
    clock = shown.clock()
    usable, trials = np.ones(clock.bins, bool), [*filter(len, _intervals(source, "trials"))]
    for observed in (*trials, *_intervals(source, "observed")):
        usable &= clock.covered(observed, "observed")
    for invalid in _intervals(source, "invalid_times"):
        usable &= ~clock.touched(invalid)
    if not usable.any():
        raise InputError(
            "The trials, observed and invalid times in the files leave no bin of the recording, "
            f"which starts at {clock.start:g} s. If the clocks differ, set data.time_offset."
        )
    if not usable.all() and source.spikes_apart:
        warn(f"{(~usable).sum()} bins lie outside the trials, or in invalid_times, and are masked.")
    for file, valid in source.from_each_file("valid"):
        valid = with_times(source, "valid", valid, shown, file) if file else valid
        usable &= intake.valid_bins(by_time(valid, shown), clock)
    if trials and shown.trial_starts is None:
        return np.union1d(0, clock.frames_at(np.concatenate(trials)[:, 0])), usable
    return shown.trial_starts, usable


def _intervals(source: Source, key: str) -> list[NDArray]:
    """Return tables of (start, stop) on the stimulus's clock, from formats and from variables."""
    found: list[Any] = [
        (file, file.facts[key], 1) for file in source.all_files if key in file.facts
    ]
    if key in source.options:
        found += [(file, rows, source.per_second()) for file, rows in source.from_each_file(key)]
    tables = []
    for file, rows, scale in found:
        name = key if file is None else f"{key} in {file.path}"
        if isinstance(rows, list) and rows and np.ndim(rows[0]) > 1:
            raise InputError(f"{name} must be (start, stop) rows that hold for all cells.")
        tables.append(filler.usable_intervals(rows, name) / scale - source.offset(file))
    return tables
