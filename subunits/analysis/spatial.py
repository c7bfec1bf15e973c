"""Describing spatial subunits: where they lie, how large they are, and how much they matter."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import optimize, spatial

from subunits.data import checks
from subunits.data.recording import Recording
from subunits.errors import InputError
from subunits.models import Model


class Gaussians(NamedTuple):
    """One Gaussian for each subunit, in units of `pixel_size`. Pixel 0 is centred on 0."""

    centres: NDArray  # (subunits, axes), in the order of the stimulus's axes
    covariances: NDArray  # (subunits, axes, axes)
    errors: NDArray  # the mean squared misfit, for a map whose peak is 1

    @property
    def diameters(self) -> NDArray:
        """2σ, for the geometric mean σ over the principal axes."""
        return 2 * np.linalg.det(self.covariances) ** (0.5 / self.centres.shape[1])

    def outlines(self, sigmas: float = 1.0, points: int = 65) -> NDArray:
        """(subunits, points, 2): closed ellipses, this many standard deviations out."""
        if self.centres.shape[1] != 2:
            raise InputError("Outlines need two spatial axes. Use centres and diameters.")
        angle = np.linspace(0, 2 * np.pi, points)
        circle = sigmas * np.stack([np.cos(angle), np.sin(angle)])
        return self.centres[:, None] + (np.linalg.cholesky(self.covariances) @ circle).swapaxes(
            1, 2
        )


def spatial_maps(filters: ArrayLike) -> NDArray:
    """(subunits, *space): the spatial part of the nearest separable filter, with a peak of 1."""
    whole = checks.numeric(filters, "filters")
    if whole.ndim < 3:
        raise InputError(f"filters must be (subunits, lags, *space), but are {whole.shape}.")
    if len(empty := np.flatnonzero(~whole.reshape(len(whole), -1).any(1))):
        raise InputError(f"Filter(s) {empty.tolist()} are all zero. Leave them out.")
    maps = np.linalg.svd(whole.reshape(*whole.shape[:2], -1), full_matrices=False)[2][:, 0]
    peaks = np.take_along_axis(maps, np.abs(maps).argmax(1)[:, None], 1)
    return (maps / peaks).reshape(len(whole), *whole.shape[2:])


def fit_gaussians(filters: ArrayLike, pixel_size: float = 1.0) -> Gaussians:
    """Fit a Gaussian to the spatial part of each filter (subunits, lags, *space)."""
    size = checks.positive(pixel_size, "pixel_size")
    centres, covariances, errors = zip(*map(_fit, spatial_maps(filters)), strict=True)
    return Gaussians(size * np.array(centres), size**2 * np.array(covariances), np.array(errors))


def _fit(values: NDArray) -> tuple[NDArray, NDArray, float]:
    axes = values.ndim
    places, target = np.indices(values.shape).reshape(axes, -1).T, values.ravel()

    def root(p: NDArray) -> NDArray:
        """The precision matrix is root · rootᵀ."""
        matrix = np.diag(p[1 + axes : 1 + 2 * axes])
        matrix[np.tril_indices(axes, -1)] = p[1 + 2 * axes :]
        return matrix

    def misfit(p: NDArray) -> NDArray:
        return p[0] * np.exp(-np.square((places - p[1 : 1 + axes]) @ root(p)).sum(1) / 2) - target

    # A width below a quarter of a pixel, or beyond the frame, is not determined.
    shears, shape = axes * (axes - 1) // 2, np.array(values.shape)
    low = np.r_[0, [-0.5] * axes, 0.5 / shape, [-4] * shears]
    high = np.r_[3, shape - 0.5, [4] * axes, [4] * shears]
    width = max(0.5, (target > 0.6).sum() ** (1 / axes) / 2)
    start = np.r_[1, places[target.argmax()], [1 / width] * axes, [0] * shears]
    found = optimize.least_squares(misfit, start.clip(low, high), bounds=(low, high))
    precision = root(found.x) @ root(found.x).T
    return found.x[1 : 1 + axes], np.linalg.inv(precision), float(np.mean(found.fun**2))


class Locality(NamedTuple):
    error: float  # of Gaussian fits, on average over the subunits
    controls: NDArray  # the same for each permuted set
    p_value: float


def locality(filters: ArrayLike, permutations: int = 99, seed: int = 0) -> Locality:
    """Whether subunits are more compact than chance (Shah et al. 2020).

    A control shuffles each pixel's weights among the subunits, which keeps their sum.
    """
    whole, rng = checks.numeric(filters, "filters"), np.random.default_rng(seed)
    maps = spatial_maps(whole)
    if len(maps) < 2:
        raise InputError("Locality compares subunits with their mixtures, so it needs two or more.")
    sizes = np.abs(whole).reshape(len(whole), -1).max(1)
    maps = maps * sizes.reshape(-1, *[1] * (maps.ndim - 1))

    def error(each: NDArray) -> float:
        return float(np.mean([_fit(m / np.abs(m).max())[2] for m in each if m.any()]))

    controls = np.array([error(rng.permuted(maps, axis=0)) for _ in range(permutations)])
    found = error(maps)
    return Locality(found, controls, float((1 + (controls <= found).sum()) / (1 + permutations)))


def neighbour_spacing(gaussians: Gaussians, normalised: bool = False) -> NDArray:
    """Each subunit's distance to its nearest neighbour.

    `normalised` divides by the pair's mean diameter: 1 where their 1σ outlines just touch.
    """
    if len(gaussians.centres) < 2:
        raise InputError("Spacing needs two subunits or more.")
    distances, nearest = spatial.KDTree(gaussians.centres).query(gaussians.centres, 2)
    return distances[:, 1] / (gaussians.diameters[nearest].mean(1) if normalised else 1)


def rate_shares(model: Model, rec: Recording) -> NDArray:
    """(cells, subunits): each subunit's share of the mean size of a cell's summed input.

    For `clustering` that is its share of the rate before the output nonlinearity.
    """
    if not isinstance(model, Model):
        raise InputError("Each cell has a model of its own. Pass model[i] and rec.cell(i).")
    if not model.identifiable:
        raise InputError("A network's cells sum no subunits directly. Use model.readership().")
    scored = rec.mask(rec.trials, model.memory)

    def size(cell: int) -> NDArray:
        return model.trace(rec, lambda x: model.contributions(x.stimulus)[cell].abs())[scored]

    sizes = np.array([size(cell).mean(0) for cell in range(model.cells)])
    return sizes / sizes.sum(1, keepdims=True).clip(min=1e-300)
