"""The subunit model of spike-triggered clustering (Shah et al. 2020)."""

import math
from collections.abc import Sequence

import torch
from numpy.typing import NDArray
from torch import Tensor, nn

from subunits.layers.filters import Filters
from subunits.layers.nonlinearities import Exponential
from subunits.layers.outputs import Output
from subunits.layers.preprocess import Preprocess
from subunits.models.base import Model, Terms


class Clustering(Model):
    """λ_c = g_c(Σ_n w_nc exp(K_n · X)), with w ≥ 0. All cells c share the bank of filters K_n.

    The drive is the logarithm of the sum, so `PowerOutput` is the paper's g(x) = x^a / (b x + 1).
    """

    fixed = ("bank.bias", "bank.kernel.bias")  # they would only repeat the weights

    def __init__(
        self, preprocess: Preprocess, bank: Filters, output: Output, terms: Terms = None
    ) -> None:
        super().__init__(preprocess, bank, output, terms)
        self.upstream = Exponential()
        even = torch.full((output.cells, bank.count), -math.log(bank.count))
        self.log_weight = nn.Parameter(even)

    def subunits(self, stimulus: Tensor) -> Tensor:
        """exp(K_n · X): (subunits, bins)."""
        return self.upstream(self.bank(stimulus))

    def drive(self, stimulus: Tensor) -> Tensor:
        return torch.log(self.upstream(self.log_weight) @ self.subunits(stimulus))

    def weights(self) -> NDArray:
        """w: (cells, subunits)."""
        return self.log_weight.detach().exp().cpu().numpy()

    def for_cells(self, cells: int) -> "Clustering":
        """The same bank, with even weights and a new output for other cells."""
        return Clustering(self.preprocess, self.bank, type(self.output)(cells))

    def keep(self, subunits: Sequence[int]) -> None:
        super().keep(subunits)
        self.log_weight = nn.Parameter(self.log_weight.detach()[:, list(subunits)])
