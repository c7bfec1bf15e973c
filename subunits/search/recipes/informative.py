"""Steps that the STC, MID and energy models share."""

import math
from dataclasses import replace
from functools import cached_property, partial

import torch
from torch import Tensor
from torch.nn import functional

from subunits import layers
from subunits.analysis.triggered import Ensemble, Spectrum
from subunits.layers.filters import Filters
from subunits.models import GLM, STC, Model
from subunits.models.feature import FeatureModel
from subunits.search.attempts import Attempt, on_common_bins
from subunits.search.choosing import best, clearly_better, ease_smoothing, tune_penalties
from subunits.search.job import Candidate, Job
from subunits.search.layer_factory import LayerFactory
from subunits.search.recipes.common import simplify
from subunits.settings import AUTO, Settings
from subunits.training.information import InformationObjective, estimate_link
from subunits.training.penalties import PENALTIES
from subunits.training.stages import Stage
from subunits.training.subsets import Subset

INFORMATION = Stage(
    "information",
    frozen=["link.*", "output.*", "terms.*"],
    length=0.1,
    stops_early=True,
    objective=InformationObjective,
)
LINK = Stage("nonlinearity", ["link.*", "terms.*", "output.threshold"], length=0.5, precision=0.5)
_SPIKES_A_DIRECTION = 10  # whitening more directions than this allows would amplify noise
_LONG = 48  # lags, beyond which shorter windows are tried
_MOST_LAGS = 512  # a waveform's filters oscillate, which a coarse basis would miss


class Triggered:
    """A job's factory, and the STA and STC of a training part in the filters' own coordinates."""

    def __init__(self, job: Job) -> None:
        job.require("filters", ("free", "shared"))
        job.require("output", ("exp",))
        self.job, self.factory = job, LayerFactory(job, output="exp", free_lags=_MOST_LAGS)
        # All filters must weigh the same regressors.
        self.form = job.chosen["filters"] = "free" if self.factory.form == "free" else "shared"

    @cached_property
    def probe(self) -> Filters:
        return self.factory.bank(1, self.form).to(self.job.device)

    def ensemble(self, part: Subset) -> Ensemble:
        arguments = (part.rec, part.spans, self.job.reach, self.factory.preprocess, self.probe)
        return part.remember((self, "ensemble"), lambda: Ensemble(*arguments))

    def whitening(self, part: Subset) -> Tensor:
        ensemble = self.ensemble(part)
        variances = ensemble.prior[1].diagonal()
        correlated = ensemble.prior[1].norm() > 2 * variances.norm()
        keep = max(4, int(part.spikes / _SPIKES_A_DIRECTION)) if correlated else None
        return part.remember((self, "whitening"), lambda: ensemble.whitening(keep))

    def sta(self, part: Subset) -> Tensor:
        return self.ensemble(part).average(self.whitening(part))[None]

    def stc(self, part: Subset) -> Spectrum:
        find = partial(self.ensemble(part).spectrum, self.whitening(part), project=False)
        return part.remember((self, "stc"), find)

    def strongest(self, part: Subset) -> Spectrum:
        """Log ratios of variance, the largest in size first.

        They are taken about their median: under heavy tails, spikes raise every variance.
        """
        values, vectors = self.stc(part)
        ratios = (1 + values).clamp(min=1e-6).log()
        ratios = ratios - (ratios.median() if len(ratios) > 8 else 0)
        order = ratios.abs().argsort(descending=True)
        return Spectrum(ratios[order], vectors[order])

    def bank(self, vectors: Tensor) -> Filters:
        """Filters from rows of weights on the regressors."""
        bank = self.probe.take([0] * len(vectors))
        bank.weight.data.copy_(vectors.view_as(bank.weight))
        return bank

    def started(self, vectors: Tensor) -> Filters:
        """The same, or under start=random as many random filters."""
        if self.job.settings.start == "random":
            vectors = functional.normalize(torch.randn_like(vectors))
        return self.bank(vectors)

    def link(self, features: int = 1) -> layers.Link:
        return layers.Link(features, self.job.settings.named("knots", 20 if features == 1 else 12))

    def blank(self) -> Candidate:
        """A candidate to edit into the real ones."""
        factory = self.factory
        build = partial(GLM, factory.preprocess, self.probe, factory.output(), factory.terms())
        return self.job.start(build)


def prepare(job: Job) -> Triggered:
    """With the shortest window that serves.

    Slow changes in a natural stimulus's power correlate with spikes long after the cell has
    forgotten them, so the first estimate can be far too long.
    """
    first = Triggered(job)
    lags = first.factory.basis.reach + 1
    if job.settings.window != AUTO or lags <= _LONG:
        return first
    entries: list[Attempt] = []
    for halvings in range(int(math.log2(lags / 12)), -1, -1):
        own = {"window": round(lags / 2**halvings) * job.rec.dt, "folds": len(job.folds)}
        entries.append(Attempt.run(_sketch, job, Settings(job.settings | own)))
        entries[-1].release()
        scored = on_common_bins(entries[-2:])
        if (
            len(entries) > 1
            and scored[0].beats_a_constant()
            and not clearly_better(scored[1], scored[0])
        ):
            break
    job.settings = entries[-1].job.settings
    return Triggered(job)


def _sketch(job: Job) -> Candidate:
    triggered = Triggered(job)

    def build(old: Model, part: Subset) -> Model:
        values, vectors = (each[:4] for each in triggered.strongest(part))
        bank = triggered.bank(torch.cat([0.3 * triggered.sta(part), 0.5 * vectors]))
        squares = layers.SignedSquares([1 if value >= 0 else -1 for value in values])
        return with_link(STC(old.preprocess, bank, squares, triggered.link(), old.output), part)

    start = job.edit(triggered.blank().under(lnl1=0, l1=0), build, window=job.settings.window)
    return job.train(start, replace(INFORMATION, name="window"))


def with_link(model: FeatureModel, part: Subset) -> FeatureModel:
    estimate_link(model.to(model.bank.weight.device), part)
    return model


def climb(job: Job, candidate: Candidate) -> Candidate:
    """Raise the information in short stages, and stop when validation data no longer gain."""
    dense = {p.name: 0.0 for p in PENALTIES if p.sparse and p.name in candidate.strengths}
    warm = job.train(candidate.under(**dense), INFORMATION)
    path = [ease_smoothing(job, warm.under(**candidate.strengths))]
    for _ in range(round(1 / INFORMATION.length)):
        path.append(job.train(path[-1], INFORMATION))
        stalled = len(path) > 2 and best(path[-2:]).score < 1.002 * best(path[:-2]).score
        if stalled:
            break
    return best(path)


def conclude(job: Job, factory: LayerFactory, candidate: Candidate) -> Candidate:
    """Tune the penalties, then fit g and the spike history by their likelihood."""
    tuned = tune_penalties(job, candidate, INFORMATION)
    fitted = replace(job.train(tuned, LINK), refit=[INFORMATION, LINK])
    return simplify(job, factory, fitted, LINK)
