"""A seeded generator of simulated NIM cells that are unlike one another."""

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage, signal

from subunits.datasets.simulated import (
    Simulated,
    Truth,
    biphasic,
    filtered,
    poisson_cell,
    softplus,
    softplus_rate,
    unit,
)

_LARGEST_COSINE = 0.7  # between two subunits, which would otherwise be one for all purposes


def _stimulus(rng: np.random.Generator, kind: str, shape: tuple[int, ...]) -> NDArray:
    if kind == "binary":
        return rng.choice([-1.0, 1.0], shape)
    if kind == "heavy-tailed":
        return rng.standard_t(5, shape)
    noise = rng.normal(size=shape)
    if kind == "correlated":
        smooth = ndimage.gaussian_filter(noise, (0, *[1] * (len(shape) - 1)))
        return 0.3 * noise + signal.lfilter([1], [1, -0.6], smooth, axis=0)
    return noise


def _filter(
    rng: np.random.Generator, t: NDArray, latency: float, space: tuple[int, ...]
) -> NDArray:
    peak, polarity = latency * rng.uniform(0.75, 1.5), rng.choice([-1, 1])
    kernel = polarity * biphasic(t, peak, rng.uniform(0, 1))
    if not space:  # without space, subunits can only differ in their rhythm
        return kernel * np.cos(rng.uniform(0, 6) * (t / peak - 1))
    centre, width = rng.uniform(0.25, 0.75, len(space)) * space, rng.uniform(0.8, 1.6)
    offsets = np.indices(space) - centre.reshape(-1, *[1] * len(space))
    kernel = np.multiply.outer(kernel, np.exp(-np.square(offsets / width).sum(0) / 2))
    if len(space) == 1 and rng.random() < 0.5:  # direction-selective
        kernel *= np.cos(offsets[0] + rng.choice([-3, 3]) * (t[:, None] / peak - 1))
    return kernel


def random_cell(seed: int) -> Simulated:
    rng = np.random.default_rng(seed)
    count, axes = rng.integers(1, 7), rng.integers(3)
    space = [(), (int(rng.integers(8, 21)),), tuple(rng.integers(5, 9, 2).tolist())][axes]
    while True:
        dt, latency = np.exp(rng.uniform(np.log([0.001, 0.005]), np.log([0.05, 0.3])))
        lags = int(np.ceil(4 * latency / dt))
        least = 10 * count * lags * np.prod(space)  # spikes: ten for each parameter
        if (2.5 if axes else 5) <= latency / dt <= 15 and least <= 100_000:
            break
        count = max(1, count - (rng.random() < 0.01))
    spikes = np.exp(rng.uniform(np.log(max(3000, least)), np.log(100_000)))
    per_frame = rng.uniform(0.15, 0.6)
    kind = rng.choice(["white", "binary", "correlated", "heavy-tailed"])
    stimulus = _stimulus(rng, kind, (int(spikes / per_frame), *space))

    filters = np.zeros((0, lags, *space))
    while len(filters) < count:
        new = unit(_filter(rng, np.arange(lags) * dt, latency, space)[None])
        if np.abs(filters.reshape(-1, new.size) @ new.ravel()).max(initial=0) < _LARGEST_COSINE:
            filters = np.concatenate([filters, new])
        elif rng.random() < 0.02:
            filters = filters[:0]
    signs = np.where((rng.random(count) < 0.35) & (np.arange(count) > 0), -1, 1)
    g = filtered(stimulus, filters)
    inputs = softplus(rng.uniform(3, 8) * (g / g.std(0) - rng.uniform(-0.3, 0.7, count)))
    rate = softplus_rate(inputs @ (signs * rng.uniform(0.6, 1, count)), per_frame / dt)
    if rng.random() < 0.5:  # not centred
        stimulus = 128 + 30 * stimulus
    truth = Truth(filters, rate[:, None], {"signs": signs.tolist(), "kind": str(kind)})
    return poisson_cell(rng, stimulus.astype(np.float32), truth, dt, name=f"random cell {seed}")
