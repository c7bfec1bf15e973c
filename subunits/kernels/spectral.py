"""Convolution over many channels and lags, by overlap-save written as matrix products.

The stimulus never changes during a fit, so its transform is kept. Mixing channels then takes two
multiplications for each sample, where the direct sum takes one for each lag. Vector lanes run over
segments. Rounding lets a sample feel later ones of its segment, so this serves training alone.
"""

import math
from functools import lru_cache, partial
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.nn import functional
from torch.utils.weak import WeakIdKeyDictionary

from subunits.kernels import tiles
from subunits.kernels.compiling import compiled, in_shares, launch, portion
from subunits.kernels.elementary import F
from subunits.kernels.runtime import needs_twin, twin_gradients
from subunits.kernels.tiles import LANES, WIDTH

_HOP = 48  # samples that each segment yields
_HALF, _CHUNK = _HOP // 2, _HOP * WIDTH
_SHARES = 8
_HANDICAP = 1.4  # for the transposes, and for reading the transform

_spectra = WeakIdKeyDictionary()


def _size(lags: int) -> int:
    return (_HOP + lags - 1) | 7  # odd, to have no Nyquist term; frequencies in whole tiles


def pays(shape: torch.Size, length: int) -> bool:
    """Return whether this beats the direct sum, for weights of this shape."""
    filters, channels, lags = shape
    size, even = _size(lags), filters + filters % 2
    work = _HANDICAP * even * (2 * channels * size / _HOP + size)
    return work < max(filters, 2) * channels * lags and length >= 2 * _CHUNK


