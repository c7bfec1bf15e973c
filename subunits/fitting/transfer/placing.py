"""Where a fitted model's grid lies in the frames of another recording, and at what size."""

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from functools import cache

import numpy as np
import torch
from numpy.typing import NDArray

from subunits.analysis.receptive_field import receptive_fields
from subunits.data.checks import without_channels
from subunits.data.recording import Recording, Spans
from subunits.errors import InputError
from subunits.layers import Preprocess
from subunits.layers.resampled import on_grid
from subunits.models import Model

Grid = Sequence[NDArray]  # for each axis, the edges of the model's entries in the frame's pixels

_VALUES, _BINS, _PICTURES = 2**25, 20_000, 200  # the most that each place is judged on
_PLACES = 100  # that are tried at each size, before the best is refined
_PLAIN = 5  # standard errors of a correlation
_ROUNDING = 0.01  # standard errors
_SAME_SIZE = 0.02  # zooms that differ by less are one


def sides(own: Preprocess | Recording) -> tuple[int, ...]:
    """Of a frame, without its colours."""
    channels = own.frame_channels if isinstance(own, Preprocess) else own.channels
    return without_channels(own.space, channels)


def require_suited(model: Model, rec: Recording) -> None:
    """Raise if no resampling can make the model read this stimulus."""
    old, cause = model.preprocess, None
    if len(sides(old)) != len(sides(rec)) and old.space != rec.space:
        cause = (
            f"its frames have {len(sides(old))} spatial axes {sides(old)}, and the recording's "
            f"have {len(sides(rec))} {sides(rec)}"
        )
    elif old.frequencies is not None and rec.pixel_unit != "pixels":
        cause = f"it reads the bands of a sound, and the stimulus has pixels in {rec.pixel_unit}"
    elif old.pixel_unit and rec.frequencies is not None:
        cause = f"it reads pixels in {old.pixel_unit}, and the stimulus has the bands of a sound"
    elif old.unlike and old.space != rec.space and old.frequencies is None:
        cause = f"its columns {old.space} are unlike things, and the recording has {rec.space}"
    elif rec.images and model.stimulus_memory:
        cause = "it reads a stimulus over time, and the recording has still pictures"
    if cause:
        raise InputError(
            f"The model cannot be carried over to {rec.name}: {cause}. Fit afresh, with a model's "
            "name in its place."
        )


def same_frames(old: Preprocess, rec: Recording) -> bool:
    """Whether nothing that is known of the frames sets them apart."""
    if old.space != rec.space:
        return False
    if len(sides(old)) != len(sides(rec)):  # only one of them was told that an axis is colours
        return True
    known = _known_grid(old, rec)
    return known is None or all(map(_coincide, known, old.edges))


def _coincide(a: NDArray, b: NDArray) -> bool:
    return a.shape == b.shape and np.allclose(a, b, 0, 0.25)


def _known_grid(old: Preprocess, rec: Recording) -> Grid | None:
    if old.frequencies is not None and rec.frequencies is not None and len(rec.frequencies) > 1:
        then, now = np.log(old.frequencies), np.log(rec.frequencies)
        pitches = _continued(old.edges[0], np.arange(len(then)) + 0.5, then)
        return [_continued(pitches, now, np.arange(len(now)) + 0.5).round(6)]
    units = {(unit or "").replace("um", "µm") for unit in (old.pixel_unit, rec.pixel_unit)}
    if old.pixel_size and len(units) == 1:
        zoom = old.pixel_size / rec.pixel_size
        return _zoomed(old, rec, round(zoom) if abs(zoom - round(zoom)) < _SAME_SIZE else zoom)
    return None


def _continued(x: NDArray, known: NDArray, values: NDArray) -> NDArray:
    """Interpolated, and beyond the ends continued at the mean slope."""
    order, slope = np.argsort(known), (values[-1] - values[0]) / (known[-1] - known[0] or 1)
    inside = x.clip(known.min(), known.max())
    return np.interp(inside, known[order], values[order]) + slope * (x - inside)


def _zoomed(old: Preprocess, rec: Recording, zoom: float | NDArray) -> Grid:
    """With the middles of the two frames together."""
    zooms = np.broadcast_to(zoom, len(old.edges))
    shifts = ((np.array(sides(rec)) - zooms * sides(old)) / 2).round(6) // np.minimum(zooms, 1)
    each = zip(old.edges, zooms, shifts * np.minimum(zooms, 1), strict=True)
    return [(own * edges + shift).round(6) for edges, own, shift in each]


def likely_grids(old: Preprocess, rec: Recording) -> list[Grid]:
    """The one that sizes or frequencies give. Or else frame on frame, then pixel on pixel."""
    if (known := _known_grid(old, rec)) is not None:
        return [known]
    ratio = np.divide(sides(rec), sides(old))
    return [_zoomed(old, rec, zoom) for zoom in ([ratio, 1] if (ratio != 1).any() else [1])]


def field_centre(rec: Recording, frames: Spans, window: float) -> NDArray | None:
    """In pixels, of the cells whose triggered average shows a field."""
    boxes = [field.crop for field in receptive_fields(rec, frames, window, True) if field]
    if not boxes:
        return None
    return np.array(without_channels(np.median(np.mean(boxes, 2), 0).tolist(), rec.channels))


