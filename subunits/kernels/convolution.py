"""Causal convolution along time, without a lag matrix."""

from functools import lru_cache
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from scipy.fft import next_fast_len
from torch import Tensor
from torch.nn import functional

from subunits.kernels import spectral, tiles
from subunits.kernels.compiling import CHUNK, SHARES, copy, in_shares, inner, launch, portion
from subunits.kernels.elementary import F
from subunits.kernels.runtime import needs_twin, tuned, twin_gradients
from subunits.kernels.tiles import LANES, VECTORS, WIDTH

_FFT_LAGS = 400  # past this, transforms cost less than direct sums
_MANY_FILTERS, _MANY_LAGS, _SHORT = 32, 8, 2048  # the last counts bins
_CHUNK = CHUNK // WIDTH * WIDTH


def convolve(x: Tensor, weight: Tensor, bias: Tensor | None = None) -> Tensor:
    """out[g, n, p, t] = bias[g, n] + Σ_jl weight[g, n, j, l] x[g, j, p, t − l]; x is 0 before 0.

    Each group g has its own filters n, which mix channels j and are shared by positions p.
    """
    if bias is None:
        bias = weight.new_zeros(weight.shape[:2])
    if weight.shape[-1] > _FFT_LAGS:
        return _by_fft(x, weight) + bias[..., None, None]
    if _loops_pay(x, weight):
        return _Convolve.apply(x.contiguous(), weight, bias, None)
    groups, filters, _, lags = weight.shape
    if lags == 1:
        return (weight[..., 0] @ x.flatten(2) + bias[..., None]).unflatten(2, x.shape[2:])
    padded = functional.pad(x.flatten(0, 1).transpose(0, 1), (lags - 1, 0))
    out = functional.conv1d(padded, weight.flatten(0, 1).flip(-1), bias.flatten(), groups=groups)
    return out.transpose(0, 1).unflatten(0, (groups, filters))


def _loops_pay(x: Tensor, weight: Tensor) -> bool:
    """Torch is faster for many filters on short rows, and for fewer pictures than fill a tile."""
    filters, lags, length = weight.shape[1], weight.shape[-1], x.shape[-1]
    wide = filters >= _MANY_FILTERS and length <= _SHORT and x.ndim == 4  # not patches
    return tuned(x) and not wide and (lags > 1 or length >= WIDTH)


def convolve_each(x: Tensor, kernels: Tensor, bias: Tensor | None = None) -> Tensor:
    """out[n, t] = bias[n, 0] + Σ_l kernels[n, l] x[n, t − l]."""
    x, kernels = (rows.unflatten(0, (-1, 1, 1)) for rows in (x, kernels))
    return convolve(x, kernels, bias).flatten(1)


def convolve_stimulus(x: Tensor, weight: Tensor, bias: Tensor) -> Tensor:
    """out[n, t] = bias[n] + Σ_jl weight[n, j, l] x[j, t − l], for an x that will come again."""
    if weight.requires_grad and weight.shape[2] <= _FFT_LAGS and tuned(x):
        if not x.requires_grad and spectral.pays(weight.shape, x.shape[1]):
            return spectral.convolve_spectrally(x, weight, bias)
        if min(weight.shape[:2]) >= _MANY_FILTERS and weight.shape[2] >= _MANY_LAGS:
            return spectral.convolve_segments(x, weight) + bias[:, None]
    return convolve(x[None, :, None], weight[None], bias[None]).reshape(len(weight), -1)


def convolve_rows(x: Tensor, rows: Tensor, weight: Tensor, bias: Tensor | None = None) -> Tensor:
    """`convolve` of x[rows], without that copy.

    `rows` (groups, channels, positions) are patches of a regular grid: each is the first, shifted.
    """
    bias = weight.new_zeros(weight.shape[:2]) if bias is None else bias
    if not _loops_pay(x, weight) or (x.requires_grad and weight.shape[-1] > 1):
        return convolve(functional.embedding(rows, x), weight, bias)  # x[rows], but faster
    if not 0 <= rows[:, 0].min() <= rows[:, -1].max() < len(x):  # a compiled loop would not notice
        raise IndexError(f"A patch lies outside the {len(x)} rows.")
    return _Convolve.apply(x.contiguous(), weight, bias, rows)


