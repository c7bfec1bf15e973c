"""Measures of spike trains: over repeats of a stimulus, trial by trial, and between spikes."""

from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import ndimage, optimize, signal, stats
from scipy.special import xlogy

from subunits.analysis.scores import constant_log_likelihood, log_likelihood
from subunits.analysis.simulation import simulate
from subunits.data import checks
from subunits.data.recording import Recording, Spans, require_recording, require_spikes
from subunits.data.repeats import repeat_groups
from subunits.errors import InputError
from subunits.models import Encoder, Model

_SIMULATED_BINS = 2**23
_FACTORS = (1, 2, 4, 8, 16, 32)  # bins in a PSTH's bin
_INTERVAL_BINS = 50
_MEASURES = ("psth", "single_spike_information", "response_time_scale", "events", "intervals")


def raster(rec: Recording, cell: int = 0) -> NDArray:
    """Collect one cell's responses to the most repeated stimulus.

    Args:
        rec: A recording with repeats, as an axis of its counts or as trials.
        cell: The cell's index.

    Returns:
        Counts (repeats, bins).
    """
    require_spikes(rec, "A raster")
    if rec.repeats > 1:
        shown = rec.cell(cell).excerpt(rec.trials)
        return _checked(shown.counts[shown.known.all((1, 2)), :, 0])
    if len(rec.trials) < 2:
        raise InputError("The recording is a single trial. Mark its repeats with trial_starts.")
    spans, lengths = max(repeat_groups(rec, rec.trials), key=len), np.diff(rec.trials)
    if len(spans) < 2:
        raise InputError(
            f"No two trials show the same frames. They last from {lengths.min()} to "
            f"{lengths.max()} frames. Check trial_starts."
        )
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
    """Average over bins whose width is the multiple of `dt` that is nearest to `width`."""
    factor = max(1, round(checks.positive(width or dt, "width") / checks.positive(dt, "dt")))
    count = values.shape[-1] // factor
    if count < 2:
        raise InputError(f"width={width} s leaves fewer than two bins. Choose a smaller width.")
    return values[..., : count * factor].reshape(*values.shape[:-1], count, factor).mean(-1)


def psth(counts: ArrayLike, dt: float, width: float | None = None) -> NDArray:
    """Compute the peristimulus time histogram.

    Args:
        counts: One cell's (repeats, bins).
        dt: The duration of a bin, in seconds.
        width: That of the PSTH's bins, rounded to a multiple of `dt`.

    Returns:
        The mean rate over repeats, in spikes/s.
    """
    return _coarsen(_checked(counts).mean(0), dt, width) / dt


class Agreement(NamedTuple):
    r2: float
    correlation: float
    predictive_power: float | None  # None where the repeats share no signal


def compare_psth(
    counts: ArrayLike, rate: ArrayLike, dt: float, width: float | None = None
) -> Agreement:
    """Measure how well a predicted rate matches the PSTH.

    Args:
        counts: One cell's (repeats, bins).
        rate: The prediction (bins,), in spikes/s.
        dt: The duration of a bin, in seconds.
        width: That of the PSTH's bins, rounded to a multiple of `dt`.

    Returns:
        R², the correlation, and the predictive power: the explained share of the variance that is
        not trial-to-trial noise (Sahani and Linden 2003).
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
    """Return the information that one spike carries, in bits (Brenner et al. 2000).

    It is ⟨(r/r̄) log₂(r/r̄)⟩, for the PSTH r and its mean r̄. Its upward bias falls as 1/repeats,
    and is removed by comparing all repeats with half of them.

    Args:
        counts: One cell's (repeats, bins).
        dt: The duration of a bin, in seconds.
        width: That of the PSTH's bins, rounded to a multiple of `dt`.
    """
    trials = _coarsen(_checked(counts), dt, width)

    def plain(part: NDArray) -> float:
        ratio = part.mean(0) / (part.mean() or 1)
        return float(xlogy(ratio, ratio).mean() / np.log(2))

    return 2 * plain(trials) - (plain(trials[::2]) + plain(trials[1::2])) / 2


def response_time_scale(counts: ArrayLike, dt: float) -> float:
    """Measure how precisely a cell fires, from the autocorrelation of its repeats.

    A Gaussian is fitted to the central peak, down to a tenth of its height. Only pairs of spikes
    from different repeats count, so refractoriness leaves no dip.

    Args:
        counts: One cell's (repeats, bins).
        dt: The duration of a bin, in seconds.

    Returns:
        √2 σ of that Gaussian, in seconds.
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


