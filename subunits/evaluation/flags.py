"""Reasons to distrust a fit. Each becomes a warning, and most an entry of the metrics' `flags`."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray
from scipy import stats

from subunits.analysis.agreement import UNDEFINED
from subunits.evaluation.scores import Metrics, Scoresheet
from subunits.fitting.search.choosing import count_parameters
from subunits.io.records import gain, held_out_part
from subunits.layers import RaisedCosineBasis, SineBasis
from subunits.models import Model
from subunits.training import scoring
from subunits.training.objective import LEAST_SPIKES
from subunits.training.subsets import Subset

_FEW_SPIKES, _SPIKES_A_PARAMETER = 200, 2
_WORTHWHILE = 0.1  # bits: an interval that goes this high has not ruled out a real response
_STRETCHES, _PIECES = 10, 8  # of the recording, and of each stretch
_RATE, _BASELINE, _LATENCY = 0.15, 0.3, 0.2  # of the rate, of the response's spread, and frames
_USUAL, _WILD = 0.995, 8  # a quantile of distances from the median, and a multiple of it
_MANY_SPIKES = 20  # in a bin
_NAMED_CELLS = 8
_CUT_OFF = 0.15  # of the peak's power, in the last lags


def find_flags(
    model: Model, scores: Metrics, converged: bool, train: Subset, test: Subset
) -> dict[str, str]:
    """Return each flag that applies, with its warning. `scores` are by part of the split."""
    flags = dict(_outliers(model, [train, test])) or dict(_drifts(model, train))
    doubt, spiking = _doubt(scores), train.rec.spiking
    explained = bool(doubt and flags)  # a poor score then has its cause, and needs no other
    if not converged:
        flags["not_converged"] = "The fit stopped before it converged. Raise steps or effort."
    if explained:
        flags["no_better_than_constant"] = (
            "Probably for that reason, the model is no better than a constant on held-out data."
        )
    elif doubt == "too_little_held_out":
        flags[doubt] = (
            "There are too few held-out data to tell whether the model beats a constant. Hold out "
            "more, or use su.cross_validate."
        )
    elif doubt:
        constant, what = ("constant rate", "spikes are") if spiking else ("constant", "response is")
        flags[doubt] = (
            f"On held-out data the model is no better than a {constant}, so its filters may be "
            f"noise. Check that the {what} aligned with the stimulus."
        )
    if "no_better_than_constant" not in flags and _cut_off(model):
        flags["window_too_short"] = "A filter is cut off by its window. Name a longer window."
    parameters = count_parameters(model)
    # Weight decay leaves a network far fewer degrees of freedom than it has weights.
    needed = _SPIKES_A_PARAMETER * parameters if model.identifiable else 0
    if train.spikes < max(_FEW_SPIKES, needed):
        what = "spikes" if spiking else "bins"
        unfitted = ", whose strengths stand as they started" if train.spikes < LEAST_SPIKES else ""
        flags[f"few_{what}"] = (
            f"{train.spikes:.0f} {what} are few for {parameters} parameters, so the filters "
            f"owe much to the penalties{unfitted}. Give more data, or name a smaller model."
        )
    return flags


def cell_flags(scores: Metrics) -> list[str]:
    """The flags of one cell in a model of many."""
    if gain(scores["train"]) is None:
        return ["silent"]
    flags = ["few_spikes"] if 0 < scores["train"].get("spikes", 0) < _FEW_SPIKES else []
    return [*flags, doubt] if (doubt := _doubt(scores)) else flags


def missing_scores(train: Subset, test: Subset, sheet: Scoresheet) -> Iterator[str]:
    """Warnings of the cells that cannot be fitted, and of the first test score that some lack."""
    names, spiking = train.rec.cell_names, train.rec.spiking
    for name in (names[cell] for cell in np.flatnonzero(train.by_cell == 0)):
        lack = "no spikes" if spiking else "a constant response"
        yield f"Cell {name} has {lack} in the training data, so its weights mean nothing."
    if len(test.spans) and not test.spikes:
        lack = "holds a spike" if spiking else "can be scored"
        yield f"No test bin {lack}, so there is no test score. Raise test=, or add data."
    for key, cause in UNDEFINED.items():
        lacking = [names[n] for n, scores in enumerate(sheet.cells) if scores.get(key, 0) is None]
        if lacking and test.spikes:
            listed = ", ".join(lacking[:_NAMED_CELLS]) + (", …" if lacking[_NAMED_CELLS:] else "")
            whose = f" of {len(lacking)} cell(s) ({listed})" if len(names) > 1 else ""
            yield f"The test {key}{whose} is undefined, and left out: {cause}."
            return


def _doubt(scores: Metrics) -> str | None:
    """The flag for a held-out score that is not clearly above a constant's."""
    held_out, val = scores[held_out_part(scores)], scores["val"]
    interval = held_out.get("beyond_dispersion_interval", held_out["interval"])
    chosen_by = val.get("beyond_dispersion", gain(val))
    if not interval or min(interval[0], 1 if chosen_by is None else chosen_by) > 0:
        return None
    correlates = (held_out.get("correlation_interval") or [0])[0] > 0
    open_ended = sum(interval) > 0 and interval[1] > _WORTHWHILE
    return "too_little_held_out" if correlates or open_ended else "no_better_than_constant"


