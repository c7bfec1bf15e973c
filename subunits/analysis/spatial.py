"""The shapes of spatial filters: Gaussian and Gabor fits, locality and spacing."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import fft, ndimage, optimize, spatial

from subunits.data import checks
from subunits.errors import InputError

_PADDING = 4  # of the transform that gives the starting frequency


class Gaussians(NamedTuple):
    """One Gaussian for each subunit, in units of `pixel_size`. Pixel 0 is centred on 0."""

    centres: NDArray  # (subunits, axes), in the order of the stimulus's axes
    covariances: NDArray  # (subunits, axes, axes)
    errors: NDArray  # the mean squared misfit, for a map whose peak is 1

    @property
    def diameters(self) -> NDArray:
        """2σ, for the geometric mean σ over the principal axes."""
        return 2 * np.linalg.det(self.covariances) ** (0.5 / self.centres.shape[1])

    def outlines(self, sigmas: float = 1.0) -> NDArray:
        """Return (subunits, points, 2): closed ellipses, this many standard deviations out."""
        if self.centres.shape[1] != 2:
            raise InputError("Outlines need two spatial axes. Use centres and diameters.")
        angle = np.linspace(0, 2 * np.pi, 65)
        circle = sigmas * np.stack([np.cos(angle), np.sin(angle)])
        offsets = np.linalg.cholesky(self.covariances) @ circle
        return self.centres[:, None] + offsets.swapaxes(1, 2)


def spatial_maps(filters: ArrayLike) -> NDArray:
    """Take the spatial part of the separable filter that is nearest to each filter.

    Args:
        filters: (subunits, lags, *space).

    Returns:
        (subunits, *space), each with a peak of 1.
    """
    whole = checks.numeric(filters, "filters")
    if whole.ndim < 3:
        raise InputError(f"filters must be (subunits, lags, *space), but are {whole.shape}.")
    if len(empty := np.flatnonzero(~whole.reshape(len(whole), -1).any(1))):
        raise InputError(f"Filter(s) {empty.tolist()} are all zero. Leave them out.")
    maps = np.linalg.svd(whole.reshape(*whole.shape[:2], -1), full_matrices=False)[2][:, 0]
    peaks = np.take_along_axis(maps, np.abs(maps).argmax(1)[:, None], 1)
    return (maps / peaks).reshape(len(whole), *whole.shape[2:])


def fit_gaussians(filters: ArrayLike, pixel_size: float = 1.0) -> Gaussians:
    """Fit a Gaussian to the spatial part of each filter.

    Args:
        filters: (subunits, lags, *space).
        pixel_size: The length of a pixel, in the unit that the results should have.

    Returns:
        Their `centres`, `covariances` and `errors`.
    """
    size = checks.positive(pixel_size, "pixel_size")
    centres, covariances, errors = zip(*map(_fit_gaussian, spatial_maps(filters)), strict=True)
    return Gaussians(size * np.array(centres), size**2 * np.array(covariances), np.array(errors))


def _fit_gaussian(values: NDArray) -> tuple[NDArray, NDArray, float]:
    """Return the centre, the covariance and the mean squared misfit."""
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


def locality(filters: ArrayLike, permutations: int = 99) -> Locality:
    """Test whether subunits are more compact than chance (Shah et al. 2020).

    Args:
        filters: (subunits, lags, *space).
        permutations: The number of controls. Each shuffles every pixel's weights among the
            subunits, which keeps their sum.

    Returns:
        The misfit of Gaussians to the subunits and to the controls, and a p-value.
    """
    whole, rng = checks.numeric(filters, "filters"), np.random.default_rng(0)
    maps = spatial_maps(whole)
    if len(maps) < 2:
        raise InputError("Locality compares subunits with their mixtures, so it needs two or more.")
    sizes = np.abs(whole).reshape(len(whole), -1).max(1)
    maps = maps * sizes.reshape(-1, *[1] * (maps.ndim - 1))

    def error(each: NDArray) -> float:
        return float(np.mean([_fit_gaussian(m / np.abs(m).max())[2] for m in each if m.any()]))

    controls = np.array([error(rng.permuted(maps, axis=0)) for _ in range(permutations)])
    found = error(maps)
    return Locality(found, controls, float((1 + (controls <= found).sum()) / (1 + permutations)))


def neighbour_spacing(gaussians: Gaussians, normalised: bool = False) -> NDArray:
    """Measure each subunit's distance to its nearest neighbour.

    Args:
        gaussians: From `fit_gaussians`.
        normalised: Divide by the pair's mean diameter. It is then 1 where 1σ outlines just touch.

    Returns:
        (subunits,).
    """
    if len(gaussians.centres) < 2:
        raise InputError("Spacing needs two subunits or more.")
    distances, nearest = spatial.KDTree(gaussians.centres).query(gaussians.centres, 2)
    return distances[:, 1] / (gaussians.diameters[nearest].mean(1) if normalised else 1)


class Gabors(NamedTuple):
    """One Gabor function for each filter, in units of `pixel_size`."""

    lags: NDArray  # at which each filter varies most
    centres: NDArray  # (filters, 2): row and column
    orientations: NDArray  # of the stripes, 0 to π: 0 along a row, and π/2 along a column
    frequencies: NDArray  # cycles for each unit
    phases: NDArray
    widths: NDArray  # (filters, 2): σ across the stripes, and along them
    explained: NDArray  # the share of the slice's power

    @property
    def preferred_orientation(self) -> float:
        """The circular mean of the orientations."""
        return float(np.angle(np.exp(2j * self.orientations).sum()) / 2 % np.pi)


def _checked_movies(filters: ArrayLike) -> NDArray:
    whole = checks.numeric(filters, "filters").astype(np.float64)
    if whole.ndim != 4 or min(whole.shape[2:]) < 3:
        raise InputError(f"filters must be (subunits, lags, rows, columns), not {whole.shape}.")
    if not (np.isfinite(whole).all() and whole.any((1, 2, 3)).all()):
        raise InputError("Each filter must be finite, and not all zero.")
    return whole


def fit_gabors(filters: ArrayLike, pixel_size: float = 1.0) -> Gabors:
    """Fit a Gabor function to each filter, at the lag where it varies most.

    Args:
        filters: (subunits, lags, rows, columns).
        pixel_size: The length of a pixel, in the unit that the results should have.

    Returns:
        The parameters of each, and the share of the power that it explains.
    """
    whole, size = _checked_movies(filters), checks.positive(pixel_size, "pixel_size")
    lags = whole.var((2, 3)).argmax(1)
    p = np.array([_fit_gabor(k / np.abs(k).max()) for k in whole[np.arange(len(whole)), lags]])
    turns, angle = np.divmod(p[:, 2], np.pi)
    phases = np.arctan2(p[:, 7], p[:, 6]) * (-1) ** turns
    return Gabors(lags, size * p[:, :2], angle, p[:, 3] / size, phases, size * p[:, 4:6], p[:, 8])


def _across_and_along(
    shape: tuple[int, ...], centre: ArrayLike, angle: float
) -> tuple[NDArray, NDArray]:
    """Return each pixel's position across stripes of this orientation, and along them."""
    row, column = np.indices(shape) - np.reshape(centre, (2, 1, 1))
    cos, sin = np.cos(angle), np.sin(angle)
    return row * cos - column * sin, row * sin + column * cos


