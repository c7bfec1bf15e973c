"""The coordinates of spike-triggered moments, which keep a covariance within the budget."""

import math

import numpy as np
import torch
from scipy import fft
from torch import Tensor

from subunits.layers.filters import Filters
from subunits.limits import CHUNK_VALUES, chunk_size


class Coordinates:
    """A filter's weights; or, where those are too many, their smoothest cosine components.

    The components are orthonormal, so lengths and angles are those of the weights. With `whole`,
    the weights are kept however many they are. It stands in for `probe` in an `Ensemble`.
    """

    def __init__(self, probe: Filters, whole: bool = False) -> None:
        self.shape = probe.weight.shape[1:]
        size = self.shape.numel() if whole else min(self.shape.numel(), math.isqrt(CHUNK_VALUES))
        self.probe, self.reduced = probe, size < self.shape.numel()
        self.weight = probe.weight.new_zeros(1, size)
        # Counted in cycles, so that a short axis, such as that of colour, stays whole.
        self.kept = np.square(np.indices(self.shape)).sum(0).argsort(None, kind="stable")[:size]

    def regressors(self, stimulus: Tensor, bins: Tensor) -> Tensor:
        if not self.reduced:
            return self.probe.regressors(stimulus, bins)
        chunks = bins.split(chunk_size(self.shape.numel()))
        return torch.cat([self.of(self.probe.regressors(stimulus, some).T) for some in chunks]).T

    def of(self, weights: Tensor) -> Tensor:
        """From (n, weights of a filter) to (n, coordinates)."""
        if not self.reduced:
            return weights.flatten(1)
        rows = weights.detach().cpu().numpy().reshape(-1, *self.shape)
        components = fft.dctn(rows, s=self.shape, norm="ortho").reshape(-1, self.shape.numel())
        return torch.from_numpy(components[:, self.kept]).to(weights)

    def to_weights(self, vectors: Tensor) -> Tensor:
        """From (n, coordinates) to (n, weights of a filter)."""
        if not self.reduced:
            return vectors
        components = np.zeros((len(vectors), self.shape.numel()))
        components[:, self.kept] = vectors.detach().cpu().numpy()
        rows = fft.idctn(components.reshape(-1, *self.shape), s=self.shape, norm="ortho")
        return torch.from_numpy(rows).flatten(1).to(vectors)
