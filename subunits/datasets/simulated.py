"""What simulated cells have in common."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import optimize, signal

from subunits.data.recording import Recording
from subunits.errors import InputError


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
    """(frames, subunits). SciPy does this, so that the truth owes nothing to the models' code."""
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