def _fit_gabor(values: NDArray) -> NDArray:
    """Return row, column, angle, frequency, two widths, two amplitudes, and the share explained."""

    def pair(p: NDArray) -> tuple[NDArray, NDArray]:
        """Amplitude and phase are linear, so they are solved for."""
        across, along = _across_and_along(values.shape, p[:2], p[2])
        distance = (across / p[4]) ** 2 + (along / p[5]) ** 2
        wave = np.exp(2j * np.pi * p[3] * across - distance / 2)
        both = np.stack([wave.real.ravel(), wave.imag.ravel()], 1)
        weights = np.linalg.lstsq(both, values.ravel(), rcond=1e-6)[0]
        return both @ weights - values.ravel(), weights

    padded = [_PADDING * size for size in values.shape]
    peak = np.unravel_index(np.abs(fft.fft2(values, padded)).argmax(), padded)
    down, right = (fft.fftfreq(size)[index] for size, index in zip(padded, peak, strict=True))
    width = max(0.7, np.sqrt((np.abs(values) > 0.5).sum()) / 2)
    start = [*ndimage.center_of_mass(values**4), np.arctan2(-right, down)]
    start += [max(np.hypot(down, right), 0.02), width, width]
    low = [-0.5, -0.5, -np.inf, 0, 0.3, 0.3]
    high = [*np.subtract(values.shape, 0.5), np.inf, 0.71, *[2 * max(values.shape)] * 2]
    found = optimize.least_squares(lambda p: pair(p)[0], start, bounds=(low, high)).x
    misfit, weights = pair(found)
    return np.r_[found, weights, 1 - misfit @ misfit / np.square(values).sum()]


def space_time_projection(filters: ArrayLike, orientation: float | None = None) -> NDArray:
    """Sum filters along their stripes (McFarland et al. 2013).

    Args:
        filters: (subunits, lags, rows, columns).
        orientation: Of the stripes, as in `fit_gabors`. By default the preferred one.

    Returns:
        (subunits, lags, places). Places are a pixel apart, and the middle is the frame's centre.
    """
    whole = _checked_movies(filters)
    angle = fit_gabors(whole).preferred_orientation if orientation is None else orientation
    shape = whole.shape[2:]
    across = _across_and_along(shape, (np.array(shape) - 1) / 2, angle)[0]
    radius = int(np.ceil(np.abs(across).max() - 1e-9))
    shares = (1 - np.abs(across[..., None] - np.arange(-radius, radius + 1))).clip(min=0)
    return np.tensordot(whole, shares, 2)
