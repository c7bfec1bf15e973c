"""Comparing two sets of filters."""

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import linear_sum_assignment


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
