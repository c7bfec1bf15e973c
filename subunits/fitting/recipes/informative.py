"""Steps that the STC, MID and energy models share."""

import math
from dataclasses import replace
from functools import cached_property, partial

import torch
from torch import Tensor
from torch.nn import functional

from subunits import layers
from subunits.analysis.triggered import Ensemble, Spectrum
from subunits.fitting.candidate import WEAK, Candidate, on_common_bins
from subunits.fitting.choosing import clearly_better
from subunits.fitting.layout import Layout
from subunits.fitting.observation import require_poisson
from subunits.fitting.planning import Usual, plan
from subunits.fitting.recipes.common import check_evidence, simplify
from subunits.fitting.task import Task
from subunits.layers.base import Role
from subunits.layers.filters import Filters
from subunits.models import GLM, STC, Model
from subunits.models.feature import FeatureModel
from subunits.training.effort import BRIEF, MEDIUM
from subunits.training.information import Information, estimate_link
from subunits.training.stages import Stage
from subunits.training.subsets import Subset

INFORMATION = Stage("information", Role.SHAPES | Role.BIAS, MEDIUM, 0.3, objective=Information)
ROUGHLY = replace(INFORMATION, length=BRIEF, learns=False, inner=True)
LINK = Stage("nonlinearity", Role.LINK | Role.TERM | Role.THRESHOLD, length=MEDIUM, inner=True)
_SPIKES_A_DIRECTION = 10  # whitening more directions than this allows would amplify noise
_SKETCHED = 4  # STC directions in a rough fit
_LONG = 48  # lags, beyond which shorter windows are tried, from a quarter of that
_MOST_LAGS = 512  # a waveform's filters oscillate, which a coarse basis would miss


class Triggered:
    """A search's layers, and the STA and STC of training data in the filters' coordinates."""

    def __init__(self, task: Task) -> None:
        require_poisson(task)
        task.require("filters", ("free", "shared"))
        task.require("output", ("exp",))
        self.layout, search = plan(task, Usual("exp", widens=False, free_lags=_MOST_LAGS))
        # All filters must weigh the same regressors.
        self.form = "free" if self.layout.form == "free" else "shared"
        self.search = replace(search, chosen={**search.chosen, "filters": self.form})

    @cached_property
    def probe(self) -> Filters:
        return self.layout.bank(1, self.form).to(self.search.device)

    def ensemble(self, subset: Subset) -> Ensemble:
        arguments = (
            subset.rec,
            subset.spans,
            self.search.memory,
            self.layout.preprocess,
            self.probe,
        )
        return subset.derived((self, "ensemble"), lambda: Ensemble(*arguments))

    def whitening(self, subset: Subset) -> Tensor:
        ensemble = self.ensemble(subset)
        variances = ensemble.prior[1].diagonal()
        correlated = ensemble.prior[1].norm() > 2 * variances.norm()
        keep = max(_SKETCHED, int(subset.spikes / _SPIKES_A_DIRECTION)) if correlated else None
        return subset.derived((self, "whitening"), lambda: ensemble.whitening(keep))

    def sta(self, subset: Subset) -> Tensor:
        return self.ensemble(subset).average(self.whitening(subset))[None]

    def stc(self, subset: Subset) -> Spectrum:
        find = partial(self.ensemble(subset).spectrum, self.whitening(subset), project=False)
        return subset.derived((self, "stc"), find)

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
        layout = self.layout
        model = GLM(layout.preprocess, layout.bank(1, self.form), layout.output(), layout.terms())
        return Candidate.start(self.search, model)


def prepare(task: Task) -> Triggered:
    """With the shortest window that serves.

    Slow changes in a natural stimulus's power correlate with spikes long after the cell has
    forgotten them, so the first estimate can be far too long.
    """
    first = Triggered(task)
    lags, folds = first.layout.basis.memory + 1, len(first.search.folds)
    if not task.is_open("window") or lags <= _LONG:
        return first
    sketches: list[Candidate] = []
    for halvings in range(int(math.log2(4 * lags / _LONG)), -1, -1):
        shorter = task.under(window=round(lags / 2**halvings) * task.rec.dt, folds=folds)
        sketches.append(_sketch(shorter))
        sketches[-1].search.release()
        *before, now = on_common_bins(*sketches[-2:])
        if before and before[0].beats_a_constant() and not clearly_better(now, before[0]):
            break
    return Triggered(shorter)


def _sketch(task: Task) -> Candidate:
    triggered = Triggered(task)

    def build(old: Model, subset: Subset) -> Model:
        values, vectors = (each[:_SKETCHED] for each in triggered.strongest(subset))
        bank = triggered.bank(WEAK * torch.cat([triggered.sta(subset), vectors]))
        squares = layers.SignedSquares([1 if value >= 0 else -1 for value in values])
        return with_link(STC(old.preprocess, bank, squares, triggered.link(), old.output), subset)

    start = triggered.blank().under(lnl1=0, l1=0).edit(build, window=task.settings.window)
    return start.train(replace(ROUGHLY, name="window"))


def with_link(model: FeatureModel, subset: Subset) -> FeatureModel:
    estimate_link(model.to(model.bank.weight.device), subset)
    return model


def conclude(layout: Layout, candidate: Candidate) -> Candidate:
    """Fit g and the spike history by their likelihood."""
    checked = check_evidence(candidate.then(INFORMATION, LINK), INFORMATION)
    return simplify(layout, checked.train(LINK), LINK)
