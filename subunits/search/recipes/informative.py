"""Steps that the STC, MID and energy models share."""

import math
from collections.abc import Iterator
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
from subunits.search.candidate import WEAK, Candidate
from subunits.search.choosing import best, clearly_better, while_improving
from subunits.search.layer_factory import LayerFactory
from subunits.search.observation import require_poisson
from subunits.search.recipes.common import simplify
from subunits.search.search import Search
from subunits.search.strengths import tune_penalties, warm_up
from subunits.settings import AUTO, Settings
from subunits.training.effort import BRIEF, MEDIUM
from subunits.training.information import InformationModule, estimate_link
from subunits.training.stages import Stage
from subunits.training.subsets import Subset

INFORMATION = Stage(
    "information",
    frozen=["link.*", "output.*", "terms.*"],
    length=BRIEF,
    stops_early=True,
    module=InformationModule,
)
LINK = Stage("nonlinearity", ["link.*", "terms.*", "output.threshold"], length=MEDIUM)
_SPIKES_A_DIRECTION = 10  # whitening more directions than this allows would amplify noise
_SKETCHED = 4  # STC directions in a rough fit
_LONG = 48  # lags, beyond which shorter windows are tried, from a quarter of that
_MOST_LAGS = 512  # a waveform's filters oscillate, which a coarse basis would miss


class Triggered:
    """A search's layers, and the STA and STC of training data in the filters' coordinates."""

    def __init__(self, search: Search) -> None:
        require_poisson(search)
        search.require("filters", ("free", "shared"))
        search.require("output", ("exp",))
        self.search, self.factory = search, LayerFactory(search, output="exp", free_lags=_MOST_LAGS)
        # All filters must weigh the same regressors.
        self.form = search.chosen["filters"] = "free" if self.factory.form == "free" else "shared"

    @cached_property
    def probe(self) -> Filters:
        return self.factory.bank(1, self.form).to(self.search.device)

    def ensemble(self, subset: Subset) -> Ensemble:
        arguments = (
            subset.rec,
            subset.spans,
            self.search.reach,
            self.factory.preprocess,
            self.probe,
        )
        return subset.remember((self, "ensemble"), lambda: Ensemble(*arguments))

    def whitening(self, subset: Subset) -> Tensor:
        ensemble = self.ensemble(subset)
        variances = ensemble.prior[1].diagonal()
        correlated = ensemble.prior[1].norm() > 2 * variances.norm()
        keep = max(_SKETCHED, int(subset.spikes / _SPIKES_A_DIRECTION)) if correlated else None
        return subset.remember((self, "whitening"), lambda: ensemble.whitening(keep))

    def sta(self, subset: Subset) -> Tensor:
        return self.ensemble(subset).average(self.whitening(subset))[None]

    def stc(self, subset: Subset) -> Spectrum:
        find = partial(self.ensemble(subset).spectrum, self.whitening(subset), project=False)
        return subset.remember((self, "stc"), find)

    def strongest(self, subset: Subset) -> Spectrum:
        """Log ratios of variance, the largest in size first.

        They are taken about their median: under heavy tails, spikes raise every variance.
        """
        values, vectors = self.stc(subset)
        ratios = (1 + values).clamp(min=torch.finfo().eps).log()
        ratios = ratios - (ratios.median() if len(ratios) > 2 * _SKETCHED else 0)
        order = ratios.abs().argsort(descending=True)
        return Spectrum(ratios[order], vectors[order])

    def bank(self, vectors: Tensor) -> Filters:
        """Filters from rows of weights on the regressors."""
        bank = self.probe.take([0] * len(vectors))
        bank.weight.data.copy_(vectors.view_as(bank.weight))
        return bank

    def started(self, vectors: Tensor) -> Filters:
        """The same, or under start=random as many random filters."""
        if self.search.settings.start == "random":
            vectors = functional.normalize(torch.randn_like(vectors))
        return self.bank(vectors)

    def link(self, features: int = 1) -> layers.Link:
        return layers.Link(
            features, self.search.settings.named("knots", 20 if features == 1 else 12)
        )

    def blank(self) -> Candidate:
        """A candidate to edit into the real ones."""
        factory = self.factory
        build = partial(GLM, factory.preprocess, self.probe, factory.output(), factory.terms())
        return self.search.start(build)


def prepare(search: Search) -> Triggered:
    """With the shortest window that serves.

    Slow changes in a natural stimulus's power correlate with spikes long after the cell has
    forgotten them, so the first estimate can be far too long.
    """
    first = Triggered(search)
    lags = first.factory.basis.reach + 1
    if search.settings.window != AUTO or lags <= _LONG:
        return first
    entries: list[Attempt] = []
    for halvings in range(int(math.log2(4 * lags / _LONG)), -1, -1):
        own = {"window": round(lags / 2**halvings) * search.rec.dt, "folds": len(search.folds)}
        entries.append(Attempt.run(_sketch, search, Settings(search.settings | own)))
        entries[-1].release()
        scored = on_common_bins(entries[-2:])
        if (
            len(entries) > 1
            and scored[0].beats_a_constant()
            and not clearly_better(scored[1], scored[0])
        ):
            break
    search.settings = entries[-1].search.settings
    return Triggered(search)


def _sketch(search: Search) -> Candidate:
    triggered = Triggered(search)

    def build(old: Model, subset: Subset) -> Model:
        values, vectors = (each[:_SKETCHED] for each in triggered.strongest(subset))
        bank = triggered.bank(WEAK * torch.cat([triggered.sta(subset), vectors]))
        squares = layers.SignedSquares([1 if value >= 0 else -1 for value in values])
        return with_link(STC(old.preprocess, bank, squares, triggered.link(), old.output), subset)

    start = search.edit(triggered.blank().under(lnl1=0, l1=0), build, window=search.settings.window)
    return search.train(start, replace(INFORMATION, name="window"))


def with_link(model: FeatureModel, subset: Subset) -> FeatureModel:
    estimate_link(model.to(model.bank.weight.device), subset)
    return model


def climb(search: Search, candidate: Candidate) -> Candidate:
    """Raise the information in brief stages, and stop when validation data no longer gain."""

    def path(fitted: Candidate) -> Iterator[Candidate]:
        yield fitted
        for _ in range(round(1 / BRIEF)):
            yield (fitted := search.train(fitted, INFORMATION))

    steps = path(warm_up(search, candidate, INFORMATION))
    tried = while_improving(steps, patience=2)
    rising = len(tried) > round(1 / BRIEF) and clearly_better(tried[-1], best(tried[:-2]))
    return replace(best(tried), converged=not rising)


def tuned(search: Search, candidate: Candidate) -> Candidate:
    return tune_penalties(search, candidate, INFORMATION)


def conclude(search: Search, factory: LayerFactory, candidate: Candidate) -> Candidate:
    """Fit g and the spike history by their likelihood."""
    fitted = replace(search.train(candidate, LINK), refit=[INFORMATION, LINK])
    return simplify(search, factory, fitted, LINK)
