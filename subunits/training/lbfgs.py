"""Preconditioned L-BFGS with exact zeros under an L1 penalty (after Andrew and Gao 2007).

Torch's own L-BFGS takes neither an L1 penalty nor a preconditioner.
"""

import math
from collections import deque
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from scipy.optimize import minimize
from torch import Tensor

_SUFFICIENT = 1e-4  # Armijo's constant
_TRIALS = 12
_MEMORY = 20  # steps


def offsets(parameters: Sequence[Tensor]) -> dict[Tensor, slice]:
    """Return where each parameter lies in the vector that `flatten` makes."""
    ends = np.cumsum([0, *(p.numel() for p in parameters)]).tolist()
    return {p: slice(*ends[n : n + 2]) for n, p in enumerate(parameters)}


def flatten(tensors: Iterable[Tensor]) -> NDArray:
    """Join the tensors into one float64 vector on the CPU."""
    return torch.cat([tensor.detach().reshape(-1) for tensor in tensors]).cpu().double().numpy()


@torch.no_grad()
def assign(parameters: Sequence[Tensor], values: NDArray) -> None:
    """Set the parameters from such a vector, and clear their gradients."""
    parts = torch.from_numpy(values).to(parameters[0]).split([p.numel() for p in parameters])
    for parameter, part in zip(parameters, parts, strict=True):
        parameter.copy_(part.view_as(parameter))
        parameter.grad = None


class _Point(NamedTuple):
    x: NDArray
    smooth: float  # the loss without its L1 part
    gradient: NDArray


class LBFGS(torch.optim.Optimizer):
    """Minimises closure() + Σ l1 |parameter|, a loss of about unit size, over several iterations.

    The loss never rises, and never becomes NaN. The closure may give it as several terms. All
    vectors live on the CPU, so that a GPU is waited for only when parameters go to it, and when the
    loss and gradient come back.
    """

    def __init__(self, parameters: Sequence[Tensor]) -> None:
        super().__init__(parameters, {})
        self.parameters = list(parameters)
        self.l1 = np.zeros(sum(p.numel() for p in parameters))
        self.gained = math.inf  # the fall in loss over the last `step`
        self.first_step = 1.0  # the share of its first direction that was taken
        self.restart(np.copy, 10)

    def restart(
        self, solve: Callable[[NDArray], NDArray], iterations: int, least: float = 0
    ) -> None:
        """Forget the earlier steps.

        Args:
            solve: multiplies a gradient by a first guess at the inverse Hessian.
            iterations: the most that one call of `step` takes.
            least: it stops at a direction that promises a smaller gain.
        """
        self.solve, self.iterations, self.least = solve, iterations, least
        self.pairs: deque[tuple[NDArray, NDArray]] = deque(maxlen=_MEMORY)

    @torch.no_grad()
    def step(self, closure: Callable[[], Any]) -> float:  # type: ignore[override]
        point = self._evaluate(flatten(self.parameters), closure)
        before, self.first_step = self._loss(point), 1.0
        for iteration in range(self.iterations if math.isfinite(before) else 0):
            found, length = self._search(point, closure)
            self.first_step = self.first_step if iteration else length
            if found is None:
                if length or not self.pairs:
                    break
                self.pairs.clear()
                continue
            s = found.x - point.x
            # Coordinates held at zero must not affect the curvature of the others.
            y = (found.gradient - point.gradient) * (s != 0)
            if s @ y > 1e-20:
                self.pairs.append((s, y))
            point = found
        assign(self.parameters, point.x)
        self.gained = before - self._loss(point)
        return self._loss(point)

    def _evaluate(self, x: NDArray, closure: Callable[[], Any]) -> _Point:
        assign(self.parameters, x)
        with torch.enable_grad():
            terms = closure().detach().reshape(-1)
        gradients = (torch.zeros_like(p) if p.grad is None else p.grad for p in self.parameters)
        losses, gradient = np.split(flatten([terms, *gradients]), [len(terms)])
        finite = np.isfinite(gradient).all() and np.isfinite(losses).all()
        return _Point(x, float(losses.sum()) if finite else math.inf, gradient)

    def _loss(self, point: _Point) -> float:
        return point.smooth + float(self.l1 @ np.abs(point.x))

    def _direction(self, gradient: NDArray) -> NDArray:
        q, shares = gradient.copy(), []
        for s, y in reversed(self.pairs):
            shares.append(s @ q / (s @ y))
            q -= shares[-1] * y
        r = self.solve(q)
        if self.pairs:
            s, y = self.pairs[-1]
            r *= s @ y / max(y @ self.solve(y), 1e-30)
        for s, y in self.pairs:
            r += s * (shares.pop() - y @ r / (s @ y))
        return -r

    def _search(self, point: _Point, closure: Callable[[], Any]) -> tuple[_Point | None, float]:
        """Return the next point, if any, and the share of the direction that leads there."""
        x, g, l1 = point.x, point.gradient, self.l1
        at_zero, sparse = x == 0, l1 > 0
        steepest = np.where(at_zero, g - g.clip(-l1, l1), g + l1 * np.sign(x))
        direction = self._direction(steepest)
        direction[sparse & at_zero & (direction * steepest >= 0)] = 0
        orthant = np.sign(np.where(at_zero, -steepest, x)) * sparse
        slope = float(direction @ steepest)
        if not slope < -self.least:
            return None, float(slope <= 0)

        longest = 1 / math.sqrt(-slope)  # which would change the loss by about its own size
        length, loss = min(1.0, longest), self._loss(point)
        best: tuple[_Point | None, float] = None, 0.0
        for trial in range(_TRIALS):
            moved = x + length * direction
            new = self._evaluate(moved * (moved * orthant >= 0), closure)
            change = self._loss(new) - loss
            if change < min(0, _SUFFICIENT * float(steepest @ (new.x - x))):
                if best[0] is not None and self._loss(new) >= self._loss(best[0]):
                    return best
                still_steep = change < 0.95 * length * slope
                if not still_steep or length >= longest or (trial and best[0] is None):
                    return new, length
                best, length = (new, length), min(4 * length, longest)
            elif best[0] is not None or -length * slope < 1e-11:  # below the loss's rounding error
                return best
            else:  # the minimum of a parabola, within safe limits
                excess = change - length * slope
                shrink = -length * slope / (2 * excess) if 0 < excess < math.inf else 0.1
                length *= min(max(shrink, 0.1), 0.5)
        return best


def minimise(loss: Callable[[], Tensor], parameters: Sequence[Tensor], steps: int = 500) -> None:
    """Set the parameters to a minimum of a smooth loss of about unit size, by SciPy's L-BFGS."""

    @torch.enable_grad()
    def evaluate(x: NDArray) -> tuple[float, NDArray]:
        assign(parameters, x)
        value = loss()
        return value.item(), flatten(torch.autograd.grad(value, parameters, materialize_grads=True))

    options = {"maxiter": steps, "maxcor": _MEMORY, "ftol": 1e-7}
    found = minimize(evaluate, flatten(parameters), method="L-BFGS-B", jac=True, options=options)
    assign(parameters, found.x)
