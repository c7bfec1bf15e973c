"""Many membranes at once: the loops of a single one, with a row for each."""

import math
from typing import Any

import numpy as np
import torch
from numba import prange
from numpy.typing import NDArray
from torch import Tensor
from torch.nn import functional

from subunits.kernels.elementary import F
from subunits.kernels.membrane import (
    coefficients_share,
    gradient_share,
    sweep,
    sweep_back,
)
from subunits.kernels.runtime import compiled, launch, needs_twin, tuned, twin_gradients

_STRETCH = 40  # bins; the work grows with its square


def relax_rows(g: Tensor, leak: Tensor) -> Tensor:
    """v(t) = a v(t − 1) + (1 − a) (g_e − g_i) / G, with G = leak + g_e + g_i and a = exp(−G).

    `g` is (2, rows, bins) and not negative, and `leak` (rows,) positive, both per bin. v(−1) = 0.
    """
    if tuned(g):
        return _RelaxRows.apply(g.contiguous(), leak.contiguous())
    excitation, inhibition = g.unbind()
    total = excitation + inhibition + leak[:, None]
    log_a = -total
    # A compiler or a tracer follows plain operations only.
    decay = _decayed if torch.compiler.is_compiling() or torch.jit.is_tracing() else _Decay.apply
    return decay(log_a, torch.expm1(log_a) * (inhibition - excitation) / total)


def _decayed(log_a: Tensor, b: Tensor) -> Tensor:
    """v(t) = a(t) v(t − 1) + b(t), in a few large operations.

    Within a stretch, that is a product with a triangular matrix. The stretches' ends obey the same
    equation again.
    """
    length = b.shape[-1]
    size = length if length <= _STRETCH else min(_STRETCH, math.isqrt(length - 1) + 1)
    if length > size:
        log_a, b = (
            functional.pad(x, (0, -length % size)).unflatten(-1, (-1, size)) for x in (log_a, b)
        )
    upper = b.new_ones(size, size).triu()
    # Entry (s, t) sums the steps after s, up to t. A difference of running sums would round badly.
    v = b[..., None, :] @ ((log_a[..., None, :] * upper.triu(1) @ upper).exp() * upper)
    if length == size:
        return v[..., 0, :]
    v, fallen = v[..., 0, :], log_a @ upper
    before = functional.pad(_decayed(fallen[..., -1], v[..., -1]), (1, -1))
    return torch.addcmul(v, fallen.exp(), before[..., None]).flatten(-2)[..., :length]


class _Decay(torch.autograd.Function):
    """`_decayed`, whose gradient obeys the same equation backward in time."""

    @staticmethod
    def forward(log_a: Tensor, b: Tensor) -> Tensor:
        return _decayed(log_a, b).clone()

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor, Tensor], output: Tensor) -> None:
        ctx.save_for_backward(*inputs, output)
        ctx.save_for_forward(*inputs, output)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, Tensor]:  # type: ignore[override]
        log_a, b, v = ctx.saved_tensors
        to_b = _Decay.apply(functional.pad(log_a, (-1, 1)).flip(-1), grad.flip(-1)).flip(-1)
        return to_b * (v - b), to_b

    @staticmethod
    def jvp(ctx: Any, of_log_a: Tensor, of_b: Tensor) -> Tensor:  # type: ignore[override]
        log_a, b, v = ctx.saved_tensors
        return _Decay.apply(log_a, of_log_a * (v - b) + of_b)

    @staticmethod
    def vmap(info: Any, axes: tuple[int | None, ...], *inputs: Tensor) -> tuple[Tensor, int]:  # type: ignore[override]
        each = (
            x[None] if axis is None else x.movedim(axis, 0)
            for x, axis in zip(inputs, axes, strict=True)
        )
        return _Decay.apply(*torch.broadcast_tensors(*each)), 0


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
