"""Linear terms beside the stimulus drive: h · x in the equations. Each gives (cells, bins)."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from numpy.typing import ArrayLike, NDArray
from torch import Tensor, nn

from subunits.data.covariates import usual_names
from subunits.data.recording import Recording
from subunits.errors import InputError
from subunits.kernels.spikes import after_spikes
from subunits.layers.base import Inputs, Layer, Role, default_tensor
from subunits.layers.bases import Basis
from subunits.layers.priors import Prior, Sparse, differences, squares


class Term(Layer):
    """A weighted sum of something other than the stimulus."""

    lags = 0  # bins of the past that it reads
    acts = "drive"  # to which it adds; or "gain", its logarithm; or a response's "baseline"
    reads_neighbours, reads_clock = True, False
    per_cell = False  # whether it has a row of weights for each of `cells`
    usual_role = Role.TERM

    def check(self, rec: Recording) -> None:
        """Raise if the recording lacks what the term reads."""

    def prepare(self, rec: Recording) -> Recording:
        """The recording as the term must be given it."""
        return rec


def smoothness(weight: Tensor) -> Prior:
    """Of rows of weights. Their own size keeps those finite that no data bear on."""

    def rough() -> Tensor:
        return squares(torch.cat([weight.diff(), weight], 1), 2)

    size = weight.shape[1]
    return Prior("smooth_history", weight, rough, {1: np.vstack([differences(size), np.eye(size)])})


class _SpikeFilter(Term):
    def __init__(self, basis: Basis, cells: int = 1) -> None:
        super().__init__()
        self.basis, self.cells, self.lags = basis, cells, basis.lags
        self.weight = nn.Parameter(torch.zeros(cells, basis.size))

    def kernels(self) -> Tensor:
        """(cells, lags), starting one bin after the spike. Weights are in units of the drive."""
        return self.basis(self.weight) / self.basis.matrix.max()

    def priors(self) -> list[Prior | Sparse]:
        return [Sparse("smooth_history", self.weight, [1], optional=True)]

    @torch.no_grad()
    def retime(self, dt: float, upsample: int) -> None:
        old, step = self.basis, dt / upsample
        if old.resampled(step) is old:
            return
        kernels, then = self.kernels().cpu().numpy(), old.dt * np.arange(1, old.lags + 1)
        self.basis = old.rebuilt(dt=step).to(old.matrix)
        self.lags, now = self.basis.lags, step * np.arange(1, self.basis.lags + 1)
        self.weight = nn.Parameter(self.weight.new_zeros(self.cells, self.basis.size))
        self.assign(
            default_tensor([np.interp(now, then, h, right=0) for h in kernels]).to(old.matrix)
        )

    @torch.no_grad()
    def assign(self, kernels: Tensor) -> None:
        """Become the nearest to these, which may have any number of lags."""
        self.weight.copy_(self.basis.project(kernels) * self.basis.matrix.max())


class SpikeHistory(_SpikeFilter):
    """Σ_τ h(τ) y(t − τ) over τ ≥ 1 bin, for each cell's own spikes."""

    reads_neighbours, per_cell = False, True

    def forward(self, inputs: Inputs) -> Tensor:
        return after_spikes(inputs.counts, self.kernels())

    def priors(self) -> list[Prior | Sparse]:
        return [*super().priors(), smoothness(self.weight)]


class Coupling(_SpikeFilter):
    """Σ_c Σ_τ h_c(τ) y_c(t − τ) over τ ≥ 1 bin, for the spikes of `cells` other cells."""

    def forward(self, inputs: Inputs) -> Tensor:
        return after_spikes(inputs.neighbours, self.kernels()).sum(0, keepdim=True)

    def check(self, rec: Recording) -> None:
        if rec.neighbour_count != self.cells:
            raise InputError(
                f"The model is coupled to {self.cells} other cell(s), but the recording has "
                f"{rec.neighbour_count}. Give the same cells, in the same order."
            )


class Covariates(Term):
    """w · (x − mean) / scale, for the covariates x of the same bin."""

    reads_neighbours, per_cell = False, True
    carried = ("mean", "scale")
    moments: Tensor

    def __init__(
        self, mean: ArrayLike, scale: ArrayLike, cells: int = 1, names: Sequence[str] | None = None
    ) -> None:
        super().__init__()
        self.names = names and list(names)
        self.mean, self.scale, self.cells = np.asarray(mean), np.asarray(scale), cells
        moments = default_tensor(np.stack([self.mean, self.scale]))
        self.register_buffer("moments", moments[..., None], persistent=False)
        self.weight = nn.Parameter(torch.zeros(cells, len(self.mean)))

    def adopt(self, name: str, value: NDArray) -> bool:
        setattr(self, name, value)
        self.moments = self.moments.new_tensor(np.stack([self.mean, self.scale]))[..., None]
        return True

    def arguments(self) -> dict[str, Any]:
        return {name: value for name, value in super().arguments().items() if value is not None}

    def features(self, z: Tensor) -> Tensor:
        """What the weights multiply, from the standardised covariates (k, bins)."""
        return z

    def forward(self, inputs: Inputs) -> Tensor:
        (mean, scale), x = self.moments, inputs.covariates[: len(self.mean)]
        return self.weight @ self.features(((x - mean) / scale).nan_to_num(0, 0, 0))

    def check(self, rec: Recording) -> None:
        given = rec.covariate_names
        if self.names and given != self.names and given != usual_names(len(given)):
            raise InputError(
                f"The model takes the covariates {', '.join(self.names)}, but the recording has "
                f"{', '.join(given)}. Give the same ones, in the same order."
            )
        if len(given) != len(self.mean):
            raise InputError(
                f"The model takes {len(self.mean)} covariate(s), but the recording has "
                f"{len(given)}. Give the same ones, in the same order."
            )
