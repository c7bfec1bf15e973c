"""Postsynaptic current filters, and the divisive gain that a pool of subunits drives."""

from typing import ClassVar

import torch
from torch import Tensor, nn
from torch.nn import functional

from subunits.kernels.convolution import convolve
from subunits.layers.base import CoreLayer, Layer, PerSubunit, Role
from subunits.layers.bases import Basis, TemporalLayer
from subunits.layers.filters import Filters
from subunits.layers.priors import Prior, Sparse, differences, squares


class PSC(TemporalLayer, PerSubunit, CoreLayer):
    """h_n ∗ x_n, where h_n ≥ 0 and sums to 1 whatever its parameters: it only delays and spreads.

    The model gives it its sign. `basis` must be over bins, and non-negative: tents or cosines.
    In a network's core it `keeps_inputs`: the outputs are x, followed by h ∗ x.
    """

    parameter_roles: ClassVar = {"root": Role.UPSTREAM}
    any_frame_size = keeps_inputs = False

    def __init__(self, count: int, basis: Basis) -> None:
        super().__init__(count)
        self.basis = basis
        self.root = nn.Parameter(torch.ones(count, basis.size))

    def priors(self) -> list[Prior | Sparse]:
        def rough() -> Tensor:
            return squares(self.coefficients().diff(), 2)

        def slopes() -> Tensor:
            return 2 * self.root / squares(self.root, 2)

        return [Prior("smooth_psc", self.root, rough, {1: differences(self.basis.size)}, slopes)]

    def coefficients(self) -> Tensor:
        return self.root.square() / squares(self.root, 2)

    def kernels(self) -> Tensor:
        """(count, lags)."""
        kernels = self.basis(self.coefficients())
        return kernels / kernels.sum(1, keepdim=True)

    @torch.no_grad()
    def centre_on(self, delays: Tensor) -> None:
        """Set each filter to a bump at its delay, given as a share of the window."""
        distance = torch.linspace(0, 1, self.basis.size) - delays[:, None].cpu()
        self.root.copy_((torch.exp(-((distance / 0.12) ** 2)) + 0.01).sqrt())

    def forward(self, x: Tensor) -> Tensor:
        slow = convolve(x[:, None, None], self.kernels()[:, None, None]).flatten(1)
        return torch.cat([x, slow]) if self.keeps_inputs else slow

    def onto_inputs(self, weights: Tensor) -> Tensor:
        return weights.unflatten(2, (2 if self.keeps_inputs else 1, -1)).flatten(1, 2)

    def tangents(self, x: Tensor, slopes: Tensor) -> dict[Tensor, Tensor]:
        """As `Filters.tangents`, for inputs x (samples, count, bins)."""
        kernels, basis = self.kernels(), self.basis(torch.eye(self.basis.size).to(x))
        past, by_lag = functional.pad(x, (self.memory_bins, 0)), 0 * kernels[None]
        for t in slopes.abs().sum((0, 1)).nonzero()[:, 0].tolist():  # mostly just the last
            by_lag = by_lag + slopes[..., t, None] * past[..., t : t + self.basis.lags].flip(2)
        along = by_lag @ basis.T - (by_lag * kernels).sum(2, keepdim=True) * basis.sum(1)
        total = self.root.square() @ basis.sum(1, keepdim=True)
        return {self.root: (2 * self.root / total * along).expand(len(x), -1, -1)}


class DivisiveGain(Layer):
    """1 / (1 + Σ_n h_n ∗ max(0, k_n · s)): a gain from 0 to 1, as (1, bins). `psc` is optional."""

    def __init__(self, bank: Filters, psc: PSC | None = None) -> None:
        super().__init__()
        self.bank, self.psc = bank, psc

    def forward(self, stimulus: Tensor) -> Tensor:
        pool = torch.relu(self.bank(stimulus))
        return 1 / (1 + (pool if self.psc is None else self.psc(pool)).sum(0, keepdim=True))
