"""Many membranes at once: the loops of a single one, with a row for each."""

import math
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.nn import functional

from subunits.kernels.compiling import compiled, in_shares, launch, portion
from subunits.kernels.elementary import F
from subunits.kernels.membrane import step_coefficients, step_gradients, sweep, sweep_back
from subunits.kernels.runtime import needs_twin, tuned, twin_gradients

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
        launch(_rows_forward, g, leak, a, before, v)
        ctx.save_for_backward(g, leak, a, before)
        return v

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:  # type: ignore[override]
        g, leak, a, before = ctx.saved_tensors
        if needs_twin(grad):
            return twin_gradients(ctx, grad, relax_rows, g, leak)
        to_g, sums = torch.empty_like(g), g.new_empty(len(leak), 3)
        launch(_rows_backward, g, leak, a, before, grad.contiguous(), to_g, sums)
        return to_g, sums[:, 2]


@compiled
def _constants(leak: Any) -> NDArray:
    return np.array([F(1), F(-1), leak, F(1)], F)


@in_shares
def _rows_forward(
    share: int, g: NDArray, leak: NDArray, a: NDArray, before: NDArray, v: NDArray
) -> None:
    for n in range(*portion(len(leak), share)):
        step_coefficients(g[0, n], g[1, n], _constants(leak[n]), a[n], v[n])
        sweep(a[n], v[n], before[n])
        for t in range(v.shape[1]):
            v[n, t] += a[n, t] * before[n, t]


@in_shares
def _rows_backward(
    share: int,
    g: NDArray,
    leak: NDArray,
    a: NDArray,
    before: NDArray,
    grad: NDArray,
    to_g: NDArray,
    sums: NDArray,
) -> None:
    passed, to_b = np.empty(a.shape[1], F), np.empty(a.shape[1], F)
    for n in range(*portion(len(leak), share)):
        for t in range(len(to_b)):
            passed[t] = a[n, t] * grad[n, t]
        sweep_back(a[n], passed, to_b)
        for t in range(len(to_b)):
            to_b[t] += grad[n, t]
        e, i, constants = g[0, n], g[1, n], _constants(leak[n])
        step_gradients(e, i, constants, a[n], before[n], to_b, to_g[0, n], to_g[1, n], sums[n])
