"""How far back, and where in space, the stimulus affects the spikes. No model is fitted.

Spikes are correlated with the stimulus, and with products of neighbouring values, which also
reveal cells whose spike-triggered average is flat. Negative lags give the noise level.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import fft, ndimage, stats

from subunits.data.recording import Recording, Spans
from subunits.layers.preprocess import Preprocess

_LONGEST = 4096  # lags
_PRODUCT_PIXELS = 512  # beyond this, products add more noise than signal
_VALUES = 2**27  # of the stimulus; more would only cost time
_NOISE_FLOOR = 0.02  # of the mean power: whitening must not amplify what the stimulus lacks
_CLIP = 5.0  # mean absolute deviations
_FALSE_ALARM = 1e-3
_TAIL = 0.004  # the share of the signal that a window may leave out


class Correlations(NamedTuple):
    """Z-scores (features, lags, *shape). Feature 0 is the temporally whitened STA."""

    causal: NDArray
    acausal: NDArray


def _features(x: NDArray) -> Iterator[NDArray]:
    """Of a stimulus (*shape, frames)."""
    yield x
    yield x * x
    if x[..., 0].size <= _PRODUCT_PIXELS:
        for axis in np.roll(range(x.ndim), 1):
            for shift in (1, 2):
                if x.shape[axis] > shift:
                    yield x * np.roll(x, shift, axis)


def _summed_response(rec: Recording, frames: NDArray) -> NDArray:
    """Of all the cells in these frames, about its mean. It is zero where nothing was recorded."""
    valid = rec.recorded.reshape(rec.frames, -1)[frames].all(1)
    y = rec.mean_counts.reshape(rec.frames, -1, rec.cells)[frames]
    if not rec.spiking:  # cells come in any units, and float32 would lose them under an offset
        seen = y[valid] if valid.any() else y
        scale = np.where(rec.active, seen.std((0, 1)), np.inf).clip(min=1e-300)
        y = (y - seen.mean((0, 1))) / scale
    y = y.reshape(len(y), -1).sum(1).astype(np.float32)
    return (y - y[valid].mean()) * valid if valid.any() else 0 * y


def correlations(rec: Recording, spans: Spans, preprocess: Preprocess) -> Correlations:
    """Correlate the stimulus with the summed response of all cells, by frame from the first lag."""
    spans = rec.unbroken(spans)
    lags = int(np.clip(min(np.diff(spans).max() // 3, np.diff(spans).sum() // 40), 2, _LONGEST))
    lags = min(lags, max(128, 2**18 // preprocess.pixels))
    frames = np.concatenate([np.arange(*span) for span in spans])[: _VALUES // preprocess.pixels]
    y = np.roll(_summed_response(rec, frames), preprocess.ahead)

    size = fft.next_fast_len(8 * lags, real=True)
    step = size - 2 * lags
    cross: list[NDArray] = []
    power: list[NDArray] = []
    for first in range(0, len(frames), step):
        at = np.arange(first - lags, first + step + lags)
        index = np.where((at >= 0) & (at < len(frames)), frames[at % len(frames)], -1)
        x, shown = preprocess(rec.stimulus, index).numpy(), (index >= 0).astype(np.float32)
        if not first:  # a few extreme frames would otherwise outweigh all the rest
            middle = np.median(x[:, index >= 0], axis=1, keepdims=True)
            limit = _CLIP * np.abs(x[:, index >= 0] - middle).mean() + 1e-6
        x = np.clip(x - middle, -limit, limit) * (_CLIP / limit)
        x -= (x @ shown / shown.sum())[:, None]
        spikes = fft.rfft(np.pad(y[first : first + step], (lags, 0)), size)
        for i, feature in enumerate(_features(x.reshape(*preprocess.shape, size))):
            flat = feature.reshape(-1, size)
            spectrum = fft.rfft((flat - (flat @ shown / shown.sum())[:, None]) * shown)
            if i == len(cross):
                cross.append(np.zeros_like(spectrum))
                power.append(np.zeros(len(spikes)))
            cross[i] += spikes * spectrum.conj()
            power[i] += np.square(np.abs(spectrum)).mean(0)

    scores = []
    for total, spread in zip(cross, power, strict=True):
        if spread.mean() > 1e-3 * power[0].mean():  # the square of a binary stimulus is constant
            smooth = ndimage.gaussian_filter1d(spread, max(2.0, size / 256), mode="mirror")
            weights = fft.irfft(total / (smooth + _NOISE_FLOOR * smooth.mean()), size).T
            both = np.stack([weights[:lags], weights[: -lags - 1 : -1]])
            scores.append(_standardise(both).reshape(2, lags, *preprocess.shape))
    return Correlations(*np.stack(scores, 1))


def _standardise(both: NDArray) -> NDArray:
    """Scale (2, lags, pixels) by each pixel's noise, which the median over lags gives."""
    noise = stats.median_abs_deviation(both.reshape(-1, both.shape[2]), scale="normal")
    noise = np.maximum(noise, np.median(noise))  # a chance underestimate would make a false signal
    return both / np.maximum(noise, 1e-30)


def response_lags(found: Correlations) -> int | None:
    """Return how many frames hold the response, or None if nothing stands above the noise."""
    features, lags = found.causal.shape[:2]
    z = found.causal.reshape(features, lags, -1)
    # Look only where the cell responds, or a large stimulus would drown it.
    strength = np.square(z).max(1)
    chosen = strength > stats.chi2.isf(0.05 / lags / strength.size, 1)
    if not chosen.any():
        chosen[:] = True
    energy = np.square(z).transpose(1, 0, 2)[:, chosen].mean(1)
    null = np.square(found.acausal.reshape(z.shape)).transpose(1, 0, 2)[:, chosen].mean(1)
    level = max(1.0, float(np.median(null)))
    # Neighbouring pixels share their noise; its spread gives the degrees of freedom.
    spread = stats.median_abs_deviation(null, scale="normal")
    freedom = float(np.clip(2 * (level / max(spread, 1e-9)) ** 2, 1, chosen.sum()))
    peak = int(energy.argmax())
    if energy[peak] < level * stats.chi2.isf(_FALSE_ALARM / lags, freedom) / freedom:
        return None

    strong = np.flatnonzero(energy > level * stats.chi2.isf(_FALSE_ALARM, freedom) / freedom)
    end = peak
    for lag in strong[strong > peak]:
        if lag > 1.7 * end + 2:  # too far on to be a later lobe of the same filter
            break
        end = lag
    signal = np.cumsum(np.maximum(energy[: end + 1] - level, 0))
    return int(np.searchsorted(signal, (1 - _TAIL) * signal[-1])) + 1
