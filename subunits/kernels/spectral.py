"""Convolution over many channels and lags, by overlap-save written as matrix products.

Mixing channels then takes two multiplications for each sample, where the direct sum takes one for
each lag. Rounding lets a sample feel later ones of its segment, so this serves training alone.

`convolve_segments` takes any input. `convolve_spectrally` takes a long stimulus, which never
changes during a fit, and keeps its transform. Its vector lanes run over segments.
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
from subunits.kernels.compiling import copy, in_shares, inner, launch, portion
from subunits.kernels.elementary import F
from subunits.kernels.runtime import needs_twin, twin_gradients
from subunits.kernels.tiles import LANES, WIDTH

_HOP = 48  # samples that each segment yields
_HALF, _CHUNK = _HOP // 2, _HOP * WIDTH
_SHARES = 8
_HANDICAP = 1.4  # for the transposes, and for reading the transform

_spectra = WeakIdKeyDictionary()


def convolve_segments(x: Tensor, weight: Tensor) -> Tensor:
    """out[n, t] = Σ_jl weight[n, j, l] x[j, t − l], in plain torch."""
    (count, channels, lags), length = weight.shape, x.shape[1]
    of_segment, of_taps, back = _gauss_transforms(lags)
    hop = back.shape[1]
    hops = functional.pad(x, (hop, -length % hop)).view(channels, -1, hop)
    segments = torch.cat([hops[:, :-1, hop - lags + 1 :], hops[:, 1:]], 2).flatten(0, 1)
    spectra = (of_segment @ segments.T).view(len(back), channels, -1)
    mixing = (of_taps @ weight.flatten(0, 1).T).view(len(back), count, channels)
    return ((mixing @ spectra).flatten(1).T @ back).view(count, -1)[:, :length]


@lru_cache(maxsize=16)
@torch.inference_mode(False)
def _gauss_transforms(lags: int) -> tuple[Tensor, ...]:
    """Return the Fourier transforms of a segment, of the taps, and back to the valid samples.

    Each frequency has three rows, since Gauss's rule makes a complex product of three real ones.
    """
    size = (3 * lags - 1) | 1  # odd, to have no Nyquist term
    phases = 2 * np.pi / size * np.outer(np.arange(size // 2 + 1), np.arange(size))
    cos, sin = np.cos(phases), np.sin(phases)
    of_segment, of_taps = np.r_[cos - sin, cos, -sin], np.r_[cos, -sin - cos, cos - sin]
    back = np.r_[cos - sin, -sin, -cos] * np.tile(1 + (phases[:, 1:2] > 0), (3, 1)) / size
    each = of_segment, of_taps[:, :lags], back[:, lags - 1 :]
    return tuple(torch.from_numpy(matrix.astype(F)) for matrix in each)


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
    """Return the cached transform of x: (chunks, frequencies, 2 × channels × WIDTH segments)."""
    key, kept = (lags, x._version), _spectra.get(x)
    if kept is None or kept[0] != key:
        size = _size(lags)
        padded = functional.pad(x, (size - _HOP, -x.shape[1] % _CHUNK))
        segments = padded.unfold(1, size, _HOP).unflatten(1, (-1, WIDTH)).permute(1, 3, 0, 2)
        spectrum = _transforms(lags)[0] @ segments.flatten(2)
        kept = _spectra[x] = key, spectrum.view(len(spectrum), -1, 2 * len(x) * WIDTH)
    return kept[1]


def convolve_spectrally(x: Tensor, weight: Tensor, bias: Tensor) -> Tensor:
    """out[n, t] = bias[n] + Σ_jl weight[n, j, l] x[j, t − l], for a constant float32 x."""
    return _Spectral.apply(x, weight, bias)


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
        # Where each channel and each frequency begins. An odd step spreads over the cache.
        lines = WIDTH * np.arange(2 * channels)
        terms = WIDTH * (2 * len(even) + 1) * np.arange(len(mixing))
        levels = bias[:, None].repeat(1, _HALF)
        launch(_forward, ctx.spectrum, mixing, inverse.mT.contiguous(), levels, lines, terms, out)
        return out

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:  # type: ignore[override]
        if needs_twin(grad):
            return twin_gradients(ctx, grad, _direct, *ctx.saved_tensors)
        count, channels, lags = ctx.shape
        (_, taps, inverse), even = _transforms(lags), count + count % 2
        columns = 2 * channels + -2 * channels % WIDTH
        shares = grad.new_zeros(_SHARES, inverse.shape[1], 2 * even, columns)
        lines = WIDTH * np.arange(max(_HALF, WIDTH))
        launch(_backward, ctx.spectrum, inverse, grad.contiguous(), lines, shares)
        to_mixing = shares.sum(0)[..., : 2 * channels].view(-1, 2, even, 2, channels)
        to_weight = to_mixing.transpose(2, 3).reshape(len(taps), -1).T @ taps
        return None, to_weight.view(even, channels, lags)[:count], grad.sum(1)


@inner
def _product(
    w: NDArray, x: NDArray, offsets: NDArray, bias: NDArray, out: NDArray, step: int
) -> None:
    """Rows of flat `out`, `step` apart, become w @ rows of flat x. Each is WIDTH long."""
    tiles.filter_4(x, offsets, w.shape[1], 0, w, bias, 0, len(w), out, 0, step)


@inner
def _turn(source: NDArray, rows: int, columns: int, target: NDArray, stride: int) -> None:
    """Transpose (rows, columns), both in whole vectors, between flat arrays."""
    for row in range(0, rows, LANES):
        for column in range(0, columns, LANES):
            at, to = row * columns + column, column * stride + row
            tiles.transpose(source, at, columns, target, to, stride)


@inner
def _zeros(size: int) -> NDArray:
    """NumPy's own takes long to compile, as does its `arange`."""
    values = np.empty(size, F)
    for i in range(size):
        values[i] = 0
    return values


