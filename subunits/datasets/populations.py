"""Simulated populations under stimuli with natural statistics."""

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage, signal

from subunits.datasets.energy_cells import natural_images
from subunits.datasets.simulated import (
    Simulated,
    Truth,
    biphasic,
    count_frames,
    filtered,
    softplus_rate,
    unit,
)
from subunits.errors import InputError

_DT, _BANDS, _LAGS, _SUBUNITS, _SOUNDS = 0.01, 16, 12, 8, 20
_SIDE, _SHOWINGS, _LEAST_PICTURES = 24, 4, 20
_PIECE = 2048  # frames that are drawn at once, to spare memory


def _spectrogram(rng: np.random.Generator, frames: int) -> NDArray:
    """In dB: broad bursts over a floor, with finer ripples on them."""
    noise = rng.normal(size=(2, frames, _BANDS))
    slow, fast = (ndimage.gaussian_filter(*pair) for pair in zip(noise, [(8, 3), 1], strict=True))
    return 30 + 10 * np.maximum(slow / slow.std(), -0.5) + 6 * fast / fast.std()


def auditory_population(
    duration: float = 100, seed: int = 0, cells: int = 24, repeats: int = 10
) -> Simulated:
    """Cells that mix eight rectified subunits under a gain control, and hear 20 unequal sounds."""
    if cells < 1 or repeats < 1:
        raise InputError(f"cells and repeats must be 1 or more, not {cells} and {repeats}.")
    rng, frames = np.random.default_rng(seed), count_frames(duration, _DT)
    stimulus = _spectrogram(rng, frames)
    lengths = rng.uniform(0.7, 1.3, _SOUNDS)
    starts = (frames * (lengths.cumsum() - lengths) / lengths.sum()).astype(int)

    centres, index = np.linspace(1, _BANDS - 2, _SUBUNITS), np.arange(_SUBUNITS)
    tuning = np.exp(-np.square(np.arange(_BANDS) - centres[:, None]) / 3)
    courses = biphasic(np.arange(_LAGS) * _DT, 0.02 + 0.01 * (index[:, None] % 2), 0.8)
    filters = unit(np.where(index % 3 == 2, -1, 1)[:, None, None] * courses[..., None])
    filters = unit(filters * tuning[:, None])
    inputs = np.vstack([filtered(sound - 30, filters) for sound in np.split(stimulus, starts[1:])])
    inputs = np.maximum((inputs - inputs.mean(0)) / inputs.std(0), 0)
    gain = 1 / (1 + 2 * signal.lfilter([0.1], [1, -0.9], inputs.mean(1)))

    nearness = np.exp(-np.square(centres - rng.uniform(0, _BANDS, (cells, 1))) / 12)
    weights = nearness * rng.uniform(-0.4, 1, nearness.shape) + (
        nearness == nearness.max(1)[:, None]
    )
    means = np.exp(rng.uniform(np.log(4), np.log(30), cells))
    rate, counts = np.empty((frames, cells)), np.empty((repeats, frames, cells), np.int16)
    for cell, (w, mean) in enumerate(zip(weights, means, strict=True)):
        rate[:, cell] = softplus_rate(gain * (inputs @ w), mean)
    for repeat in counts:
        for first in range(0, frames, _PIECE):
            repeat[first : first + _PIECE] = rng.poisson(rate[first : first + _PIECE] * _DT)
    return Simulated(
        stimulus,
        counts if repeats > 1 else counts[0],
        Truth(filters, rate, {"weights": weights}),
        dt=_DT,
        trial_starts=starts,
        name="auditory_population",
    )


def colour_pictures(pictures: int = 2000, seed: int = 0, cells: int = 6) -> Simulated:
    """Mean responses to 24 × 24 colour pictures, of complex cells and colour-opponent ones in turn.

    The truth has two filters for each cell: a quadrature pair, or a blob and its negative.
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
