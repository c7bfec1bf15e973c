"""A whole simulated retina under a natural movie, after Shah et al. 2020."""

import math

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage, signal

from subunits.data.recording import Split
from subunits.data.splits import VALIDATION, validation
from subunits.datasets.energy_cells import natural_images
from subunits.datasets.simulated import (
    Simulated,
    Truth,
    biphasic,
    count_frames,
    softplus,
    softplus_rate,
)
from subunits.errors import InputError

TYPES = ("ON transient", "OFF transient", "ON sustained", "OFF sustained")
_DT, _LAGS, _REPEATS, _TESTED = 1 / 30, 12, 10, 0.1
_FIXATION, _JITTER = 0.5, 0.5  # mean seconds between saccades; pixels of drift in a frame
_SACCADES, _MARGIN = 8, 48  # in one scene; pixels by which a scene exceeds the frame
# Pixels: between subunits, and the standard deviations of their parts and of a cell's pooling.
_SPACING, _CENTRE, _SURROUND, _POOLING = 3, 1.5, 4.0, 4.0
_GAIN_TIME = 0.3  # seconds


def natural_movie(rng: np.random.Generator, frames: int, shape: tuple[int, int]) -> NDArray:
    """8-bit scenes that differ in mean and contrast, seen by an eye that drifts and jumps."""
    movie, frame = np.empty((frames, *shape), np.uint8), 0
    while frame < frames:
        image = natural_images(rng, 1, (shape[0] + _MARGIN, shape[1] + _MARGIN))[0]
        scene = (110 * rng.lognormal(0, 0.25) * (1 + 0.3 * image)).clip(0, 255)
        for length in 3 + rng.geometric(1 / (_FIXATION / _DT - 3), _SACCADES):
            path = rng.uniform(0, _MARGIN, 2) + rng.normal(0, _JITTER, (length, 2)).cumsum(0)
            for y, x in path.round().clip(0, _MARGIN).astype(int)[: frames - frame]:
                movie[frame] = scene[y : y + shape[0], x : x + shape[1]]
                frame += 1
    return movie


def _bumps(centres: NDArray, places: NDArray, width: float) -> NDArray:
    bumps = np.exp(-np.square(places - centres[:, None]) / (2 * width**2))
    return (bumps / bumps.sum(1, keepdims=True)).astype(np.float32)


def _mosaic(rng: np.random.Generator, count: int, shape: tuple[int, int]) -> NDArray:
    """(count, 2): places on a jittered lattice that covers the frame."""
    rows = max(1, round(math.sqrt(count * shape[0] / shape[1])))
    lattice = (rows, -(-count // rows))
    places = np.indices(lattice).reshape(2, -1).T[:count] + rng.uniform(0.3, 0.7, (count, 2))
    return places * np.divide(shape, lattice) - 0.5


def retina(
    duration: float = 1000, seed: int = 0, cells: int = 100, height: int = 72, width: int = 64
) -> Simulated:
    """Mosaics of four types in turn, each on its own sheet of rectified subunits.

    A cell's drive is divided by its recent mean. The last tenth of the movie is ten repeats of one
    clip, and is the test part. The truth has each type's subunit, and in its `details` each cell's
    `types` and `centres`.
    """
    if cells < 1 or min(height, width) < 4 * _SPACING:
        raise InputError(f"Give a cell or more, and frames of {4 * _SPACING} pixels or more.")
    rng, shape = np.random.default_rng(seed), (height, width)
    frames = count_frames(duration, _DT)
    clip = math.ceil(_TESTED * frames / _REPEATS)
    first = frames - _REPEATS * clip
    movie = np.concatenate(
        [natural_movie(rng, first, shape), *[natural_movie(rng, clip, shape)] * _REPEATS]
    )
    starts = np.append(0, first + clip * np.arange(_REPEATS))

    sheet = [np.arange(1, size, _SPACING) for size in shape]
    (centre_y, centre_x), (surround_y, surround_x) = (
        [_bumps(at, np.arange(size), spread) for at, size in zip(sheet, shape, strict=True)]
        for spread in (_CENTRE, _SURROUND)
    )
    parts = (part.astype(np.float32) - 110 for part in np.array_split(movie, frames // 50))
    seen = np.concatenate(
        [centre_y @ x @ centre_x.T - 0.7 * surround_y @ x @ surround_x.T for x in parts]
    )
    times = np.arange(_LAGS) * _DT
    courses = [
        sign * biphasic(times, *own) for own in ((0.06, 0.7), (0.09, 0.2)) for sign in (1, -1)
    ]
    kinds, centres = np.arange(cells) % len(TYPES), np.zeros((cells, 2))
    rate = np.zeros((frames, cells))
    for kind, course in enumerate(courses[:cells]):
        own = np.flatnonzero(kinds == kind)
        centres[own] = _mosaic(rng, len(own), shape)
        taps = course.astype(np.float32)
        g = np.concatenate(
            [
                ndimage.convolve1d(trial, taps, 0, mode="constant", origin=-(_LAGS // 2))
                for trial in np.split(seen, starts[1:])
            ]
        )
        along = [_bumps(centres[own, axis], sheet[axis], _POOLING) for axis in range(2)]
        weights = (along[0][:, :, None] * along[1][:, None]).reshape(len(own), -1)
        drive = softplus(4 * g / g.std() - 1).reshape(frames, -1) @ weights.T
        drive /= drive.mean(0)
        kept = math.exp(-_DT / _GAIN_TIME)
        recent = [signal.lfilter([1 - kept], [1, -kept], d, 0) for d in np.split(drive, starts[1:])]
        for cell, u in zip(own, (drive / (1 + np.concatenate(recent))).T, strict=True):
            rate[:, cell] = softplus_rate(u, math.exp(rng.uniform(math.log(5), math.log(20))))

    near = np.arange(-12, 13)
    centre, surround = (_bumps(np.zeros(1), near, spread) for spread in (_CENTRE, _SURROUND))
    field = centre.T @ centre - 0.7 * surround.T @ surround
    details = {"types": [TYPES[kind] for kind in kinds], "centres": centres}
    truth = Truth(np.multiply.outer(np.array(courses), field), rate, details)
    counts = rng.poisson(rate * _DT)
    rec = Simulated(movie, counts, truth, dt=_DT, trial_starts=starts, name="retina")
    return rec.under(Split(*validation(rec, rec.trials[:1], VALIDATION), rec.trials[1:]))
