"""The information in a feature, and what a quadratic kernel says about sound."""

import math
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import ArrayLike, NDArray
from torch import Tensor

from subunits.data import checks
from subunits.errors import InputError
from subunits.layers.link import Taming, histograms


def nats_per_spike(z: Tensor, counts: Tensor, size: int, showings: Tensor | None = None) -> Tensor:
    """Σ P(z | spike) log[P(z | spike) / P(z)] over tents, for tamed features (features, bins)."""
    prior, given_spike = (
        (h + 1e-12) / (h.sum() + 1e-12) for h in histograms(z, counts, size, showings)
    )
    return (given_spike * (given_spike / prior).log()).sum()


def information(feature: ArrayLike, counts: ArrayLike, knots: int = 20) -> float:
    """Bits/spike that one or two features, (bins,) or (bins, 2), carry about the counts (bins,).

    It is the same for any scale, offset and sign of a feature. It is biased upward by about
    tents / (2 ln 2 · spikes), and by more on the data that a feature was fitted to.
    """
    x, y = checks.columns(feature, "feature"), checks.vector(counts, "counts")
    if len(x) != len(y) or x.shape[1] > 2:
        raise InputError(f"feature must be ({len(y)},) or ({len(y)}, 2), but it is {x.shape}.")
    if not (np.isfinite(x).all() and y.any() and y.min() >= 0):
        raise InputError("feature must be finite, and counts hold a spike and nothing negative.")
    return pooled_information(x, y, np.ones_like(y), knots)


def pooled_information(x: NDArray, counts: NDArray, showings: NDArray, knots: int) -> float:
    """The same for features (bins, k), and counts that are summed over each bin's showings."""
    values = torch.tensor((x.T - x.mean(0)[:, None]) / np.where(x.std(0), x.std(0), 1)[:, None])
    y, times = (values.new_tensor(each) for each in (counts, showings))
    return float(nats_per_spike(Taming.of(values)(values), y, knots, times)) / math.log(2)


class Sensitivity(NamedTuple):
    lags: NDArray  # s
    frequencies: NDArray  # Hz
    values: NDArray  # (lags, frequencies)


def spectrotemporal_sensitivity(kernel: ArrayLike, dt: float) -> Sensitivity:
    """The Fourier transform of Q(t + τ/2, t − τ/2) over τ, for a kernel over lags `dt` apart."""
    q = checks.numeric(kernel, "kernel")
    if q.ndim != 2 or q.shape[0] != q.shape[1]:
        raise InputError(f"kernel must be (lags, lags), but it is {q.shape}.")
    size, (row, column) = 8 * len(q), np.indices(q.shape)
    # An odd τ puts t between two lags; it is shared between them.
    slices = np.zeros((len(q), size))
    for half in (0, 1):
        np.add.at(slices, ((row + column + half) // 2, row - column), q / 2)
    step = checks.positive(dt, "dt")
    return Sensitivity(
        np.arange(len(q)) * step, np.fft.rfftfreq(size, step), np.fft.rfft(slices).real
    )
