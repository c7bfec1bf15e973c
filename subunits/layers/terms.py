"""Terms beside the stimulus drive, h · x in the equations: spikes, covariates and drift.

Each gives (cells, bins).
"""

import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from numpy.typing import ArrayLike, NDArray
from torch import Tensor, nn

from subunits.data.covariates import same_column, usual_names
from subunits.data.recording import Recording
from subunits.errors import InputError
from subunits.kernels.convolution import convolve
from subunits.kernels.spikes import after_spikes
from subunits.layers.base import Inputs, Layer, Role, default_tensor
from subunits.layers.bases import Basis
from subunits.layers.priors import Prior, Sparse, differences, squares

_BUMPS, _BUMP_WIDTH = (-1.2, 0.0, 1.2), 0.8  # standard deviations of a covariate
FARTHEST = 4.0  # the same, beyond which a gain grows no further


class Term(Layer):
    """A weighted sum of something other than the stimulus."""

    lags = 0  # bins of the past that it reads
    # By covariate column. Bin t of its input then holds x(t + ahead), or NaN outside the trial.
    reads_ahead: Mapping[int, int] = {}
    acts = "drive"  # to which it adds; or "gain", its logarithm; or a response's "baseline"
    reads_neighbours, reads_clock = True, False
    neighbour_count = 0  # how many other cells it reads
    per_cell = False  # whether it has a row of weights for each of `cells`
    usual_role = Role.TERM
    weight: nn.Parameter

    def check(self, rec: Recording) -> None:
        """Raise if the recording lacks what the term reads."""
        if self.neighbour_count not in (0, rec.neighbour_count):
            raise InputError(
                f"The model is coupled to {self.neighbour_count} other cell(s), but the recording "
                f"has {rec.neighbour_count}. Give the same cells, in the same order."
            )

    def prepare(self, rec: Recording) -> Recording:
        """Return the recording in the form that the term reads."""
        return rec

    def regressors(self, inputs: Inputs) -> Tensor:
        """Return what one cell's weights multiply: (weights, bins)."""
        raise NotImplementedError


def smoothness(weight: Tensor) -> Prior:
    """Penalise the slope of each row, and its size, which keeps unconstrained weights finite."""

    def rough() -> Tensor:
        return squares(torch.cat([weight.diff(), weight], 1), 2)

    size = weight.shape[1]
    return Prior("smooth_history", weight, rough, {1: np.vstack([differences(size), np.eye(size)])})


def spike_regressors(spikes: Tensor, basis: Basis) -> Tensor:
    """Each row of spikes through each basis function in turn."""
    functions = (basis.matrix.T / basis.matrix.max()).repeat(len(spikes), 1)
    return after_spikes(spikes.repeat_interleave(basis.size, 0), functions)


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
        resampled = [np.interp(now, then, h, right=0) for h in kernels]
        self.assign(default_tensor(resampled).to(old.matrix))

    @torch.no_grad()
    def assign(self, kernels: Tensor) -> None:
        """Set the weights to best fit these kernels, which may have any number of lags."""
        self.weight.copy_(self.basis.project(kernels) * self.basis.matrix.max())


class SpikeHistory(_SpikeFilter):
    """The effect of each cell's earlier spikes y: Σ_τ h(τ) y(t − τ), over τ ≥ 1 bin.

    Args:
        basis: The functions over lags of which each filter is a weighted sum.
        cells: The number of cells.
    """

    reads_neighbours, per_cell = False, True

    def forward(self, inputs: Inputs) -> Tensor:
        return after_spikes(inputs.counts, self.kernels())

    def regressors(self, inputs: Inputs) -> Tensor:
        return spike_regressors(inputs.counts, self.basis)

    def priors(self) -> list[Prior | Sparse]:
        return [*super().priors(), smoothness(self.weight)]


class Coupling(_SpikeFilter):
    """The effect of other cells' earlier spikes: Σ_c Σ_τ h_c(τ) y_c(t − τ), over τ ≥ 1 bin.

    Args:
        basis: The functions over lags of which each filter is a weighted sum.
        cells: The number of other cells.
    """

    def __init__(self, basis: Basis, cells: int = 1) -> None:
        super().__init__(basis, cells)
        self.neighbour_count = cells

    def forward(self, inputs: Inputs) -> Tensor:
        return after_spikes(inputs.neighbours, self.kernels()).sum(0, keepdim=True)

    def regressors(self, inputs: Inputs) -> Tensor:
        return spike_regressors(inputs.neighbours, self.basis)


