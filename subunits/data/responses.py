"""What the cells did, in whichever form it is given, on the stimulus's bins."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from subunits.data import binning, checks, foreign, plausibility, resampling
from subunits.data.clock import Clock
from subunits.data.trains import Trains, trains
from subunits.errors import InputError, warn


def in_bins(
    answer: foreign.Signal, spike_times: Any, response_times: Any, clock: Clock, word: str
) -> tuple[NDArray, Trains]:
    """(..., bins, cells) with NaN for gaps; and any names and intervals that came with them."""
    own = Trains([], answer.names)
    if response_times is not None:
        times = foreign.seconds(response_times, "response_times")
        if answer.times is not None and not np.array_equal(answer.times, times):
            warn("The response has other times than response_times. response_times are used.")
        values = None if word == "counts" else answer.values
        values = resampling.in_bins(values, times, *clock.grid)
    elif spike_times is not None:
        own = trains(spike_times)
        plausibility.precision(max(map(plausibility.grain, own.times)), clock.width, "spike_times")
        values = binning.count_spikes(own.times, *clock.grid)
    else:
        values = clock.binned(answer, word)
    values = checks.responses(values, word, len(clock.onsets), clock.upsample)
    plausibility.columns(values, word)
    return values, own


def observed(given: Any, cells: int, clock: Clock) -> NDArray[np.bool_]:
    """(bins, cells or 1), from intervals for all cells, or a list of each one's, or None."""
    each = foreign.intervals(given, "observed")
    if not isinstance(each, list | np.ndarray):
        raise InputError("observed must be (start, stop) pairs, or such pairs for each cell.")
    if not any(own is None or np.ndim(own) > 1 for own in each):
        return clock.covered(each, "observed")[:, None]
    if len(each) != cells:
        raise InputError(f"observed has intervals for {len(each)} cells, but there are {cells}.")
    always = np.ones(len(clock.onsets) * clock.upsample, bool)
    return np.stack([always if own is None else clock.covered(own, "observed") for own in each], 1)
