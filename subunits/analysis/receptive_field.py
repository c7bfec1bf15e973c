"""Where a cell's receptive field lies in a movie, from one pass over the frames."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage, stats

from subunits.analysis.whitening import whitening_of
from subunits.data.checks import chunks, runs, without_channels
from subunits.data.recording import Recording, Spans
from subunits.errors import InputError
from subunits.layers.bases import count_lags

_WORK = 2e10  # multiplications that a search over unknown lags may take
_LAGS = (24, 512)
_FALSE_ALARM = 1e-3
_BLURS = (0.0, 1.0, 2.0)  # pixels
_EDGE = 3.5  # standard deviations of the blurred map
_SIGNIFICANT = 2.5  # the same for single pixels, as in Shah et al. 2020
_MARGIN = 0.1  # of the field's extent, on each side


class ReceptiveField(NamedTuple):
    """A space-time separable STA."""

    map: NDArray  # (*space), in standard deviations of the noise; 0 where not significant
    time_course: NDArray  # (frame lags,), of unit norm
    crop: list[list[int]]  # (start, stop) for each axis, with a margin


def receptive_field(
    rec: Recording, window: float | None = None, spans: Spans | None = None
) -> ReceptiveField:
    """One cell's field, over lags up to `window` seconds and the frames `spans`; by default all."""
    if rec.cells > 1:
        raise InputError("A receptive field is one cell's: pass rec.cell(i).")
    found = receptive_fields(rec, rec.trials if spans is None else spans, window)[0]
    if found is None:
        raise InputError(
            "No receptive field stands above the noise in the spike-triggered average. Check "
            "that the spikes are aligned with the stimulus, or give more data."
        )
    return found


