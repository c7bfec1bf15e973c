"""What one named input does to the drive: its tuning, its filter, or both."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor, nn

from subunits.data.recording import Recording
from subunits.kernels.convolution import convolve
from subunits.layers.base import Inputs, Layer, default_tensor
from subunits.layers.bases import Basis
from subunits.layers.priors import Prior, Sparse, laplacians, squares
from subunits.layers.terms import Term
from subunits.layers.tuning import TuningBasis

_FIRM = 10  # in the priors, so that they start at a nat for each unit of squared weight


class Effect(Term):
    """The effect of one input x, through its tuning and a filter: Σ_τ Σ_j h_j(τ) φ_j(x(t − τ)).

    Without a basis it is a tuning curve alone, Σ_j w_j φ_j(x(t)), and an unknown x adds `level`,
    which predicts the cell's mean.

    A fit also leaves the `strengths` of the priors, the standard errors of the tuning and the
    filter, and the drive `base` about which the tuning curve gives the response.

    Args:
        name: Of the input.
        columns: Its places among the covariates.
        tuning: The functions φ.
        basis: The functions over lags of which each filter is a weighted sum.
        ahead: How many bins before zero the filters' first lag lies.
        centre: The mean of φ. Under a filter it is subtracted, so that an unknown x adds nothing.
        input_kind: The recording's word for the input: event, showing, parameter or None.
        cells: The number of cells.
    """

    reads_neighbours, per_cell = False, True
    strengths: Tensor
    level: Tensor
    base: Tensor
    tuning_errors: Tensor
    filter_errors: Tensor

    def __init__(
        self,
        name: str,
        columns: Sequence[int],
        tuning: TuningBasis,
        basis: Basis | None = None,
        ahead: int = 0,
        centre: Sequence[float] = (),
        input_kind: str | None = None,
        cells: int = 1,
    ) -> None:
        super().__init__()
        self.name, self.columns, self.tuning, self.basis = name, list(columns), tuning, basis
        self.ahead, self.centre, self.input_kind, self.cells = ahead, centre, input_kind, cells
        self.weight = nn.Parameter(torch.zeros(cells, tuning.size, basis.size if basis else 1))
        sizes = {"strengths": len(self.priors()), "level": 1, "base": 1}
        sizes |= {"tuning_errors": tuning.grid()[0].size, "filter_errors": self.lags + 1}
        for key, size in sizes.items():
            self.register_buffer(key, torch.zeros(cells, size))

    @property
    def lags(self) -> int:  # type: ignore[override]
        return self.basis.lags - 1 if self.basis else 0

    @property
    def reads_ahead(self) -> Mapping[int, int]:  # type: ignore[override]
        return dict.fromkeys(self.columns, self.ahead) if self.basis else {}

    def features(self, x: Tensor) -> Tensor:
        """Return φ about its centre, (functions, bins), for values x (columns, bins)."""
        return self.tuning.dense(x, self.centre)

    def forward(self, inputs: Inputs) -> Tensor:
        x = inputs.covariates[self.columns]
        if self.basis:
            kernels = self.weight @ self.basis.matrix.T
            return convolve(self.features(x)[None, :, None], kernels[None]).flatten(0, 2)
        functions, values, known = self.tuning(x)
        total = self.level * ~known
        for places, heights in zip(functions, values, strict=True):
            total = total + self.weight[:, places, 0] * heights
        return total

    def regressors(self, inputs: Inputs) -> Tensor:
        features = self.features(inputs.covariates[self.columns])
        if not self.basis:
            return features
        each = convolve(features[None, None], self.basis.matrix.T.contiguous()[None, :, None])
        return each[0].transpose(0, 1).flatten(0, 1)

    def priors(self) -> list[Prior | Sparse]:
        """Its size, and its roughness over values and over lags, each under its own strength."""
        operators = [(1, np.eye(self.tuning.size)), (1, self.tuning.roughness())]
        if self.weight.shape[2] > 2:
            operators += laplacians(self.weight.shape, [2]).items()
        return [self._prior(axis, _FIRM * each) for axis, each in operators if each is not None]

    def _prior(self, axis: int, operator: NDArray) -> Prior:
        weight, matrix = self.weight, default_tensor(operator).to(self.weight)

        def cost() -> Tensor:
            return squares(weight.movedim(axis, -1) @ matrix.T, 3)

        return Prior("smooth_covariates", weight, cost, {axis: operator})

    @torch.no_grad()
    def retime(self, dt: float, upsample: int) -> None:
        if not (old := self.basis) or old.resampled(dt / upsample) is old:
            return
        self.basis, ratio = old.resampled(dt / upsample), old.dt * upsample / dt
        self.ahead = round(self.ahead * ratio)
        self.filter_errors = self.filter_errors.new_zeros(self.cells, self.lags + 1)
        if self.input_kind == "event":  # which is counted once, however narrow the bins are
            self.weight.mul_(ratio)

    def time_courses(self) -> Tensor:
        """(lags, functions). Of what stays on the screen, they are the responses to its onset."""
        if not self.basis:
            return self.weight.new_ones(1, 1)
        lasts = self.input_kind in ("showing", "parameter")
        return self.basis.matrix.cumsum(0) if lasts else self.basis.matrix

    def over_time(self) -> Tensor:
        """(functions,): the sum of the filter, or the mean response after the onset."""
        courses = self.time_courses()
        return courses.mean(0) if self.input_kind == "parameter" else courses.sum(0)

    def _on_grid(self) -> Tensor:
        return self.features(self.weight.new_tensor(self.tuning.grid()).flatten(1)).T.contiguous()

    def tuning_rows(self) -> Tensor:
        """Return the matrix that takes a cell's weights to its tuning, over the grid."""
        return torch.kron(self._on_grid(), self.over_time()[None])

    @torch.no_grad()
    def filter_rows(self, cell: int) -> Tensor:
        """The same for its filter: that of the value that drives it most, or of a line's slope."""
        best = self.weight.new_ones(1, 1)
        if self.tuning.size > 1:
            features = self._on_grid()
            best = features[(features @ self.weight[cell] @ self.over_time()).argmax(), None]
        return torch.kron(best, self.time_courses().contiguous())


class StandIn(Layer):
    """Where there is no stimulus, the `tunings` of these `columns` of covariates serve as one.

    `windows` are those that the inputs were given, for the additive model that explains the fit.
    """

    def __init__(
        self,
        columns: Sequence[Sequence[int]],
        tunings: Sequence[TuningBasis],
        windows: Sequence[Any],
    ) -> None:
        super().__init__()
        self.windows = list(windows)
        self.columns, self.tunings = [list(each) for each in columns], nn.ModuleList(tunings)

    @torch.no_grad()
    def forward(self, rec: Recording) -> Recording:
        if rec.stand_in is self or rec.has_real_stimulus:
            return rec
        x = torch.from_numpy(rec.covariates.T.astype(np.float32))
        return rec.showing(self.frames(x, rec.upsample).contiguous().numpy(), self)

    def frames(self, x: Tensor, upsample: int) -> Tensor:
        """From covariates (k, bins) to the stimulus (frames, features)."""
        each = zip(self.columns, self.tunings, strict=True)
        features = torch.cat([tuning.rebuilt().to(x).dense(x[read]) for read, tuning in each])  # type: ignore[operator]
        return features.T.unflatten(0, (-1, upsample)).mean(1)