class Covariates(Term):
    """The linear effect of the covariates x of the same bin: w · (x − mean) / scale.

    Args:
        mean: Of each covariate.
        scale: Of each covariate.
        cells: The number of cells.
        names: Of all the columns, by which another recording's are matched.
        limits: The least and the most that each was in the fitted recording.
        apart: The columns of the covariates that are left to other layers.
        categories: The labels of the columns that hold categories, by name.
    """

    reads_neighbours, per_cell = False, True
    carried = ("mean", "scale")
    moments: Tensor

    def __init__(
        self,
        mean: ArrayLike,
        scale: ArrayLike,
        cells: int = 1,
        names: Sequence[str] | None = None,
        limits: Sequence[Sequence[float]] | None = None,
        apart: Sequence[int] = (),
        categories: Mapping[str, Sequence[str]] | Sequence[Any] = (),
    ) -> None:
        super().__init__()
        self.apart = list(apart)
        # Pairs, since a saved mapping with the key "layer" would be taken for one.
        self.categories: Any = list(dict(categories).items())
        self.names, self.limits = list(names) if names else None, limits
        self.mean, self.scale, self.cells = np.asarray(mean), np.asarray(scale), cells
        self.register_buffer("moments", default_tensor(self._moments()), persistent=False)
        self.weight = nn.Parameter(torch.zeros(cells, len(self.mean)))

    def _moments(self) -> NDArray:
        scale = np.where(np.isin(range(len(self.scale)), self.apart), np.inf, self.scale)
        return np.stack([self.mean, scale])[..., None]

    @property
    def weighted(self) -> list[int]:
        """The columns that it reads."""
        return [n for n in range(len(self.mean)) if n not in self.apart]

    def adopt(self, name: str, value: NDArray) -> bool:
        setattr(self, name, value)
        self.moments = self.moments.new_tensor(self._moments())
        return True

    def features(self, z: Tensor) -> Tensor:
        """What the weights multiply, from the standardised covariates (k, bins)."""
        return z

    def forward(self, inputs: Inputs) -> Tensor:
        (mean, scale), x = self.moments, inputs.covariates[: len(self.mean)]
        return self.weight @ self.features(((x - mean) / scale).nan_to_num(0, 0, 0))

    def check(self, rec: Recording) -> None:
        given = rec.covariate_names
        # Format 1 numbered the variables that a pattern such as "eye_*" found.
        numbered = any(re.search(r"[*?].*\[\d+]$", name) for name in self.names or ())
        by_position = numbered or given == usual_names(len(given))
        if self.names and not (by_position or all(map(same_column, self.names, given))):
            raise InputError(
                f"The model takes the covariates {', '.join(self.names)}, but the recording has "
                f"{', '.join(given)}. Give the same ones, under the same names."
            )
        if len(given) != len(self.mean):
            names = ", ".join(self.names or usual_names(len(self.mean)))
            raise InputError(
                f"The model takes {len(self.mean)} covariate(s), {names}, but the recording has "
                f"{len(given)}. On the command line, name them or their files in data.covariates."
            )
        for name in dict(self.categories).keys() ^ rec.categories.keys() if self.names else ():
            form = "numbers" if name in rec.categories else "words"
            raise InputError(f"The model takes {name} as {form}. Give it in that form.")


class CovariateCurves(Covariates):
    """A curve for each standardised covariate z_k: Σ_k f_k(z_k).

    On the drive it has no line, since `Covariates` holds that.

    Args:
        mean: Of each covariate.
        scale: Of each covariate.
        cells: The number of cells.
        acts: Whether the sum acts on the "gain" or the "drive".
        curved: Whether each f_k has three bumps on its line.
        apart: The columns of the covariates that are left to other layers.
    """

    def __init__(
        self,
        mean: ArrayLike,
        scale: ArrayLike,
        cells: int = 1,
        acts: str = "gain",
        curved: bool = False,
        apart: Sequence[int] = (),
    ) -> None:
        super().__init__(mean, scale, cells, apart=apart)
        self.acts, self.curved = acts, curved
        functions = (1 if acts == "gain" else 0) + (len(_BUMPS) if curved else 0)
        self.weight = nn.Parameter(torch.zeros(cells, functions * len(self.mean)))

    def features(self, z: Tensor) -> Tensor:
        line = [z.clamp(-FARTHEST, FARTHEST)] if self.acts == "gain" else []
        bumps = [(-((z - at) / _BUMP_WIDTH).square() / 2).exp() for at in _BUMPS if self.curved]
        return torch.cat([*line, *bumps])


class CovariateFilter(Term):
    """A filter on one covariate x: Σ_τ h(τ) (x(t − τ) − mean) / scale, over τ ≥ 0.

    Args:
        index: The column of x among the covariates.
        mean: Of x.
        scale: Of x.
        basis: The functions over lags of which each filter is a weighted sum.
        cells: The number of cells.
    """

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
    """A slow function of the time in the recording: a line, plus tents.

    The time is the last row of the covariates. Any recording but the fitted one has no time.

    Args:
        start: The time at which the tents begin. Before it, only the line goes on.
        stop: The time at which they end.
        tents: Their number.
        cells: The number of cells.
        acts: Whether it acts on the "drive", the "gain", or the "baseline" of a Gaussian response.
        stretch: The (start, stop) training bins by which it knows its recording.
        checksums: Of each cell's response in that stretch. Without any, it applies to every
            recording.
        level: Its features where there is no time. By default, their means.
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
        level = x.new_tensor(self.level)[:, None]
        return torch.where(x.isnan(), level, torch.cat([x[None], tents]))

    def prepare(self, rec: Recording) -> Recording:
        if not self.checksums:
            return rec
        is_fitted = set(rec.checksums(*map(int, self.stretch))) <= set(self.checksums)
        return rec if is_fitted else rec.without_clock()

    def adopt(self, name: str, value: NDArray) -> bool:
        setattr(self, name, value.tolist())
        return True

    def priors(self) -> list[Prior | Sparse]:
        return [smoothness(self.weight)]

    def forward(self, inputs: Inputs) -> Tensor:
        return self.weight @ self.regressors(inputs)

    def regressors(self, inputs: Inputs) -> Tensor:
        return self.features(inputs.covariates[-1])
