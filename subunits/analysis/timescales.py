"""How slowly a signal changes, and how far slow signals correlate by chance."""

import numpy as np
from numpy.typing import NDArray
from scipy import fft, ndimage

_CELLS = 32  # the most cells that are averaged
_SLOW = 0.15  # the correlation of neighbouring bins, below which a response has no slow part
_NEIGHBOURS = np.array([1.0, 2, 3, 3, 3, 2, 1])  # frequencies that share one noise level
_SMOOTH = 0.7  # of the correlation within a step, which must be left in the next
_BLEACHING, _TREND = 3, 0.1  # the degree of a polynomial of time, and the variance that it explains
_FEW = 2.0  # degrees of freedom


def _autocorrelation(values: NDArray) -> NDArray:
    """Return (lags,), as a mean over the columns of (bins, cells). Each must vary."""
    some = values[:, :: -(-values.shape[1] // _CELLS)]
    size = fft.next_fast_len(2 * len(some), real=True)
    power = np.square(np.abs(fft.rfft(some - some.mean(0), size, axis=0)))
    covariance = fft.irfft(power, size, axis=0)[: len(some)]
    return (covariance / covariance[0].clip(min=1e-300)).mean(1)


def correlation_time(values: NDArray) -> float:
    """Return the bins for each independent one: the autocorrelation's area, to its first zero."""
    found = _autocorrelation(values)
    return max(1.0, 2 * float(found[: np.argmax(found <= 0)].sum()) - 1)


def decay_time(values: NDArray) -> float:
    """Return the bins in which the autocorrelation falls by a factor e, or 0 if it is not slow.

    It starts from lag 1, since lag 0 also holds fast noise. A trend, such as bleaching, is removed.
    """
    time, values = np.arange(len(values)), values - values.mean(0)
    axes = np.linalg.qr(np.c_[np.ones(len(time)), trends(time, time, _BLEACHING).T]).Q
    trend = axes @ (axes.T @ values)
    # A slight one is the slow signal's own, and taking it out would shorten the decay.
    later = _autocorrelation(values - trend * (trend.var(0) > _TREND * values.var(0)))[1:]
    if len(later) < 2 or later[0] < _SLOW:
        return 0.0
    past = int(np.argmax(later < later[0] / np.e))
    return float(np.interp(later[0] / np.e, later[[past, past - 1]], [past, past - 1]).clip(min=0))


def smooth_step(values: NDArray, upsample: int, most: int) -> int:
    """Return the longest step over which a response hardly changes: up to `most` bins.

    It divides a frame. Bins correlate nearly as much with the next step as within one.
    """
    later = _autocorrelation(values)[1:]  # lag 0 also holds fast noise
    for step in range(min(upsample, most), 1, -1):
        near, far = later[:step].sum(), later[step : 2 * step].sum()
        if upsample % step == 0 and far > max(_SMOOTH * near, 0):
            return step
    return 1


def trends(seconds: NDArray, seen: NDArray, degree: int) -> NDArray:
    """Return (degree, *seconds.shape): polynomials of the time, from −1 to 1 over those `seen`."""
    x = np.interp(seconds, [seen.min(), seen.max()], [-1, 1])
    return np.moveaxis(np.polynomial.legendre.legvander(x, degree)[..., 1:], -1, 0)


def chance_of_product(errors: NDArray, signal: NDArray) -> tuple[float, float]:
    """Return the variance of Σ errors × signal for unrelated signals, and its degrees of freedom.

    The errors come from a fit that includes this signal, and so lack their part along it. Their
    power is taken frequency by frequency, and weighted by the signal's.
    """
    noise, power = (np.square(fft.dct(x, norm="ortho")[1:]) for x in (errors, signal))
    if not power.any():
        return 0.0, _FEW
    left = ndimage.convolve1d(1 - power / power.sum(), _NEIGHBOURS, mode="constant")
    parts = noise * ndimage.convolve1d(power / left.clip(min=1e-3), _NEIGHBOURS, mode="constant")
    # Satterthwaite's rule. The square of a χ² with one degree is three times its mean's.
    freedom = 3 * parts.sum() ** 2 / np.square(parts).sum().clip(min=1e-300)
    return float(parts.sum()), max(freedom / 2, _FEW)
