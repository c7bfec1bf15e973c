"""The gradient that weighted sums of patches pass back to the rows that they read."""

import numpy as np
from numba import prange
from numpy.typing import NDArray

from subunits.kernels.runtime import compiled

_STRETCH = 256  # bins, so that the rows near a patch stay in the cache


@compiled()
def _stretch(grad: NDArray, weight: NDArray, rows: NDArray, out: NDArray, first: int) -> None:
    groups, filters, positions, length = grad.shape
    start, stop = np.uint64(first), np.uint64(min(first + _STRETCH, length))
    for row in range(len(out)):
        for t in range(start, stop):
            out[row, t] = 0
    for p in range(positions):
        for g in range(groups):
            for j in range(rows.shape[1]):
                row, n = np.uint64(rows[g, j, p]), 0  # type: ignore[assignment]
                while n + 4 <= filters:
                    a, b = weight[g, n, j], weight[g, n + 1, j]
                    c, d = weight[g, n + 2, j], weight[g, n + 3, j]
                    for t in range(start, stop):
                        pair = a * grad[g, n, p, t] + b * grad[g, n + 1, p, t]
                        out[row, t] += pair + c * grad[g, n + 2, p, t] + d * grad[g, n + 3, p, t]
                    n += 4
                while n < filters:
                    other = min(n + 1, filters - 1)
                    a, b = weight[g, n, j], weight[g, other, j] * np.float32(other - n)
                    for t in range(start, stop):
                        out[row, t] += a * grad[g, n, p, t] + b * grad[g, other, p, t]
                    n += 2


@compiled(parallel=True)
def scatter(grad: NDArray, weight: NDArray, rows: NDArray, out: NDArray) -> None:
    """out[r, t] = Σ weight[g, n, j] grad[g, n, p, t], over all with rows[g, j, p] = r."""
    for stretch in prange(-(-out.shape[1] // _STRETCH)):
        _stretch(grad, weight, rows, out, np.int64(stretch) * _STRETCH)
