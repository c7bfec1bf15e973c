"""A fixed bank like that of V1. Hundreds of pictures do not teach a better one."""

import numpy as np
from numpy.typing import NDArray
from scipy import linalg

SIZE, STRIDE = 7, 2  # pixels
_SCALES = ((3.2, 1.2), (6.0, 1.8))  # the period of a Gabor, and the width of its envelope
_ORIENTATIONS = 4
_BLOB, _CENTRE = 1.5, 0.7  # widths


def oriented_kernels(colours: int) -> NDArray:
    """(kernels, rows, columns, colours), of unit norm.

    For brightness: Gabor pairs, a blob and a centre with a surround. For each opposition of
    colours: a blob, and an edge along each axis.
    """
    y, x = np.indices((SIZE, SIZE)) - SIZE // 2

    def bump(width: float) -> NDArray:
        values = np.exp(-(x * x + y * y) / (2 * width**2))
        return values / values.sum()

    bright = [bump(_BLOB), bump(_CENTRE) - bump(_BLOB)]
    for period, width in _SCALES:
        for angle in np.pi * np.arange(_ORIENTATIONS) / _ORIENTATIONS:
            wave = np.exp(2j * np.pi * (x * np.cos(angle) + y * np.sin(angle)) / period)
            gabor = bump(width) * (wave - (bump(width) * wave).sum())
            bright += [gabor.real, gabor.imag]
    level, *opposed = linalg.helmert(colours, full=True)
    kernels = [np.multiply.outer(shape, level) for shape in bright]
    kernels += [np.multiply.outer(bump(_BLOB) * ramp, hue) for hue in opposed for ramp in (1, x, y)]
    return np.array([kernel / np.linalg.norm(kernel) for kernel in kernels])
