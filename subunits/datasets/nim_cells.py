"""The simulated cells of McFarland, Cui and Butts 2013."""

import numpy as np

from subunits.datasets.simulated import (
    Simulated,
    Truth,
    biphasic,
    count_frames,
    filtered,
    poisson_cell,
    softplus,
    softplus_rate,
    unit,
)
from subunits.errors import InputError


def _direction_selective(name: str, centres: list[float], duration: float, seed: int) -> Simulated:
    rng, dt = np.random.default_rng(seed), 0.01
    stimulus = rng.choice(np.array([-1, 1], np.int8), (count_frames(duration, dt), 24))
    lag, bar = np.arange(14)[:, None], np.arange(24)
    gabors = [
        np.exp(-(((bar - centre) / 1.8) ** 2 + ((lag - 6) / 2) ** 2) / 2)
        * np.cos(2 * np.pi * ((bar - centre) / 6 - (lag - 6) / 9))
        for centre in centres
    ]
    envelope = np.exp(-(((np.array(centres) - 11.5) / 6) ** 2) / 2)
    filters = unit(np.array(gabors)) * envelope[:, None, None]
    g = filtered(stimulus, filters)
    drive = (g**2 if name == "v1_squared" else softplus(5 * g)).sum(1, keepdims=True)
    return poisson_cell(rng, stimulus, Truth(filters, softplus_rate(drive, 30)), dt, name=name)


def v1(duration: float = 1200.0, seed: int = 0) -> Simulated:
    """Six rectified direction-selective inputs under 24 binary bars (the paper's Fig. 6B)."""
    return _direction_selective("v1", [6.5, 8.5, 10.5, 12.5, 14.5, 16.5], duration, seed)


def v1_squared(duration: float = 1200.0, seed: int = 0) -> Simulated:
    """Four such inputs, squared (Fig. 6F)."""
    return _direction_selective("v1_squared", [6.25, 9.75, 13.25, 16.75], duration, seed)


def on_off(
    duration: float = 1200.0, seed: int = 0, noise: str = "gaussian", freedom: float = 4.0
) -> Simulated:
    """A ganglion cell with rectified ON and OFF inputs under full-field flicker (Fig. 1).

    `noise` is "gaussian", or "student" with `freedom` degrees of freedom.
    """
    if noise not in ("gaussian", "student"):
        raise InputError(f"noise must be gaussian or student, but it is {noise!r}.")
    rng, dt = np.random.default_rng(seed), 1 / 30
    frames = count_frames(duration, dt)
    stimulus = rng.normal(size=frames) if noise == "gaussian" else rng.standard_t(freedom, frames)
    t = np.arange(30) * dt
    filters = unit(np.array([biphasic(t, 0.24), -biphasic(t, 0.16)]))
    drive = softplus(5 * filtered(stimulus, filters)).sum(1, keepdims=True)
    return poisson_cell(rng, stimulus, Truth(filters, softplus_rate(drive, 15)), dt, name="on_off")