def receptive_fields(
    rec: Recording, spans: Spans, window: float | None, contrast: bool = False
) -> list[ReceptiveField | None]:
    """With `contrast`, cells that mostly ignore the stimulus's sign are found by local contrast."""
    spans = rec.unbroken(spans)
    frames, pixels = int(np.diff(spans).sum()), int(np.prod(rec.space))
    lags = int(np.clip(_WORK / (frames * pixels * rec.cells), *_LAGS))
    lags = count_lags(window, rec.dt) if window else min(lags, max(2, frames // 20))
    axes = without_channels(range(1, 1 + len(rec.space)), rec.channels)
    views = [partial(_contrast, axis, shift) for shift in (2, 1) for axis in axes if contrast]
    found: list[ReceptiveField | None] = [None] * rec.cells
    for view in (None, *views):
        if 2 * sum(map(bool, found)) >= max(rec.active.sum(), 1):
            break
        stas = standardised_stas(rec, spans, lags, view).reshape(rec.cells, lags, *rec.space)
        found = [
            old or _in_any_colour(sta, rec.channels) for old, sta in zip(found, stas, strict=True)
        ]
    return found


def _contrast(axis: int, shift: int, x: NDArray) -> NDArray:
    x = x.astype(np.float32)
    return np.abs(np.roll(x, shift // 2, axis) - np.roll(x, shift // 2 - shift, axis))


def _in_any_colour(sta: NDArray, channels: int | None) -> ReceptiveField | None:
    if channels is None:
        return _locate(sta)
    each = np.moveaxis(sta, channels, 0)
    found = _locate(max(each, key=lambda own: np.abs(own).max()))
    if found is None:
        return None
    found.crop.insert(sta.ndim - 1 + channels, [0, len(each)])
    shown = np.expand_dims(found.map != 0, channels) * np.tensordot(found.time_course, sta, 1)
    return found._replace(map=shown)


def standardised_stas(
    rec: Recording, spans: Spans, lags: int, view: Callable[[NDArray], NDArray] | None = None
) -> NDArray:
    """(cells, lags, pixels): the STA over its noise, which grows if spikes prefer contrast.

    `view` turns frames into what is averaged. A natural movie is whitened.
    """
    scored, counts = rec.mask(spans, 0)[:, None] & (rec.showings > 0), rec.mean_counts
    mean = counts.sum(0, where=scored) / scored.sum(0).clip(min=1)
    y = np.zeros(counts.shape, np.float32 if rec.spiking else np.float64)  # a trace has any scale
    np.subtract(counts, mean, out=y, where=scored)
    y = y if rec.spiking else y / np.where(rec.active, y.std(0), np.inf).clip(min=1e-300)
    y = y.reshape(rec.frames, -1, rec.cells).sum(1, dtype=np.float32)
    spans = runs(rec.frame_mask(spans)) if lags == 1 else spans  # breaks do not matter then
    whitening = None if view else whitening_of(rec, spans)
    level, total, power = None, np.float32(0), np.float32(0)
    for start, stop in spans:
        own = whitening.in_time(y[start:stop]) if whitening else y[start:stop]
        later = np.pad(own, ((0, lags - 1), (0, 0)))
        later = np.lib.stride_tricks.sliding_window_view(later, lags, 0)
        for part in chunks(rec.stimulus, start, stop, least_width=lags * rec.cells):
            x = rec.stimulus[part] if view is None else view(rec.stimulus[part])
            x = x.reshape(len(x), -1)
            level = x.mean(0, dtype=np.float64).astype(np.float32) if level is None else level
            x = (x - level).astype(np.float32, copy=False)
            spikes = later[part.start - start : part.stop - start].reshape(len(x), -1).T
            total += spikes @ x
            power += 0 if whitening else np.square(spikes) @ np.square(x)
    if whitening:  # nearly all of a cell's average is then noise
        each = np.reshape(total, (rec.cells, lags, *rec.space))
        for own in each:
            own[:] = whitening.in_space(own)
            own /= stats.median_abs_deviation(own, None, scale="normal") + 1e-30
        return each.reshape(rec.cells, lags, -1)
    return np.reshape(total / np.sqrt(np.maximum(power, 1e-30)), (rec.cells, lags, -1))


def _scores(values: NDArray, blur: float) -> NDArray:
    """Z-scores of maps (n, *space), blurred in space. Most entries are taken to be noise."""
    blurred = ndimage.gaussian_filter(values, (0, *[blur] * (values.ndim - 1)), mode="constant")
    varying = blurred[blurred != 0]
    noise = np.median(np.abs(varying)) / stats.norm.ppf(0.75) if varying.size else 1
    return blurred / noise


def _locate(sta: NDArray) -> ReceptiveField | None:
    z = max((_scores(sta, blur) for blur in _BLURS), key=lambda z: np.abs(z).max())
    if np.abs(z).max() < stats.norm.isf(_FALSE_ALARM / z.size):
        return None
    _, *peak = np.unravel_index(np.abs(z).argmax(), z.shape)
    course = z[(slice(None), *peak)]
    strong = np.abs(course) > max(_EDGE, 0.1 * np.abs(course).max())
    course = course * ndimage.binary_dilation(strong)
    course /= np.linalg.norm(course)
    sharp, soft = (np.tensordot(course, _scores(sta, blur), 1) for blur in (0, 1))

    inside = (np.abs(soft) > _EDGE) | (np.abs(sharp) > _EDGE + 1)
    inside[tuple(peak)] = True
    if not inside.ndim:
        return ReceptiveField(sharp, course, [])
    # Lobes of opposite sign have a gap between them.
    labels, _ = ndimage.label(ndimage.binary_dilation(inside))
    field = labels == labels[tuple(peak)]
    crop = []
    for where, size in zip(np.nonzero(field & inside), field.shape, strict=True):
        margin = 1 + round(_MARGIN * np.ptp(where))
        crop.append([max(0, int(where.min()) - margin), min(size, int(where.max()) + 1 + margin)])
    return ReceptiveField(sharp * (field & (np.abs(sharp) > _SIGNIFICANT)), course, crop)
