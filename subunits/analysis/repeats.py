"""Measures of the response to a repeated stimulus, from one cell's (repeats, bins) counts."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import ndimage, optimize, signal
from scipy.special import xlogy

from subunits.data import checks
from subunits.data.recording import Recording, require_spikes
from subunits.data.repeats import repeat_groups
from subunits.errors import InputError


def raster(rec: Recording, trials: ArrayLike | None = None, cell: int = 0) -> NDArray:
    """The counts of these trials; by default, of those that show the most repeated stimulus."""
    require_spikes(rec, "A raster")
    if rec.repeats > 1:  # each of these trials in turn, in the repeats that hold them whole
        own = rec.cell(cell).excerpt(
            rec.trials if trials is None else rec.trials[np.asarray(trials)]
        )
        return _checked(own.counts[own.known.all((1, 2)), :, 0])
    rec = rec.end_to_end()
    if len(rec.trials) < 2:
        raise InputError("The recording is a single trial. Mark its repeats with trial_starts.")
    if trials is None:
        spans = max(repeat_groups(rec, rec.trials), key=len)
        if len(spans) < 2:
            lengths = np.unique(np.diff(rec.trials))
            cause = (
                f"last from {lengths[0]} to {lengths[-1]} frames"
                if len(lengths) > 1
                else "all differ"
            )
            raise InputError(
                f"No two trials show the same frames: they {cause}. Check trial_starts, or name "
                "the repeats with trials=."
            )
    else:
        spans = rec.trials[np.asarray(trials)]
    counts = rec.cell(cell).counts[:, 0]
    return _checked([counts[start:stop] for start, stop in spans * rec.upsample])


def _checked(counts: ArrayLike) -> NDArray:
    if isinstance(counts, list | tuple) and len(lengths := {np.size(row) for row in counts}) > 1:
        raise InputError(
            f"The repeats differ in length, from {min(lengths)} to {max(lengths)} bins. "
            "Cut them to one length, or correct trial_starts."
        )
    array = checks.numeric(counts, "raster")
    array = array[..., 0] if array.ndim == 3 and array.shape[2] == 1 else array
    if array.ndim != 2 or len(array) < 2:
        raise InputError(
            f"This measure needs (repeats, bins) counts of two trials or more, not {array.shape}. "
            "Mark repeats with trial_starts, or simulate with a larger trials=."
        )
    if not (np.isfinite(array).all() and array.any()):
        raise InputError("The raster must be finite and hold at least one spike.")
    return array


def _coarsen(values: NDArray, dt: float, width: float | None) -> NDArray:
    """Means over bins of the multiple of `dt` nearest to `width`."""
    factor = max(1, round(checks.positive(width or dt, "width") / checks.positive(dt, "dt")))
    count = values.shape[-1] // factor
    if count < 2:
        raise InputError(f"width={width} s leaves fewer than two bins. Choose a smaller width.")
    return values[..., : count * factor].reshape(*values.shape[:-1], count, factor).mean(-1)


def psth(counts: ArrayLike, dt: float, width: float | None = None) -> NDArray:
    """The mean rate over repeats in spikes/s, from bins of `dt` into bins of about `width`."""
    return _coarsen(_checked(counts).mean(0), dt, width) / dt


class Agreement(NamedTuple):
    r2: float
    correlation: float
    predictive_power: float | None  # None where the repeats share no signal


def compare_psth(
    counts: ArrayLike, rate: ArrayLike, dt: float, width: float | None = None
) -> Agreement:
    """How well a predicted rate (bins,) in spikes/s matches the PSTH.

    Predictive power is the explained share of the variance that is not trial-to-trial noise
    (Sahani and Linden 2003).
    """
    recorded, predicted = _checked(counts), checks.vector(rate, "rate")
    if len(predicted) != recorded.shape[1]:
        raise InputError(f"rate has {len(predicted)} bins, but a repeat has {recorded.shape[1]}.")
    trials, predicted = _coarsen(recorded, dt, width) / dt, _coarsen(predicted, dt, width)
    mean, n = trials.mean(0), len(trials)
    if not mean.var():
        raise InputError("The PSTH is flat, so there is no variance to explain.")
    explained = mean.var() - np.mean((mean - predicted) ** 2)
    explainable = (n * mean.var() - trials.var(1).mean()) / (n - 1)
    correlation = np.corrcoef(mean, predicted)[0, 1] if np.ptp(predicted) else 0.0
    power = float(explained / explainable) if explainable > 0 else None
    return Agreement(float(explained / mean.var()), float(correlation), power)


def single_spike_information(counts: ArrayLike, dt: float, width: float | None = None) -> float:
    """⟨(r/r̄) log₂(r/r̄)⟩ in bits/spike (Brenner et al. 2000).

    Its upward bias falls as 1/repeats, and is removed by comparing all repeats with half of them.
    """
    trials = _coarsen(_checked(counts), dt, width)

    def plain(part: NDArray) -> float:
        ratio = part.mean(0) / (part.mean() or 1)
        return float(xlogy(ratio, ratio).mean() / np.log(2))

    return 2 * plain(trials) - (plain(trials[::2]) + plain(trials[1::2])) / 2


def response_time_scale(counts: ArrayLike, dt: float) -> float:
    """√2 σ in seconds, for a Gaussian fitted to the central peak of the pooled autocorrelation.

    The peak ends where it falls to a tenth of its height. Only pairs of spikes from different
    repeats count, so refractoriness leaves no dip.
    """
    trials = _checked(counts).astype(np.float64)
    trials = trials - trials.mean()
    pooled, length = trials.sum(0), trials.shape[1]
    within = signal.fftconvolve(trials, trials[:, ::-1], axes=1).sum(0)
    across = (signal.fftconvolve(pooled, pooled[::-1]) - within)[length - 1 :]
    if across[0] <= 0:
        raise InputError("The repeats share no temporal structure, so they have no time scale.")
    across = across / across[0]
    half = max(1, int(np.argmax(across < 0.5)))
    lags = np.arange(max(2, int(np.argmax(across < 0.1)) + 1))

    # Between sparse events the correlation sits below zero, since the mean was taken out.
    floor = min(0.0, float(np.median(across[len(lags) : 4 * len(lags) + 1])))

    def misfit(p: NDArray) -> NDArray:
        return floor + p[0] * np.exp(-((lags / p[1]) ** 2) / 2) - across[lags]

    limits = ([0, 0.1], [3, length])
    return float(2**0.5 * optimize.least_squares(misfit, [1, half / 1.18], bounds=limits).x[1] * dt)


class Events(NamedTuple):
    """One entry for each firing event; times in seconds."""

    onset: NDArray
    duration: NDArray
    spikes: NDArray  # in an average repeat


def firing_events(
    counts: ArrayLike, dt: float, smoothing: float | None = None, gap: float | None = None
) -> Events:
    """Stretches where the PSTH exceeds half its mean, and which hold a spike in 10% of repeats.

    The PSTH is smoothed by a Gaussian of `smoothing` seconds: by default a quarter of the
    response time scale. Onset and end are the 5th and 95th percentiles of an event's spike times.

    With `gap`, the rule is that of Butts et al. 2011, who took 0.005: events are parted by so many
    seconds without a spike, and each lasts twice the standard deviation of its spike times.
    """
    mean = _checked(counts).mean(0)
    if gap is not None:
        return _between_gaps(mean, dt, checks.positive(gap, "gap"))
    sigma = checks.positive(smoothing or response_time_scale(counts, dt) / 4, "smoothing")
    active = ndimage.gaussian_filter1d(mean, sigma / dt) > mean.mean() / 2
    found = []
    for (stretch,) in ndimage.find_objects(ndimage.label(active)[0]):
        total = mean[stretch].cumsum()
        if total[-1] >= 0.1:
            first, last = np.searchsorted(total, np.array([0.05, 0.95]) * total[-1])
            found.append(((stretch.start + first) * dt, (last - first + 1) * dt, total[-1]))
    return Events(*np.array(found).reshape(-1, 3).T)


def _between_gaps(mean: NDArray, dt: float, gap: float) -> Events:
    fired, found = np.flatnonzero(mean), []
    for bins in np.split(fired, 1 + np.flatnonzero((np.diff(fired) - 1) * dt >= gap * (1 - 1e-9))):
        spread = np.cov(bins, aweights=mean[bins], ddof=0) ** 0.5
        found.append((bins[0] * dt, 2 * spread * dt, mean[bins].sum()))
    return Events(*np.array(found).T)
