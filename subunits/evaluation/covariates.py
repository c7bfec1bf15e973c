"""Whether each covariate matters, and whether it scales the gain or shifts the drive."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from scipy import signal, stats
from torch import Tensor

from subunits import layers
from subunits.analysis.slow import chance_of_product
from subunits.data.covariates import useless
from subunits.data.recording import Recording
from subunits.evaluation.scores import Metrics
from subunits.evaluation.significance import FALSE_SHARE, Improvement, untested
from subunits.fitting.candidate import Candidate
from subunits.fitting.modulation import refit_head
from subunits.layers.base import Inputs
from subunits.models import Model
from subunits.training import scoring
from subunits.training.subsets import Subset

_NUDGE = 0.01
_SLIGHT = 0.03  # for a standard deviation: an output's misfit alone can show so much
_LOW = 0.01  # the quantile of the drive, down to which a gain may have its origin
_FARTHEST = 4.0  # standard deviations


class _Effect(NamedTuple):
    size: float
    error: float
    freedom: float

    @property
    def p(self) -> float:
        return (
            float(2 * stats.t.sf(abs(self.size) / self.error, self.freedom)) if self.error else 1.0
        )

    def told(self, p: float, unit: float = 1.0) -> Metrics:
        size = float(self.size / unit)
        memory = float(stats.t.isf(0.025, self.freedom) * self.error / unit)
        return {
            "answer": p < FALSE_SHARE,
            "size": size,
            "interval": [size - memory, size + memory],
            "p": p,
        }


def judge_covariates(final: Candidate, train: Subset, test: Subset, wanted: bool) -> list[Metrics]:
    """For each cell, by name. Sizes and p rest on the whole recording, and leads on `test`."""
    model, rec = final.model, test.rec
    if "covariates" not in model.terms:
        return [{}] * model.cells
    reasons = useless(rec.covariates, rec.covariate_names)
    columns = [n for n, name in enumerate(rec.covariate_names) if name not in reasons]
    found = [
        {name: untested(reasons[name]) if name in reasons else {} for name in rec.covariate_names}
        for _ in range(model.cells)
    ]
    if not columns:
        return found
    for cell, effects in enumerate(_effects(model, rec, columns)):
        for column, own in zip(columns, effects, strict=True):
            found[cell][rec.covariate_names[column]] = own
    if not test.spikes:
        return found
    whole = scoring.block_scores(model, test)
    for column in columns:
        rival = _without(final, column, train, wanted)
        block_scores, timed = (
            scoring.block_scores(rival, test),
            f"covariate{column}_filter" in model.terms,
        )
        for cell, each in enumerate(found):
            if (own := each[rec.covariate_names[column]])["p"] is not None:
                lead = Improvement.of(whole.cell(cell), block_scores.cell(cell))
                p = min(1, 2 * min(own["p"], lead.p_above())) if timed else own["p"]
                shown = p < FALSE_SHARE and lead.interval[1] >= 0
                own |= {"answer": shown, "lead": lead.value, "interval": lead.interval, "p": p}
    return found


def _without(final: Candidate, column: int, train: Subset, refitted: bool) -> Model:
    rival = final.search.copy(final.model)
    if (name := f"covariate{column}_filter") in rival.terms:
        del rival.terms[name]
    for term in (term for term in rival.terms.values() if isinstance(term, layers.Covariates)):
        term.adopt("scale", np.where(np.arange(len(term.scale)) == column, 1e30, term.scale))
    scoring.calibrate(rival, train)
    return refit_head(final, rival, train) if refitted else rival


def _signals(model: Model, inputs: Inputs) -> Tensor:
    """(6 × cells, bins), as `_effects` unpacks them."""
    likelihood, drive = model.likelihood, model.drive(inputs.stimulus)
    u, mean = model.generator(inputs), model.expected(inputs)
    parts = {"gain": 0 * u, "drive": 0 * u, "all gains": 0 * u}
    for term in model.terms.values():
        if isinstance(term, layers.Covariates):
            parts[term.acts] = parts[term.acts] + term(inputs)
        if getattr(term, "acts", "") == "gain":
            parts["all gains"] = parts["all gains"] + term(inputs)
    drive, gain = drive.repeat(1, u.shape[1] // drive.shape[1]), parts["all gains"].exp()
    slope = (model.output(u + _NUDGE) - model.output(u - _NUDGE)) / (2 * _NUDGE)
    due = parts["drive"] + gain * drive * parts["gain"]  # to the covariates, to first order
    return torch.cat([mean, likelihood.variance(mean), slope, drive, gain, due])


def _effects(model: Model, rec: Recording, columns: list[int]) -> Iterator[list[Metrics]]:
    """By one Gauss-Newton step from the model, whether or not that has the effect."""
    shape = (rec.repeats, rec.bins)
    values = np.broadcast_to(rec.covariates[..., columns], (*shape, len(columns)))
    scored, dye = (
        rec.mask(rec.trials, model.memory, model.learns_onsets),
        model.likelihood.indicator,
    )
    drift = dict(model.terms.items()).get("drift")
    slow = np.zeros((0, rec.repeats * rec.bins))
    if isinstance(drift, layers.Drift):
        slow = drift.features(drift.weight.new_tensor(rec.elapsed.ravel())).cpu().numpy()
    traces = model.trace(rec, lambda inputs: _signals(model, inputs)).astype(np.float32)
    y = model.likelihood.encode(rec.counts)
    for cell in range(model.cells):
        each = (
            np.broadcast_to(own, shape).ravel()
            for own in np.moveaxis(traces[..., cell :: model.cells], -1, 0)
        )
        known = (rec.known[..., cell] & scored).ravel()
        if not rec.active[cell] or known.sum() < 10 * len(columns):
            yield [untested("the cell has no response") for _ in columns]
            continue
        kernel = dye.kernels()[cell].detach().cpu().numpy() if dye else np.ones(1)
        z = values.reshape(len(known), -1).T
        z = (z - z[:, known].mean(1, keepdims=True)) / z[:, known].std(1, keepdims=True).clip(
            min=1e-300
        )
        z = np.nan_to_num(z).clip(-_FARTHEST, _FARTHEST)
        yield _of_cell(y[..., cell].ravel(), known, kernel, z, slow, *each)


def _of_cell(
    y: NDArray,
    known: NDArray,
    dye: NDArray,
    z: NDArray,
    slow: NDArray,
    mean: NDArray,
    variance: NDArray,
    slope: NDArray,
    drive: NDArray,
    gain: NDArray,
    due: NDArray,
) -> list[Metrics]:
    weight = known / np.sqrt(variance + 1e-3 * variance[known].mean())

    def felt(change: NDArray) -> NDArray:
        """From a change in u to that in the mean, in units of the noise."""
        return weight * signal.oaconvolve(slope * change, dye)[: len(y)]

    level = np.average(drive, weights=np.square(slope * weight) + 1e-30)
    carriers, spread = (np.ones(len(y)), gain * (drive - level)), drive[known].std() or 1
    signals = _apart(
        np.vstack([z, np.square(z)]), np.vstack([np.ones(len(y)), slow]), known, len(z)
    )
    nuisance = [felt(carrier * row) for carrier in carriers for row in (1, *slow)]
    x = np.array([*(felt(carrier * row) for carrier in carriers for row in signals), *nuisance])
    inverse = np.linalg.pinv(x @ x.T, 1e-10, hermitian=True)
    target = weight * (y - mean) + felt(due)
    sizes = inverse @ (x @ target)
    errors = slope * signal.oaconvolve((weight * (target - sizes @ x))[::-1], dye)[: len(y)][::-1]

    def effect(carrier: int, row: int) -> _Effect:
        others, at = np.delete(signals, row, 0)[:, known], carrier * len(signals) + row
        own = signals[row, known]
        own = own - np.linalg.lstsq(others.T, own, 1e-6)[0] @ others
        chance, freedom = chance_of_product((errors * carriers[carrier])[known], own)
        return _Effect(float(sizes[at]), float(chance**0.5 * inverse[at, at]), freedom)

    found, low = [], np.quantile(drive[known], _LOW)
    for row in range(len(z)):
        offset, scaling = ([effect(n, row), effect(n, row + len(z))] for n in range(2))
        p_offset, p_gain = _p(offset, spread), _p(scaling, 1)
        either = min(1.0, 2 * min(p_offset, p_gain))
        if p_gain < FALSE_SHARE:  # about a lower origin, a gain shifts the mean drive too
            ends = [offset[0].size, offset[0].size - scaling[0].size * (level - low)]
            nearest = 0.0 if ends[0] * ends[1] <= 0 else min(ends, key=abs)
            p_offset = _p([offset[0]._replace(size=nearest)], spread)
        parts = {"gain": scaling[0].told(p_gain), "offset": offset[0].told(p_offset, spread)}
        found.append(
            {"answer": either < FALSE_SHARE, "lead": None, "interval": None, "p": either, **parts}
        )
    return found


def _p(effects: list[_Effect], unit: float) -> float:
    """That any of them, the line or the bend, is more than slight."""
    beyond = (own._replace(size=max(abs(own.size) - _SLIGHT * unit, 0)) for own in effects)
    return min(1.0, len(effects) * min(own.p for own in beyond))


def _apart(signals: NDArray, slow: NDArray, known: NDArray, lines: int) -> NDArray:
    """Less what the `slow` rows explain; and the bends, less what the `lines` before them do."""
    found = []
    for some, basis in (
        (signals[:lines], slow),
        (signals[lines:], np.vstack([slow, signals[:lines]])),
    ):
        found.append(some - np.linalg.lstsq(basis[:, known].T, some[:, known].T, 1e-6)[0].T @ basis)
    bends = found[1] * (found[1][:, known].std(1, keepdims=True) > 1e-6) / 2**0.5
    return np.vstack([found[0], bends])
