"""Terms for what changes a cell besides the stimulus: behaviour, events, and time itself."""

from collections.abc import Sequence

import numpy as np
import torch
from numpy.typing import ArrayLike, NDArray
from torch import Tensor, nn

from subunits.data.recording import Recording
from subunits.kernels.convolution import convolve
from subunits.layers.base import Inputs, default_tensor
from subunits.layers.bases import Basis
from subunits.layers.priors import Prior, Sparse
from subunits.layers.terms import Covariates, Term, smoothness

_BUMPS, _BUMP_WIDTH = (-1.2, 0.0, 1.2), 0.8  # standard deviations of a covariate
_FARTHEST = 4.0  # beyond which a gain grows no further


class CovariateCurves(Covariates):
    """Σ_k f_k(z_k), for the standardised covariates z_k. It `acts` on the "gain" or the "drive".

    Each f_k is a line, with three bumps on it if `curved`. On the drive it has the bumps alone,
    since `Covariates` holds that line.
    """

    def __init__(
        self,
        mean: ArrayLike,
        scale: ArrayLike,
        cells: int = 1,
        acts: str = "gain",
        curved: bool = False,
    ) -> None:
        super().__init__(mean, scale, cells)
        self.acts, self.curved = acts, curved
        functions = (acts == "gain") + curved * len(_BUMPS)
        self.weight = nn.Parameter(torch.zeros(cells, functions * len(self.mean)))

    def features(self, z: Tensor) -> Tensor:
        line = [z.clamp(-_FARTHEST, _FARTHEST)] if self.acts == "gain" else []
        bumps = [(-((z - at) / _BUMP_WIDTH).square() / 2).exp() for at in _BUMPS if self.curved]
        return torch.cat([*line, *bumps])


class CovariateFilter(Term):
    """Σ_τ h(τ) (x(t − τ) − mean) / scale over τ ≥ 0, for the covariate x in column `index`."""

    reads_neighbours, per_cell = False, True

    def __init__(self, index: int, mean: float, scale: float, basis: Basis, cells: int = 1) -> None:
        super().__init__()
        self.index, self.mean, self.scale = index, mean, scale
        self.basis, self.cells, self.lags = basis, cells, basis.lags - 1
        self.weight = nn.Parameter(torch.zeros(cells, basis.size))

    def kernels(self) -> Tensor:
        """h: (cells, lags), lag 0 first."""
        return self.basis(self.weight)

    def priors(self) -> list[Prior | Sparse]:
        return [smoothness(self.weight)]

    def retime(self, dt: float, upsample: int) -> None:
        self.basis = self.basis.resampled(dt / upsample)
        self.lags = self.basis.lags - 1

    def forward(self, inputs: Inputs) -> Tensor:
        z = ((inputs.covariates[self.index] - self.mean) / self.scale).nan_to_num(0, 0, 0)
        return convolve(z.view(1, 1, 1, -1), self.kernels()[None, :, None]).flatten(0, 2)


class Drift(Term):
    """A slow function of the time in the recording: a line, and tents from `start` to `stop`.

    Outside those times only the line goes on. It `acts` on the "drive", the "gain", or the
    "baseline" of a Gaussian response. The time is the last row of the covariates.

    It knows its recording by the `checksums` of its cells' responses in a `stretch` of training
    bins. Any other recording has no time, and its features are `level`: by default their means.
    Without checksums it takes every recording for its own.
    """

    carried = ("start", "stop", "stretch", "checksums")
    reads_neighbours, reads_clock, per_cell = False, True, True
    centres: Tensor

    def __init__(
        self,
        start: float,
        stop: float,
        tents: int,
        cells: int = 1,
        acts: str = "drive",
        stretch: Sequence[int] = (0, 0),
        checksums: Sequence[int] = (),
        level: Sequence[float] = (),
    ) -> None:
        super().__init__()
        self.start, self.stop, self.tents, self.cells, self.acts = start, stop, tents, cells, acts
        self.stretch, self.checksums = list(stretch), list(checksums)
        self.level = list(level) or [0.0] + [1 / (tents + 1)] * tents
        centres = default_tensor(np.linspace(-1, 1, tents + 2)[1:-1, None])
        self.register_buffer("centres", centres, persistent=False)
        self.weight = nn.Parameter(torch.zeros(cells, 1 + tents))

    def features(self, seconds: Tensor) -> Tensor:
        """(1 + tents, bins)."""
        x = 2 * (seconds - self.start) / (self.stop - self.start) - 1
        tents = (1 - (x - self.centres).abs() * (self.tents + 1) / 2).relu()
        return torch.where(
            x.isnan(), x.new_tensor(self.level)[:, None], torch.cat([x[None], tents])
        )

    def prepare(self, rec: Recording) -> Recording:
        if self.checksums and not set(rec.checksums(*map(int, self.stretch))) <= set(
            self.checksums
        ):
            return rec.without_clock()
        return rec

    def adopt(self, name: str, value: NDArray) -> bool:
        setattr(self, name, value.tolist())
        return True

    def priors(self) -> list[Prior | Sparse]:
        return [smoothness(self.weight)]

    def forward(self, inputs: Inputs) -> Tensor:
        return self.weight @ self.features(inputs.covariates[-1])
