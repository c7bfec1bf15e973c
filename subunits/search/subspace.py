"""Fits inside a small subspace of the stimulus, which are fast enough to restart many times."""

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from subunits.layers import FreeFilters, LagBasis, Preprocess
from subunits.models import Model


class Subspace(Preprocess):
    """Hands on the stimulus's projections onto the span of a model's filters, for every bin."""

    def __init__(self, model: Model) -> None:
        source, basis = model.preprocess, model.bank.basis
        super().__init__(
            source.space, source.dt, source.upsample, source.mean, source.scale, source.crop
        )
        coefficients = model.bank.coefficients().detach().cpu()
        _, sizes, axes = torch.linalg.svd(coefficients.flatten(1), full_matrices=False)
        self.axes = axes[: max(1, int((sizes > 1e-3 * sizes[0]).sum()))]
        projection = FreeFilters(len(self.axes), source.shape, basis)
        projection.assign(self.axes.view_as(projection.weight))
        self.fixed = (projection.requires_grad_(False),)  # in a tuple, to hide it from optimisers

    def forward(self, stimulus: NDArray, frames: NDArray) -> Tensor:
        projection = self.fixed[0]
        x = super().forward(stimulus, frames).to(projection.basis.matrix.device)
        return projection.to(x.device)(x)

    def bank(self, count: int) -> FreeFilters:
        """Random filters that mix the projections."""
        basis = LagBasis(self.dt, self.dt)
        basis.reach = self.fixed[0].basis.reach  # blocks still need the projections' lead-in
        bank = FreeFilters(count, [len(self.axes)], basis)
        bank.assign(torch.randn_like(bank.weight) * 0.5 / np.sqrt(len(self.axes)))
        return bank

    def lift(self, coefficients: Tensor) -> Tensor:
        """Such filters' coefficients in the whole space."""
        lifted = coefficients.flatten(1) @ self.axes.to(coefficients)
        return lifted.view(len(lifted), *self.fixed[0].weight.shape[1:])
