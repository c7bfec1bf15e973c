"""The clock of a recording that has no stimulus to give it one."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from subunits import limits
from subunits.data import binning, checks, foreign
from subunits.data.clock import Clock
from subunits.data.events import Events
from subunits.data.foreign import Signal
from subunits.data.sampling import SLOW
from subunits.data.trains import trains
from subunits.errors import InputError

Inputs = tuple[Any, Mapping[str, Events], NDArray | None]  # covariates, events, showings' times

_MARGIN = 5.0  # s: so long a silence may lie at the edge of a recording
_FAR_MORE = 10  # cells for each bin
_LONG = 30.0  # s
_AFTER = 1.0  # s that are predicted after the last event


def of_response(answer: Signal, times: Any, frame_times: Any, dt: Any, upsample: int) -> Clock:
    """Return the clock of `frame_times`, or else that of the counts or the response."""
    if frame_times is not None:
        frames = len(foreign.intervals(frame_times, "frame_times"))
        clock = Clock.settle(Signal(range(frames)), Signal(None), dt, frame_times, upsample)
        return clock._replace(dt=float(f"{clock.dt:.10g}"))  # the mean step has rounding errors
    if times is not None:
        times = checks.vector(foreign.seconds(times, "response_times"), "response_times")
        answer = Signal(times, times)
        answer = answer._replace(delay=answer.step / 2)  # a sample is the middle of its bin
    if dt is not None:
        answer = answer.beside(dt / upsample)
        if answer.times is not None and not answer.steps_by(dt / upsample):
            return _spanning(answer.times.min() - answer.delay, answer.times.max(), dt, upsample)
    shape: Any = np.shape(answer.values) or (0,)
    frames = shape[1 if len(shape) == 3 else 0] // upsample
    if frames < 2 or (len(shape) == 2 and shape[1] > _FAR_MORE * shape[0]):
        raise InputError(
            f"The counts or the response must be (bins, cells), but have the shape {shape}. Put "
            "time first. If the rows are trials, add a last axis."
        )
    return Clock.settle(Signal(range(frames)), answer, dt, None, upsample)


def of_spikes(
    spike_times: Any, dt: Any, upsample: int, inputs: Inputs, observed: Any = None
) -> tuple[Clock, Any]:
    """Return a clock for the time in which spikes and inputs were recorded, and those spikes."""
    cells, (covariates, events, showings) = trains(spike_times), inputs
    given = covariates.values() if isinstance(covariates, Mapping) else [covariates]
    signals = [foreign.signal(each, "covariates") for each in given if each is not None]
    if dt is None:
        raise InputError("With spike_times and no frames, give dt: the bin width in seconds.")
    signals = [signal.by_time_column() for signal in signals]
    if rows := [max(np.shape(signal.values)) for signal in signals if signal.times is None]:
        return Clock.regular(min(rows), dt, upsample), cells
    shown = np.zeros(0) if showings is None else showings.ravel()
    marks = np.concatenate([shown, *(rows["time"] for each in events.values() for rows in each)])
    times = np.concatenate(cells.times)
    if not len(times):  # as for a prediction
        times = np.concatenate([marks, marks + _AFTER, *(signal.times for signal in signals)])
    if not len(times):
        raise InputError("There are no spikes and no events.")
    near = marks[(marks > times.min() - _MARGIN) & (marks < times.max() + _MARGIN)]
    start, end = np.min(np.append(times, near)), np.max(np.append(times, near))
    start = 0.0 if 0 <= start < _MARGIN else start
    edges = _edges(cells.observed if observed is None else foreign.intervals(observed, "observed"))
    if len(edges):
        start = edges.min() if np.isfinite(edges.min()) else start
        end = edges.max() - 1e-6 * dt if np.isfinite(edges.max()) else end
    tracked: Any = (x for x in signals if 0 < x.step < SLOW)  # no log, which holds, nor one in ms
    known = [(np.nanmin(x.times) - x.delay, np.nanmax(x.times)) for x in tracked]
    if len(shown) and observed is None:  # long before and after, the screen showed something else
        known.append((shown.min() - _LONG, shown.max() + _LONG))
    for first, last in known:
        if first < end and last > start:  # or else that input's own check says what is wrong
            start, end = max(start, first), min(end, last)
    clock = _spanning(start, end, dt, upsample)
    return clock, cells._replace(times=binning.trimmed(cells.times, clock))


def _edges(intervals: Any) -> NDArray:
    """Return all the numbers in intervals that may be nested by cell."""
    if isinstance(intervals, list):
        return np.concatenate([np.zeros(0), *map(_edges, intervals)])
    edges = np.zeros(0) if intervals is None else checks.numeric(intervals, "observed").ravel()
    return edges[~np.isnan(edges)]


def _spanning(start: float, end: float, dt: float, upsample: int) -> Clock:
    """Return the frames that hold these two times. Their edges are multiples of `dt`."""
    first, last = (int(np.floor(time / dt + 1e-7)) for time in (start, end))
    what = f"With times from {start:g} to {end:g} s and dt={dt:g}, the bins"
    limits.require_memory(64 * (last - first) * upsample, what)
    clock = Clock.regular(max(last + 1 - first, 2), dt, upsample)
    return clock._replace(onsets=clock.onsets + first * dt)
