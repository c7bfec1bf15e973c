"""Comparing two sets of filters."""

from itertools import combinations
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.optimize import linear_sum_assignment

from subunits.data import checks
from subunits.errors import InputError


def match_filters(
    reference: NDArray, fitted: NDArray, signed: bool = True
) -> tuple[NDArray, NDArray]:
    """Pair filters (subunits, lags, *space) one to one, for the largest sum of cosines.

    Returns each reference filter's partner and their cosine; −1 and 0 where none is left.
    A shorter window counts as zeros. With `signed=False`, a filter equals its negative.
    """
    lags = min(reference.shape[1], fitted.shape[1])
    a, b = (
        k[:, :lags].reshape(len(k), -1)
        / np.linalg.norm(k.reshape(len(k), -1), axis=1, keepdims=True).clip(min=1e-300)
        for k in (np.asarray(reference, np.float64), np.asarray(fitted, np.float64))
    )
    cosines = a @ b.T if signed else np.abs(a @ b.T)
    rows, columns = linear_sum_assignment(cosines, maximize=True)
    partners, matched = np.full(len(a), -1), np.zeros(len(a))
    partners[rows], matched[rows] = columns, cosines[rows, columns]
    return partners, matched


def _rows(*sets: ArrayLike) -> list[NDArray]:
    """Flat, over the longest of their windows."""
    each = [checks.numeric(filters, "filters").astype(np.float64) for filters in sets]
    if min(k.ndim for k in each) < 2 or len({k.shape[2:] for k in each}) > 1:
        raise InputError(f"Filters must be (n, lags, *space) alike, not {[k.shape for k in each]}.")
    lags = max(k.shape[1] for k in each)
    flat = (k.reshape(*k.shape[:2], -1) for k in each)
    return [np.pad(k, ((0, 0), (0, lags - k.shape[1]), (0, 0))).reshape(len(k), -1) for k in flat]


def trace_split(parents: ArrayLike, children: ArrayLike) -> NDArray:
    """Each child's parent, from a fit with N subunits to one with N + 1 (Shah et al. 2020).

    One parent is matched with the sum of two children, and the others one to one, for the largest
    sum of cosines.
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
    """Filters in the span of others, such as the STA and an STC filter (Butts et al. 2011).

    The axes are the filters of `subspace`, made orthonormal in their order.
    """
    own, spanning = _rows(filters, subspace)
    axes, triangle = np.linalg.qr(spanning.T)
    sizes, steps = np.linalg.norm(own, axis=1, keepdims=True), np.diag(triangle)
    if not sizes.all() or (np.abs(steps) <= 1e-9 * np.abs(triangle).max()).any():
        raise InputError("No filter may be zero, and those of the subspace must be independent.")
    axes = axes * np.sign(steps)
    coordinates = own @ axes / sizes
    inside = (sizes * coordinates @ axes.T).reshape(len(own), -1, *np.shape(filters)[2:])
    return Projection(
        coordinates, inside, np.arccos(np.linalg.norm(coordinates, axis=1).clip(max=1))
    )
