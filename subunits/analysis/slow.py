"""How far two signals correlate by chance, however slowly each of them changes."""

import numpy as np
from numpy.typing import NDArray
from scipy import fft, ndimage

_NEIGHBOURS = np.array([1.0, 2, 3, 3, 3, 2, 1])  # frequencies that share one noise level
_FEW = 2.0  # degrees of freedom


def chance_of_product(errors: NDArray, signal: NDArray) -> tuple[float, float]:
    """The variance of Σ errors × signal for unrelated signals, and its degrees of freedom.

    The errors are those of a fit that has this signal, and so lack what lay along it. Their power
    is taken frequency by frequency, and weighed by the signal's.
    """
    noise, power = (np.square(fft.dct(x, norm="ortho")[1:]) for x in (errors, signal))
    if not power.any():
        return 0.0, _FEW
    left = ndimage.convolve1d(1 - power / power.sum(), _NEIGHBOURS, mode="constant")
    parts = noise * ndimage.convolve1d(power / left.clip(min=1e-3), _NEIGHBOURS, mode="constant")
    # Satterthwaite's rule. The square of a χ² with one degree is three times its mean's.
    freedom = 3 * parts.sum() ** 2 / np.square(parts).sum().clip(min=1e-300)
    return float(parts.sum()), max(freedom / 2, _FEW)