@partial(in_shares, shares=_SHARES)
def _forward(
    share: int,
    spectrum: NDArray,
    mixing: NDArray,
    inverse: NDArray,
    bias: NDArray,
    lines: NDArray,
    terms: NDArray,
    out: NDArray,
) -> None:
    frequencies, rows, _ = mixing.shape
    step, tile, sines = (rows + 1) * WIDTH, np.int64(WIDTH), _HALF * WIDTH
    mixed, zeros = np.empty(frequencies * step, F), _zeros(max(rows, _HALF))
    parts, samples, tail = np.empty(_CHUNK, F), np.empty(_CHUNK, F), np.empty(_CHUNK, F)
    for chunk in range(*portion(len(spectrum), share, np.int64(_SHARES))):
        for f in range(frequencies):
            _product(mixing[f], spectrum[chunk, f], lines, zeros, mixed[f * step :], tile)
        for n in range(len(out)):
            real, imaginary = mixed[n * WIDTH :], mixed[(rows // 2 + n) * WIDTH :]
            _product(inverse[0], real, terms, bias[n], parts, tile)
            _product(inverse[1], imaginary, terms, zeros, parts[sines:], tile)
            for t in range(_HALF):
                tiles.butterfly(parts, t, _HALF + t, samples, t, _HOP - 1 - t)
            target, hop = out[n, chunk * _CHUNK :], np.int64(_HOP)
            _turn(samples, hop, tile, target if len(target) >= _CHUNK else tail, hop)
            if len(target) < _CHUNK:
                copy(tail, target)


@partial(in_shares, shares=_SHARES)
def _backward(
    share: int, spectrum: NDArray, inverse: NDArray, grad: NDArray, lines: NDArray, totals: NDArray
) -> None:
    total, channels = totals[share], spectrum.shape[2] // WIDTH
    frequencies, rows, columns = total.shape
    step, tile, sines = (rows + 1) * WIDTH, np.int64(WIDTH), _HALF * WIDTH
    mixed, zeros, turned = _zeros(frequencies * step), _zeros(frequencies), _zeros(tile * tile)
    parts, samples, tail = np.empty(_CHUNK, F), np.empty(_CHUNK, F), _zeros(np.int64(_CHUNK))
    for chunk in range(*portion(len(spectrum), share, np.int64(_SHARES))):
        for n in range(len(grad)):
            source = grad[n, chunk * _CHUNK :]
            if len(source) < _CHUNK:
                copy(source, tail)
            _turn(source if len(source) >= _CHUNK else tail, tile, np.int64(_HOP), samples, tile)
            for t in range(_HALF):
                tiles.butterfly(samples, t, _HOP - 1 - t, parts, t, _HALF + t)
            real, imaginary = mixed[n * WIDTH :], mixed[(rows // 2 + n) * WIDTH :]
            _product(inverse[0], parts, lines, zeros, real, step)
            _product(inverse[1], parts[sines:], lines, zeros, imaginary, step)
        for f in range(frequencies):
            weights, target = mixed[f * step :], total[f]
            for left in range(0, channels, WIDTH):
                block, count = spectrum[chunk, f, left * WIDTH :], min(channels - left, WIDTH)
                whole = count // LANES * LANES
                _turn(block, whole, tile, turned, tile)
                for j in range(whole, count):
                    for segment in range(WIDTH):
                        turned[segment * WIDTH + j] = block[j * WIDTH + segment]
                tiles.add_4(turned, lines, WIDTH, 0, weights, zeros, 0, rows, target, left, columns)
