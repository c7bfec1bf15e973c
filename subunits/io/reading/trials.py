"""Stimuli laid out as trials on one clock."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from subunits import limits
from subunits.data import checks
from subunits.data.clock import Clock
from subunits.data.movie import Movie
from subunits.errors import InputError
from subunits.io.reading.source import Source


class Screen(NamedTuple):
    """Each stimulus once; or after `lay_out`, one piece with all the frames in the order shown."""

    pieces: list[Any]
    upsample: int = 1
    dt: Any = None  # or else there are frame_times. Still pictures may have neither
    frame_times: Any = None
    trial_starts: NDArray | None = None
    first_onset: float = 0.0  # of each trial, on the trial's clock

    @property
    def frames(self) -> int:
        return sum(map(len, self.pieces))

    @property
    def bins(self) -> int:
        return self.frames * self.upsample

    @property
    def step(self) -> float:
        """The usual duration of a frame."""
        return self.dt or self.clock().dt

    def clock(self) -> Clock:
        if self.frame_times is None:
            return Clock.regular(self.frames, self.dt or 1.0, self.upsample)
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


def lay_out(source: Source, screen: Screen, trials: int = 0, lengths: Any = None) -> Screen:
    """Put the stimuli in the order shown.

    Args:
        source: The files, and the keys that describe the trials.
        screen: Each stimulus once.
        trials: How many trials the response has, or 0 if it is on one clock. They repeat the
            stimuli, unless `trial_starts` or `lengths` cut those into that many parts.
        lengths: The frames of each trial, if the trials follow one another.
    """
    pieces, frame_times, first_onset = screen.pieces, screen.frame_times, 0.0
    if len({piece.shape[1:] for piece in pieces}) > 1:
        raise InputError(f"The stimuli differ in shape: {[piece.shape for piece in pieces]}.")
    whole = Movie.joined(*pieces) if len(pieces) > 1 else pieces[0]
    is_ordered = source.options.trial_stimuli is not None
    if source.options.images and len(pieces) == 1 and source.has("trial_stimuli"):
        whole = whole.take(_trial_stimuli(source, len(whole)))
        pieces, is_ordered = [whole], False
    if (starts := source.value("trial_starts")) is not None:
        starts = checks.vector(starts, "trial_starts")
        if len(starts) and starts[0] == 1:
            raise InputError("trial_starts begin at 1, but frames count from 0. Subtract 1.")
        if trials and len(np.union1d(starts, 0)) != trials:
            raise InputError(f"The response has {trials} trials, but {len(starts)} trial_starts.")
    elif lengths:
        if sum(lengths) < len(whole):
            raise InputError(
                f"{len(whole)} frames do not make {trials} equal trials. Set data.trial_starts."
            )
        starts = np.cumsum([0, *lengths[:-1]])
    elif trials or len(pieces) > 1 or source.options.repeats or is_ordered:
        edges, order = np.cumsum([0, *map(len, pieces)]), _order(source, pieces, trials)
        whole = whole.take(np.concatenate([np.arange(*edges[n : n + 2]) for n in order]))
        starts = np.append(0, np.diff(edges)[order].cumsum()[:-1])
    if frame_times is not None:
        if len(frame_times) * trials == len(whole):  # they are one trial's onsets
            first_onset, period = frame_times[0], np.ptp(frame_times) + screen.step
            frame_times = (frame_times + period * np.arange(trials)[:, None]).ravel()
        checks.one_time_a_frame(frame_times, len(whole))
    return Screen([whole], screen.upsample, screen.dt, frame_times, starts, first_onset)


def _order(source: Source, pieces: list[Any], trials: int) -> NDArray:
    """Return which stimulus each trial showed."""
    if source.has("trial_stimuli"):
        order = _trial_stimuli(source, len(pieces))
    else:
        repeats = source.options.repeats or (trials if len(pieces) == 1 else 1)
        limits.require_memory(16 * sum(map(len, pieces)) * repeats, f"With {repeats=}, the frames")
        order = np.repeat(range(len(pieces)), repeats)
    if trials and len(order) != trials:
        raise InputError(
            f"There are spikes of {trials} trials, but {len(order)} showings of {len(pieces)} "
            "stimuli. Set data.repeats if each was repeated in a row, or else data.trial_stimuli."
        )
    return order


def _trial_stimuli(source: Source, count: int) -> NDArray:
    order = checks.vector(source.value("trial_stimuli"), "trial_stimuli")
    if not np.isin(order, range(count)).all():
        raise InputError(f"trial_stimuli must number the stimuli from 0 to {count - 1}.")
    return order.astype(int)
