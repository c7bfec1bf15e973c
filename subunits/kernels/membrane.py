"""The exact step of one membrane or of many, as scans in plain torch and as compiled loops."""

import math
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.nn import functional

from subunits.kernels.compiling import SHARES, compiled, in_shares, launch, portion
from subunits.kernels.elementary import F, exp, inlined
from subunits.kernels.runtime import needs_twin, tuned, twin_gradients

_LEAST = 1e-6  # total conductance × bin; linear conductances could make it negative
_SMALL = 0.05  # below this, 1 − exp(−x) loses digits and its series takes over


def relax(g: Tensor, leak: Tensor, reversals: Tensor, step: float = 1.0) -> Tensor:
    """v(t+1) = a v(t) + (1 − a) Σ_i g_i E_i / G, with G = leak + Σ_i g_i and a = exp(−G step).

    `g` is (2, bins), and v(0) = 0. `reversals` E (2,) are measured from the leak's.
    """
    constants = torch.cat([step * reversals, step * leak.view(1), leak.new_full((1,), step)])
    return _Relax.apply(g.contiguous(), constants) if tuned(g) else _plain(g, constants)


def _plain(g: Tensor, constants: Tensor) -> Tensor:
    reversals, leak, step = constants[:2], constants[2], constants[3].detach()
    total = (step * g.sum(0) + leak).clamp(min=_LEAST)
    after = recurrence(torch.exp(-total), -torch.expm1(-total) * (reversals @ g) / total)
    return functional.pad(after, (1, -1))


def recurrence(a: Tensor, b: Tensor) -> Tensor:
    """v[t] = a[t] v[t − 1] + b[t] along the last axis, from v[−1] = 0.

    Steps are merged in pairs, that half-length problem is solved, and the rest filled in.
    """
    length = a.shape[-1]
    if length < 2:
        return b
    (a0, a1), (b0, b1) = (
        functional.pad(x, (0, length % 2)).unflatten(-1, (-1, 2)).unbind(-1) for x in (a, b)
    )
    odd = recurrence(a1 * a0, a1 * b0 + b1)
    even = a0 * functional.pad(odd[..., :-1], (1, 0)) + b0
    return torch.stack([even, odd], -1).flatten(-2)[..., :length]


class _Relax(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, g: Tensor, constants: Tensor) -> Tensor:
        a, b, v = (g.new_empty(g.shape[1]) for _ in range(3))
        launch(_coefficients, g, constants, a, b)
        launch(sweep, a, b, v)
        ctx.save_for_backward(g, constants, a, v)
        return v

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:  # type: ignore[override]
        g, constants, a, v = ctx.saved_tensors
        if needs_twin(grad):
            return twin_gradients(ctx, grad, _plain, g, constants)
        to_b, to_g, sums = torch.empty_like(v), torch.empty_like(g), g.new_zeros(SHARES, 4)
        launch(sweep_back, a, grad.contiguous(), to_b)
        launch(_gradient, g, constants, a, v, to_b, to_g, sums)
        return to_g, sums.sum(0)


@inlined
def _two_steps(state: Any, a: Any, b: Any, next_a: Any, next_b: Any) -> Any:
    return (next_a * a) * state + (next_a * b + next_b)


@compiled
def sweep(a: NDArray, b: NDArray, v: NDArray) -> None:
    """Run the recurrence two steps at a time, since each must wait for the one before."""
    state = F(0)
    for t in range(0, len(v) - 1, 2):
        v[t], v[t + 1] = state, a[t] * state + b[t]
        state = _two_steps(state, a[t], b[t], a[t + 1], b[t + 1])
    if len(v) % 2:
        v[-1] = state


@compiled
def sweep_back(a: NDArray, grad: NDArray, to_b: NDArray) -> None:
    state = F(0)
    for t in range(len(a) - 1, 0, -2):
        to_b[t], to_b[t - 1] = state, a[t] * state + grad[t]
        state = _two_steps(state, a[t], grad[t], a[t - 1], grad[t - 1])
        if t % 16 < 2 and abs(state) < F(1e-20):  # unscored, it decays into slow denormal numbers
            state = F(0)
    if len(a) % 2:
        to_b[0] = state


@compiled
def step_coefficients(e: NDArray, i: NDArray, constants: NDArray, a: NDArray, b: NDArray) -> None:
    e_reversal, i_reversal, leak, step = constants[0], constants[1], constants[2], constants[3]
    for t in range(len(a)):
        x = step * (e[t] + i[t]) + leak
        x = F(_LEAST) if x < F(_LEAST) else x
        kept = exp(-(F(40) if x > F(40) else x))
        series = F(1) - x * (F(1 / 2) - x * (F(1 / 6) - x * F(1 / 24)))
        a[t] = kept
        q = series if x < F(_SMALL) else (F(1) - kept) / x
        b[t] = (e[t] * e_reversal + i[t] * i_reversal) * q


@in_shares
def _coefficients(share: int, g: NDArray, constants: NDArray, a: NDArray, b: NDArray) -> None:
    bins = slice(*portion(len(a), share))
    step_coefficients(g[0][bins], g[1][bins], constants, a[bins], b[bins])


@compiled
def step_gradients(
    e: NDArray,
    i: NDArray,
    constants: NDArray,
    a: NDArray,
    v: NDArray,
    to_b: NDArray,
    to_e: NDArray,
    to_i: NDArray,
    sums: NDArray,
) -> None:
    e_reversal, i_reversal, leak, step = constants[0], constants[1], constants[2], constants[3]
    to_e_reversal = to_i_reversal = to_leak = F(0)
    for t in range(len(a)):
        raw = step * (e[t] + i[t]) + leak
        x = F(_LEAST) if raw < F(_LEAST) else raw
        small = x < F(_SMALL)
        # q = (1 − a) / x, and its slope
        q = F(1) - x * (F(1 / 2) - x * (F(1 / 6) - x * F(1 / 24))) if small else (F(1) - a[t]) / x
        slope = x * (F(1 / 3) - x * F(1 / 8)) - F(1 / 2) if small else (a[t] - q) / x
        current = e[t] * e_reversal + i[t] * i_reversal
        to_x = F(0) if raw < F(_LEAST) else to_b[t] * (current * slope - a[t] * v[t])
        to_current = to_b[t] * q
        to_e_reversal += to_current * e[t]
        to_i_reversal += to_current * i[t]
        to_leak += to_x
        to_e[t] = step * to_x + to_current * e_reversal
        to_i[t] = step * to_x + to_current * i_reversal
    sums[0], sums[1], sums[2] = to_e_reversal, to_i_reversal, to_leak


@in_shares
def _gradient(
    share: int,
    g: NDArray,
    constants: NDArray,
    a: NDArray,
    v: NDArray,
    to_b: NDArray,
    to_g: NDArray,
    sums: NDArray,
) -> None:
    bins = slice(*portion(g.shape[1], share))
    e, i, to_e, to_i = g[0][bins], g[1][bins], to_g[0][bins], to_g[1][bins]
    step_gradients(e, i, constants, a[bins], v[bins], to_b[bins], to_e, to_i, sums[share])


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
