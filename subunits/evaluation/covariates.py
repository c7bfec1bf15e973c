"""Whether each covariate matters, and whether it scales the gain or shifts the drive."""

from collections.abc import Iterator
from functools import cache, partial
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from scipy import linalg, signal, stats
from torch import Tensor

from subunits import layers
from subunits.analysis.timescales import chance_of_product, trends
from subunits.data.covariates import useless
from subunits.data.recording import Recording
from subunits.evaluation.accounts import account
from subunits.evaluation.inputs import Explained, NullSignals, judge_inputs
from subunits.evaluation.sampling import Parts
from subunits.evaluation.scores import Metrics
from subunits.evaluation.significance import FALSE_SHARE, LEVEL, Improvement, untested
from subunits.fitting.modulation import refit_head
from subunits.fitting.search.candidate import Candidate
from subunits.layers.base import default_tensor
from subunits.layers.outputs import Output
from subunits.layers.terms import FARTHEST
from subunits.models import Model
from subunits.training import scoring
from subunits.training.subsets import Subset

_NUDGE = 0.01  # of u, for the slope of F
_SLIGHT = 0.03  # an effect of one standard deviation that an output's misfit alone can give
_LOW = 0.01  # the quantile of the drive, down to which a gain may have its origin
_STEPS, _SETTLED, _RIDGE = 20, 0.5, 0.3  # Gauss-Newton steps; the χ² of the last; a precision
_DRIFT = 4  # the degree of the polynomials of time that every null model has
_LEFT = 0.02  # of a covariate's variance, which drift and the stimulus must leave
_ADAPTATION = np.array([0.5, 2, 8, 32])  # time constants, in windows


class _Effect(NamedTuple):
    size: float
    error: float
    freedom: float

    def p(self) -> float:
        """Two-sided, that it is more than slight."""
        beyond = max(abs(self.size) - _SLIGHT, 0)
        return float(2 * stats.t.sf(beyond / self.error, self.freedom)) if self.error else 1.0

    def verdict(self, p: float) -> Metrics:
        margin = float(stats.t.isf(LEVEL, self.freedom)) * self.error
        interval = [self.size - margin, self.size + margin]
        return {"answer": p < FALSE_SHARE, "size": self.size, "interval": interval, "p": p}


def note_limits(models: list[Model], rec: Recording) -> None:
    """Let the models remember what values the covariates took, for their curves to span."""
    for term in (model.terms["covariates"] for model in models if "covariates" in model.terms):
        seen = rec.covariates[..., rec.recorded, :].reshape(-1, len(rec.covariate_names))
        term.limits = np.c_[np.nanmin(seen, 0), np.nanmax(seen, 0)].tolist()


def judge_covariates(
    winner: Candidate, final: Candidate, train: Subset, test: Subset, wanted: bool
) -> list[Explained]:
    """Return each cell's verdicts and partition. Null models are refitted only if `wanted`."""
    model, search, rec = final.model, winner.search, test.rec
    asked = model if wanted else model.at_predicted_rates()  # many cells' coupling is slow to judge
    if not {"covariates", "coupling"} & set(asked.terms):
        return [Explained({}, {})] * model.cells
    if not rec.has_real_stimulus:
        return judge_inputs(final, train, test)
    parts = Parts(winner.model, (*search.folds[0], test), search.chosen.get("window"))
    accounts = cache(partial(account, parts))
    adapting = cache(partial(_adaptation, model, rec, parts.frames))

    def null_signals(cell: int) -> tuple[NDArray, NDArray]:
        """(bins, k) each: the best account of the stimulus, and what adapts to it."""
        return accounts(cell)(rec.cell(cell)).T, adapting()

    plain = _of_plain(final, train, test, wanted, null_signals)
    others = judge_inputs(final, train, test, null_signals)
    return [b._replace(verdicts=a | b.verdicts) for a, b in zip(plain, others, strict=True)]


def _of_plain(
    final: Candidate, train: Subset, test: Subset, wanted: bool, null_signals: NullSignals
) -> list[Metrics]:
    """Sizes and p rest on the whole recording, and improvements in the score on `test`."""
    model, rec, names = final.model, test.rec, test.rec.covariate_names
    plain = getattr(getattr(model.terms, "covariates", None), "weighted", [])
    reasons = useless(rec.covariates, names)
    columns = [n for n in plain if names[n] not in reasons]
    found = [
        {names[n]: untested(reasons.get(names[n], "the cell has no response")) for n in plain}
        for _ in range(model.cells)
    ]
    if not columns:
        return found
    for cell, verdicts in _effects(model, rec, columns, null_signals):
        found[cell].update(zip((names[n] for n in columns), verdicts, strict=True))
    whole = scoring.block_scores(model, test) if test.spikes else None
    for column in columns:
        if whole:
            without = scoring.block_scores(_without(final, column, train, wanted), test)
        for cell, verdict in enumerate(each[names[column]] for each in found):
            later = verdict.pop("later", None)
            if whole and (p := verdict["p"]) is not None:
                gained = Improvement.of(whole.cell(cell), without.cell(cell))
                if later is not None:  # the filter was fitted, so test data must bear it out
                    p = min(1, 2 * min(p, max(later, gained.p_above())))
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


