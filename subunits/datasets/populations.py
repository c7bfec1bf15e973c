"""Simulated populations under sounds, pictures and a movie with natural statistics."""

import math
from functools import partial

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage, signal

from subunits.data.recording import Split
from subunits.data.splits import VALIDATION, validation
from subunits.datasets.simulated import (
    MOVIE_DT,
    Simulated,
    Truth,
    biphasic,
    count_frames,
    filtered,
    natural_images,
    natural_movie,
    softplus,
    softplus_rate,
    spectrogram,
    unit,
)
from subunits.errors import InputError

_SOUND_DT, _BANDS, _SOUND_LAGS, _SUBUNITS, _SOUNDS = 0.01, 16, 12, 8, 20
_SIDE, _SHOWINGS, _LEAST_PICTURES = 24, 4, 20
_PIECE = 2048  # frames that are drawn at once, to spare memory
TYPES = ("ON transient", "OFF transient", "ON sustained", "OFF sustained")
_RETINA_LAGS, _REPEATS, _TESTED = 12, 10, 0.1
# Pixels: between subunits, and the standard deviations of their parts and of a cell's pooling.
_SPACING, _CENTRE, _SURROUND, _POOLING = 3, 1.5, 4.0, 4.0
_GAIN_TIME = 0.3  # seconds


def auditory_population(
    duration: float = 100, seed: int = 0, cells: int = 24, repeats: int = 10
) -> Simulated:
    """Simulate cells that mix eight rectified subunits under a gain control, and hear 20 sounds.

    Args:
        duration: The total length of the sounds, in seconds. Each sound is a trial.
        seed: Of the sounds, the cells' weights and the spikes.
        cells: The number of cells.
        repeats: How often each sound is played.
    """
    if cells < 1 or repeats < 1:
        raise InputError(f"cells and repeats must be 1 or more, not {cells} and {repeats}.")
    rng, frames = np.random.default_rng(seed), count_frames(duration, _SOUND_DT)
    stimulus = spectrogram(rng, frames, _BANDS)
    lengths = rng.uniform(0.7, 1.3, _SOUNDS)
    starts = (frames * (lengths.cumsum() - lengths) / lengths.sum()).astype(int)

    centres, index = np.linspace(1, _BANDS - 2, _SUBUNITS), np.arange(_SUBUNITS)
    tuning = np.exp(-np.square(np.arange(_BANDS) - centres[:, None]) / 3)
    courses = biphasic(np.arange(_SOUND_LAGS) * _SOUND_DT, 0.02 + 0.01 * (index[:, None] % 2), 0.8)
    filters = unit(np.where(index % 3 == 2, -1, 1)[:, None, None] * courses[..., None])
    filters = unit(filters * tuning[:, None])
    inputs = np.vstack([filtered(sound - 30, filters) for sound in np.split(stimulus, starts[1:])])
    inputs = np.maximum((inputs - inputs.mean(0)) / inputs.std(0), 0)
    gain = 1 / (1 + 2 * signal.lfilter([0.1], [1, -0.9], inputs.mean(1)))

    nearness = np.exp(-np.square(centres - rng.uniform(0, _BANDS, (cells, 1))) / 12)
    nearest = nearness == nearness.max(1, keepdims=True)
    weights = nearness * rng.uniform(-0.4, 1, nearness.shape) + nearest
    means = np.exp(rng.uniform(np.log(4), np.log(30), cells))
    rate, counts = np.empty((frames, cells)), np.empty((repeats, frames, cells), np.int16)
    for cell, (w, mean) in enumerate(zip(weights, means, strict=True)):
        rate[:, cell] = softplus_rate(gain * (inputs @ w), mean)
    for repeat in counts:
        for first in range(0, frames, _PIECE):
            repeat[first : first + _PIECE] = rng.poisson(rate[first : first + _PIECE] * _SOUND_DT)
    truth, counts = Truth(filters, rate, {"weights": weights}), counts if repeats > 1 else counts[0]
    return Simulated(
        stimulus, counts, truth, dt=_SOUND_DT, trial_starts=starts, name="auditory_population"
    )


