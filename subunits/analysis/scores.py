"""The gain in log-likelihood over a constant, in bits per spike."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import xlogy

from subunits.layers.likelihoods import TINY_RATE


def log_likelihood(expected: NDArray, counts: NDArray) -> NDArray:
    """The Poisson y log(rΔ) − rΔ of each bin, in nats, without the constant log y!."""
    return xlogy(counts, expected + TINY_RATE) - expected


def constant_log_likelihood(spikes: NDArray, bins: NDArray) -> NDArray:
    """The sum of `log_likelihood` over so many bins with so many spikes, at their mean rate."""
    return xlogy(spikes, spikes / np.maximum(bins, 1)) - spikes


def bits_per_spike(expected: NDArray, counts: NDArray) -> float | None:
    """Return the Poisson log-likelihood gained over each cell's mean count in the same bins.

    Args:
        expected: the predicted spikes in each bin, as (bins, cells).
        counts: the recorded spikes, in the same shape.

    Returns:
        The bits gained by all the cells, divided by all their spikes. None without spikes.

    >>> round(bits_per_spike(np.array([[1.0], [0.0]]), np.array([[1], [0]])), 6)
    1.0
    """
    if not counts.sum():
        return None
    constant = constant_log_likelihood(counts.sum(0, dtype=float), np.array(len(counts)))
    gain = log_likelihood(expected, counts).sum(dtype=float) - constant.sum()
    return float(gain / np.log(2) / counts.sum())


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