def convolve_held(x: Tensor, weight: Tensor, bias: Tensor) -> Tensor:
    """As `convolve`, but with weight[g, n, u, j, l] for each bin u of a frame: out[g, n, p, t, u].

    For few channels: their lagged frames are then no larger than the result, and one matrix
    product writes the bins in order.
    """
    lags = weight.shape[-1]
    windows = functional.pad(x, (lags - 1, 0)).unfold(-1, lags, 1).movedim(-1, 2).flatten(1, 2)
    windows = torch.cat([windows, torch.ones_like(windows[:, :1])], 1).flatten(2)
    offsets = bias[..., None, None].expand(*weight.shape[:3], 1)
    taps = torch.cat([weight.flip(-1).flatten(3), offsets], 3)
    return (windows.mT[:, None] @ taps.mT).unflatten(2, x.shape[2:])


def _by_fft(x: Tensor, weight: Tensor) -> Tensor:
    length = x.shape[-1]
    size = next_fast_len(length + weight.shape[-1], real=True)
    product = torch.fft.rfft(x, size)[:, None] * torch.fft.rfft(weight, size)[..., None, :]
    return torch.fft.irfft(product.sum(2), size)[..., :length]


def _layout(x: Tensor, rows: Tensor | None, lags: int, step: int) -> tuple[NDArray, NDArray]:
    """Return where in flat `x` each tap (channel, lag) and each (group, position) begins."""
    if rows is None:
        return _dense_layout(x.shape, lags, step)
    return _indexed_layout(rows.numpy() * x.shape[-1], lags, step)


@lru_cache(maxsize=256)
def _dense_layout(shape: torch.Size, lags: int, step: int) -> tuple[NDArray, NDArray]:
    return _indexed_layout(np.arange(shape[:3].numel()).reshape(shape[:3]) * shape[3], lags, step)


def _indexed_layout(index: NDArray, lags: int, step: int) -> tuple[NDArray, NDArray]:
    offsets = (index[0, :, :1] - index[0, 0, 0] - step * np.arange(lags)).ravel()
    spare = np.zeros(-len(offsets) % VECTORS, np.int64)  # the gradient takes taps in whole tiles
    return np.concatenate([offsets, spare]), np.ascontiguousarray(index[:, 0])


def _filter(x: Tensor, weight: Tensor, bias: Tensor, rows: Tensor | None, step: int) -> Tensor:
    offsets, origins = _layout(x, rows, weight.shape[-1], step)
    out = x.new_empty(*weight.shape[:2], origins.shape[1], x.shape[-1])
    launch(_forward, x.view(-1), offsets, origins, weight.contiguous(), bias.flatten(), step, out)
    return out


def _indexed(x: Tensor, weight: Tensor, bias: Tensor, rows: Tensor | None) -> Tensor:
    return convolve(x if rows is None else x[rows], weight, bias)


class _Convolve(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, x: Tensor, weight: Tensor, bias: Tensor, rows: Tensor | None) -> Tensor:
        ctx.save_for_backward(x, weight, bias, rows)
        return _filter(x, weight, bias.contiguous(), rows, 1)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:  # type: ignore[override]
        x, weight, bias, rows = ctx.saved_tensors
        if needs_twin(grad):
            return twin_gradients(ctx, grad, _indexed, x, weight, bias, rows)
        groups, filters, channels, lags = weight.shape
        grad = grad.contiguous()
        to_x = to_weight = to_bias = None
        if ctx.needs_input_grad[0] and rows is not None:
            to_x, order = torch.empty_like(x), rows[:, 0, 0].argsort(stable=True)
            launch(_scatter, grad, weight[..., 0].mT.contiguous(), rows.contiguous(), order, to_x)
        elif ctx.needs_input_grad[0]:
            zero = weight.new_zeros(groups, channels)
            to_x = _filter(grad, weight.transpose(1, 2), zero, None, -1)
        if ctx.needs_input_grad[1]:
            offsets, origins = _layout(x, rows, lags, 1)
            shares = x.new_zeros(1 if groups >= SHARES else SHARES, groups, filters, len(offsets))
            launch(_weight_gradient, x.view(-1), offsets, origins, grad, channels, lags, shares)
            to_weight = shares.sum(0)[..., : channels * lags].reshape(weight.shape)
        if ctx.needs_input_grad[2]:
            to_bias = grad.sum((2, 3))
        return to_x, to_weight, to_bias, None


