"""How long a response stays like itself."""

import numpy as np
from numpy.typing import NDArray
from scipy import fft

_CELLS = 32  # an even sample of so many speaks for all
_SLOW = 0.15  # the correlation of neighbouring bins, below which a response has no slow part


def autocorrelation(values: NDArray) -> NDArray:
    """(lags,), as a mean over the columns of (bins, cells). Each must vary."""
    some = values[:, :: -(-values.shape[1] // _CELLS)]
    size = fft.next_fast_len(2 * len(some), real=True)
    power = np.square(np.abs(fft.rfft(some - some.mean(0), size, axis=0)))
    covariance = fft.irfft(power, size, axis=0)[: len(some)]
    return (covariance / covariance[0].clip(min=1e-300)).mean(1)


def correlation_time(values: NDArray) -> float:
    """Bins that are worth one independent bin: the autocorrelation's area, up to its first zero."""
    found = autocorrelation(values)
    return max(1.0, 2 * float(found[: np.argmax(found <= 0)].sum()) - 1)


def decay_time(values: NDArray) -> float:
    """Bins in which the slow part falls by a factor e, or 0. Lag 0 holds fast noise too."""
    later = autocorrelation(values)[1:]
    if len(later) < 2 or later[0] < _SLOW:
        return 0.0
    past = int(np.argmax(later < later[0] / np.e))
    return float(np.interp(later[0] / np.e, later[[past, past - 1]], [past, past - 1]).clip(min=0))
