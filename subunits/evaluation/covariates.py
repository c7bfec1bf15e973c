"""Whether each covariate matters, and whether it scales the gain or shifts the drive."""

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from scipy import signal, stats
from torch import Tensor

from subunits import layers
from subunits.analysis.timescales import chance_of_product
from subunits.data.covariates import useless
from subunits.data.recording import Recording
from subunits.evaluation.scores import Metrics
from subunits.evaluation.significance import FALSE_SHARE, LEVEL, Improvement, untested
from subunits.fitting.modulation import refit_head
from subunits.fitting.search.candidate import Candidate
from subunits.models import Model
from subunits.training import scoring
from subunits.training.subsets import Subset

_NUDGE = 0.01  # of u, for the slope of F
_SLIGHT = 0.03  # an effect of one standard deviation that an output's misfit alone can give
_LOW = 0.01  # the quantile of the drive, down to which a gain may have its origin
_FARTHEST = 4.0  # standard deviations of a covariate


class _Effect(NamedTuple):
    size: float
    error: float
    freedom: float

    def p(self, unit: float) -> float:
        """Two-sided, that it is more than slight."""
        beyond = max(abs(self.size) - _SLIGHT * unit, 0)
        return float(2 * stats.t.sf(beyond / self.error, self.freedom)) if self.error else 1.0

    def verdict(self, p: float, unit: float) -> Metrics:
        size, margin = self.size, stats.t.isf(LEVEL, self.freedom) * self.error
        size, *interval = (np.array([size, size - margin, size + margin]) / unit).tolist()
        return {"answer": p < FALSE_SHARE, "size": size, "interval": interval, "p": p}


def judge_covariates(final: Candidate, train: Subset, test: Subset, wanted: bool) -> list[Metrics]:
    """Return each cell's verdicts, by covariate. Null models are refitted only if `wanted`.

    Sizes and p rest on the whole recording, and improvements in the score on `test`.
    """
    model, rec, names = final.model, test.rec, test.rec.covariate_names
    if "covariates" not in model.terms:
        return [{}] * model.cells
    reasons = useless(rec.covariates, names)
    columns = [n for n, name in enumerate(names) if name not in reasons]
    found = [
        {name: untested(reasons.get(name, "the cell has no response")) for name in names}
        for _ in range(model.cells)
    ]
    if not columns:
        return found
    for cell, verdicts in _effects(model, rec, columns):
        found[cell].update(zip((names[n] for n in columns), verdicts, strict=True))
    if not test.spikes:
        return found
    whole = scoring.block_scores(model, test)
    for column in columns:
        without = scoring.block_scores(_without(final, column, train, wanted), test)
        for cell, verdict in enumerate(each[names[column]] for each in found):
            if (p := verdict["p"]) is not None:
                gained = Improvement.of(whole.cell(cell), without.cell(cell))
                if f"covariate{column}_filter" in model.terms:  # its effect may come later
                    p = min(1, 2 * min(p, gained.p_above()))
                verdict["answer"] = p < FALSE_SHARE and gained.interval[1] >= 0
                verdict |= {"lead": gained.value, "interval": gained.interval, "p": p}
    return found


def _without(final: Candidate, column: int, train: Subset, refitted: bool) -> Model:
    reduced = final.search.copy(final.model)
    if (name := f"covariate{column}_filter") in reduced.terms:
        del reduced.terms[name]
    for term in (term for term in reduced.terms.values() if isinstance(term, layers.Covariates)):
        term.adopt("scale", np.where(np.arange(len(term.scale)) == column, 1e30, term.scale))
    scoring.calibrate(reduced, train)
    return refit_head(final, reduced, train) if refitted else reduced


