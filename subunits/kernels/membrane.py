"""The exact step of membranes: as a compiled loop, and as a scan in plain torch."""

import math
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.nn import functional

from subunits.kernels.compiling import in_shares, launch, portion
from subunits.kernels.elementary import F, exp, inlined
from subunits.kernels.runtime import needs_twin, tuned, twin_gradients

_LEAST = 1e-6  # total conductance × bin; linear conductances could make it negative
_SMALL = 0.05  # below this, 1 − exp(−x) loses digits and its series takes over
_STRETCH = 40  # bins of the scan; its work grows with the square


def relax(g: Tensor, leak: Tensor, reversals: Tensor, step: float = 1.0) -> Tensor:
    """v(t) = a v(t − 1) + (1 − a) Σ_i g_i E_i / G, with G = leak + Σ_i g_i and a = exp(−G step).

    `g` is (2, rows, bins), `leak` (rows,), and v(−1) = 0. The two `reversals` E are measured from
    the leak's.
    """
    if tuned(g):
        return _Relax.apply(g.contiguous(), leak.contiguous(), reversals, step)
    log_a = (-step * (g.sum(0) + leak[:, None])).clamp(max=-_LEAST)
    current = (g * (step * reversals)[:, None, None]).sum(0)
    # A compiler or a tracer follows plain operations only.
    decay = _decayed if torch.compiler.is_compiling() or torch.jit.is_tracing() else _Decay.apply
    return decay(log_a, torch.expm1(log_a) / log_a * current)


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


class _Relax(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, g: Tensor, leak: Tensor, reversals: Tensor, step: float) -> Tensor:
        a, v = torch.empty_like(g[0]), torch.empty_like(g[0])
        launch(_forward, g, leak, reversals, F(step), a, v)
        ctx.save_for_backward(g, leak, reversals, a, v)
        ctx.step = step
        return v

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:  # type: ignore[override]
        g, leak, reversals, a, v = ctx.saved_tensors
        if needs_twin(grad):
            return twin_gradients(ctx, grad, relax, g, leak, reversals, ctx.step)
        to_g, sums = torch.empty_like(g), g.new_empty(len(leak), 3)
        launch(_backward, g, leak, reversals, F(ctx.step), a, v, grad.contiguous(), to_g, sums)
        return to_g, sums[:, 2], sums[:, :2].sum(0), None


@inlined
def _uptake(x: Any, a: Any) -> Any:
    """Return q = (1 − a) / x and its slope, for a = exp(−x)."""
    small = x < F(_SMALL)
    q = F(1) - x * (F(1 / 2) - x * (F(1 / 6) - x * F(1 / 24))) if small else (F(1) - a) / x
    return q, x * (F(1 / 3) - x * F(1 / 8)) - F(1 / 2) if small else (a - q) / x


@inlined
def _two_steps(state: Any, a: Any, b: Any, next_a: Any, next_b: Any) -> Any:
    """Return the states after each. The second need not wait for the first."""
    return a * state + b, (next_a * a) * state + (next_a * b + next_b)


@in_shares
def _forward(
    share: int,
    g: NDArray,
    leak: NDArray,
    reversals: NDArray,
    step: Any,
    kept: NDArray,
    out: NDArray,
) -> None:
    e_reversal, i_reversal = step * reversals[0], step * reversals[1]
    for n in range(*portion(len(leak), share)):
        e, i, a, v, rest, state = g[0, n], g[1, n], kept[n], out[n], leak[n], F(0)
        for t in range(len(v)):
            x = step * (e[t] + i[t] + rest)
            x = F(_LEAST) if x < F(_LEAST) else x
            a[t] = decay = exp(-(F(40) if x > F(40) else x))
            v[t] = (e[t] * e_reversal + i[t] * i_reversal) * _uptake(x, decay)[0]
        for t in range(1, len(v), 2):
            v[t - 1], state = _two_steps(state, a[t - 1], v[t - 1], a[t], v[t])
            v[t] = state
        if len(v) % 2:
            v[-1] += a[-1] * state


@in_shares
def _backward(
    share: int,
    g: NDArray,
    leak: NDArray,
    reversals: NDArray,
    step: Any,
    kept: NDArray,
    out: NDArray,
    grad: NDArray,
    to_g: NDArray,
    sums: NDArray,
) -> None:
    e_reversal, i_reversal, bins = step * reversals[0], step * reversals[1], g.shape[2]
    for n in range(*portion(len(leak), share)):
        e, i, a, v, rest = g[0, n], g[1, n], kept[n], out[n], leak[n]
        to_v, to_e, to_i, to_b = grad[n], to_g[0, n], to_g[1, n], np.empty(bins, F)
        to_b[-1] = state = to_v[-1]
        for t in range(bins - 2, 0, -2):
            to_b[t], state = _two_steps(state, a[t + 1], to_v[t], a[t], to_v[t - 1])
            if t % 16 < 2 and abs(state) < F(1e-20):  # unscored, it decays into denormal numbers
                state = F(0)
            to_b[t - 1] = state
        if bins % 2 == 0:
            to_b[0] = to_v[0] + a[1] * state
        to_e_reversal = to_i_reversal = to_leak = F(0)
        for t in range(bins):
            raw = step * (e[t] + i[t] + rest)
            q, slope = _uptake(F(_LEAST) if raw < F(_LEAST) else raw, a[t])
            current = e[t] * e_reversal + i[t] * i_reversal
            left = v[t] - current * q  # a v(t − 1)
            to_total = F(0) if raw < F(_LEAST) else step * to_b[t] * (current * slope - left)
            to_current = to_b[t] * q
            to_e_reversal += to_current * e[t]
            to_i_reversal += to_current * i[t]
            to_leak += to_total
            to_e[t] = to_total + to_current * e_reversal
            to_i[t] = to_total + to_current * i_reversal
        sums[n, 0], sums[n, 1], sums[n, 2] = step * to_e_reversal, step * to_i_reversal, to_leak