def _cut_off(model: Model) -> bool:
    """Whether the filters are still strong at the end of their window, or at a negative start."""
    if not model.identifiable:  # the filters alone do not say what it remembers
        return False
    filters, basis = model.within_crop().filters(), model.bank.basis
    filters = filters * model.preprocess.scales if model.preprocess.unlike else filters
    power = np.square(filters).reshape(len(filters), filters.shape[1], -1).sum((0, -1))
    excess = power - power.min()  # above what noise puts at every lag
    # These bases fall to zero at the window's end, whatever the filter does.
    tapered = isinstance(basis, SineBasis | RaisedCosineBasis)
    tail = 1 + (2 * len(excess) // basis.size if tapered else 0)
    ends = max(excess[-tail:].mean(), excess[:tail].mean() if model.preprocess.ahead > 0 else 0)
    return len(excess) > 2 and ends > _CUT_OFF * excess.max()


def _drifts(model: Model, part: Subset) -> Iterator[tuple[str, str]]:
    """Flags for slow changes in the rate, the baseline or the latency, with their warnings."""
    if len(part.counts) < _STRETCHES * _PIECES:
        return
    rec, baselines = part.rec, list[float]()
    by_bin, variances = np.zeros((4, len(part.counts))), np.zeros(2)  # both summed over the cells
    for some, cells in part.in_groups(model):
        due, showings = scoring.expected(some, cells), cells.showings
        seen = some.likelihood.encode(cells.counts / showings.clip(min=1)) * showings
        if not rec.spiking:
            baselines += map(_wander, (seen - due).T, showings.T)
        mean = due / showings.clip(min=1)
        slope, noise = np.gradient(mean, axis=0), mean + mean.mean(0) + 1e-12 if rec.spiking else 1
        # The error along the prediction's slope, and what a shift of one bin would give there.
        shifts = (due - seen) * slope / noise, showings * slope**2 / noise
        by_bin += [each.sum(1) for each in (seen, due, *shifts)]
        variances += mean.var(0).sum(), slope.var(0).sum() + 1e-30
    remedy = "Set drift=true, or mask unstable stretches with valid."
    if rec.spiking and (drift := _wander(*by_bin[:2])) > _RATE:
        text = f"The rate drifts by {drift:.0%} beyond what the model explains."
        yield "drifting_rate", f"{text} {remedy}"
    if baselines and (drift := float(np.median(baselines))) > _BASELINE:
        text = f"The baseline drifts by {drift:.0%} of the response's spread, as under bleaching."
        yield "drifting_baseline", f"{text} {remedy}"
    # The time in which the prediction changes by its own spread.
    time_scale = rec.bin_width * np.sqrt(variances[0] / variances[1])
    drift = _wander(*by_bin[2:]) * rec.bin_width
    if not rec.images and drift > _LATENCY * min(rec.dt, time_scale):
        yield (
            "drifting_latency",
            f"The latency drifts by {1000 * drift:.2g} ms along the recording, as after a dropped "
            "frame. That would pass for further subunits. Give frame_times, or mask one side "
            "with valid.",
        )


def _wander(sums: NDArray, weights: NDArray) -> float:
    """The spread of sums / weights over stretches of the recording, beyond chance.

    Chance is measured between the pieces of each stretch, so it includes what the model misses.
    """
    if not weights.sum() > 0:
        return 0
    edges = np.linspace(0, len(sums), _STRETCHES * _PIECES, endpoint=False).astype(int)
    seen, due = (np.add.reduceat(x, edges) for x in (sums, weights))
    errors = (seen - due * seen.sum() / due.sum()).reshape(_STRETCHES, _PIECES) / due.mean()
    between, within = errors.mean(1).var(ddof=1), errors.var(1, ddof=1).mean() / _PIECES
    limit = stats.f.isf(1e-3, _STRETCHES - 1, _STRETCHES * (_PIECES - 1))
    return float(np.sqrt(between - within)) if between > limit * within else 0


def _outliers(model: Model, parts: list[Subset]) -> Iterator[tuple[str, str]]:
    """Flags for extreme values in the response or the stimulus, with their warnings."""
    rec, scored = parts[0].rec, np.any([part.mask for part in parts], 0)
    wild, sizes = np.zeros(rec.bins, bool), np.zeros(rec.frames)
    possible = rec.counts.reshape(-1, rec.cells).max(0) > _MANY_SPIKES if rec.spiking else True
    for cell in np.flatnonzero(rec.active & possible):
        y, known = rec.counts[..., cell], rec.known[..., cell] & scored
        far = _extreme(np.abs(y - np.median(y[known])), known, _MANY_SPIKES if rec.spiking else 0)
        wild |= far.reshape(-1, rec.bins).any(0)
    shown = parts if rec.has_real_stimulus else []
    for batch in (batch for part in shown for batch in part.batches(model)):
        frames, largest = batch.frames, batch.inputs.stimulus.nan_to_num(0).abs().amax(0)
        sizes[frames[frames >= 0]] = largest.cpu().numpy()[frames >= 0]
    wild_frames = _extreme(sizes, sizes > 0, _WILD)
    for what, far, step in (("response", wild, rec.bin_width), ("stimulus", wild_frames, rec.dt)):
        if far.any():
            yield (
                f"outliers_in_{what}",
                f"The {what} has {far.sum()} extreme outlier(s), the first at "
                f"{far.argmax() * step:.4g} s. They can outweigh all the rest. If they are "
                "artefacts, set them to NaN or mask them with valid.",
            )


def _extreme(distances: NDArray, known: NDArray, least: float) -> NDArray:
    """Which distances lie far beyond the others. Zeros do not count, as a signal may be sparse."""
    moved = distances[known & (distances > 0)]
    usual = np.quantile(moved, _USUAL, method="lower") if len(moved) else np.inf
    return known & (distances > max(_WILD * usual, least))
