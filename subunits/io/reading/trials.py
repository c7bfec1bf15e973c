"""Laying stimuli and lists of spikes out as trials on one clock."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from subunits import limits
from subunits.data import binning, checks
from subunits.data.clock import Clock
from subunits.data.movie import Movie
from subunits.errors import InputError, warn
from subunits.io.reading.options import Source
from subunits.io.reading.spike_lists import Spikes

_SLACK = 1.02  # a trial's last spike may follow its last frame


class Showing(NamedTuple):
    """All the frames in the order shown, with one of `dt` and `frame_times`."""

    stimulus: Movie
    dt: float | None
    frame_times: NDArray | None
    trial_starts: NDArray | None
    lead: float = 0.0  # the time of a trial's first frame on the trial's own clock

    @classmethod
    def of(
        cls,
        source: Source,
        pieces: list[Movie],
        dt: float | None,
        frame_times: NDArray | None,
        trials: int | None = None,
        lengths: list[int] | None = None,
    ) -> "Showing":
        """`trials` repeat the pieces, unless trial_starts or `lengths` cut them into that many."""
        if len({piece.shape[1:] for piece in pieces}) > 1:
            raise InputError(f"The stimuli differ in shape: {[piece.shape for piece in pieces]}.")
        whole = Movie.joined(*pieces) if pieces[1:] else pieces[0]
        edges, starts = np.cumsum([0, *map(len, pieces)]), source.value("trial_starts")
        if starts is not None:
            starts = checks.vector(starts, "trial_starts")
            if len(starts) and starts[0] == 1:
                raise InputError("trial_starts begin at 1, but frames count from 0. Subtract 1.")
            if trials and len(np.union1d(starts, 0)) != trials:
                raise InputError(
                    f"There are spikes of {trials} trials, but {len(starts)} trial_starts."
                )
        elif lengths:
            starts = np.cumsum([0, *lengths[:-1]])
        elif trials or len(pieces) > 1 or source.setting("repeats"):
            order = _order(source, len(pieces), len(whole), trials)
            whole = whole.take(np.concatenate([np.arange(*edges[n : n + 2]) for n in order]))
            starts = np.append(0, np.diff(edges)[order].cumsum()[:-1])
        lead = 0.0
        if trials and frame_times is not None and len(frame_times) * trials == len(whole):
            step = binning.frame_durations(frame_times)[0]  # these are one trial's onsets
            lead, period = frame_times[0], np.ptp(frame_times) + step
            frame_times = (frame_times + period * np.arange(trials)[:, None]).ravel()
        if frame_times is not None:
            checks.one_time_a_frame(frame_times, len(whole))
        return cls(whole, dt, frame_times, starts, lead)

    def clock(self, upsample: int = 1) -> Clock:
        if self.frame_times is None:
            return Clock.regular(len(self.stimulus), self.dt or 1.0, upsample)
        dt, durations, gaps = binning.frame_durations(self.frame_times)
        return Clock(dt, self.frame_times, durations, upsample, gaps)

    def on_one_clock(self, lists: list[NDArray], by_trial: bool) -> NDArray:
        if not by_trial:
            return lists[0]
        onsets, durations, _ = self.clock().grid
        starts = np.union1d(self.trial_starts if self.trial_starts is not None else 0, 0).astype(
            int
        )
        if starts.min() < 0 or starts.max() >= len(onsets):
            raise InputError(f"trial_starts must be frame indices from 0 to {len(onsets) - 1}.")
        ends = (onsets + durations)[np.append(starts[1:], 0) - 1]
        moved = []
        for times, start, end in zip(lists, onsets[starts], ends, strict=True):
            own = times - self.lead + start
            # A spike outside its trial must not fall into the next, but still count as a stray.
            shifts = (own < start) * (onsets[0] - start) + (own >= end) * (ends[-1] - end)
            moved.append(own + shifts)
        return np.concatenate(moved)


def _order(source: Source, pieces: int, frames: int, trials: int | None) -> NDArray:
    """Which stimulus each trial showed."""
    given, repeats = source.value("trial_stimuli"), source.setting("repeats")
    if given is not None:
        order = checks.vector(given, "trial_stimuli")
        if not np.isin(order, range(pieces)).all():
            raise InputError(f"trial_stimuli must number the stimuli from 0 to {pieces - 1}.")
    else:
        each = repeats or (trials if pieces == 1 and trials else 1)
        limits.require_memory(16 * frames * each, f"The frames of {each} repeats")
        order = np.repeat(range(pieces), each)
    if trials and len(order) != trials:
        raise InputError(
            f"There are spikes of {trials} trials, but {len(order)} showings of {pieces} stimuli. "
            "Set data.repeats if each was repeated in a row, or else data.trial_stimuli."
        )
    return order.astype(int)


def arrange(
    source: Source, pieces: list[Movie], dt: Any, frame_times: NDArray | None, spikes: Spikes
) -> tuple[Showing, Spikes]:
    """Lists that each fill only their share of the stimulus are consecutive trials."""
    frames = sum(map(len, pieces))
    step = dt if frame_times is None else binning.frame_durations(frame_times)[0]
    lists = len(spikes.times)
    repeated = source.setting("repeats") or source.setting("trial_stimuli")
    if not (spikes.by_trial or spikes.owned or source.setting("spike_lists")) and lists > 1:
        trial = max(map(len, pieces)) if len(pieces) > 1 else frames / lists
        short = spikes.latest <= _SLACK * step * trial
        spikes = spikes.as_trials() if short or repeated else spikes
        taken = "trials of one cell" if spikes.by_trial else "cells"
        warn(f"The {lists} lists of spike times are taken as {taken}. data.spike_lists says which.")
    if not spikes.by_trial:
        return Showing.of(source, pieces, dt, frame_times), spikes
    trials = len(spikes.times[0])
    cut = len(pieces) == 1 and not repeated and spikes.latest <= _SLACK * step * frames / trials
    if cut and frames % trials and source.value("trial_starts") is None:
        raise InputError(
            f"{frames} frames do not make {trials} equal trials. Set data.trial_starts."
        )
    lengths = [frames // trials] * trials if cut else None
    return Showing.of(source, pieces, dt, frame_times, trials, lengths), spikes
