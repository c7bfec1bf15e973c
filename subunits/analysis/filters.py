"""Comparing sets of filters, and reading a quadratic kernel."""

from itertools import combinations
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.optimize import linear_sum_assignment

from subunits.data import checks
from subunits.errors import InputError
from subunits.models.separate import join_filters


def match_filters(
    reference: ArrayLike, fitted: ArrayLike, signed: bool = True
) -> tuple[NDArray, NDArray]:
    """Pair two sets of filters one to one, for the largest sum of cosines.

    Args:
        reference: (subunits, lags, *space).
        fitted: The same, with any number of subunits and lags. Missing lags count as zeros.
        signed: If False, a filter equals its negative.

    Returns:
        Each reference filter's partner, and their cosine. They are −1 and 0 where none is left.
    """
    rows = _rows(reference, fitted)
    a, b = (k / np.linalg.norm(k, axis=1, keepdims=True).clip(min=1e-300) for k in rows)
    cosines = a @ b.T if signed else np.abs(a @ b.T)
    rows, columns = linear_sum_assignment(cosines, maximize=True)
    partners, matched = np.full(len(a), -1), np.zeros(len(a))
    partners[rows], matched[rows] = columns, cosines[rows, columns]
    return partners, matched


def _rows(first: ArrayLike, second: ArrayLike) -> list[NDArray]:
    """Flatten each set of filters, padded to the longest window."""
    each = [checks.numeric(filters, "filters").astype(np.float64) for filters in (first, second)]
    spaces = {tuple(size for size in k.shape[2:] if size > 1) for k in each}
    if min(k.ndim for k in each) < 2 or len(spaces) > 1:
        raise InputError(f"Filters must be (n, lags, *space) alike, not {[k.shape for k in each]}.")
    joined = join_filters([k.reshape(len(k), -1) for k in each])
    return np.split(joined, [len(each[0])])


def trace_split(parents: ArrayLike, children: ArrayLike) -> NDArray:
    """Trace subunits from a fit with N to a fit with N + 1 (Shah et al. 2020).

    One parent is matched with the sum of two children, and the others one to one, for the largest
    sum of cosines.

    Args:
        parents: (N, lags, *space).
        children: (N + 1, lags, *space).

    Returns:
        The index of each child's parent.
    """
    old, new = _rows(parents, children)
    if len(new) != len(old) + 1:
        raise InputError(f"{len(old)} parents need {len(old) + 1} children, not {len(new)}.")
    options = []
    for first, second in combinations(range(len(new)), 2):
        merged = new.copy()
        merged[first] += new[second]
        found, cosines = match_filters(np.delete(merged, second, 0), old)
        options.append((cosines.sum(), np.insert(found, second, found[first])))
    return max(options, key=lambda option: option[0])[1]


class Projection(NamedTuple):
    coordinates: NDArray  # (filters, axes), of each filter at unit norm
    filters: NDArray  # the part of each that lies in the subspace
    angles: NDArray  # between each and the subspace, in radians


def project_filters(filters: ArrayLike, subspace: ArrayLike) -> Projection:
    """Project filters into a subspace, such as that of an STA and an STC (Butts et al. 2011).

    Args:
        filters: (n, lags, *space).
        subspace: Independent filters. Made orthonormal in their order, they are the axes.

    Returns:
        Each filter's `coordinates`, its part in the subspace, and its angle to it.
    """
    rows, spanning = _rows(filters, subspace)
    axes, triangle = np.linalg.qr(spanning.T)
    sizes, steps = np.linalg.norm(rows, axis=1, keepdims=True), np.diag(triangle)
    if not sizes.all() or (np.abs(steps) <= 1e-9 * np.abs(triangle).max()).any():
        raise InputError("No filter may be zero, and those of the subspace must be independent.")
    axes = axes * np.sign(steps)
    coordinates = rows @ axes / sizes
    inside = (sizes * coordinates @ axes.T).reshape(len(rows), -1, *np.shape(filters)[2:])
    angles = np.arccos(np.linalg.norm(coordinates, axis=1).clip(max=1))
    return Projection(coordinates, inside, angles)


class Sensitivity(NamedTuple):
    lags: NDArray  # s
    frequencies: NDArray  # Hz
    values: NDArray  # (lags, frequencies)


def spectrotemporal_sensitivity(kernel: ArrayLike, dt: float) -> Sensitivity:
    """Take the Fourier transform of a quadratic kernel Q(t + τ/2, t − τ/2) over τ.

    Args:
        kernel: Q, (lags, lags).
        dt: The seconds between lags.

    Returns:
        The `values` over `lags` and `frequencies`.
    """
    q = checks.numeric(kernel, "kernel")
    if q.ndim != 2 or q.shape[0] != q.shape[1]:
        raise InputError(f"kernel must be (lags, lags), but it is {q.shape}.")
    size, (row, column) = 8 * len(q), np.indices(q.shape)
    # An odd τ puts t between two lags; it is shared between them.
    slices = np.zeros((len(q), size))
    for half in (0, 1):
        np.add.at(slices, ((row + column + half) // 2, row - column), q / 2)
    step = checks.positive(dt, "dt")
    lags, frequencies = np.arange(len(q)) * step, np.fft.rfftfreq(size, step)
    return Sensitivity(lags, frequencies, np.fft.rfft(slices).real)
