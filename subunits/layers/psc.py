"""Postsynaptic current filters, and the divisive gain that a pool of subunits drives."""

import torch
from torch import Tensor, nn

from subunits.kernels.convolution import convolve
from subunits.layers.base import Layer, PerSubunit
from subunits.layers.bases import Basis
from subunits.layers.filters import Filters


class PSC(PerSubunit):
    """h_n ∗ x_n, where h_n ≥ 0 and sums to 1 whatever its parameters: it only delays and spreads.

    The model gives it its sign. `basis` must be over bins, and non-negative: tents or cosines.
    """

    def __init__(self, count: int, basis: Basis) -> None:
        super().__init__(count)
        self.basis = basis
        self.root = nn.Parameter(torch.ones(count, basis.size))

    def coefficients(self) -> Tensor:
        squares = self.root.square()
        return squares / squares.sum(1, keepdim=True)

    def kernels(self) -> Tensor:
        """(count, lags)."""
        kernels = self.basis(self.coefficients())
        return kernels / kernels.sum(1, keepdim=True)

    @torch.no_grad()
    def centre_on(self, delays: Tensor) -> None:
        """Become bumps at these shares of the window."""
        distance = torch.linspace(0, 1, self.basis.size) - delays[:, None].cpu()
        self.root.copy_((torch.exp(-((distance / 0.12) ** 2)) + 0.01).sqrt())

    def forward(self, x: Tensor) -> Tensor:
        return convolve(x[:, None, None], self.kernels()[:, None, None]).flatten(1)


class DivisiveGain(Layer):
    """1 / (1 + Σ_n h_n ∗ max(0, k_n · s)): a gain from 0 to 1, as (1, bins). `psc` is optional."""

    def __init__(self, bank: Filters, psc: PSC | None = None) -> None:
        super().__init__()
        self.bank, self.psc = bank, psc

    def forward(self, stimulus: Tensor) -> Tensor:
        pool = torch.relu(self.bank(stimulus))
        return 1 / (1 + (pool if self.psc is None else self.psc(pool)).sum(0, keepdim=True))
