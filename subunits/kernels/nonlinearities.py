"""Pointwise nonlinearities: piecewise-linear ones as sums of hinges, and softplus."""

from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.nn import functional

from subunits.kernels import elementary
from subunits.kernels.compiling import CHUNK, SHARES, in_shares, inner, launch, portion
from subunits.kernels.elementary import F
from subunits.kernels.runtime import needs_twin, tuned, twin_gradients


def hinges(x: Tensor, line: Tensor, knots: Tensor, bends: Tensor, summed: bool = False) -> Tensor:
    """out[n, t] = line[n, 0] + line[n, 1] x[n, t] + Σ_j bends[n, j] max(0, x[n, t] − knots[n, j]).

    The knots are constants. With `summed`, return only the row Σ_n out[n], which saves memory.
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


@inner
def _beyond(x: float, knot: float, value: Any) -> Any:
    return value if x > knot else F(0)


@inner
def _four(values: NDArray, n: int, j: int) -> tuple[Any, Any, Any, Any]:
    return values[n, j], values[n, j + 1], values[n, j + 2], values[n, j + 3]


@in_shares
def _forward(
    share: int, inputs: NDArray, line: NDArray, knots: NDArray, bends: NDArray, outputs: NDArray
) -> None:
    first, last = portion(inputs.shape[1], share)
    for n in range(len(inputs)):
        level, slope, row = line[n, 0], line[n, 1], n % len(outputs)
        for start in range(first, last, CHUNK):
            bins = slice(start, min(start + CHUNK, last))
            x, out = inputs[n][bins], outputs[row][bins]
            for t in range(len(x)):
                out[t] = level + slope * x[t] + (out[t] if row < n else F(0))
            for j in range(0, knots.shape[1], 4):
                (k0, k1, k2, k3), (b0, b1, b2, b3) = _four(knots, n, j), _four(bends, n, j)
                for t in range(len(x)):
                    v = x[t]
                    pair = b0 * _beyond(v, k0, v - k0) + b1 * _beyond(v, k1, v - k1)
                    out[t] += pair + b2 * _beyond(v, k2, v - k2) + b3 * _beyond(v, k3, v - k3)


@in_shares
def _backward(
    share: int,
    inputs: NDArray,
    line: NDArray,
    knots: NDArray,
    bends: NDArray,
    to_outputs: NDArray,
    to_inputs: NDArray,
    sums: NDArray,
) -> None:
    first, last = portion(inputs.shape[1], share)
    for n in range(len(inputs)):
        for start in range(first, last, CHUNK):
            bins, slope, to_slope = slice(start, min(start + CHUNK, last)), line[n, 1], F(0)
            x, to_x = inputs[n][bins], to_inputs[n][bins]
            grad = to_outputs[n % len(to_outputs)][bins]
            for t in range(len(x)):
                to_x[t] = slope * grad[t]
                to_slope += grad[t] * x[t]
            sums[share, n, 0] += to_slope
            for j in range(0, knots.shape[1], 4):
                (k0, k1, k2, k3), (b0, b1, b2, b3) = _four(knots, n, j), _four(bends, n, j)
                s0 = s1 = s2 = s3 = F(0)
                for t in range(len(x)):
                    v, g = x[t], grad[t]
                    g0, g1 = _beyond(v, k0, g), _beyond(v, k1, g)
                    g2, g3 = _beyond(v, k2, g), _beyond(v, k3, g)
                    to_x[t] += b0 * g0 + b1 * g1 + b2 * g2 + b3 * g3
                    s0 += (v - k0) * g0
                    s1 += (v - k1) * g1
                    s2 += (v - k2) * g2
                    s3 += (v - k3) * g3
                for i, total in enumerate((s0, s1, s2, s3)):
                    sums[share, n, 1 + j + i] += total


def softplus(x: Tensor) -> Tensor:
    """log(1 + exp(x))."""
    if tuned(x):
        return _WithSlopes.apply(x.reshape(1, 1, -1), _softplus, softplus).view_as(x)
    return functional.softplus(x)


def gated(y: Tensor) -> Tensor:
    """(y_0 + f(y_1) − f(y_2)) · 2 / (1 + exp(y_3)), for the softplus f.

    From (cells, 4, bins) to (cells, 1, bins).
    """
    if tuned(y):
        return _WithSlopes.apply(y, _gated, gated)
    linear, excitation, suppression, divisor = y.split(1, 1)
    return (linear + softplus(excitation) - softplus(suppression)) * 2 * torch.sigmoid(-divisor)


class _WithSlopes(torch.autograd.Function):
    """A function of x (rows, arguments, bins), whose `kernel` finds its slopes in the same pass."""

    @staticmethod
    def forward(ctx: Any, x: Tensor, kernel: Any, twin: Any) -> Tensor:
        out, slopes = x.new_empty(len(x), 1, x.shape[2]), x.new_empty(x.shape)
        launch(kernel, x.contiguous(), out, slopes)
        ctx.save_for_backward(x, slopes)
        ctx.twin = twin
        return out

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:  # type: ignore[override]
        x, slopes = ctx.saved_tensors
        if needs_twin(grad):
            return twin_gradients(ctx, grad, ctx.twin, x)
        return grad * slopes, None, None


@in_shares
def _softplus(share: int, x: NDArray, out: NDArray, slopes: NDArray) -> None:
    first, last = portion(x.shape[2], share)
    for t in range(np.uint64(first), np.uint64(last)):  # a signed index is tested for its sign
        out[0, 0, t], slopes[0, 0, t] = elementary.softplus(x[0, 0, t])


@in_shares
def _gated(share: int, paths: NDArray, out: NDArray, all_slopes: NDArray) -> None:
    """In short loops, since the compiler gives up on vectors where many rows may overlap."""
    for cell in range(*portion(len(paths), share)):
        y, u, slopes, bins = paths[cell], out[cell, 0], all_slopes[cell], paths.shape[2]
        excitation, suppression, gain = u, slopes[3], slopes[0]
        for t in range(bins):
            excitation[t], slopes[1, t] = elementary.softplus(y[1, t])
        for t in range(bins):
            suppression[t], slopes[2, t] = elementary.softplus(y[2, t])
        for t in range(bins):
            gain[t] = F(2) * elementary.softplus(-y[3, t])[1]
        for t in range(bins):
            u[t] = (y[0, t] + excitation[t] - suppression[t]) * gain[t]
        for t in range(bins):
            slopes[1, t] *= gain[t]
            slopes[2, t] *= -gain[t]
            slopes[3, t] = u[t] * (F(0.5) * gain[t] - F(1))
