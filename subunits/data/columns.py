"""Whether the columns of a stimulus are unlike things, which each need a scale of their own."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

_CACHED_VALUES = 2**17

# Columns are unlike if two of them differ by this much in one of four statistics. The bands of
# a spectrogram of natural sounds, in dB, stay well within each.
_CLEAR_DIFFERENCES = (
    math.log(2),  # log standard deviation
    0.17,  # tails, mean |z|: 1 for binary values, 0.8 for Gaussian ones, and 0.2 for 1% of ones
    0.4,  # skew, mean z|z|: 0 for symmetric values, and 0.47 for exponential ones
    0.3,  # correlation with the frame before
)
_STRETCHES = 16  # of the frames, whose scatter measures the sampling noise
_STANDARD_ERRORS = 5  # so many, since the pair that differs most is picked from all the columns


def unlike_scales(
    read: Callable[[Any], NDArray], frames: NDArray, mean: NDArray, scale: float
) -> NDArray | None:
    """Each column's standard deviation over `scale`, or None if the columns are alike."""
    if len(frames) < 2 * _STRETCHES:
        return None
    stretches = np.array_split(frames, _STRETCHES)
    moments = np.stack([_moments(read, stretch, mean) for stretch in stretches], 1)
    spread = np.sqrt(np.average(moments[0], 0, [len(stretch) for stretch in stretches]))
    # A column that varies only in its last digit is constant, and must not be blown up.
    kind = read(frames[0]).dtype
    rounding = np.finfo(kind if kind.kind == "f" else np.float64).eps * np.abs(mean.ravel())
    varies = spread > rounding
    if varies.sum() < 2:
        return None
    statistics = _statistics(moments[..., varies], spread[varies])
    if not any(map(_differ, statistics, _CLEAR_DIFFERENCES)):
        return None
    return np.where(varies, spread / scale, 1.0).reshape(mean.shape)


def _moments(read: Callable[[Any], NDArray], frames: NDArray, mean: NDArray) -> NDArray:
    """(6, columns): the means of x², |x|, x|x|, x(t) x(t − 1), x and its sign, about `mean`."""
    sums = np.zeros((6, mean.size))
    step = max(_CACHED_VALUES // mean.size, 256)  # long, since no product spans two steps
    for first in range(0, len(frames), step):
        x = (read(frames[first : first + step]) - mean).reshape(-1, mean.size)
        size = np.abs(x)
        sums[0] += np.einsum("tc,tc->c", x, x)
        sums[1] += size.sum(0)
        sums[2] += np.einsum("tc,tc->c", x, size)
        sums[3] += np.einsum("tc,tc->c", x[1:], x[:-1])
        sums[4] += x.sum(0)
        sums[5] += np.sign(x).sum(0)
    return sums / len(frames)


def _statistics(moments: NDArray, spread: NDArray) -> list[NDArray]:
    """Those of `_CLEAR_DIFFERENCES`, each (stretches, columns).

    A stretch may hold no event of a sparse column, so it cannot be standardised by itself. It is
    standardised by the whole, and then corrected to first order for its own mean and variance.
    """
    excess, offset, sign = moments[0] / spread**2 - 1, moments[4] / spread, moments[5].mean(0)
    tails, skew, memory = moments[1] / spread, moments[2] / spread**2, moments[3] / spread**2
    return [
        np.log(spread) + excess / 2,
        tails - tails.mean(0) * excess / 2 - sign * offset,
        skew - skew.mean(0) * excess - 2 * tails.mean(0) * offset,
        memory - memory.mean(0) * excess,
    ]


def _differ(values: NDArray, clear: float) -> bool:
    """Whether any column of (stretches, columns) is clearly and surely off the highest or lowest.

    Differences are taken within each stretch, where a loud sound raises all the bands at once.
    """
    overall = values.mean(0)
    gaps = np.hstack(
        [values[:, [overall.argmax()]] - values, values - values[:, [overall.argmin()]]]
    )
    errors = gaps.std(0, ddof=1) / math.sqrt(len(gaps))
    return bool((gaps.mean(0) > np.maximum(clear, _STANDARD_ERRORS * errors)).any())