def _effects(
    model: Model, rec: Recording, columns: list[int], null_signals: NullSignals
) -> Iterator[tuple[int, list]]:
    """The verdicts of each cell that has a response, whether or not the model has the effects."""
    refitted = layers.Covariates | layers.CovariateFilter | layers.Drift

    def rows(values: NDArray) -> NDArray:
        """From (bins, k), or that for each repeat, to (k, the bins of each repeat in turn)."""
        return np.vstack([*np.broadcast_to(values, (rec.repeats, *values.shape[-2:]))]).T

    values, seconds = rows(rec.covariates[..., columns]), rec.elapsed.ravel()
    slow = []
    if isinstance(drift := getattr(model.terms, "drift", None), layers.Drift):
        slow.append(drift.features(drift.weight.new_tensor(seconds)).cpu().numpy())
    timed = {n: getattr(model.terms, f"covariate{c}_filter", None) for n, c in enumerate(columns)}
    filtered = {n: rows(model.trace(rec, term)) for n, term in timed.items() if term}
    drives = rows(model.trace(rec, lambda inputs: model.drive(inputs.stimulus)))
    kept = (term for term in model.terms.values() if not isinstance(term, refitted))
    terms = sum((rows(model.trace(rec, term)) for term in kept), 0 * drives)
    scored = rec.mask(rec.trials, *model.scoring)
    y = rows(model.likelihood.encode(rec.counts))
    for cell in range(model.cells):
        known = (rec.known[..., cell] & scored).ravel()
        if rec.active[cell] and known.sum() >= 10 * len(columns):
            subunits, adaptation = map(rows, null_signals(cell))
            others = np.vstack([adaptation, *slow, trends(seconds, seconds[known], _DRIFT)])
            seen = np.vstack([drives[cell], subunits])
            output = model.output.take([cell]).cpu()
            judge = partial(_of_cell, output, y[cell], known, seen, terms[cell], others)
            verdicts = list(judge(values))
            if filtered:
                later = [filtered[n][cell] if n in filtered else x for n, x in enumerate(values)]
                for n, each in enumerate(judge(np.array(later))):
                    verdicts[n] = verdicts[n] | {"later": each["p"]} if n in filtered else each
            yield cell, verdicts


def _adaptation(model: Model, rec: Recording, frames: int) -> NDArray:
    """(bins, k): the stimulus's recent mean and contrast, which a pupil and a cell both follow."""

    def moments(inputs: layers.Inputs) -> Tensor:
        x = inputs.stimulus.nan_to_num(0)
        return torch.stack([x.mean(0), x.abs().mean(0)]).repeat_interleave(rec.upsample, 1)

    now = model.trace(rec, moments)
    kept = np.exp(-1 / (_ADAPTATION * frames * rec.upsample))
    each = np.array([signal.lfilter([1 - k], [1, -k], now - now.mean(0), 0) for k in kept])
    return np.hstack([*each, np.sqrt((each + now.mean(0))[..., 1].clip(min=0)).T])


