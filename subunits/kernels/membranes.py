"""Many membranes at once: the loops of a single one, with a row for each."""

from typing import Any

import numpy as np
import torch
from numba import prange
from numpy.typing import NDArray
from torch import Tensor

from subunits.kernels.elementary import F
from subunits.kernels.membrane import (
    coefficients_share,
    gradient_share,
    recurrence,
    sweep,
    sweep_back,
)
from subunits.kernels.runtime import compiled, launch, needs_twin, tuned, twin_gradients


def relax_rows(g: Tensor, leak: Tensor) -> Tensor:
    """v(t) = a v(t − 1) + (1 − a) (g_e − g_i) / G, with G = leak + g_e + g_i and a = exp(−G).

    `g` is (2, rows, bins) and not negative, and `leak` (rows,) positive, both per bin. v(−1) = 0.
    """
    if tuned(g):
        return _RelaxRows.apply(g.contiguous(), leak.contiguous())
    total = g.sum(0) + leak[:, None]
    return recurrence(torch.exp(-total), -torch.expm1(-total) * (g[0] - g[1]) / total)


class _RelaxRows(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, g: Tensor, leak: Tensor) -> Tensor:
        a, before, v = (torch.empty_like(g[0]) for _ in range(3))
        launch(_forward, g, leak, a, before, v)
        ctx.save_for_backward(g, leak, a, before)
        return v

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:  # type: ignore[override]
        g, leak, a, before = ctx.saved_tensors
        if needs_twin(grad):
            return twin_gradients(ctx, grad, relax_rows, g, leak)
        to_g, sums = torch.empty_like(g), g.new_empty(len(leak), 3)
        launch(_backward, g, leak, a, before, grad.contiguous(), to_g, sums)
        return to_g, sums[:, 2]


@compiled()
def _constants(leak: Any) -> NDArray:
    return np.array([F(1), F(-1), leak, F(1)], F)


@compiled()
def _forward_row(
    e: NDArray, i: NDArray, leak: Any, a: NDArray, before: NDArray, v: NDArray
) -> None:
    coefficients_share(e, i, _constants(leak), a, v)
    sweep(a, v, before)
    for t in range(len(v)):
        v[t] += a[t] * before[t]


@compiled(parallel=True)
def _forward(g: NDArray, leak: NDArray, a: NDArray, before: NDArray, v: NDArray) -> None:
    for n in prange(len(leak)):
        _forward_row(g[0, n], g[1, n], leak[n], a[n], before[n], v[n])


@compiled()
def _carried_back(a: NDArray, grad: NDArray) -> NDArray:
    """The gradient for each step's input, with all that it reaches later."""
    passed, to_b = np.empty_like(a), np.empty_like(a)
    for t in range(len(a)):
        passed[t] = a[t] * grad[t]
    sweep_back(a, passed, to_b)
    for t in range(len(a)):
        to_b[t] += grad[t]
    return to_b


@compiled(parallel=True)
def _backward(
    g: NDArray,
    leak: NDArray,
    a: NDArray,
    before: NDArray,
    grad: NDArray,
    to_g: NDArray,
    sums: NDArray,
) -> None:
    for n in prange(len(leak)):
        to_b, constants = _carried_back(a[n], grad[n]), _constants(leak[n])
        gradient_share(
            g[0, n], g[1, n], constants, a[n], before[n], to_b, to_g[0, n], to_g[1, n], sums[n]
        )