def firing_events(counts: ArrayLike, dt: float, gap: float | None = None) -> Events:
    """Find the stretches where the PSTH exceeds half its mean, with a spike in 10% of repeats.

    The PSTH is smoothed by a Gaussian of a quarter of the response time scale. An event runs from
    the 5th to the 95th percentile of its spike times.

    Args:
        counts: One cell's (repeats, bins).
        dt: The duration of a bin, in seconds.
        gap: Use the rule of Butts et al. 2011, who took 0.005. Events are then parted by so many
            seconds without a spike, and each lasts twice the standard deviation of its spike times.

    Returns:
        Each event's onset, duration and mean number of spikes.
    """
    mean = _checked(counts).mean(0)
    if gap is not None:
        return _between_gaps(mean, dt, checks.positive(gap, "gap"))
    return _peaks(mean, dt, response_time_scale(counts, dt))


def _peaks(mean: NDArray, dt: float, time_scale: float) -> Events:
    active = ndimage.gaussian_filter1d(mean, time_scale / 4 / dt) > mean.mean() / 2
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


def interval_histogram(
    counts: ArrayLike, dt: float, longest: float = 0.1
) -> tuple[NDArray, NDArray]:
    """Count the intervals between spikes, within trials.

    Args:
        counts: (bins,) or (trials, bins).
        dt: The duration of a bin, in seconds.
        longest: The last interval of the histogram, in seconds.

    Returns:
        Lengths in seconds, a bin apart, and the share of all intervals with each.
    """
    trials = np.atleast_2d(checks.whole_counts(checks.numeric(counts, "counts")).squeeze())
    if trials.ndim > 2:
        raise InputError(f"counts must be one cell's (trials, bins), but is {trials.shape}.")
    intervals = np.concatenate([np.diff(np.repeat(np.arange(len(y)), y)) for y in trials])
    if not len(intervals):
        raise InputError("No trial holds two spikes, so there are no intervals.")
    size = round(longest / checks.positive(dt, "dt")) + 1
    return np.arange(size) * dt, np.bincount(intervals, minlength=size)[:size] / len(intervals)


class Rescaling(NamedTuple):
    """A Kolmogorov-Smirnov test; a small `p_value` rejects the model."""

    distance: float
    p_value: float


def time_rescaling(counts: ArrayLike, rate: ArrayLike, dt: float, seed: int = 0) -> Rescaling:
    """Test whether a cell's intervals are unit exponentials, in the time that `rate` integrates.

    Args:
        counts: One cell's (bins,).
        rate: Spikes/s given the recorded history, as from `predict`.
        dt: The duration of a bin, in seconds.
        seed: Of each spike's random place in its bin, which makes the test exact at any bin width.

    Returns:
        The Kolmogorov-Smirnov distance, and its p-value.
    """
    y = checks.whole_counts(checks.vector(counts, "counts")[:, None])[:, 0]
    expected = checks.vector(rate, "rate") * checks.positive(dt, "dt")
    if len(y) != len(expected) or y.sum() < 2:
        raise InputError(
            f"The test needs two spikes or more and one rate for each bin, but has {y.sum()} "
            f"spikes in {len(y)} bins, and {len(expected)} rates."
        )
    bins = np.repeat(np.arange(len(y)), y)
    times = expected.cumsum()[bins] - expected[bins] * np.random.default_rng(seed).random(len(bins))
    result = stats.kstest(np.diff(np.sort(times)), "expon")
    return Rescaling(float(result.statistic), float(result.pvalue))


