"""What the cells did, in whichever form it is given, on the stimulus's bins."""

from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from subunits.data import binning, checks, filler, foreign, plausibility, resampling, trial_lists
from subunits.data.clock import Clock
from subunits.data.trains import trains
from subunits.errors import InputError, warn


class Binned(NamedTuple):
    values: NDArray  # (..., bins, cells), with NaN for gaps
    names: list[str] | None = None
    observed: list[Any] | None = None  # each cell's intervals, where its container has them


def in_bins(
    answer: foreign.Signal,
    spike_times: Any,
    response_times: Any,
    clock: Clock,
    starts: NDArray,
    word: str,
) -> Binned:
    """Every response passes here, whatever held it. `starts` are the trials' first frames."""
    if response_times is not None and word == "counts":
        raise InputError("response_times are the times of a response, but none is given.")
    if spike_times is not None:
        own = trains(spike_times)
        plausibility.precision(max(map(plausibility.grain, own.times)), clock.width, "spike_times")
        return Binned(binning.count_spikes(own.times, *clock.grid), own.names, own.observed)
    times = None if response_times is None else foreign.seconds(response_times, "response_times")
    if trials := _trials(answer.values, times, clock, starts):
        each = [_of_one_clock(foreign.signal(y, word), t, own, word) for y, t, own in trials]
        values = trial_lists.joined(each, word)
    else:
        values = _of_one_clock(answer, times, clock, word)
    plausibility.columns(values, word)
    return Binned(values, answer.names)


def _trials(values: Any, times: Any, clock: Clock, starts: NDArray) -> list[tuple[Any, Any, Clock]]:
    """Each one's values, times and clock. Empty, unless there is an array for each trial."""
    lengths, timed = trial_lists.lengths_in(values), trial_lists.lengths_in(times)
    if timed and max(timed) > 1:
        if not (lengths and len(lengths) == len(timed) == len(starts)):
            raise InputError(
                f"response_times has the times of {len(timed)} trials, but response has "
                f"{len(lengths or [0])} arrays, and the stimulus {len(starts)} trials."
            )
    elif (
        times is not None
        or not lengths
        or len(lengths) != len(starts)
        or sum(lengths) != clock.bins
    ):
        return []
    clocks = (clock.part(*span) for span in pairwise([*starts, clock.frames]))
    return list(zip(values, [None] * len(starts) if times is None else times, clocks, strict=True))


def _of_one_clock(answer: foreign.Signal, times: Any, clock: Clock, word: str) -> NDArray:
    if times is not None:
        if answer.times is not None and not np.array_equal(answer.times, times):
            warn("The response has other times than response_times. response_times are used.")
        return resampling.in_bins(answer.values, times, *clock.grid)
    values = checks.responses(clock.binned(answer, word), word, clock.frames, clock.upsample)
    return values if word == "counts" else filler.without_zero_ends(values)


def observed(given: Any, cells: int, clock: Clock) -> NDArray[np.bool_]:
    """(bins, cells or 1), from intervals for all cells, or a list of each one's, or None."""
    each = foreign.intervals(given, "observed")
    if not isinstance(each, list | np.ndarray):
        raise InputError("observed must be (start, stop) pairs, or such pairs for each cell.")
    if not any(own is None or np.ndim(own) > 1 for own in each):
        return clock.covered(each, "observed")[:, None]
    if len(each) != cells:
        raise InputError(f"observed has intervals for {len(each)} cells, but there are {cells}.")
    always = np.ones(clock.bins, bool)
    return np.stack([always if own is None else clock.covered(own, "observed") for own in each], 1)
