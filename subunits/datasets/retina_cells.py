"""Simulated ganglion cells with exponential subunits, after Shah et al. 2020.

Each takes a `stimulus` of its own frames' shape, to show the same cell something else.
"""

import numpy as np
from numpy.typing import NDArray
from scipy import stats
from scipy.cluster.vq import kmeans2

from subunits.datasets.simulated import (
    Simulated,
    Truth,
    biphasic,
    count_frames,
    filtered,
    poisson_cell,
    unit,
)
from subunits.errors import InputError

_SATURATION = 0.05  # b in x / (b x + 1), for x of mean 1 under white noise


def _cells(
    name: str,
    filters: NDArray,
    weights: NDArray,
    dt: float,
    duration: float,
    seed: int,
    stimulus: NDArray | None,
    pixel_size: float | None = None,
) -> Simulated:
    rng, space = np.random.default_rng(seed), filters.shape[2:]
    if stimulus is None:
        stimulus = rng.standard_normal((count_frames(duration, dt), *space), np.float32)
    if stimulus.shape[1:] != space:
        raise InputError(f"{name} takes frames of shape {space}, not {stimulus.shape[1:]}.")
    power = np.square(filters).reshape(len(filters), -1).sum(1)
    weights = weights / weights.sum(1, keepdims=True) * np.exp(-power / 2)
    x = np.exp(filtered(stimulus, filters)) @ weights.T
    truth = Truth(filters, 20 * x / (_SATURATION * x + 1), {"weights": weights})
    return poisson_cell(rng, stimulus, truth, dt, name=name, pixel_size=pixel_size)


def _squares(corners: list[tuple[int, int]], space: tuple[int, int]) -> NDArray:
    maps = np.zeros((len(corners), 1, *space))
    for square, (row, column) in zip(maps, corners, strict=True):
        square[:, row : row + 2, column : column + 2] = 1
    return 1.5 * unit(maps)


def five_subunits(
    duration: float = 1200.0, seed: int = 0, stimulus: NDArray | None = None
) -> Simulated:
    """Four square subunits that tile a field, and a fifth across them (Fig. 9)."""
    filters = _squares([(2, 2), (2, 4), (4, 2), (4, 4), (3, 3)], (8, 8))
    return _cells("five_subunits", filters, np.ones((1, 5)), 1 / 30, duration, seed, stimulus)


def neighbours(
    duration: float = 600.0, seed: int = 0, stimulus: NDArray | None = None
) -> Simulated:
    """Four cells over a 3 × 3 mosaic of subunits. Each pools 2 × 2, so five are shared."""
    places = [(row, column) for row in range(3) for column in range(3)]
    filters = _squares([(1 + 2 * row, 1 + 2 * column) for row, column in places], (8, 8))
    pooled = [
        [0 <= row - top < 2 and 0 <= column - left < 2 for row, column in places]
        for top, left in np.ndindex(2, 2)
    ]
    return _cells("neighbours", filters, np.array(pooled), 1 / 30, duration, seed, stimulus)


def parasol(
    duration: float = 1440.0,
    seed: int = 0,
    resolution: str = "coarse",
    stimulus: NDArray | None = None,
) -> Simulated:
    """An OFF parasol cell: 64 cones, 12 bipolar subunits, and one ganglion cell.

    At `resolution="coarse"` about 6 × 6 pixels cover the field. At "cone" each of 8 × 8 values
    drives one cone.
    """
    if resolution not in ("coarse", "cone"):
        raise InputError(f"resolution must be coarse or cone, but it is {resolution!r}.")
    anatomy, dt, pixel = np.random.default_rng(0), 1 / 60, 6.5  # lengths are µm
    row, column = np.indices((8, 8)).reshape(2, -1)
    cones = 5 * np.stack([row * 3**0.5 / 2, column + row % 2 / 2], 1)
    cones += anatomy.normal(0, 0.35, cones.shape) - cones.mean(0)
    owners = kmeans2(cones, 12, 30, minit="++", seed=anatomy)[1]
    maps = (owners == np.arange(12)[:, None]).astype(float)
    if resolution == "coarse":
        # Each cone takes in what falls under a Gaussian of 1 µm.
        edges = (np.arange(11) - 5) * pixel
        shares = np.diff(stats.norm.cdf(edges, cones[..., None], 1))
        maps = np.einsum("nc,ci,cj->nij", maps, shares[:, 0], shares[:, 1])
    maps = maps.reshape(12, 1, *((10, 10) if resolution == "coarse" else (8, 8)))
    filters = -1.5 * unit(biphasic(np.arange(10) * dt, 0.045)[:, None, None] * maps)
    weights, size = anatomy.normal(1, 0.1, (1, 12)), pixel if resolution == "coarse" else 5
    return _cells("parasol", filters, weights, dt, duration, seed, stimulus, size)