@lru_cache(maxsize=16)
def _transforms(lags: int) -> tuple[Tensor, Tensor, Tensor]:
    """Return the transforms of a segment, of a filter's taps, and back to `_HOP` samples.

    Phases count from the middle of those samples. Their two halves then share a sum of cosines and
    one of sines, so the inverse is (2, frequencies, _HALF), for the earlier half.
    """
    size = _size(lags)
    ticks = torch.arange(size, dtype=torch.float64, device="cpu")
    rates = 2 * math.pi / size * ticks[: size // 2 + 1]
    phases, delays = rates.outer(ticks - (size - _HALF - 0.5)), rates.outer(ticks[:lags])
    forward = torch.stack([phases.cos(), -phases.sin()], 1)
    inverse = forward[..., -_HOP:-_HALF].transpose(0, 1) * (1 + rates.sign())[:, None] / size
    cos, sin = delays.cos(), delays.sin()
    taps = torch.stack([cos, sin, -sin, cos], 1)  # a complex product, as 2 × 2
    return forward.flatten(0, 1).float(), taps.flatten(0, 1).float(), inverse.float().contiguous()


def _spectrum(x: Tensor, lags: int) -> Tensor:
    """Return the cached transform of x: (chunks, frequencies, 2 × channels, WIDTH segments)."""
    key, kept = (lags, x._version), _spectra.get(x)
    if kept is None or kept[0] != key:
        size = _size(lags)
        padded = functional.pad(x, (size - _HOP, -x.shape[1] % _CHUNK))
        segments = padded.unfold(1, size, _HOP).unflatten(1, (-1, WIDTH)).permute(1, 3, 0, 2)
        spectrum = _transforms(lags)[0] @ segments.flatten(2)
        kept = _spectra[x] = key, spectrum.view(len(spectrum), -1, 2 * len(x), WIDTH)
    return kept[1]


def convolve_spectrally(x: Tensor, weight: Tensor, bias: Tensor) -> Tensor:
    """out[n, t] = bias[n] + Σ_jl weight[n, j, l] x[j, t − l], for a constant float32 x."""
    return _Spectral.apply(x, weight, bias.contiguous())


def _direct(x: Tensor, weight: Tensor, bias: Tensor) -> Tensor:
    return functional.conv1d(functional.pad(x, (weight.shape[-1] - 1, 0)), weight.flip(-1), bias)


class _Spectral(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, x: Tensor, weight: Tensor, bias: Tensor) -> Tensor:
        ctx.save_for_backward(x, weight, bias)
        count, channels, lags = ctx.shape = weight.shape
        _, taps, inverse = _transforms(lags)
        even = functional.pad(weight, (0, 0, 0, 0, 0, count % 2))
        mixing = (taps @ even.flatten(0, 1).T).view(-1, 2, 2, len(even), channels).transpose(2, 3)
        mixing = mixing.reshape(-1, 2 * len(even), 2 * channels).contiguous()
        ctx.spectrum, out = _spectrum(x, lags), x.new_empty(count, x.shape[1])
        launch(_forward, ctx.spectrum, mixing, inverse.mT.contiguous(), bias, out)
        return out

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:  # type: ignore[override]
        if needs_twin(grad):
            return twin_gradients(ctx, grad, _direct, *ctx.saved_tensors)
        count, channels, lags = ctx.shape
        (_, taps, inverse), even = _transforms(lags), count + count % 2
        columns = 2 * channels + -2 * channels % WIDTH
        shares = grad.new_empty(_SHARES, inverse.shape[1], 2 * even, columns)
        sums = grad.new_zeros(_SHARES, count)
        launch(_backward, ctx.spectrum, inverse, grad.contiguous(), shares, sums)
        to_mixing = shares.sum(0)[..., : 2 * channels].view(-1, 2, even, 2, channels)
        to_weight = to_mixing.transpose(2, 3).reshape(len(taps), -1).T @ taps
        return None, to_weight.view(even, channels, lags)[:count], sums.sum(0) * _size(lags)


@compiled
def _product(
    w: NDArray,
    x: NDArray,
    offsets: NDArray,
    start: int,
    zeros: NDArray,
    out: NDArray,
    first: int,
    stride: int,
) -> None:
    """Rows of `out` = w @ rows of x, each WIDTH long. Both are addressed as flat arrays."""
    for row in range(0, len(w), 4):
        tiles.filter_4(
            x, offsets, w.shape[1], start, w, zeros, row, out, first + row * stride, stride
        )


@compiled
def _turn(
    source: NDArray, first: int, rows: int, columns: int, target: NDArray, start: int, stride: int
) -> None:
    """Transpose (rows, columns), both in whole vectors, between flat arrays."""
    for row in range(0, rows, LANES):
        for column in range(0, columns, LANES):
            at, to = first + row * columns + column, start + column * stride + row
            tiles.transpose(source, at, columns, target, to, stride)


@compiled
def _copy(source: NDArray, target: NDArray) -> None:
    for i in range(min(len(source), len(target))):
        target[i] = source[i]


@partial(in_shares, shares=_SHARES)
def _forward(
    share: int, spectrum: NDArray, mixing: NDArray, inverse: NDArray, bias: NDArray, out: NDArray
) -> None:
    frequencies, rows, columns = mixing.shape
    step, imaginary = (rows + 1) * WIDTH, rows // 2 * WIDTH  # an odd step spreads over the cache
    mixed, parts = np.empty(frequencies * step, F), np.empty((2, _HALF, WIDTH), F)
    samples, tail = np.empty((_HOP, WIDTH), F), np.empty(_CHUNK, F)
    channels, terms = np.arange(columns) * WIDTH, np.arange(frequencies) * step
    zeros, level = np.zeros(max(rows, _HALF), F), np.empty(_HALF, F)
    for chunk in range(*portion(len(spectrum), share, _SHARES)):
        for f in range(frequencies):
            _product(mixing[f], spectrum[chunk, f], channels, 0, zeros, mixed, f * step, WIDTH)
        for n in range(len(out)):
            level[:], target = bias[n], out[n, chunk * _CHUNK :]
            _product(inverse[0], mixed, terms, n * WIDTH, level, parts[0], 0, WIDTH)
            _product(inverse[1], mixed, terms, imaginary + n * WIDTH, zeros, parts[1], 0, WIDTH)
            for t in range(_HALF):
                tiles.butterfly(parts, t, _HALF + t, samples, t, _HOP - 1 - t)
            _turn(samples, 0, _HOP, WIDTH, target if len(target) >= _CHUNK else tail, 0, _HOP)
            if len(target) < _CHUNK:
                _copy(tail, target)


@partial(in_shares, shares=_SHARES)
def _backward(
    share: int, spectrum: NDArray, inverse: NDArray, grad: NDArray, totals: NDArray, sums: NDArray
) -> None:
    total = totals[share]
    (frequencies, rows, columns), channels = total.shape, spectrum.shape[2]
    step, imaginary = (rows + 1) * WIDTH, rows // 2 * WIDTH
    mixed, parts = np.zeros((frequencies, rows + 1, WIDTH), F), np.empty((2, _HALF, WIDTH), F)
    samples, tail, turned = np.empty(_CHUNK, F), np.zeros(_CHUNK, F), np.zeros((WIDTH, WIDTH), F)
    lines, zeros = np.arange(max(_HALF, WIDTH)) * WIDTH, np.zeros(frequencies, F)
    total[:] = 0
    for chunk in range(*portion(len(spectrum), share, _SHARES)):
        for n in range(len(grad)):
            source = grad[n, chunk * _CHUNK :]
            if len(source) < _CHUNK:
                _copy(source, tail)
            _turn(source if len(source) >= _CHUNK else tail, 0, WIDTH, _HOP, samples, 0, WIDTH)
            for t in range(_HALF):
                tiles.butterfly(samples, t, _HOP - 1 - t, parts, t, _HALF + t)
            _product(inverse[0], parts[0], lines, 0, zeros, mixed, n * WIDTH, step)
            _product(inverse[1], parts[1], lines, 0, zeros, mixed, imaginary + n * WIDTH, step)
            sums[share, n] += mixed[0, n].sum()  # frequency 0, for the bias
        for f in range(frequencies):
            weights, target = mixed[f], total[f]
            for left in range(0, channels, WIDTH):
                block = spectrum[chunk, f, left : left + WIDTH]
                whole = len(block) // LANES * LANES
                _turn(block, 0, whole, WIDTH, turned, 0, WIDTH)
                for j in range(whole, len(block)):
                    for segment in range(WIDTH):
                        turned[segment, j] = block[j, segment]
                for row in range(0, rows, 4):
                    at = row * columns + left
                    tiles.add_4(turned, lines, WIDTH, 0, weights, zeros, row, target, at, columns)
