"""Gabor fits, and a filter seen across its preferred orientation (McFarland et al. 2013)."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import fft, ndimage, optimize

from subunits.data import checks
from subunits.errors import InputError

_PADDING = 4  # of the transform that gives the starting frequency


class Gabors(NamedTuple):
    """One for each filter, at the lag where it varies most, in units of `pixel_size`."""

    lags: NDArray  # that best time slice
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


def _checked(filters: ArrayLike) -> NDArray:
    whole = checks.numeric(filters, "filters").astype(np.float64)
    if whole.ndim != 4 or min(whole.shape[2:]) < 3:
        raise InputError(f"filters must be (subunits, lags, rows, columns), not {whole.shape}.")
    if not (np.isfinite(whole).all() and whole.any((1, 2, 3)).all()):
        raise InputError("Each filter must be finite, and not all zero.")
    return whole


def fit_gabors(filters: ArrayLike, pixel_size: float = 1.0) -> Gabors:
    """Fit a Gabor function to the best time slice of each of (subunits, lags, rows, columns)."""
    whole, size = _checked(filters), checks.positive(pixel_size, "pixel_size")
    lags = whole.var((2, 3)).argmax(1)
    p = np.array([_fit(k[lag] / np.abs(k[lag]).max()) for k, lag in zip(whole, lags, strict=True)])
    turns, angle = np.divmod(p[:, 2], np.pi)
    phases = np.arctan2(p[:, 7], p[:, 6]) * (-1) ** turns
    return Gabors(lags, size * p[:, :2], angle, p[:, 3] / size, phases, size * p[:, 4:6], p[:, 8])


def _axes(shape: tuple[int, ...], centre: ArrayLike, angle: float) -> tuple[NDArray, NDArray]:
    """Each pixel's place across stripes of this orientation, and along them."""
    row, column = np.indices(shape) - np.reshape(centre, (2, 1, 1))
    return row * np.cos(angle) - column * np.sin(angle), row * np.sin(angle) + column * np.cos(
        angle
    )


def _fit(values: NDArray) -> NDArray:
    def pair(p: NDArray) -> tuple[NDArray, NDArray]:
        """Amplitude and phase are linear, so they are solved for."""
        across, along = _axes(values.shape, p[:2], p[2])
        wave = np.exp(
            2j * np.pi * p[3] * across - (across / p[4]) ** 2 / 2 - (along / p[5]) ** 2 / 2
        )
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
    """(subunits, lags, places): summed along the stripes, at places a pixel apart across them.

    The middle place is the frame's centre. The `orientation` is by default the preferred one.
    """
    whole = _checked(filters)
    angle = fit_gabors(whole).preferred_orientation if orientation is None else orientation
    shape = whole.shape[2:]
    across = _axes(shape, (np.array(shape) - 1) / 2, angle)[0]
    memory = int(np.ceil(np.abs(across).max() - 1e-9))
    shares = (1 - np.abs(across[..., None] - np.arange(-memory, memory + 1))).clip(min=0)
    return np.tensordot(whole, shares, 2)
