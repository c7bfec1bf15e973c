"""Simulated cells with precise spikes, after Butts et al. 2011 and Latimer et al. 2014."""

import numpy as np
import torch
from numpy.typing import NDArray
from scipy import ndimage, signal

from subunits.analysis.simulation import Spiking
from subunits.data.recording import Split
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
from subunits.layers import Membrane


def _refractory(step: float) -> NDArray:
    t = np.arange(1, round(0.03 / step) + 1) * step
    return -20 * np.exp(-t / 0.0015) - 1.5 * np.exp(-t / 0.008)


def _causal(x: NDArray, kernel: NDArray) -> NDArray:
    return signal.oaconvolve(x, kernel)[: len(x)]


def lgn(
    duration: float = 300.0, seed: int = 0, repeats: int = 64, adaptation: float = 0.0
) -> Simulated:
    """Excitation and delayed suppression under full-field flicker, in 1 ms bins.

    After `duration`, 10 s of new frames are shown `repeats` times, as the test set. Over those,
    the gain of excitation falls, and that of suppression rises, by the share `adaptation`.
    """
    rng, dt, up = np.random.default_rng(seed), 1 / 120, 8
    step, frames = dt / up, count_frames(duration, dt)
    long, repeated = rng.normal(size=frames), rng.normal(size=1200)
    t = np.arange(round(0.12 / step)) * step
    filters = unit(np.array([biphasic(t, 0.03), biphasic(t, 0.032)])) / up**0.5
    psc = t[:24] ** 2 * np.exp(-t[:24] / 0.003)
    ramp = adaptation * np.linspace(0, 1, repeats)
    gains = {"excitation": 1 - ramp, "suppression": 1 + ramp}

    def drive(shown: NDArray, excitation: float = 1, suppression: float = 1) -> NDArray:
        g = filtered(np.repeat(shown, up), filters)
        late = _causal(np.maximum(g[:, 1], 0), psc / psc.sum())
        return 8 * excitation * g[:, 0] - 8 * suppression * late - 4

    drives = [drive(long), *(drive(repeated, *pair) for pair in zip(*gains.values(), strict=True))]
    spiking = Spiking(lambda u: 100 * step * softplus(u), _refractory(step), np.concatenate(drives))
    counts, expected = np.concatenate([spiking(rng, u) for u in drives], 1)
    stimulus, cut = np.concatenate([long, np.tile(repeated, repeats)]), int(0.8 * frames)
    return Simulated(
        stimulus,
        counts,
        Truth(filters, expected[:, None] / step, {"psc": psc / psc.sum(), **gains}),
        dt=dt,
        upsample=up,
        trial_starts=frames + 1200 * np.arange(repeats),
        split=Split(*np.array([[0, cut], [cut, frames], [frames, len(stimulus)]])),
        name="lgn",
    )


def centre_surround(duration: float = 900.0, seed: int = 0) -> Simulated:
    """A centre, a slower surround and delayed suppression, under a correlated 16 × 16 movie."""
    rng, dt, up = np.random.default_rng(seed), 1 / 60, 2
    noise = rng.standard_normal((count_frames(duration, dt), 16, 16), np.float32)
    movie = 0.3 * noise + sum(
        s * ndimage.gaussian_filter(noise, (0, s, s), mode="wrap") for s in (1, 3)
    )
    movie = signal.lfilter([1], [1, -0.5], movie, axis=0).astype(np.float32)
    position, widths = np.array([7.3, 8.6]), np.array([1.2, 3.0])
    distance = np.square(np.indices((16, 16)) - position[:, None, None]).sum(0)
    centre, surround = (np.exp(-distance / (2 * w**2)) / w**2 for w in widths)
    t = np.arange(24)[:, None, None] * dt / up
    kernel = biphasic(t, 0.04) * centre - 0.8 * biphasic(t, 0.055) * surround
    g = filtered(np.repeat(movie, up, 0), kernel[None])[:, 0]
    drive = g - 0.8 * _causal(np.maximum(g, 0), np.array([0, 0.3, 0.5, 0.2]))
    details = {"position": position, "widths": widths}
    truth = Truth(np.array([kernel, kernel]), softplus_rate(drive, 20)[:, None], details)
    return poisson_cell(rng, movie, truth, dt, upsample=up, name="centre_surround")


def parasol_conductance(duration: float = 600.0, seed: int = 0, contrast: float = 1.0) -> Simulated:
    """An ON parasol cell whose inhibition is opposite to its excitation, and a little later.

    Noise low-passed at 60 Hz, in frames of 1 ms and bins of 0.1 ms; about 32 spikes/s.
    """
    rng, dt, up = np.random.default_rng(seed), 0.001, 10
    step = dt / up
    noise = signal.sosfilt(
        signal.butter(4, 60, fs=1 / dt, output="sos"), rng.normal(size=count_frames(duration, dt))
    )
    stimulus = contrast * noise / noise.std()
    t = np.arange(1500) * step
    filters = unit(np.array([biphasic(t, 0.035), -biphasic(t, 0.04)])) * np.array([[8], [20]])
    g = softplus(filtered(np.repeat(stimulus, up), filters) + np.array([10, 150]))
    membrane = Membrane(step)
    with torch.no_grad():
        membrane.leak_reversal.fill_(-55)
        voltage = membrane(torch.tensor(g.T).float()).numpy()
    drive = (voltage + 70) / 4
    spiking = Spiking(lambda u: step * np.exp(np.minimum(u, 10)), 3 * _refractory(step), drive)
    counts, expected = spiking(rng, drive)
    truth = Truth(filters, expected[:, None] / step, {"conductances": g, "voltage": voltage})
    return Simulated(stimulus, counts, truth, dt=dt, upsample=up, name="parasol_conductance")
