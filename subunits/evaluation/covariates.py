"""Whether each covariate matters, against null models that have the best account of the rest."""

from collections.abc import Iterator
from functools import cache, partial

import numpy as np
import torch
from numpy.typing import NDArray
from scipy import signal
from torch import Tensor

from subunits import layers
from subunits.analysis.timescales import trends
from subunits.data.covariates import useless
from subunits.data.recording import Recording
from subunits.evaluation.accounts import account
from subunits.evaluation.gain_and_offset import GainAndOffset
from subunits.evaluation.inputs import Explained, NullSignals, judge_inputs
from subunits.evaluation.sampling import Parts
from subunits.evaluation.scores import Metrics
from subunits.evaluation.significance import FALSE_SHARE, Improvement, untested
from subunits.fitting.modulation import refit_head
from subunits.fitting.search.candidate import Candidate
from subunits.models import Model
from subunits.training import scoring
from subunits.training.subsets import Subset

_DRIFT = 4  # the degree of the polynomials of time that every null model has
_ADAPTATION = np.array([0.5, 2, 8, 32])  # time constants, in windows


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
            fit = partial(GainAndOffset, output, y[cell], known, seen, terms[cell], others)
            verdicts = list(fit(values).verdicts())
            if filtered:
                later = [filtered[n][cell] if n in filtered else x for n, x in enumerate(values)]
                for n, each in enumerate(fit(np.array(later)).verdicts()):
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
