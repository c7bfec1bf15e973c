"""What simulated cells share: their truth, their filters and outputs, and natural stimuli."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import fft, ndimage, optimize, signal

from subunits.data.recording import Recording
from subunits.errors import InputError

MOVIE_DT = 1 / 30
_FIXATION, _JITTER = 0.5, 0.5  # mean seconds between saccades; pixels of drift in a frame
_SACCADES, _MARGIN = 8, 48  # in one scene; pixels by which a scene exceeds the frame


@dataclass(frozen=True)
class Truth:
    """What made a simulated cell's spikes, or its response."""

    filters: NDArray  # (subunits, lags, *space)
    rate: NDArray  # (bins, cells): spikes/s, or without spikes the mean response
    details: dict[str, Any] = field(default_factory=dict)


class Simulated(Recording):
    """A recording of a simulated cell, with its `truth`."""

    def __init__(
        self, stimulus: NDArray, counts: NDArray | None, truth: Truth, **options: Any
    ) -> None:
        super().__init__(stimulus, counts, simulated=True, **options)
        self.truth = truth


def count_frames(duration: float, dt: float) -> int:
    if not duration >= 100 * dt:
        raise InputError(f"duration must be at least {100 * dt:g} s, but it is {duration}.")
    return round(duration / dt)


def filtered(stimulus: NDArray, filters: NDArray) -> NDArray:
    """Return (frames, subunits). SciPy filters here, so the truth is independent of the models."""
    pixels = stimulus.reshape(len(stimulus), -1).astype(np.float64)
    taps = filters.reshape(*filters.shape[:2], -1)
    if pixels.shape[1] == 1:
        return np.hstack([signal.oaconvolve(pixels, k)[: len(pixels)] for k in taps])
    out = np.zeros((len(pixels), len(filters)))
    for lag in range(min(filters.shape[1], len(pixels))):
        out[lag:] += pixels[: len(pixels) - lag] @ taps[:, lag].T
    return out


def softplus(x: NDArray) -> NDArray:
    return np.logaddexp(0, x)


def unit(filters: NDArray) -> NDArray:
    norms = np.linalg.norm(filters.reshape(len(filters), -1), axis=1)
    return filters / norms.reshape(-1, *[1] * (filters.ndim - 1))


def biphasic(t: NDArray, peak: Any, rebound: float = 0.6) -> NDArray:
    """A lobe that peaks near time `peak`, then a slower one of the opposite sign."""
    x = np.maximum(t, 0) / peak
    return (x * np.exp(1 - x)) ** 6 - rebound * (x / 1.7 * np.exp(1 - x / 1.7)) ** 8


def softplus_rate(drive: NDArray, mean: float, sharpness: float = 3.0) -> NDArray:
    """α log(1 + exp(β (u − θ))), with β set by the drive's spread and θ by the mean rate."""
    u = sharpness * (drive - drive.mean()) / drive.std()
    theta = optimize.brentq(lambda theta: softplus(u - theta).mean() - 1, -50, 50)
    return mean * softplus(u - theta)


def poisson_cell(
    rng: np.random.Generator, stimulus: NDArray, truth: Truth, dt: float, **options: Any
) -> Simulated:
    counts = rng.poisson(truth.rate * dt / options.get("upsample", 1))
    return Simulated(stimulus, counts, truth, dt=dt, **options)


def natural_images(rng: np.random.Generator, frames: int, space: tuple[int, ...]) -> NDArray:
    """Patches with a falling spectrum, a contrast that varies among them, and a bright tail."""
    frequencies = np.meshgrid(*map(fft.fftfreq, space), indexing="ij")
    amplitude = (1 / (np.linalg.norm(frequencies, axis=0) + 1 / max(space))).astype(np.float32)
    amplitude /= np.sqrt(np.mean(amplitude**2))
    noise, axes = rng.standard_normal((frames, *space), np.float32), range(1, 1 + len(space))
    half = amplitude[..., : space[-1] // 2 + 1]
    images = fft.irfftn(fft.rfftn(noise, axes=axes) * half, space, axes=axes)
    images = np.expm1(0.3 * images) / 0.3
    images *= rng.lognormal(0, 0.4, (frames, *[1] * len(space))).astype(np.float32)
    return images - images.mean()


def song(rng: np.random.Generator, frames: int, dt: float) -> NDArray:
    """Syllables of gliding harmonic stacks or of noise, with gaps, over a faint hiss."""
    wave, start = 0.05 * rng.normal(size=frames), 0
    while start < frames:
        length = min(int(rng.uniform(0.02, 0.1) / dt), frames - start)
        pitch = rng.uniform(250, 900) * np.linspace(1, rng.uniform(0.7, 1.4), length)
        harmonics = np.arange(1, int(0.45 / dt / pitch.max()) + 1)[:, None]
        phases = harmonics * 2 * np.pi * dt * pitch.cumsum() + rng.uniform(0, 7, harmonics.shape)
        stack = (rng.rayleigh(size=harmonics.shape) * np.sin(phases) / harmonics**0.5).sum(0)
        sound = stack if rng.random() < 0.7 else 1.5 * rng.normal(size=length)
        wave[start : start + length] += rng.lognormal(0, 0.4) * np.hanning(length) * sound
        start += length + int(rng.exponential(0.01) / dt)
    return wave


def natural_movie(rng: np.random.Generator, frames: int, shape: tuple[int, int]) -> NDArray:
    """8-bit scenes that differ in mean and contrast, seen by an eye that drifts and jumps."""
    movie, frame = np.empty((frames, *shape), np.uint8), 0
    while frame < frames:
        image = natural_images(rng, 1, (shape[0] + _MARGIN, shape[1] + _MARGIN))[0]
        scene = (110 * rng.lognormal(0, 0.25) * (1 + 0.3 * image)).clip(0, 255)
        for length in 3 + rng.geometric(1 / (_FIXATION / MOVIE_DT - 3), _SACCADES):
            path = rng.uniform(0, _MARGIN, 2) + rng.normal(0, _JITTER, (length, 2)).cumsum(0)
            for y, x in path.round().clip(0, _MARGIN).astype(int)[: frames - frame]:
                movie[frame] = scene[y : y + shape[0], x : x + shape[1]]
                frame += 1
    return movie


def spectrogram(rng: np.random.Generator, frames: int, bands: int) -> NDArray:
    """Return (frames, bands) in dB: broad bursts over a floor, with finer ripples on them."""
    noise = rng.normal(size=(2, frames, bands))
    slow, fast = (ndimage.gaussian_filter(*pair) for pair in zip(noise, [(8, 3), 1], strict=True))
    return 30 + 10 * np.maximum(slow / slow.std(), -0.5) + 6 * fast / fast.std()