@torch.no_grad()
def _of_cell(
    output: Output,
    y: NDArray,
    known: NDArray,
    seen: NDArray,
    terms: NDArray,
    others: NDArray,
    covariates: NDArray,
) -> Iterator[Metrics]:
    """Fit F[exp(g · s) (d − d₀) + d₀ + o · s + terms], and give each covariate's verdict.

    The signals s are the covariates, their squares and the `others`. The drive d is the fit's,
    which is the first row of `seen`, plus any sum of those rows.
    """
    likelihood, spread, one = output.likelihood, seen[0, known].std() or 1, np.ones(len(y))
    dye = likelihood.indicator.kernels().numpy() if likelihood.indicator else np.ones((1, 1))

    def standard(rows: NDArray) -> NDArray:
        centred = np.nan_to_num(rows - rows[:, known].mean(1, keepdims=True))
        return centred / centred[:, known].std(1, keepdims=True).clip(min=1e-100)

    def unexplained(rows: NDArray, basis: NDArray) -> NDArray:
        return rows - rows @ (basis * known).T @ linalg.pinvh(basis * known @ basis.T) @ basis

    def dyed(rows: NDArray) -> NDArray:
        return signal.oaconvolve(rows, dye, axes=1)[:, : len(y)]

    z, others = standard(covariates).clip(-FARTHEST, FARTHEST), np.vstack([one, standard(others)])
    bends = unexplained(np.square(z), np.vstack([others, z])) / 2**0.5
    signals = np.vstack([unexplained(z, others), bends * (bends[:, known].std(1)[:, None] > 1e-4)])
    s, shapes = np.vstack([signals, others]), spread * standard(seen)
    baselines = others[: 0 if likelihood.pins_scale else None]

    def state(p: NDArray, shares: NDArray) -> tuple[NDArray, ...]:
        o, g, a, b = np.split(p, np.cumsum([len(s), len(s), len(shapes)]))
        gain, drive = np.exp((g @ s).clip(-5, 5)), seen[0] + a @ shapes
        drive -= drive @ shares
        u = default_tensor((gain * drive + seen[0] @ shares + spread * o @ s + terms)[None])
        slope = (output(u + _NUDGE) - output(u - _NUDGE)) / (2 * _NUDGE)
        mean = likelihood(output(u) + u.new_tensor(b @ baselines))
        each = (values[0].double().numpy() for values in (mean, likelihood.variance(mean), slope))
        return *each, gain, drive

    p, shares = np.zeros(2 * len(s) + len(shapes) + len(baselines)), known / known.sum()
    for _ in range(_STEPS):
        _, variance, slope, *_ = state(p, shares)
        weight = known / np.sqrt(variance + 1e-3 * variance[known].mean())
        shares = np.square(slope * weight) + 1e-30
        shares /= shares.sum()  # of the information, by which d₀ is the mean drive
        mean, _, slope, gain, drive = state(p, shares)
        carriers, errors = (spread * one, gain * drive), weight * (y - mean)
        by_shape = slope * gain * (shapes - shapes @ shares[:, None])
        by_signal = [slope * each * s for each in carriers]
        x = weight * dyed(np.vstack([*by_signal, by_shape, baselines]))
        inverse = linalg.pinvh(x @ x.T + _RIDGE * np.eye(len(p)))
        step = inverse @ (gradient := x @ errors - _RIDGE * p)
        if step @ gradient < _SETTLED:
            break
        for moved in (p + step / 2**n for n in range(8)):
            left = weight * (y - state(moved, shares)[0])
            if left @ left + _RIDGE * moved @ moved < errors @ errors + _RIDGE * p @ p:
                p = moved
                break
    errors /= max(1 - len(p) / known.sum(), 0.01) ** 0.5  # for what the fit has taken of them
    errors = slope * dyed((weight * errors)[None, ::-1])[0, ::-1]

    def effect(carrier: int, row: int) -> _Effect:
        alone, at = unexplained(signals[row], np.delete(signals, row, 0)), carrier * len(s) + row
        chance, freedom = chance_of_product((errors * carriers[carrier])[known], alone[known])
        white = np.square(weight * dyed(slope * carriers[carrier] * alone[None])).sum() + _RIDGE
        least = 1 if likelihood.of_counts else 0  # few spikes measure their own noise badly
        error = float(inverse[at, at] * max(chance / white, least)) ** 0.5
        return _Effect(float(p[at] + step[at]), error, freedom)

    count, low = len(signals) // 2, np.quantile(drive[known], _LOW)
    for row in range(count):
        if signals[row, known].var() < _LEFT * z[row, known].var():
            yield untested("it cannot be told from a drift, or from the stimulus")
            continue
        offset, scaling = effect(0, row), effect(1, row)  # of the line; a bend counts too
        p_offset = min(1.0, 2 * min(offset.p(), effect(0, count + row).p()))
        p_gain = min(1.0, 2 * min(scaling.p(), effect(1, count + row).p()))
        either = min(1.0, 2 * min(p_offset, p_gain))
        if p_gain < FALSE_SHARE:  # about a lower origin, a gain shifts the mean drive too
            ends = [offset.size, offset.size + scaling.size * low / spread]
            nearest = 0.0 if ends[0] * ends[1] <= 0 else min(ends, key=abs)
            p_offset = offset._replace(size=nearest).p()
        parts = {"gain": scaling.verdict(p_gain), "offset": offset.verdict(p_offset)}
        yield {"answer": either < FALSE_SHARE, "lead": None, "interval": None, "p": either, **parts}