@inner
def _place(job: int, chunks: int, positions: int) -> tuple[int, int, int]:
    """Return a job's group, chunk of time and position. Neighbouring patches meet in the cache."""
    return job // (chunks * positions), job // positions % chunks, job % positions


@in_shares
def _forward(
    share: int,
    x: NDArray,
    offsets: NDArray,
    origins: NDArray,
    weight: NDArray,
    bias: NDArray,
    step: int,
    out: NDArray,
) -> None:
    groups, filters, positions, length = out.shape
    channels, lags = weight.shape[2:]
    taps, stride = channels * lags, positions * length
    # Whole tiles cover [low, high), where no lag falls off the end. Plain loops do the rest.
    low, high = (lags - 1, length) if step > 0 else (0, length - lags + 1)
    if high - low < WIDTH:
        low = high = 0
    begin, end = (0, length) if high == low else (0, low) if step > 0 else (high, length)
    chunks = max(1, -(-(high - low) // _CHUNK))
    for job in range(*portion(groups * chunks * positions, share)):
        g, chunk, p = _place(job, chunks, positions)
        first, origin, b = low + chunk * _CHUNK, origins[g, p], g * filters
        for start in range(first, min(first + _CHUNK, high), WIDTH):
            t = min(start, high - WIDTH)  # the last tile is moved back
            o = b * stride + p * length + t
            tiles.stream(x, offsets, taps, origin + t, weight, bias, b, filters, out, o, stride)
        for n in range(filters if chunk == 0 and begin < end else 0):
            for t in range(begin, end):
                out[g, n, p, t] = bias[b + n]
            for j in range(channels):
                for lag in range(lags):
                    since, until = max(begin, step * lag), min(end, length + step * lag)
                    w, target = weight[g, n, j, lag], np.uint64(since)
                    source = np.uint64(origin + offsets[j * lags + lag] + since)
                    for i in range(np.uint64(max(until - since, 0))):
                        out[g, n, p, target + i] += w * x[source + i]


@in_shares
def _weight_gradient(
    share: int,
    x: NDArray,
    offsets: NDArray,
    origins: NDArray,
    grad: NDArray,
    channels: int,
    lags: int,
    sums: NDArray,
) -> None:
    groups, filters, positions, length = grad.shape
    taps, stride, out = len(offsets), positions * length, sums[share % len(sums)]
    low = length - max(length - lags + 1, 0) // LANES * LANES  # whole vectors cover the rest
    chunks = max(1, -(-(length - low) // _CHUNK))
    unit = chunks * positions if len(sums) == 1 else 1  # shares of one sum take whole groups
    first, last = portion(groups * chunks * positions // unit, share)
    for job in range(first * unit, last * unit):
        g, chunk, p = _place(job, chunks, positions)
        t, origin, b = low + chunk * _CHUNK, origins[g, p], g * filters
        steps, at = min(_CHUNK, length - t) // LANES, b * stride + p * length + t
        tiles.gradient(
            x, offsets, taps, origin + t, steps, grad, at, stride, filters, out, b * taps
        )
        for n in range(filters if chunk == 0 else 0):
            for t in range(low):
                value = grad[g, n, p, t]
                for j in range(channels if value else 0):  # in a block's warm-up it is zero
                    tap, source = np.uint64(j * lags), np.uint64(origin + offsets[j * lags] + t)
                    for back in range(np.uint64(min(lags, t + 1))):
                        out[g, n, tap + back] += value * x[source - back]


@in_shares
def _scatter(
    share: int, grad: NDArray, weight: NDArray, rows: NDArray, order: NDArray, out: NDArray
) -> None:
    """out[r, t] = Σ weight[g, j, n] grad[g, n, p, t], over all with rows[g, j, p] = r.

    One tile of every row is summed at a time, so that overlapping patches meet in the cache.
    """
    (_, filters, positions, length), channels = grad.shape, rows.shape[1]
    sums, offsets = np.empty((len(out), WIDTH), F), np.arange(filters) * positions * length
    for tile in range(*portion(-(-length // WIDTH), share)):
        t = min(tile * WIDTH, length - WIDTH)
        sums.fill(0)
        for p in range(positions):
            for g in order:
                at = (g * filters * positions + p) * length + t
                for j in range(channels):
                    b, o = g * channels + j, rows[g, j, p] * WIDTH
                    tiles.add_1(grad, offsets, filters, at, weight, weight, b, 1, sums, o, 0)
        for row in range(len(out)):
            copy(sums[row], out[row, t:])
