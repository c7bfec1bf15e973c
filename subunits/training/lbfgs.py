"""L-BFGS with exact zeros under an L1 penalty (orthant-wise, after Andrew and Gao 2007).

Torch's own L-BFGS takes neither an L1 penalty nor a scale for each coordinate.
"""

import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy.linalg import solve_triangular
from torch import Tensor

_SUFFICIENT = 1e-4  # Armijo's constant
_LONGEST_STEP = 1.0  # in scaled coordinates, where such a step changes the loss by about 1/2
_TRIALS = 12


def flatten(tensors: Iterable[Tensor]) -> Tensor:
    return torch.cat([tensor.detach().reshape(-1) for tensor in tensors])


class _Point(NamedTuple):
    x: Tensor
    smooth: float  # the loss without its L1 part
    gradient: Tensor


class _Memory:
    """The latest steps s and changes of gradient y, applied in matrix form."""

    def __init__(self, like: Tensor) -> None:
        self.size = 100 if len(like) < 1000 else 25
        self.s, self.y = like.new_zeros(2, self.size, len(like))
        self.products = np.zeros((self.size, self.size))  # s_i · y_j, for i no later than j
        self.count, self.gain = 0, 1.0

    def add(self, s: Tensor, y: Tensor) -> None:
        sy, yy = float(s @ y), float(y @ y)
        if sy > 1e-6 * math.sqrt(yy * float(s @ s)) and yy > 1e-30:
            slot = self.count % self.size
            self.s[slot], self.y[slot] = s, y
            self.products[:, slot] = (self.s @ y).numpy()
            self.count, self.gain = self.count + 1, sy / yy

    def solve(self, gradient: Tensor) -> Tensor:
        """The inverse Hessian's estimate times the gradient."""
        if not self.count:
            return gradient
        order = np.arange(max(0, self.count - self.size), self.count) % self.size
        upper = self.products[np.ix_(order, order)]
        a, b = np.zeros((2, self.size))
        along = (self.s @ gradient).numpy()[order]
        a[order] = solve_triangular(upper, along, check_finite=False)
        result = self.gain * (gradient - gradient.new_tensor(a) @ self.y)
        left = upper.diagonal() * a[order] - (self.y @ result).numpy()[order]
        b[order] = solve_triangular(upper, left, trans="T", check_finite=False)
        return result + gradient.new_tensor(b) @ self.s


class LBFGS(torch.optim.Optimizer):
    """Minimises closure() + Σ l1 |parameter|. Each `step` takes several iterations.

    `scales` are the parameters' natural step sizes. The loss never rises, and never becomes NaN.
    The closure may give the loss as several terms. All vectors live on the CPU, so that a GPU is
    waited for only when parameters go to it, and when the loss and gradient come back.
    """

    def __init__(
        self, parameters: Sequence[Tensor], scales: Sequence[Tensor], iterations: int
    ) -> None:
        super().__init__(parameters, {})
        self.parameters, self.iterations = list(parameters), iterations
        self.scale, self.has_l1 = flatten(scales).cpu(), False
        self.l1 = torch.zeros_like(self.scale)
        self.memory = _Memory(self.scale)
        self.point: _Point | None = None
        self.gained = math.inf  # the fall in loss over the last step

    def moved_to(self, parameters: Sequence[Tensor]) -> "LBFGS":
        """For like parameters under a like loss. The two share what they learn of its curvature."""
        other = LBFGS(parameters, [self.scale], self.iterations)
        other.memory = self.memory
        return other

    def set_l1(self, weights: Sequence[Tensor]) -> None:
        self.l1, self.has_l1 = flatten(weights).cpu() * self.scale, True

    @torch.no_grad()
    def step(self, closure: Callable[[], Any]) -> float:  # type: ignore[override]
        point = self.point or self._evaluate(flatten(self.parameters).cpu() / self.scale, closure)
        before = self._loss(point)
        for _ in range(self.iterations if math.isfinite(before) else 0):
            found = self._search(point, closure)
            if found is None:
                if not self.memory.count:
                    break
                self.memory = _Memory(self.scale)
                continue
            s = found.x - point.x
            # Coordinates held at zero must not colour the curvature of the others.
            self.memory.add(s, (found.gradient - point.gradient) * ((s != 0) | (self.l1 == 0)))
            point = found
        self._assign(point.x)
        self.point, self.gained = point, before - self._loss(point)
        return self._loss(point)

    def _assign(self, x: Tensor) -> None:
        values = (
            (x * self.scale)
            .to(self.parameters[0].device)
            .split([p.numel() for p in self.parameters])
        )
        for parameter, value in zip(self.parameters, values, strict=True):
            parameter.copy_(value.view_as(parameter))
            parameter.grad = None

    def _evaluate(self, x: Tensor, closure: Callable[[], Any]) -> _Point:
        self._assign(x)
        with torch.enable_grad():
            terms = closure().detach().reshape(-1)
        gradients = (torch.zeros_like(p) if p.grad is None else p.grad for p in self.parameters)
        both = flatten([terms, *gradients]).cpu()
        loss, gradient = float(both[: len(terms)].double().sum()), both[len(terms) :].to(x)
        return _Point(x, loss if math.isfinite(gradient.sum()) else math.inf, gradient * self.scale)

    def _loss(self, point: _Point) -> float:
        return point.smooth + float(self.l1 @ point.x.abs())

    def _search(self, point: _Point, closure: Callable[[], Any]) -> _Point | None:
        x, g, l1 = point.x, point.gradient, self.l1
        at_zero, sparse = x == 0, l1 > 0
        steepest = torch.where(at_zero, g - g.clamp(-l1, l1), g + l1 * x.sign())
        direction = -self.memory.solve(steepest)
        direction = direction * ~(sparse & at_zero & (direction * steepest >= 0))
        orthant = torch.where(at_zero, -steepest, x).sign() * sparse
        slope = float(direction @ steepest)
        if not slope < 0:
            return None

        longest = _LONGEST_STEP / max(float(direction.norm()), 1e-20)
        length, loss, best = min(1.0, longest), self._loss(point), None
        for trial in range(_TRIALS):
            moved = x + length * direction
            new = self._evaluate(moved * (moved * orthant >= 0), closure)
            change = self._loss(new) - loss
            if change < min(0, _SUFFICIENT * float(steepest @ (new.x - x))):
                if best is not None and self._loss(new) >= self._loss(best):
                    return best
                still_steep = change < 0.95 * length * slope
                if not still_steep or length >= longest or (trial and best is None):
                    return new
                best, length = new, min(4 * length, longest)
            elif best is not None or -length * slope < 1e-11:  # below the loss's rounding error
                return best
            else:  # the minimum of a parabola, within safe limits
                excess = change - length * slope
                shrink = -length * slope / (2 * excess) if 0 < excess < math.inf else 0.1
                length *= min(max(shrink, 0.1), 0.5)
        return best
