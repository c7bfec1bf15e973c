"""Piecewise-linear functions as sums of hinges, which need no search for the knot."""

from typing import Any

import numpy as np
import torch
from numba import prange
from numpy.typing import NDArray
from torch import Tensor
from torch.nn import functional

from subunits.kernels.runtime import SHARES, compiled, launch, needs_twin, tuned, twin_gradients

_CHUNK = 1024


def hinges(x: Tensor, line: Tensor, knots: Tensor, bends: Tensor, summed: bool = False) -> Tensor:
    """out[n, t] = line[n, 0] + line[n, 1] x[n, t] + Σ_j bends[n, j] max(0, x[n, t] − knots[n, j]).

    The knots are constants. With `summed`, the one row Σ_n out[n], and the others are never stored.
    """
    if tuned(x):
        spare = (0, -knots.shape[1] % 4)  # the loops take four hinges in a pass
        knots, bends = (functional.pad(a, spare) for a in (knots, bends))
        return _Hinges.apply(*(a.contiguous() for a in (x, line, knots, bends)), summed)
    out = line[:, :1] + line[:, 1:] * x
    for j in range(knots.shape[1]):
        out = out + bends[:, j, None] * torch.relu(x - knots[:, j, None].detach())
    return out.sum(0, keepdim=True) if summed else out


class _Hinges(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, x: Tensor, line: Tensor, knots: Tensor, bends: Tensor, summed: bool
    ) -> Tensor:
        ctx.save_for_backward(x, line, knots, bends)
        ctx.summed = summed
        out = torch.empty_like(x[:1] if summed else x)
        launch(_forward, x, line, knots, bends, out)
        return out

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:  # type: ignore[override]
        x, line, knots, bends = ctx.saved_tensors
        if needs_twin(grad):
            return twin_gradients(ctx, grad, hinges, x, line, knots, bends, ctx.summed)
        to_x = torch.empty_like(x)
        shares = x.new_zeros(SHARES, len(x), 1 + knots.shape[1])
        launch(_backward, x, line, knots, bends, grad.contiguous(), to_x, shares)
        total = shares.sum(0)
        to_line = torch.stack([grad.sum(1).expand(len(x)), total[:, 0]], 1)
        return to_x, to_line, None, total[:, 1:], None


@compiled()
def _beyond(x: float, knot: float, value: Any) -> Any:
    return value if x > knot else np.float32(0)


@compiled()
def _forward_chunk(
    x: NDArray, line: NDArray, knots: NDArray, bends: NDArray, out: NDArray, adds: bool
) -> None:
    level, slope = line[0], line[1]
    for t in range(len(x)):
        out[t] = level + slope * x[t] + (out[t] if adds else np.float32(0))
    for j in range(0, len(knots), 4):
        k0, k1, k2, k3 = knots[j], knots[j + 1], knots[j + 2], knots[j + 3]
        b0, b1, b2, b3 = bends[j], bends[j + 1], bends[j + 2], bends[j + 3]
        for t in range(len(x)):
            v = x[t]
            first = b0 * _beyond(v, k0, v - k0) + b1 * _beyond(v, k1, v - k1)
            out[t] += first + b2 * _beyond(v, k2, v - k2) + b3 * _beyond(v, k3, v - k3)


@compiled()
def _backward_chunk(
    x: NDArray,
    slope: float,
    knots: NDArray,
    bends: NDArray,
    grad: NDArray,
    to_x: NDArray,
    sums: NDArray,
) -> None:
    zero = np.float32(0)
    to_slope = zero
    for t in range(len(x)):
        to_x[t] = slope * grad[t]
        to_slope += grad[t] * x[t]
    sums[0] += to_slope
    for j in range(0, len(knots), 4):
        k0, k1, k2, k3 = knots[j], knots[j + 1], knots[j + 2], knots[j + 3]
        b0, b1, b2, b3 = bends[j], bends[j + 1], bends[j + 2], bends[j + 3]
        s0 = s1 = s2 = s3 = zero
        for t in range(len(x)):
            v, g = x[t], grad[t]
            g0, g1, g2, g3 = (
                _beyond(v, k0, g),
                _beyond(v, k1, g),
                _beyond(v, k2, g),
                _beyond(v, k3, g),
            )
            to_x[t] += b0 * g0 + b1 * g1 + b2 * g2 + b3 * g3
            s0 += (v - k0) * g0
            s1 += (v - k1) * g1
            s2 += (v - k2) * g2
            s3 += (v - k3) * g3
        for i, total in enumerate((s0, s1, s2, s3)):
            sums[1 + j + i] += total


@compiled(parallel=True)
def _forward(x: NDArray, line: NDArray, knots: NDArray, bends: NDArray, out: NDArray) -> None:
    rows, length = x.shape
    for share in prange(SHARES):
        first, last = length * share // SHARES, length * (share + 1) // SHARES
        for n in range(rows):
            for a in range(first, last, _CHUNK):
                b = min(a + _CHUNK, last)
                row = n % len(out)
                _forward_chunk(x[n, a:b], line[n], knots[n], bends[n], out[row, a:b], row < n)


@compiled(parallel=True)
def _backward(
    x: NDArray,
    line: NDArray,
    knots: NDArray,
    bends: NDArray,
    grad: NDArray,
    to_x: NDArray,
    sums: NDArray,
) -> None:
    rows, length = x.shape
    for share in prange(SHARES):
        first, last = length * share // SHARES, length * (share + 1) // SHARES
        for n in range(rows):
            for a in range(first, last, _CHUNK):
                b = min(a + _CHUNK, last)
                _backward_chunk(
                    x[n, a:b],
                    line[n, 1],
                    knots[n],
                    bends[n],
                    grad[n % len(grad), a:b],
                    to_x[n, a:b],
                    sums[share, n],
                )
