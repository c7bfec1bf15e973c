"""The gain in log-likelihood over a constant, in bits per spike."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.special import xlogy

from subunits.data import checks, foreign, labels
from subunits.errors import InputError
from subunits.layers.likelihoods import TINY_RATE


def log_likelihood(expected: NDArray, counts: NDArray) -> NDArray:
    """The Poisson y log(rΔ) − rΔ of each bin, in nats, without the constant log y!."""
    return xlogy(counts, expected + TINY_RATE) - expected


def constant_log_likelihood(spikes: NDArray, bins: NDArray) -> NDArray:
    """The sum of `log_likelihood` over so many bins with so many spikes, at their mean rate."""
    return xlogy(spikes, spikes / np.maximum(bins, 1)) - spikes


def paired(prediction: ArrayLike, response: ArrayLike) -> tuple[NDArray, NDArray]:
    """Return both as (repeats, bins, cells), with the same bins and cells, or refuse them.

    Beside a prediction (bins,), the response may be one cell's (repeats, bins).
    """
    p, y = checks.numeric(prediction, "prediction"), checks.numeric(response, "response")
    if foreign.library(prediction) == foreign.library(response) == "pandas" and y.ndim == 2:
        names = (foreign.signal(table, "covariates").names for table in (prediction, response))
        y = y.take(order, 1) if (order := labels.order(*names)) else y
    shapes = f"The prediction is {p.shape}, and the response {y.shape}."
    y = y[..., None] if y.ndim == 1 or y.shape[-1:] == p.shape else y
    p = p[:, None] if p.ndim == 1 else p
    alike = {p.ndim, y.ndim} <= {2, 3} and p.shape[-2:] == y.shape[-2:]
    if not alike or p.shape[-2] == 1 < p.shape[-1]:
        raise InputError(
            f"{shapes} The response must be shaped like the prediction, as (bins,) or "
            "(bins, cells), or have repeats on a first axis."
        )
    if not np.isfinite(p).all() or np.isinf(y).any():
        raise InputError("The prediction must be finite, and the response finite or NaN.")
    return np.array(p, np.float64, ndmin=3), y if y.ndim == 3 else y[None]


def bits_per_spike(expected: ArrayLike, counts: ArrayLike) -> float | None:
    """Return the Poisson log-likelihood gained over each cell's mean count in the same bins.

    Args:
        expected: the predicted spikes in each bin, as (bins,), (bins, cells) or
            (repeats, bins, cells).
        counts: the recorded spikes of the same bins and cells, with NaN where nothing was
            recorded. They may have repeats where `expected` has none.

    Returns:
        The bits gained by all the cells, divided by all their spikes. None without spikes.

    >>> round(bits_per_spike(np.array([[1.0], [0.0]]), np.array([[1], [0]])), 6)
    1.0
    """
    p, y = paired(expected, counts)
    if len(p) not in (1, len(y)):
        raise InputError(f"expected has {len(p)} repeats, but counts has {len(y)}. Give the same.")
    if (p < 0).any() or (y < 0).any():
        raise InputError("Spikes cannot be negative. For other responses, use correlation.")
    known = ~np.isnan(y)
    spikes = y.sum((0, 1), dtype=float, where=known)
    if not spikes.any():
        return None
    constant = constant_log_likelihood(spikes, known.sum((0, 1)))
    gain = log_likelihood(p, y).sum(where=known) - constant.sum()
    return float(gain / np.log(2) / spikes.sum())


def block_sums(values: NDArray, blocks: NDArray) -> NDArray:
    """Sum (bins, cells) into (blocks, cells), given the block of each bin."""
    return np.stack([np.bincount(blocks, cell) for cell in values.T], 1)


class BlockScores(NamedTuple):
    """The sums that give a score, over each block of the scored bins: (blocks, cells)."""

    likelihood: NDArray  # nats
    spikes: NDArray  # of a continuous response, its bins
    bins: NDArray
    constant: NDArray | None = None  # the likelihood to beat; by default a constant Poisson rate's
    spiking: bool = True

    @classmethod
    def of(cls, expected: NDArray, counts: NDArray, blocks: NDArray) -> "BlockScores":
        """From the arguments of `bits_per_spike`, and the block of each bin."""
        columns = (log_likelihood(expected, counts), counts, np.ones_like(counts))
        likelihood, spikes, bins = (block_sums(each, blocks) for each in columns)
        return cls(likelihood, spikes, bins)

    @classmethod
    def joined(cls, parts: Sequence["BlockScores"], join: Callable = np.vstack) -> "BlockScores":
        """Put the parts' blocks in turn. Another `join` can put their cells side by side."""
        sums = zip(*(part[:4] for part in parts), strict=True)
        joined: list = [None if any(x is None for x in each) else join(each) for each in sums]
        return cls._make([*joined, parts[0].spiking])

    def cell(self, index: int) -> "BlockScores":
        return self.joined([self], lambda sums: sums[0][:, [index]])

    def by_cell(self, weights: NDArray) -> NDArray:
        """Bits/spike (rows, cells) for each row of weights on the blocks. NaN without spikes."""
        likelihood, spikes, bins = (weights @ each for each in self[:3])
        constant = constant_log_likelihood(spikes, bins)
        gain = likelihood - (constant if self.constant is None else weights @ self.constant)
        return np.where(spikes > 0, gain / spikes.clip(min=1) / np.log(2), np.nan)

    def scores(self, weights: NDArray) -> NDArray:
        """The mean of `by_cell` over the cells that fire, or 0 if none does."""
        each = self.by_cell(weights)
        return np.nansum(each, 1) / np.isfinite(each).sum(1).clip(min=1)
