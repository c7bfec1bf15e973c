"""Intervals between spikes, as recorded and in a model's rescaled time."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import stats

from subunits.data import checks
from subunits.errors import InputError


def interval_histogram(
    counts: ArrayLike, dt: float, longest: float = 0.1
) -> tuple[NDArray, NDArray]:
    """Interval lengths in seconds, a bin apart, and the share of all intervals with each.

    `counts` is (bins,) or (trials, bins). No interval spans two trials.
    """
    trials = np.atleast_2d(checks.whole_counts(checks.numeric(counts, "counts")).squeeze())
    intervals = np.concatenate([np.diff(np.repeat(np.arange(len(y)), y)) for y in trials])
    if not len(intervals):
        raise InputError("No trial holds two spikes, so there are no intervals.")
    size = round(longest / checks.positive(dt, "dt")) + 1
    return np.arange(size) * dt, np.bincount(intervals, minlength=size)[:size] / len(intervals)


class Rescaling(NamedTuple):
    """A Kolmogorov-Smirnov test; a small `p_value` rejects the model."""

    distance: float
    p_value: float


def time_rescaling(counts: ArrayLike, rate: ArrayLike, dt: float, seed: int = 0) -> Rescaling:
    """Test whether one cell's intervals are unit exponentials in the time that `rate` integrates.

    `rate` is in spikes/s given the recorded history, as from `predict`. Each spike takes a random
    place within its bin, which makes the test exact at any bin width.
    """
    y = checks.whole_counts(checks.vector(counts, "counts")[:, None])[:, 0]
    expected = checks.vector(rate, "rate") * checks.positive(dt, "dt")
    if len(y) != len(expected) or y.sum() < 2:
        raise InputError(
            f"The test needs two spikes or more and one rate for each bin, but has {y.sum()} "
            f"spikes in {len(y)} bins, and {len(expected)} rates."
        )
    bins = np.repeat(np.arange(len(y)), y)
    times = expected.cumsum()[bins] - expected[bins] * np.random.default_rng(seed).random(len(bins))
    result = stats.kstest(np.diff(np.sort(times)), "expon")
    return Rescaling(float(result.statistic), float(result.pvalue))
