"""Coupling among the cells of one model, through the noise that they share."""

from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from subunits.kernels.spikes import after_spikes
from subunits.layers.base import Inputs
from subunits.layers.bases import Basis
from subunits.layers.priors import Prior, Sparse, squares
from subunits.layers.terms import Coupling, Term, spike_regressors

_FIRMNESS = 14.0  # under the usual strength, this gives each weight a spread of about 0.5


class CentredCoupling(Term):
    """g_i(Σ_j Σ_τ h_ij(τ) [y_j − r_j](t − τ)) over τ ≥ 1 bin, for cell i and each other cell j.

    r is what `predictor` expects: a model of all the cells that reads no spikes, and is never
    trained. The filters are h_ij = Σ_k w_ik m_kj, where the `rank` rows of `mixing` are patterns of
    cells. With a `place`, it is the coupling onto that cell alone, and reads the neighbours.

    g(x) is x below zero, and s log(1 + x / s) above, with a `knee` s of 1 at most. So a rate grows
    no faster than its neighbours' spikes, even under an exponential output.

    Args:
        basis: The functions over lags of which each filter is a weighted sum.
        predictor: The model that gives r.
        rank: The number of patterns of cells.
        place: The index of the one cell that is driven. By default, all are.
    """

    per_cell = True
    mixing: Tensor

    def __init__(self, basis: Basis, predictor: Any, rank: int, place: int | None = None) -> None:
        super().__init__()
        self.basis, self.predictor, self.rank, self.place = basis, predictor, rank, place
        predictor.requires_grad_(False)
        self.rows = list(range(predictor.cells)) if place is None else [place]
        self.cells, self.neighbour_count = len(self.rows), predictor.cells - len(self.rows)
        memory = predictor.head.warm_up(predictor.stimulus_memory)
        self.lags = basis.lags + memory * predictor.preprocess.upsample
        self.reads_neighbours = place is not None
        self.register_buffer("mixing", torch.eye(rank, predictor.cells))
        self.weight = nn.Parameter(torch.zeros(self.cells, rank, basis.size))
        self.knee_logit = nn.Parameter(torch.zeros(self.cells, 1))

    def named_modules(self, memo: Any = None, prefix: str = "", *_: Any, **__: Any) -> Iterator:
        """Hide the predictor, so that its layers and parameters are not taken for the model's."""
        yield prefix, self

    def priors(self) -> list[Prior | Sparse]:
        scale = partial(torch.full_like, w := self.weight, _FIRMNESS)
        return [Prior("smooth_history", w, lambda: squares(scale() * w, 3), slopes=scale)]

    def knee(self) -> Tensor:
        return self.knee_logit.sigmoid().clamp(min=1e-3)

    def _over_lags(self, weights: Tensor) -> Tensor:
        return weights @ self.basis.matrix.T / self.basis.matrix.max()

    def kernels(self) -> Tensor:
        """h: (cells, all cells, lags), from one bin after the spike, in units of the drive."""
        kernels = self._over_lags(self.mixing.T @ self.weight)
        kernels[range(self.cells), self.rows] = 0
        return kernels

    def noise(self, inputs: Inputs) -> Tensor:
        """y − r: (all cells, bins)."""
        y, rates = inputs.counts, self.predictor.expected(inputs)
        if self.place is not None:
            y = torch.cat([inputs.neighbours[: self.place], y, inputs.neighbours[self.place :]])
        return y - rates.repeat(1, y.shape[1] // rates.shape[1])

    def filtered(self, noise: Tensor) -> Tensor:
        """Each pattern's noise through each basis function: (rank × functions, bins)."""
        return spike_regressors(self.mixing @ noise, self.basis)

    def summed(self, inputs: Inputs) -> Tensor:
        """The argument of g: (cells, bins)."""
        noise = self.noise(inputs)
        # The patterns hold the cell itself too, which is taken out again.
        onto_itself = torch.einsum("ki,ikb->ib", self.mixing[:, self.rows], self.weight)
        own = after_spikes(noise[self.rows], self._over_lags(onto_itself))
        return self.weight.flatten(1) @ self.filtered(noise) - own

    def forward(self, inputs: Inputs) -> Tensor:
        x, knee = self.summed(inputs), self.knee()
        return torch.where(x > 0, knee * (x.relu() / knee).log1p(), x)

    @torch.no_grad()
    def of_spikes(self, cell: int) -> Coupling:
        """Return the filters onto one cell, as a term that reads the others' spikes as they are."""
        others = np.delete(np.arange(self.predictor.cells), self.rows[cell])
        term = Coupling(self.basis, len(others)).to(self.weight)
        term.weight.copy_((self.mixing.T @ self.weight[cell])[others])
        return term

    @torch.no_grad()
    def take(self, cells: Sequence[int]) -> "CentredCoupling":
        """One cell still reads all the others. Several read only each other, as their recording
        holds no others."""
        if len(cells) == 1:
            taken, mixing = self.rebuilt(place=self.rows[cells[0]]), self.mixing
        else:
            taken, mixing = self.rebuilt(predictor=self.predictor[cells]), self.mixing[:, cells]
        taken.mixing, taken.weight = mixing, nn.Parameter(self.weight[cells])
        taken.knee_logit = nn.Parameter(self.knee_logit[cells])
        return taken