def colour_pictures(pictures: int = 2000, seed: int = 0, cells: int = 6) -> Simulated:
    """Simulate mean responses of complex and colour-opponent cells to 24 × 24 colour pictures.

    The two kinds of cell alternate. The truth has two filters for each cell: a quadrature pair, or
    a blob and its negative.

    Args:
        pictures: The number of pictures.
        seed: Of the pictures, the cells' filters and the responses.
        cells: The number of cells.
    """
    if pictures < _LEAST_PICTURES or cells < 1:
        raise InputError(f"Give {_LEAST_PICTURES} pictures or more, and a cell or more.")
    rng, shape = np.random.default_rng(seed), (_SIDE, _SIDE)
    light, *hues = (natural_images(rng, pictures, shape) for _ in range(3))
    mixed = np.stack([light, *hues], -1) @ np.array([[1, 1, 1], [0.5, -0.5, 0], [0.2, 0.2, -0.4]])
    stimulus = np.clip(128 + 40 * mixed / mixed.std(), 0, 255).astype(np.uint8)
    filters = []
    for cell in range(cells):
        y, x = np.indices(shape) - rng.uniform(7, _SIDE - 8, (2, 1, 1))
        blob, angle = np.exp(-(x * x + y * y) / 10)[..., None], rng.uniform(0, np.pi)
        phase = 1.3 * (x * np.cos(angle) + y * np.sin(angle))[..., None]
        gratings = [blob * wave(phase) * np.ones(3) for wave in (np.cos, np.sin)]
        filters += [blob * [1, -1, 0], blob * [-1, 1, 0]] if cell % 2 else gratings
    weights = unit(np.array(filters))[:, None]
    a, b = filtered(stimulus - 128.0, weights).reshape(pictures, cells, 2).transpose(2, 0, 1)
    drive = np.where(np.arange(cells) % 2, a.clip(min=0), np.hypot(a, b))
    mean = 1 + 4 * drive / drive.mean(0)
    return Simulated(
        stimulus,
        None,
        Truth(weights, mean),
        response=rng.poisson(_SHOWINGS * mean) / _SHOWINGS,
        dt=0.1,
        images=True,
        channels="last",
        name="colour_pictures",
    )


def _bumps(centres: NDArray, places: NDArray, width: float) -> NDArray:
    bumps = np.exp(-np.square(places - centres[:, None]) / (2 * width**2))
    return (bumps / bumps.sum(1, keepdims=True)).astype(np.float32)


