"""The subunit model of spike-triggered clustering (Shah et al. 2020)."""

import math
from collections.abc import Sequence
from typing import ClassVar

import torch
from numpy.typing import NDArray
from torch import Tensor, nn

from subunits.layers import Exponential, Filters, Preprocess
from subunits.layers.base import Role
from subunits.layers.outputs import Output
from subunits.models.base import Model, Terms
from subunits.models.encoder import cells_at


class Clustering(Model):
    """Exponential subunits that cells share: λ_c = g_c(Σ_n w_nc exp(K_n · X)), with w ≥ 0.

    The drive is the logarithm of the sum, so `PowerOutput` is the paper's g(x) = x^a / (b x + 1).

    Args:
        preprocess: Crops and standardises the stimulus.
        bank: The filters K_n, which all cells c share.
        output: The output nonlinearity g, with the likelihood.
        terms: Spike history, coupling and covariates, by name.
        cell_scales: Whether each cell sees each K_n at a separate magnitude.
    """

    fixed = ("bank.bias", "bank.kernel.bias")  # they would only repeat the weights
    shared_layers = ("bank",)
    parameter_roles: ClassVar = {"log_weight": Role.MIXING, "magnitudes": Role.MIXING}

    def __init__(
        self,
        preprocess: Preprocess,
        bank: Filters,
        output: Output,
        terms: Terms = None,
        cell_scales: bool = False,
    ) -> None:
        super().__init__(preprocess, bank, output, terms)
        self.upstream = Exponential()
        even = torch.full((output.cells, bank.count), -math.log(bank.count))
        self.log_weight, self.cell_scales = nn.Parameter(even), cell_scales
        self.magnitudes = nn.Parameter(torch.ones_like(even)) if cell_scales else None

    def subunits(self, stimulus: Tensor) -> Tensor:
        """exp(K_n · X): (subunits, bins)."""
        return self.upstream(self.bank(stimulus))

    def drive(self, stimulus: Tensor) -> Tensor:
        if self.magnitudes is not None:
            scaled = self.magnitudes[..., None] * self.bank(stimulus)
            return torch.logsumexp(self.log_weight[..., None] + scaled, 1)
        return torch.log(self.upstream(self.log_weight) @ self.subunits(stimulus))

    def contributions(self, stimulus: Tensor) -> Tensor:
        g = self.bank(stimulus)
        scaled = g if self.magnitudes is None else self.magnitudes[..., None] * g
        return self.upstream(self.log_weight[..., None] + scaled)

    def weights(self) -> NDArray:
        """w: (cells, subunits)."""
        return self.log_weight.detach().exp().cpu().numpy()

    def for_cells(self, cells: int) -> "Clustering":
        """The same bank, with even weights and a new output and history for other cells."""
        terms, output = self.terms_for_cells(cells), self.output.for_cells(cells)
        return Clustering(self.preprocess, self.bank, output, terms, self.cell_scales)

    def __getitem__(self, cell: int | slice | Sequence[int]) -> "Clustering":
        """The model of some cells, which takes `rec.cell(i)`. It shares the bank with this one."""
        rows = cells_at(cell, self.cells)
        some = self.rebuilt(output=self.output.take(rows), terms=self.terms_of(rows))
        for name, parameter in self.named_parameters(recurse=False):
            setattr(some, name, nn.Parameter(parameter.detach()[rows]))
        return some

    def keep(self, subunits: Sequence[int]) -> None:
        super().keep(subunits)
        self.log_weight = nn.Parameter(self.log_weight.detach()[:, list(subunits)])
        if self.magnitudes is not None:
            self.magnitudes = nn.Parameter(self.magnitudes.detach()[:, list(subunits)])