def centred_on(grid: Grid, centre: NDArray, share: NDArray | float = 0.5) -> Grid:
    """Moved by whole pixels, so that the point this share along it lies at the centre."""
    each = zip(grid, centre, np.broadcast_to(share, len(grid)), strict=True)
    return [e + round(middle - e[0] - own * (e[-1] - e[0])) for e, middle, own in each]


def overlaps(grid: Grid, rec: Recording) -> bool:
    middles = ((edges[1:] + edges[:-1]) / 2 for edges in grid)
    return all(((m > 0) & (m < size)).any() for m, size in zip(middles, sides(rec), strict=True))


def agreement(model: Model, rec: Recording, frames: Spans) -> Callable[..., float]:
    """Gives the correlation of the drive with the response on a grid, in standard errors."""
    most = _PICTURES if rec.images else _BINS // rec.upsample
    taken = np.flatnonzero(rec.frame_mask(rec.unbroken(frames)))
    taken = taken[: max(min(most, _VALUES // math.prod(rec.space)), 2)]
    shown = np.asarray(rec.stimulus[taken])
    shown = (shown - shown.mean(0, dtype=np.float64)).astype(np.float32)
    bins = (taken[:, None] * rec.upsample + np.arange(rec.upsample)).ravel()
    like, y = model.output.threshold, rec.mean_counts[bins]
    y = like.new_tensor(((y - y.mean(0)) * rec.recorded[bins, None]).T)

    @torch.no_grad()
    def measure(grid: Grid, sloped: bool = False) -> float:
        if not overlaps(grid, rec):
            return -math.inf
        layer = on_grid(rec, grid, model.preprocess, sloped)
        x = layer.read(shown, slice(None)).reshape(len(shown), -1)
        u = model.drive(like.new_tensor(x.T / (x.std() or 1)).contiguous())
        each = torch.cosine_similarity(u - u.mean(1, keepdim=True), y).nan_to_num()
        return float((each if rec.spiking else each.abs()).mean()) * math.sqrt(y.numel())

    return measure


def best_grid(model: Model, rec: Recording, frames: Spans) -> Grid:
    """On which the model's drive follows the response best, over these frames."""
    old, measure = model.preprocess, agreement(model, rec, frames)
    sizes = likely_grids(old, rec)
    if _known_grid(old, rec) is None and not model.trains_in_minibatches:
        sizes += [_zoomed(old, rec, zoom) for zoom in (2, 0.5)]

    @cache
    def fares(size: int, shift: tuple[float, ...]) -> float:
        return measure([edges + own for edges, own in zip(sizes[size], shift, strict=True)])

    def climbed(size: int, shift: tuple[float, ...]) -> tuple[int, tuple[float, ...]]:
        steps = np.diag([min(1, np.abs(np.diff(edges)).mean()) for edges in sizes[size]])
        near = [shift, *(tuple((shift + step).tolist()) for step in np.vstack([steps, -steps]))]
        better = max(near, key=lambda own: fares(size, own))
        return (size, shift) if better == shift else climbed(size, better)

    still = (0.0,) * len(old.edges)
    found = [climbed(0, still)]
    if not (same_frames(old, rec) and found[0] == (0, still) and fares(0, still) > _PLAIN):
        centre = field_centre(rec, frames, (model.stimulus_memory + 1) * rec.dt)
        for size, grid in enumerate(sizes):
            places = [centred_on(grid, at, _focus(model)) for at in _centres(model, rec, centre)]
            shifts = (tuple(a[0] - b[0] for a, b in zip(p, grid, strict=True)) for p in places)
            found.append(climbed(size, max([still, *shifts], key=lambda own: fares(size, own))))
    size, shift = max(found, key=lambda place: fares(*place))
    return [(edges + own).round(6) for edges, own in zip(sizes[size], shift, strict=True)]


def slopes_help(model: Model, rec: Recording, frames: Spans, grid: Grid) -> bool:
    """Whether, on pixels finer than the grid, smooth filters follow the response better."""
    if model.trains_in_minibatches or not any((np.abs(np.diff(edges)) > 1).any() for edges in grid):
        return False
    measure = agreement(model, rec, frames)
    return measure(grid, sloped=True) > measure(grid) + _ROUNDING


def _centres(model: Model, rec: Recording, field: NDArray | None) -> Iterator[NDArray]:
    """That of the field; and places all over the frame, where each costs little to try."""
    if field is not None:
        yield field
    if not model.trains_in_minibatches:
        count = round(_PLACES ** (1 / len(sides(rec))))
        along = (np.linspace(0, size, 2 * min(count, size) + 1)[1::2] for size in sides(rec))
        yield from map(np.array, itertools.product(*along))


def _focus(model: Model) -> NDArray | float:
    """Where its filters are strongest, as a share of each axis of its grid."""
    if model.repeats_kernels or model.trains_in_minibatches:
        return 0.5
    power = np.square(model.banks()[0].kernels().detach().cpu().numpy()).sum((0, 1))
    channels = model.preprocess.channels
    weights = np.square(power if channels is None else power.sum(channels)) + 1e-30
    places = np.indices(weights.shape).reshape(weights.ndim, -1) + 0.5
    return np.average(places, 1, weights.ravel()) / weights.shape
