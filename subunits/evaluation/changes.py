"""What a model that never changes must miss: drift, and values that do not belong."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import stats

from subunits.models import Model
from subunits.training import scoring
from subunits.training.subsets import Subset

_STRETCHES, _PIECES = 10, 8
_RATE, _BASELINE, _LATENCY = 0.15, 0.3, 0.2  # of the rate, of the response's spread, and frames
_USUAL, _WILD = 0.995, 8  # a quantile of distances from the median, and a multiple of it
_MANY_SPIKES = 20  # in a bin


def _wander(sums: NDArray, weights: NDArray) -> float:
    """The spread over stretches of sums / weights, beyond chance.

    Chance is measured between the pieces of each stretch, so it includes what the model misses.
    """
    if len(sums) < _STRETCHES * _PIECES or not weights.sum() > 0:
        return 0
    edges = np.linspace(0, len(sums), _STRETCHES * _PIECES, endpoint=False).astype(int)
    seen, due = (np.add.reduceat(x, edges) for x in (sums, weights))
    errors = (seen - due * seen.sum() / due.sum()).reshape(_STRETCHES, _PIECES) / due.mean()
    between, within = errors.mean(1).var(ddof=1), errors.var(1, ddof=1).mean() / _PIECES
    limit = stats.f.isf(1e-3, _STRETCHES - 1, _STRETCHES * (_PIECES - 1))
    return float(np.sqrt(between - within)) if between > limit * within else 0


class _Errors(NamedTuple):
    """Of some cells. Those in each bin are summed over the cells."""

    seen: NDArray
    due: NDArray
    shifts: NDArray  # the error along the prediction's slope
    weights: NDArray  # what a shift of one bin would give there
    variances: NDArray  # of the prediction, and of its slope


def _errors(model: Model, part: Subset) -> tuple[_Errors, list[float]]:
    """Also how far each one's baseline wanders, under a continuous response."""
    due, showings, spiking = scoring.expected(model, part), part.showings, part.rec.spiking
    seen = model.likelihood.encode(part.counts / showings.clip(min=1)) * showings
    baselines = [] if spiking else [*map(_wander, (seen - due).T, showings.T)]
    mean = due / showings.clip(min=1)
    slope, variance = np.gradient(mean, axis=0), mean + mean.mean(0) + 1e-12 if spiking else 1
    shifts = ((due - seen) * slope / variance).sum(1), (showings * slope**2 / variance).sum(1)
    variances = np.array([mean.var(0).sum(), slope.var(0).sum() + 1e-30])
    return _Errors(seen.sum(1), due.sum(1), *shifts, variances), baselines


def drifts(model: Model, part: Subset) -> Iterator[tuple[str, str]]:
    """Flags, with their messages."""
    if len(part.counts) < _STRETCHES * _PIECES:
        return
    groups, baselines = zip(*(_errors(*group) for group in part.in_groups(model)), strict=True)
    rec, errors = part.rec, _Errors(*(np.sum(each, 0) for each in zip(*groups, strict=True)))
    remedy = "Set drift=true, or mask unstable stretches with valid."
    if rec.spiking and (drift := _wander(errors.seen, errors.due)) > _RATE:
        told = f"The rate drifts by {drift:.0%} beyond what the model explains."
        yield "drifting_rate", f"{told} {remedy}"
    if not rec.spiking and (drift := float(np.median(np.concatenate(baselines)))) > _BASELINE:
        told = f"The baseline drifts by {drift:.0%} of the response's spread, as under bleaching."
        yield "drifting_baseline", f"{told} {remedy}"
    # The time in which the prediction changes by its own spread.
    time_scale = rec.bin_width * float(np.sqrt(errors.variances[0] / errors.variances[1]))
    drift = _wander(errors.shifts, errors.weights) * rec.bin_width
    if not rec.images and drift > _LATENCY * min(rec.dt, time_scale):
        yield (
            "drifting_latency",
            f"The latency drifts by {1000 * drift:.2g} ms along the recording, as after a dropped "
            "frame. That would pass for further subunits. Give frame_times, or mask one side "
            "with valid.",
        )


def outliers(model: Model, parts: list[Subset]) -> Iterator[tuple[str, str]]:
    rec = parts[0].rec
    scored = np.any([part.mask for part in parts], 0)
    wild = np.zeros(rec.bins, bool)
    for cell in np.flatnonzero(rec.active):
        known = rec.known[..., cell] & scored
        y = rec.counts[..., cell]
        far = _wild(np.abs(y - np.median(y[known])), known, _MANY_SPIKES * rec.spiking)
        wild |= far.reshape(-1, rec.bins).any(0)
    if wild.any():
        yield "outliers_in_response", _named("response", np.flatnonzero(wild) * rec.bin_width)
    sizes = np.zeros(rec.frames)
    for batch in (batch for part in parts for batch in part.batches(model)):
        frames, largest = batch.frames, batch.inputs.stimulus.nan_to_num(0).abs().amax(0)
        sizes[frames[frames >= 0]] = largest.cpu().numpy()[frames >= 0]
    if len(times := np.flatnonzero(_wild(sizes, sizes > 0, _WILD)) * rec.dt):
        yield "outliers_in_stimulus", _named("stimulus", times)


def _wild(distances: NDArray, known: NDArray, least: float) -> NDArray:
    """Far beyond the others that stand out. A signal that is mostly flat has its own events."""
    moved = distances[known & (distances > 0)]
    usual = np.quantile(moved, _USUAL, method="lower") if len(moved) else np.inf
    return known & (distances > max(_WILD * usual, least))


def _named(what: str, seconds: NDArray) -> str:
    return (
        f"The {what} has {len(seconds)} extreme outlier(s), the first at {seconds[0]:.4g} s. They "
        "can outweigh all the rest. If they are artefacts, set them to NaN or mask them with valid."
    )