def _mosaic(rng: np.random.Generator, count: int, shape: tuple[int, int]) -> NDArray:
    """(count, 2): places on a jittered lattice that covers the frame."""
    rows = max(1, round(math.sqrt(count * shape[0] / shape[1])))
    lattice = (rows, -(-count // rows))
    places = np.indices(lattice).reshape(2, -1).T[:count] + rng.uniform(0.3, 0.7, (count, 2))
    return places * np.divide(shape, lattice) - 0.5


def _centres_less_surrounds(movie: NDArray, sheet: list[NDArray]) -> NDArray:
    """(frames, rows, columns): what each subunit of the sheet sees of each frame."""
    (centre_y, centre_x), (surround_y, surround_x) = (
        [_bumps(at, np.arange(n), spread) for at, n in zip(sheet, movie.shape[1:], strict=True)]
        for spread in (_CENTRE, _SURROUND)
    )
    parts = (part.astype(np.float32) - 110 for part in np.array_split(movie, len(movie) // 50))
    return np.concatenate(
        [centre_y @ x @ centre_x.T - 0.7 * surround_y @ x @ surround_x.T for x in parts]
    )


def _pooled(
    seen: NDArray, starts: NDArray, course: NDArray, sheet: list[NDArray], centres: NDArray
) -> NDArray:
    """(frames, cells): the rectified subunits round each centre, over their recent mean."""
    causal = partial(ndimage.convolve1d, axis=0, mode="constant", origin=-(_RETINA_LAGS // 2))
    taps = course.astype(np.float32)
    g = np.concatenate([causal(trial, taps) for trial in np.split(seen, starts[1:])])
    along = [_bumps(centres[:, axis], sheet[axis], _POOLING) for axis in range(2)]
    weights = (along[0][:, :, None] * along[1][:, None]).reshape(len(centres), -1)
    drive = softplus(4 * g / g.std() - 1).reshape(len(g), -1) @ weights.T
    drive /= drive.mean(0)
    kept = math.exp(-MOVIE_DT / _GAIN_TIME)
    recent = [signal.lfilter([1 - kept], [1, -kept], d, 0) for d in np.split(drive, starts[1:])]
    return drive / (1 + np.concatenate(recent))


def retina(
    duration: float = 1000, seed: int = 0, cells: int = 100, height: int = 72, width: int = 64
) -> Simulated:
    """Simulate mosaics of four types of ganglion cell, under a natural movie.

    Each type pools a sheet of rectified subunits (Shah et al. 2020), and a cell's drive is divided
    by its recent mean. The last tenth of the movie is ten repeats of one clip, and is the test
    part. The truth has each type's subunit, and in its `details` each cell's `types` and `centres`.

    Args:
        duration: The length of the recording, in seconds.
        seed: Of the movie, the cells' places and the spikes.
        cells: The number of cells.
        height: The rows of pixels in a frame.
        width: The columns of pixels in a frame.
    """
    if cells < 1 or min(height, width) < 4 * _SPACING:
        raise InputError(f"Give a cell or more, and frames of {4 * _SPACING} pixels or more.")
    rng, shape = np.random.default_rng(seed), (height, width)
    frames = count_frames(duration, MOVIE_DT)
    clip = math.ceil(_TESTED * frames / _REPEATS)
    first = frames - _REPEATS * clip
    movie = np.concatenate(
        [natural_movie(rng, first, shape), *[natural_movie(rng, clip, shape)] * _REPEATS]
    )
    starts = np.append(0, first + clip * np.arange(_REPEATS))

    sheet = [np.arange(1, size, _SPACING) for size in shape]
    seen = _centres_less_surrounds(movie, sheet)
    times = np.arange(_RETINA_LAGS) * MOVIE_DT
    courses = [
        sign * biphasic(times, *lobes) for lobes in ((0.06, 0.7), (0.09, 0.2)) for sign in (1, -1)
    ]
    kinds, centres = np.arange(cells) % len(TYPES), np.zeros((cells, 2))
    rate = np.zeros((frames, cells))
    for kind, course in enumerate(courses[:cells]):
        members = np.flatnonzero(kinds == kind)
        centres[members] = _mosaic(rng, len(members), shape)
        drives = _pooled(seen, starts, course, sheet, centres[members])
        for cell, u in zip(members, drives.T, strict=True):
            rate[:, cell] = softplus_rate(u, math.exp(rng.uniform(math.log(5), math.log(20))))

    near = np.arange(-12, 13)
    centre, surround = (_bumps(np.zeros(1), near, spread) for spread in (_CENTRE, _SURROUND))
    field = centre.T @ centre - 0.7 * surround.T @ surround
    details = {"types": [TYPES[kind] for kind in kinds], "centres": centres}
    truth = Truth(np.multiply.outer(np.array(courses), field), rate, details)
    counts = rng.poisson(rate * MOVIE_DT)
    rec = Simulated(movie, counts, truth, dt=MOVIE_DT, trial_starts=starts, name="retina")
    return rec.under(Split(*validation(rec, rec.trials[:1], VALIDATION), rec.trials[1:]))