def trial_scores(model: Encoder, rec: Recording) -> NDArray:
    """Score a model trial by trial, which shows slow adaptation (Butts et al. 2011).

    Args:
        model: Any fitted model of spikes.
        rec: A recording of its cells.

    Returns:
        Poisson bits/spike over each trial's own mean rate, masked where a trial has no spike. The
        shape is (trials, cells), or with repeats in the counts (repeats, trials, cells).
    """
    require_recording(rec)
    require_spikes(rec, "trial_scores")
    expected = model.predict(rec) * rec.bin_width
    memory = max(part.memory for part in model.parts())
    masks = [seen.mask(rec.trials, memory, ahead=part.head.ahead) for part, seen in model.over(rec)]
    scored = rec.known & np.transpose(masks)
    each = (log_likelihood(expected, rec.counts), rec.counts, 1)
    starts = rec.trial_starts * rec.upsample
    likelihood, spikes, bins = (np.add.reduceat(scored * v * 1.0, starts, -2) for v in each)
    constant = constant_log_likelihood(spikes, bins)
    return np.ma.masked_array((likelihood - constant) / spikes.clip(min=1) / np.log(2), spikes == 0)


def repeat_metrics(model: Model, rec: Recording, spans: Spans, seed: int) -> list[dict[str, Any]]:
    """Return a run's `repeats` metrics for each cell, or an empty list without repeats.

    They compare the cell with its model, under the most repeated stimulus among the spans.
    """
    if rec.images or not rec.spiking:  # these measures are of spikes in time
        return []
    rec = model.head.prepare(rec)
    if rec.counts.ndim == 3 and len(spans):
        rec = rec.excerpt(spans[[np.diff(spans).argmax()]]).end_to_end()
        spans = rec.trials
    group = max(repeat_groups(rec, rec.unbroken(spans)), key=len, default=spans[:0])
    if len(group) < 2:
        return []
    bins = np.array([np.arange(*span) for span in group * rec.upsample])
    present = rec.known[bins].any(1)  # (repeats, cells)
    complete = (rec.known[bins] | ~present[:, None]).all((0, 2))
    scored = rec.mask(group, model.memory, ahead=model.head.ahead)
    kept = complete & scored[bins][present.any(1)].all(0)
    if not kept.any():
        return []
    shown = rec.excerpt(group)
    rounds = int(np.clip(_SIMULATED_BINS // shown.counts.size, 1, -(-512 // len(group))))
    rasters = (rec.counts[bins], simulate(model, shown, rounds, seed), model.predict(shown))
    by_cell = (np.moveaxis(r.reshape(-1, len(kept), rec.cells)[:, kept], 2, 0) for r in rasters)
    each = zip(present.T, *by_cell, strict=True)
    return [_compare(y[rows], s, p[rows], rec.bin_width, seed) for rows, y, s, p in each]


def _compare(
    recorded: NDArray, simulated: NDArray, predicted: NDArray, dt: float, seed: int
) -> dict[str, Any]:
    """A measure that these data do not define is None, or is left out of `psth_fit`."""
    if len(recorded) < 2 or not recorded.any():
        return {}
    found: dict[str, Any] = {"repeats": len(recorded), "psth_fit": [], "time_rescaling": None}
    for width in (factor * dt for factor in _FACTORS):
        with suppress(InputError):
            fit = compare_psth(recorded, simulated.mean(0) / dt, dt, width)
            found["psth_fit"].append({"width": width, **fit._asdict()})
    with suppress(InputError):
        rescaled = time_rescaling(recorded.ravel(), predicted.ravel(), dt, seed)
        found["time_rescaling"] = rescaled._asdict()
    alike = simulated[: len(recorded)]  # as many repeats, so the same biases
    return found | {"cell": _describe(recorded, dt), "model": _describe(alike, dt)}


def _describe(counts: NDArray, dt: float) -> dict[str, Any]:
    found: dict[str, Any] = dict.fromkeys(_MEASURES)
    with suppress(InputError):
        found["psth"] = psth(counts, dt).round(2).tolist()
        found["single_spike_information"] = single_spike_information(counts, dt)
        found["response_time_scale"] = time_scale = response_time_scale(counts, dt)
        events = _peaks(counts.mean(0), dt, time_scale)._asdict()
        found["events"] = {key: values.round(6).tolist() for key, values in events.items()}
    with suppress(InputError):
        shares = interval_histogram(counts, dt, _INTERVAL_BINS * dt)[1]
        found["intervals"] = shares.round(5).tolist()
    return found
