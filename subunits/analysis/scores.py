"""Poisson scores in bits/spike."""

import numpy as np
from numpy.typing import NDArray
from scipy.special import xlogy

from subunits.layers.likelihoods import TINY_RATE


def log_likelihood(expected: NDArray, counts: NDArray) -> NDArray:
    """y log(rΔ) − rΔ for each bin, in nats, without the constant log y!."""
    return xlogy(counts, expected + TINY_RATE) - expected


def bit_gains(expected: NDArray, counts: NDArray) -> NDArray:
    """Each bin's gain in log-likelihood over its cell's mean count, in bits."""
    return (log_likelihood(expected, counts) - log_likelihood(counts.mean(0), counts)) / np.log(2)


def bits_per_spike(expected: NDArray, counts: NDArray) -> float | None:
    """The gain in log-likelihood over each cell's mean count in these same bins.

    Both arrays are (bins, cells) in spikes per bin. Without spikes there is no score.
    """
    if not counts.sum():
        return None
    return float(bit_gains(expected, counts).sum() / counts.sum())
