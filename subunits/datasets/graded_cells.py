"""Simulated cells that are seen through a dye or an electrode, and not by their spikes."""

import numpy as np
from scipy import signal

from subunits.datasets.simulated import Simulated, Truth, biphasic, count_frames, filtered, unit
from subunits.datasets.timing_cells import parasol_conductance

_RISE = 0.05  # s


def calcium(duration: float = 900, seed: int = 0, decay: float = 0.5) -> Simulated:
    """ΔF/F of a cell that sums three rectified subunits under 12 bars, imaged at 20 Hz."""
    rng, dt = np.random.default_rng(seed), 0.05
    stimulus = rng.normal(size=(count_frames(duration, dt), 12))
    bumps = np.exp(-np.square(np.arange(12) - np.array([[3], [5.5], [8]])) / 2)
    course = np.array([1, -1, 1])[:, None] * biphasic(np.arange(8) * dt, 0.1)
    filters = unit(course[..., None] * bumps[:, None])
    rate = 30 * np.maximum(filtered(stimulus, filters) - 0.3, 0).sum(1)
    t = (np.arange(round(12 * decay / dt) + 1) + 0.5) * dt
    dye = 0.05 * -np.expm1(-t / _RISE) * np.exp(-t / decay)
    trace = signal.oaconvolve(rng.poisson(rate * dt), dye)[: len(rate)]
    truth = Truth(filters, rate[:, None], {"decay": decay, "rise": _RISE})
    response = trace + rng.normal(0, 0.04, len(trace))
    return Simulated(stimulus, None, truth, response=response, dt=dt, name="calcium")


def voltage(duration: float = 60, seed: int = 0) -> Simulated:
    """The membrane potential in mV of `parasol_conductance`, with spikes blocked, at 1 kHz.

    Its noise of 0.5 mV is correlated over 20 ms.
    """
    cell, rng = parasol_conductance(duration, seed), np.random.default_rng([seed, 1])
    by_frame = {
        name: values.reshape(cell.frames, cell.upsample, -1).mean(1)
        for name, values in cell.truth.details.items()
    }
    noise = signal.lfilter([1], [1, -np.exp(-cell.dt / 0.02)], rng.normal(size=(cell.frames, 1)), 0)
    filters = cell.truth.filters.reshape(2, -1, cell.upsample).sum(2)
    return Simulated(
        cell.stimulus,
        None,
        Truth(filters, by_frame["voltage"], by_frame),
        response=by_frame["voltage"] + 0.5 * noise / noise.std(),
        dt=cell.dt,
        name="voltage",
    )