def _traces(model: Model, inputs: layers.Inputs) -> Tensor:
    """(6 × cells, bins), as `_of_cell` unpacks them."""
    drive, u, mean = model.drive(inputs.stimulus), model.generator(inputs), model.expected(inputs)
    parts = {"gain": 0 * u, "drive": 0 * u, "all gains": 0 * u}
    for term in model.terms.values():
        if isinstance(term, layers.Covariates):
            parts[term.acts] += term(inputs)
        if getattr(term, "acts", "") == "gain":
            parts["all gains"] += term(inputs)
    drive, gain = drive.repeat(1, u.shape[1] // drive.shape[1]), parts["all gains"].exp()
    slope = (model.output(u + _NUDGE) - model.output(u - _NUDGE)) / (2 * _NUDGE)
    due = parts["drive"] + gain * drive * parts["gain"]  # to the covariates, to first order
    return torch.cat([mean, model.likelihood.variance(mean), slope, drive, gain, due])


def _effects(model: Model, rec: Recording, columns: list[int]) -> Iterator[tuple[int, list]]:
    """The verdicts of each cell that has a response, whether or not the model has the effects."""
    shape, dye = (rec.repeats, rec.bins), model.likelihood.indicator
    values = np.broadcast_to(rec.covariates[..., columns], (*shape, len(columns)))
    values, slow = values.reshape(-1, len(columns)).T, np.zeros((0, rec.repeats * rec.bins))
    if isinstance(drift := getattr(model.terms, "drift", None), layers.Drift):
        slow = drift.features(drift.weight.new_tensor(rec.elapsed.ravel())).cpu().numpy()
    traces = model.trace(rec, partial(_traces, model)).astype(np.float32)
    scored = rec.mask(rec.trials, model.memory, model.learns_onsets)
    y = model.likelihood.encode(rec.counts)
    for cell in range(model.cells):
        known = (rec.known[..., cell] & scored).ravel()
        if rec.active[cell] and known.sum() >= 10 * len(columns):
            each = np.broadcast_to(traces[..., cell :: model.cells], (*shape, 6)).reshape(-1, 6).T
            kernel = dye.kernels()[cell].detach().cpu().numpy() if dye else np.ones(1)
            seen = values[:, known]
            z = (values - seen.mean(1, keepdims=True)) / seen.std(1, keepdims=True).clip(min=1e-300)
            signals = _lines_and_bends(np.nan_to_num(z).clip(-_FARTHEST, _FARTHEST), slow, known)
            yield cell, list(_of_cell(y[..., cell].ravel(), known, kernel, signals, slow, each))


def _lines_and_bends(z: NDArray, slow: NDArray, known: NDArray) -> NDArray:
    """z less what the `slow` rows explain, and then z² less what those and z explain."""

    def unexplained(rows: NDArray, *by: NDArray) -> NDArray:
        basis = np.vstack([np.ones(len(known)), *by])
        return rows - np.linalg.lstsq(basis[:, known].T, rows[:, known].T, 1e-6)[0].T @ basis

    bends = unexplained(np.square(z), slow, z)
    bends *= bends[:, known].std(1, keepdims=True) > 1e-6
    return np.vstack([unexplained(z, slow), bends / 2**0.5])


def _of_cell(
    y: NDArray, known: NDArray, dye: NDArray, signals: NDArray, slow: NDArray, traces: NDArray
) -> Iterator[Metrics]:
    """Each covariate's verdict, from a Gauss-Newton step on each signal's offset and gain."""
    mean, variance, slope, drive, gain, due = traces
    weight = known / np.sqrt(variance + 1e-3 * variance[known].mean())

    def felt(change: NDArray) -> NDArray:
        """From a change in u to that in the mean, in units of the noise."""
        return weight * signal.oaconvolve(slope * change, dye)[: len(y)]

    level = np.average(drive, weights=np.square(slope * weight) + 1e-30)
    carriers, spread = (np.ones(len(y)), gain * (drive - level)), drive[known].std() or 1
    nuisance = [felt(carrier * row) for carrier in carriers for row in (1, *slow)]
    x = np.array([*(felt(carrier * row) for carrier in carriers for row in signals), *nuisance])
    inverse = np.linalg.pinv(x @ x.T, 1e-10, hermitian=True)
    target = weight * (y - mean) + felt(due)
    sizes = inverse @ (x @ target)
    errors = slope * signal.oaconvolve((weight * (target - sizes @ x))[::-1], dye)[: len(y)][::-1]

    def effect(carrier: int, row: int) -> _Effect:
        others, at = np.delete(signals, row, 0)[:, known], carrier * len(signals) + row
        alone = signals[row, known]
        alone = alone - np.linalg.lstsq(others.T, alone, 1e-6)[0] @ others
        chance, freedom = chance_of_product((errors * carriers[carrier])[known], alone)
        return _Effect(float(sizes[at]), float(chance**0.5 * inverse[at, at]), freedom)

    count, low = len(signals) // 2, np.quantile(drive[known], _LOW)
    for row in range(count):
        offset, scaling = effect(0, row), effect(1, row)  # of the line; a bend counts too
        p_offset = min(1.0, 2 * min(offset.p(spread), effect(0, count + row).p(spread)))
        p_gain = min(1.0, 2 * min(scaling.p(1), effect(1, count + row).p(1)))
        either = min(1.0, 2 * min(p_offset, p_gain))
        if p_gain < FALSE_SHARE:  # about a lower origin, a gain shifts the mean drive too
            ends = [offset.size, offset.size - scaling.size * (level - low)]
            nearest = 0.0 if ends[0] * ends[1] <= 0 else min(ends, key=abs)
            p_offset = offset._replace(size=nearest).p(spread)
        parts = {"gain": scaling.verdict(p_gain, 1), "offset": offset.verdict(p_offset, spread)}
        yield {"answer": either < FALSE_SHARE, "lead": None, "interval": None, "p": either, **parts}
