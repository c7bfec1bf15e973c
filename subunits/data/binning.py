"""Spike times to counts, in half-open bins."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from subunits.data import checks
from subunits.errors import InputError, warn

_EDGE = 1e-7  # of a bin: a spike on an edge, but for rounding, belongs to the later bin
_GAP = 1.5  # frames further apart than this many usual intervals have a gap between them
_STRAY = 0.05  # the share of spikes that may fall outside the stimulus


def frame_durations(frame_times: NDArray) -> tuple[float, NDArray, NDArray]:
    """The usual duration of a frame, each frame's own, and the frames that follow a gap."""
    steps = np.diff(frame_times)
    if (steps <= 0).any():
        frame = int(np.argmax(steps <= 0)) + 1
        raise InputError(f"frame_times must rise, but frame {frame} is at {frame_times[frame]:g}.")
    gaps = steps > _GAP * np.median(steps)
    dt = float(steps[~gaps].mean())
    return dt, np.append(np.where(gaps, dt, steps), dt), np.flatnonzero(gaps) + 1


def trains(spike_times: Any) -> list[NDArray]:
    """One array of times for each cell."""
    nested = isinstance(spike_times, list | tuple) or getattr(spike_times, "dtype", 0) == "O"
    if nested and len(spike_times) and np.ndim(spike_times[0]) > 0:
        return [checks.vector(times, "spike_times") for times in spike_times]
    return [checks.vector(spike_times, "spike_times")]


def bin_spikes(times: NDArray, onsets: NDArray, durations: NDArray, upsample: int) -> NDArray:
    """Counts in `upsample` equal bins of each frame. Spikes outside every frame are left out."""
    nudged = times + _EDGE * durations.min() / upsample
    frame = np.searchsorted(onsets, nudged, side="right") - 1
    phase = (nudged - onsets[frame]) / durations[frame]
    inside = (frame >= 0) & (phase < 1)
    index = frame[inside] * upsample + (phase[inside] * upsample).astype(np.int64)
    return np.bincount(index, minlength=len(onsets) * upsample)


def count_spikes(spike_times: Any, onsets: NDArray, durations: NDArray, upsample: int) -> NDArray:
    """(bins, cells) counts, after checking that the times suit the stimulus."""
    cells = trains(spike_times)
    counts = np.stack([bin_spikes(times, onsets, durations, upsample) for times in cells], 1)
    times = np.concatenate(cells)
    start, end = onsets[0], onsets[-1] + durations[-1]
    stray = int(((times < start) | (times >= end)).sum())
    if stray > max(1, _STRAY * len(times)):
        raise InputError(
            f"spike_times run from {times.min():g} to {times.max():g}, but the stimulus runs from "
            f"{start:g} to {end:g} s, which leaves out {stray} of {len(times)} spikes. Give times "
            "in seconds, on the stimulus's clock."
        )
    if dropped := len(times) - int(counts.sum()):
        warn(f"{dropped} of {len(times)} spikes fall outside the frames and are left out.")
    return counts
