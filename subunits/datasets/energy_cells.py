"""Cells driven by stimulus energies, after Rajan and Bialek 2013.

Their stimuli are correlated and far from Gaussian. `truth.details` holds the "kernel" and each
bin's "feature".
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import fft, signal

from subunits.datasets.simulated import Simulated, Truth, count_frames, filtered, poisson_cell, unit

_FRAME = 0.02  # s, for series of still images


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


def _threshold_cell(
    name: str, stimulus: NDArray, dt: float, share: float, filters: NDArray, **details: Any
) -> Simulated:
    """A spike in each bin whose feature is in the highest `share`."""
    counts = details["feature"] > np.quantile(details["feature"], 1 - share)
    return Simulated(
        stimulus, counts, Truth(filters, counts[:, None] / dt, details), dt=dt, name=name
    )


def auditory(duration: float = 60.0, seed: int = 0) -> Simulated:
    """Band-pass at 1 kHz, square, low-pass and threshold, under a song sampled at 8 kHz."""
    rng, dt = np.random.default_rng(seed), 1 / 8000
    wave, t = song(rng, count_frames(duration, dt), dt), np.arange(24) * dt
    band, low = t * np.exp(-t / 0.0004) * np.sin(2000 * np.pi * t), np.exp(-t[:16] / 0.0005)
    power = signal.lfilter(low, 1, signal.lfilter(band, 1, wave) ** 2)
    delayed = np.array([np.pad(band, (lag, len(low) - 1 - lag)) for lag in range(len(low))])
    kernel = delayed.T * low @ delayed
    filters = np.linalg.eigh(kernel)[1].T[:-5:-1]
    details = {"kernel": kernel, "feature": power, "frequency": 1000.0}
    return _threshold_cell("auditory", wave, dt, 0.03, filters, **details)


def complex_cell(duration: float = 1000.0, seed: int = 0, size: int = 30) -> Simulated:
    """A quadrature pair of Gabor filters over `size` × `size` pixels, and a threshold."""
    images = natural_images(
        np.random.default_rng(seed), count_frames(duration, _FRAME), (size, size)
    )
    y, x = (np.indices((size, size)) - (size - 1) / 2) / size
    gabor = np.exp(-(x**2 / 0.1**2 + y**2 / 0.15**2) / 2 + 2j * np.pi * 3.5 * (x + 0.3 * y))
    filters = unit(np.array([gabor.real, gabor.imag]))[:, None]
    flat, energy = filters.reshape(2, -1), np.square(filtered(images, filters)).sum(1)
    details = {"kernel": flat.T @ flat, "feature": energy}
    return _threshold_cell("complex_cell", images, _FRAME, 0.1, filters, **details)


def random_kernel(duration: float = 4000.0, seed: int = 0, size: int = 10) -> Simulated:
    """A random symmetric kernel over `size` pixels, and a threshold: 5 spikes/s."""
    rng = np.random.default_rng(seed)
    kernel = rng.normal(size=(size, size))
    kernel = kernel + kernel.T
    images = natural_images(rng, count_frames(duration, _FRAME), (size,))
    values, vectors = np.linalg.eigh(kernel)
    filters = vectors.T[np.argsort(-np.abs(values)), None]
    details = {"kernel": kernel, "feature": (images @ kernel * images).sum(1)}
    return _threshold_cell("random_kernel", images, _FRAME, 0.1, filters, **details)


def ratio_cell(duration: float = 2000.0, seed: int = 0) -> Simulated:
    """The energy at one spatial frequency, over 1 + that at another ("denominator")."""
    rng, x = np.random.default_rng(seed), np.arange(16) - 7.5
    images = natural_images(rng, count_frames(duration, _FRAME), (16,))
    waves = np.exp(-((x / 3.5) ** 2) / 2 + 2j * np.pi * x / np.array([[8], [3.5]]))
    above, below = (unit(np.array([wave.real, wave.imag])) for wave in waves)
    kernels = {"kernel": above.T @ above, "denominator": 4 * below.T @ below}
    top, bottom = ((images @ kernel * images).sum(1) for kernel in kernels.values())
    ratio = top / (1 + bottom)
    rate = 100 / (1 + (np.quantile(ratio, 0.9) / ratio) ** 2)
    truth = Truth(above[:, None], rate[:, None], kernels | {"feature": ratio})
    return poisson_cell(rng, images, truth, _FRAME, name="ratio_cell")
