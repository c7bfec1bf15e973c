"""Small grey versions of frames, and the pictures that look alike in them, whole or cropped."""

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from subunits.data.arrays import Arrays
from subunits.data.checks import chunks, without_channels
from subunits.data.repeats.exact import equal_keys

Region = tuple[tuple[float, float], ...]  # (start, stop) in pixels, along each spatial axis
Member = tuple[Arrays, NDArray]  # a recording, with the numbers of its frames among all

FEWEST_VALUES = 32  # in a picture; smaller ones would correlate by chance
HASH_TABLES = 24
_PICTURE_VALUES, _MOVIE_VALUES = 100, 36  # in a thumbnail
_LEAST_CORRELATION = (0.95, 0.999)  # of two copies of a picture; higher where all are alike
_CROP_PROBES, _CROP_STEPS = 128, 17  # frames on which crops are tried; crops along an axis


def sides_of(rec: Arrays) -> tuple[int, ...]:
    return tuple(n for n in without_channels(rec.screen.shape[1:], rec.channels) if n > 1)


def _boxes(size: int, count: int, start: float, stop: float) -> NDArray:
    """Return (size, count): each pixel's share in equal boxes from `start` to `stop`."""
    pixels = np.arange(size)[:, None]
    return np.diff(np.linspace(start, stop, count + 1).clip(pixels, pixels + 1))


def _grey(rec: Arrays, frames: Any) -> NDArray:
    x = np.asarray(rec.screen[frames])
    if x.dtype.kind == "f" and not np.isfinite(x).all():
        x = np.nan_to_num(x, posinf=0, neginf=0)
    x = x.astype(np.float32) if rec.channels is None else x.mean(rec.channels, np.float32)
    return x.reshape(len(x), *sides_of(rec))


def _shrunk(x: NDArray, sides: Sequence[int], region: Region | None, images: bool) -> NDArray:
    """Average a region of the frames down to `sides`, and those down to a thumbnail."""
    most = round((_PICTURE_VALUES if images else _MOVIE_VALUES) ** (1 / max(len(sides), 1)))
    for axis in reversed(range(len(sides))):
        size, side = x.shape[axis + 1], sides[axis]
        weights = _boxes(size, side, *(region[axis] if region else (0, size)))
        weights = (weights @ _boxes(side, min(side, most), 0, side)).astype(np.float32)
        x = np.moveaxis(np.tensordot(x, weights, (axis + 1, 0)), -1, axis + 1)
    return x


def thumbnails_of(rec: Arrays, sides: Sequence[int], region: Region | None = None) -> NDArray:
    parts = chunks(rec.screen, 0, len(rec.screen))
    return np.concatenate([_shrunk(_grey(rec, part), sides, region, rec.images) for part in parts])


def contours_of(x: NDArray) -> NDArray:
    """Return each thumbnail's gradients as a unit vector. A flat one gives zeros."""
    gradients = np.hstack([np.diff(x, axis=axis).reshape(len(x), -1) for axis in range(1, x.ndim)])
    norms = np.linalg.norm(gradients, axis=1, keepdims=True)
    rounding = 1e-5 * np.abs(x).reshape(len(x), -1).max(1, keepdims=True)
    return gradients / np.where(norms > rounding, norms, np.inf)


def similar(
    contours: NDArray, tables: int = HASH_TABLES, first: int = 0, least: float = 0
) -> NDArray:
    """Return pairs of pictures that correlate closely, of either sign, from picture `first` on."""
    rng, count = np.random.default_rng(0), len(contours)
    sample = contours[rng.choice(count, min(count, 256), replace=False)]
    chance = np.square(np.tril(sample @ sample.T, -1)).mean() * 2
    # With d degrees of freedom, chance is 1 / d, and passes r with probability (1 − r²)^(d / 2).
    beyond_chance = math.sqrt(1 - (1e-3 / count**2) ** (2 * chance))
    least = least or np.clip(beyond_chance, *_LEAST_CORRELATION)
    bits, found = round(math.log2(count)) + 5, []
    for _ in range(tables):
        signs = contours @ rng.standard_normal((contours.shape[1], bits), np.float32) > 0
        pairs = equal_keys((signs ^ signs[:, :1]) @ 2 ** np.arange(bits))
        pairs = pairs[:, pairs[0] >= first]
        found.append(pairs[:, np.abs(np.einsum("nv,nv->n", *contours[pairs])) > least])
    return np.hstack(found)


def _regions(size: Sequence[int], sides: Sequence[int]) -> list[Region]:
    """Return crops of a frame of this `size`: `sides` wide anywhere, and central at any zoom."""
    offsets = (np.linspace(0, n - m, _CROP_STEPS).round() for n, m in zip(size, sides, strict=True))
    corners = np.array(list(itertools.product(*map(np.unique, offsets))))
    margins = np.linspace(0, min(size) / 4, _CROP_STEPS).round()[:, None]
    extents = np.multiply(sides, np.divide(size, sides).min()) * (1 - 2 * margins / min(size))
    starts = np.vstack([corners, (size - extents) / 2])
    stops = np.vstack([corners + sides, (size + extents) / 2])
    regions = dict.fromkeys(tuple(map(tuple, each)) for each in np.stack([starts, stops], 2))
    return [region for region in regions if region != tuple((0, n) for n in size)]


def crops_shown(members: list[Member], sides: Sequence[int], wholes: NDArray) -> Iterator[Any]:
    """Yield the recordings that have a crop among the `wholes`, and the crop that fits best."""
    if math.prod(sides) < FEWEST_VALUES or len(sides) > 2:
        return
    contours = contours_of(wholes)
    for rec, frames in members:
        count = min(_CROP_PROBES, len(frames), max(8, 2**21 // math.prod(sides_of(rec))))
        probes = _grey(rec, np.linspace(0, len(frames) - 1, count).astype(int))
        regions = [None, *_regions(sides_of(rec), sides)]
        tried = [contours_of(_shrunk(probes, sides, region, rec.images)) for region in regions]
        both = np.concatenate([contours, *tried[1:]])
        pairs = similar(both, HASH_TABLES // 6, len(contours))
        pairs = np.unique(pairs[:, pairs[1] < len(contours)], axis=1)
        region, probe = np.divmod(pairs[0] - len(contours), count)
        cropped, whole = (
            np.abs(np.einsum("nv,nv->n", x, contours[pairs[1]]))
            for x in (both[pairs[0]], tried[0][probe])
        )
        votes = np.bincount(region, (1 - whole > 4 * (1.01 - cropped)) / (1.001 - cropped))
        if votes.any():
            yield (rec, frames), regions[1 + votes.argmax()]
