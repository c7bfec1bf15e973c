"""Tuning bases: a function of one or two covariates from few coefficients."""

import math
from collections.abc import Sequence
from typing import ClassVar, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from scipy import ndimage
from torch import Tensor

from subunits.layers.base import Layer, default_tensor
from subunits.layers.priors import differences

_POINTS = {1: 101, 2: 41}  # along each axis of what is drawn


class Active(NamedTuple):
    """The few functions that are not zero in each bin."""

    functions: Tensor  # (few, bins)
    values: Tensor  # (few, bins); zero where not `known`
    known: Tensor  # (bins,): false for NaN, and for what training never saw


class TuningBasis(Layer):
    """f(x) = Σ_j c_j φ_j(x), over `size` functions. `forward` takes x (columns, bins)."""

    word: str  # its value of `covariate_basis`
    size: int

    def forward(self, x: Tensor) -> Active:
        raise NotImplementedError

    def dense(self, x: Tensor, centre: Sequence[float] = ()) -> Tensor:
        """Return every function's values (size, bins), less any `centre` where x is known."""
        functions, values, known = self(x)
        start = -x.new_tensor(centre or [0] * self.size)[:, None] * known
        return start.scatter_add(0, functions, values)

    def grid(self) -> NDArray:
        """Return values (columns, *points) that span those that occurred."""
        raise NotImplementedError

    def roughness(self) -> NDArray | None:
        """Return the matrix that takes coefficients to their second differences."""
        return None


class Line(TuningBasis):
    """Tuning that is a straight line: φ(x) = (x − mean) / scale.

    Args:
        mean: Of x.
        scale: Of x.
        limits: The least and the most that x was.
    """

    word, size = "linear", 1

    def __init__(self, mean: float, scale: float, limits: Sequence[float] = (0, 1)) -> None:
        super().__init__()
        self.mean, self.scale, self.limits = mean, scale, list(limits)

    def forward(self, x: Tensor) -> Active:
        z = ((x - self.mean) / self.scale).nan_to_num(0, 0, 0)
        return Active(torch.zeros_like(x, dtype=torch.long), z, x[0].isfinite())

    def grid(self) -> NDArray:
        return np.linspace(self.limits[0], self.limits[1], _POINTS[1])[None]


class Categories(TuningBasis):
    """Tuning with a separate weight for each value of an input.

    Args:
        values: Those values, in rising order.
    """

    word = "category"
    levels: Tensor

    def __init__(self, values: Sequence[float]) -> None:
        super().__init__()
        self.values, self.size = list(values), len(values)
        self.register_buffer("levels", default_tensor(self.values), persistent=False)

    def forward(self, x: Tensor) -> Active:
        middles = (self.levels[1:] + self.levels[:-1]) / 2
        nearest = torch.bucketize(x.detach().contiguous(), middles)
        known = torch.isclose(self.levels[nearest], x, rtol=1e-6, atol=0)
        return Active(nearest, known.to(x), known[0])

    def grid(self) -> NDArray:
        return np.array([self.values])


class Splines(TuningBasis):
    """Smooth tuning by quadratic B-splines: a curve over one axis, or a map over two.

    Args:
        limits: The least and the most that each column was. A value is known up to one step beyond.
        intervals: The number of even steps along each axis.
        visited: On a map, the squares that were visited. A known value lies within a step of one.
    """

    _WORDS: ClassVar = {1: "curve", 2: "map"}
    near: Tensor

    def __init__(
        self, limits: Sequence[Sequence[float]], intervals: int, visited: Sequence[int] = ()
    ) -> None:
        super().__init__()
        self.limits, self.intervals = [list(pair) for pair in limits], intervals
        self.word, self.visited = self._WORDS[len(limits)], list(visited)
        self.size = self.per_axis ** len(limits)
        near = ndimage.maximum_filter(self._visits(), 3).ravel()
        self.register_buffer("near", torch.from_numpy(near), persistent=False)

    @property
    def per_axis(self) -> int:
        return self.intervals + 2

    def _visits(self) -> NDArray:
        visits = np.full((self.intervals,) * len(self.limits), not self.visited)
        visits.flat[self.visited] = True
        return visits

    def _steps(self, x: Tensor) -> Tensor:
        low, high = x.new_tensor(self.limits).T[..., None]
        return self.intervals * (x - low) / (high - low)

    def squares(self, x: Tensor) -> Tensor:
        """(bins,): the index of the square, or the interval, that holds each value."""
        first, *second = self._steps(x).nan_to_num(0).clamp(0, self.intervals - 0.5).long()
        return first * self.intervals + second[0] if second else first

    def occurred(self, x: Tensor) -> NDArray:
        """(bins,): whether each value lies in a square that was visited."""
        return self._visits().ravel()[self.squares(x).cpu().numpy()]

    def forward(self, x: Tensor) -> Active:
        steps = self._steps(x)
        known = ((steps > -1) & (steps < self.intervals + 1)).all(0) & self.near[self.squares(x)]
        functions, values = torch.zeros_like(x[:1], dtype=torch.long), known[None].to(x)
        for along in steps.nan_to_num(0).clamp(0, self.intervals):
            first = along.detach().floor().clamp(max=self.intervals - 1)
            t, three = along - first, torch.arange(3, device=x.device)[:, None]
            heights = torch.stack([(1 - t).square() / 2, 0.5 + t * (1 - t), t.square() / 2])
            places = (first.long() + three) % self.per_axis
            functions = (functions[:, None] * self.per_axis + places).flatten(0, 1)
            values = (values[:, None] * heights).flatten(0, 1)
        return Active(functions, values, known)

    def grid(self) -> NDArray:
        axes = (np.linspace(low, high, _POINTS[len(self.limits)]) for low, high in self.limits)
        return np.array(np.meshgrid(*axes))

    def roughness(self) -> NDArray:
        slopes, eye = differences(self.per_axis), np.eye(self.per_axis)
        bends = slopes.T @ slopes
        return bends if len(self.limits) == 1 else np.kron(bends, eye) + np.kron(eye, bends)


class CircularSplines(Splines):
    """Smooth tuning to an angle in radians, by B-splines round a circle. Every angle is known.

    Args:
        limits: The two ends of the circle, as a list of one pair.
        intervals: The number of even steps round it.
        visited: Unused on a circle.
    """

    _WORDS: ClassVar = {1: "circular"}

    @property
    def per_axis(self) -> int:
        return self.intervals

    def _steps(self, x: Tensor) -> Tensor:
        return (self.intervals * x / math.tau) % self.intervals

    def roughness(self) -> NDArray:
        eye = np.eye(self.size)
        return 2 * eye - np.roll(eye, 1, 0) - np.roll(eye, -1, 0)
