"""Undoing a natural movie's correlations, which would spread a triggered average over the frame."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import fft, ndimage

from subunits.data.checks import without_channels
from subunits.data.recording import Recording, Spans

_VALUES, _PAIRS = 2**22, (64, 512)  # that are looked at, as pairs of successive frames
_NATURAL = 0.5  # the correlation of neighbours, in space and in time
# Undoing them all would leave only noise. So the weakest spatial frequencies stay weak, a share of
# the correlation in time is undone, and the result is blurred by so many pixels.
_FLAT, _UNDONE, _BLUR = 0.98, 0.75, 1.5


class Whitening(NamedTuple):
    persistence: float  # the correlation of successive frames
    power: NDArray  # (*space): of what is new in a frame, at each spatial frequency
    axes: Sequence[int]  # of space, counted from the end

    def in_time(self, response: NDArray) -> NDArray:
        """Its average of raw frames is then that of what is new in them, by what is new in it."""
        kept, padded = _UNDONE * self.persistence, np.pad(response, ((1, 1), (0, 0)), "edge")
        return (1 + kept**2) * response - kept * (padded[2:] + padded[:-2])

    def in_space(self, average: NDArray) -> NDArray:
        """Of (..., *space)."""
        floor = np.quantile(self.power, _FLAT)
        spectrum = fft.dctn(average, axes=self.axes, norm="ortho")
        spectrum *= (floor / (self.power + floor)).astype(np.float32)
        whitened = fft.idctn(spectrum, axes=self.axes, norm="ortho", overwrite_x=True)
        axes = [axis % whitened.ndim for axis in self.axes]
        return ndimage.gaussian_filter(whitened, _BLUR, mode="constant", axes=axes)


def whitening_of(rec: Recording, spans: Spans) -> Whitening | None:
    """None unless these frames are a movie whose neighbours are alike in both space and time."""
    axes = without_channels(range(-len(rec.space), 0), rec.channels)
    if rec.images or sum(rec.space[axis] > 1 for axis in axes) < 2:
        return None
    later = np.concatenate([np.arange(start + 1, stop) for start, stop in rec.unbroken(spans)])
    if len(later) < _PAIRS[0]:
        return None
    count = int(np.clip(_VALUES // math.prod(rec.space), *_PAIRS))
    frames = np.unique(later[np.linspace(0, len(later) - 1, count).astype(int)])
    now, before = (rec.stimulus[frames - lag].astype(np.float64) for lag in range(2))
    level = now.mean(0)
    now, before = now - level, before - level
    variance = np.square(now).mean() + 1e-300
    persistence = float((now * before).mean() / variance)
    # Two pixels apart, so that noise that is merely drawn in small squares does not count.
    alike = min((now * np.roll(now, 2, axis)).mean() / variance for axis in axes)
    if min(persistence, alike) < _NATURAL:
        return None
    news = fft.dctn(now - persistence * before, axes=axes, norm="ortho")
    power = np.square(news).mean(0) / variance
    return Whitening(persistence, power + 1e-6 * power.mean() + 1e-30, axes)
