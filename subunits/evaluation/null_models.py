"""Simpler models, refitted to a fit's own training data and set against it on the test data."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import torch

from subunits import layers
from subunits.analysis.bootstrap import BlockScores
from subunits.data.splits import validation
from subunits.evaluation.significance import Improvement
from subunits.fitting.candidate import Candidate
from subunits.fitting.choosing import count_parameters
from subunits.fitting.modulation import refit_head
from subunits.fitting.sizes import into_subspace
from subunits.io.storage import describe
from subunits.layers.base import Layer
from subunits.layers.filters import Filters
from subunits.models import Model
from subunits.models.feature import FeatureModel
from subunits.training import scoring
from subunits.training.effort import MEDIUM
from subunits.training.information import estimate_link
from subunits.training.solvers.base import Step
from subunits.training.solvers.newton import Newton
from subunits.training.stages import Stage
from subunits.training.subsets import Subset

# Of its gap, which ten iterations must close for a rival to be still catching up. One that has
# merely lost a subunit starts nearer its end than one of another form.
_CLOSING, _CLOSING_LESION = 0.15, 0.4
_SPIKES_A_WEIGHT = 50  # with which a refit adds a hundredth of a nat of noise to each
_NEGLIGIBLE = 0.002  # of the score; no verdict turns on so little


class _CatchingUp(Newton):
    """Trains until the model has reached so many nats, or is plainly not going to."""

    def __init__(self, *arguments: Any, target: float, closing: float) -> None:
        super().__init__(*arguments)
        self.target, self.closing = target, closing

    def advance(self, step: Step) -> None:
        super().advance(step)
        data = self.objective.data
        gap = torch.tensor((self.target - scoring.rough_nats(self.model, data)) / data.spikes)
        self.objective.processes.agree([gap])
        least = max(self.closing * float(gap), _NEGLIGIBLE * self.target / data.spikes)
        warm = self.rounds >= self.schedule.warm_up
        self.converged = self.converged or bool(gap < 0) or (warm and self.gained < least)


class _Blind(Model):
    """r = F[h · x]."""

    def drive(self, stimulus: torch.Tensor) -> torch.Tensor:
        return 0 * self.bank(stimulus.nan_to_num(0)).expand(self.cells, -1)


def _lives_in_its_span(model: Model) -> bool:
    """Whether all that it reads of the stimulus is the present outputs of like, plain banks."""
    banks = [layer for layer in model.modules() if isinstance(layer, Filters)]
    plain = all(isinstance(bank, layers.FreeFilters | layers.SeparableFilters) for bank in banks)
    alike = len({repr(describe(bank.basis)) for bank in banks}) == 1
    later = (m.memory_bins for m in model.modules() if isinstance(m, Layer))
    dye = model.likelihood.indicator
    return plain and alike and model.identifiable and sum(later) == (dye.memory_bins if dye else 0)


class NullModels:
    """Refits run by the likelihood. Where that loses nothing, they stay in the filters' span."""

    def __init__(self, winner: Candidate, model: Model, train: Subset, test: Subset) -> None:
        self.winner, self.search = winner, winner.search
        self.model, self.train, self.test = model, train, test

    @cached_property
    def control(self) -> Model:
        """The whole model after such a refit, in case its own fit was of another kind."""
        control = self.search.copy(self.model).by_subunit()
        if _lives_in_its_span(control):
            into_subspace(control)
        if self.adjusted(control).identifiable:
            self._run(
                control, Stage("control", length=MEDIUM, precision=0.3, learns=False, inner=True)
            )
        return control

    @cached_property
    def score(self) -> Improvement:
        """The control's, over all that is not the stimulus."""
        return Improvement.of(
            self._tally, scoring.block_scores(self.blind, self.test) if self.blind else None
        )

    @cached_property
    def blind(self) -> Model | None:
        """The model's history, neighbours and covariates alone. None stands for a constant."""
        if not self.model.terms:
            return None
        own, old = self.search.copy(self.model), self.model.preprocess
        basis = layers.LagBasis(old.bin_width, old.dt, old.upsample)
        terms = {name: term for name, term in own.terms.items() if term.acts != "gain"}
        blind = _Blind(old, layers.FreeFilters(1, old.shape, basis), own.output, terms)  # type: ignore[arg-type]
        scoring.calibrate(blind.to(self.search.device), self.train)
        return refit_head(self.winner, blind, self.train)

    @cached_property
    def _tally(self) -> BlockScores:
        return scoring.block_scores(self.control, self.test)

    @cached_property
    def _target(self) -> float:
        return scoring.rough_nats(self.control, self.train)

    def for_lesions(self) -> "NullModels":
        """The same, or one on a share of ample training data, to which its control is refitted."""
        control, train = self.control, self.train
        share = _SPIKES_A_WEIGHT * count_parameters(control) / train.spikes
        if share * len(control.distinct_filters()) + 1 > len(control.distinct_filters()) / 2:
            return self
        some = Subset.scored_by(control, train.rec, validation(train.rec, train.spans, share)[1])
        other = NullModels(self.winner, self.model, some, self.test)
        other.blind = self.blind
        return other

    def adjusted(self, model: Model) -> Model:
        """With the right mean. A free g is tied to its feature's scale, so it is taken anew."""
        if isinstance(model.to(self.search.device), FeatureModel) and self.train.rec.spiking:
            estimate_link(model, self.train)  # type: ignore[arg-type]
        scoring.calibrate(model, self.train)
        return model

    def refit(self, rival: Model, held: Sequence[int] = (), warm_up: int = 0) -> Model:
        """In place. The `held` ones of its distinct filters stay as they are."""
        closing = _CLOSING_LESION if held else _CLOSING
        solver = partial(_CatchingUp, target=self._target, closing=closing)
        stage = Stage("rival", warm_up=warm_up, learns=False, inner=True, solver=solver)
        self._run(self.adjusted(rival), replace(stage, held=tuple(held)))
        return rival

    def without(self, filters: Sequence[int], start: Model | None = None) -> Model:
        """The control or `start`, refitted with these of its distinct filters at zero."""
        rival = self.search.copy(start or self.control)
        rival.banks()[0].weight.data[list(filters)] = 0
        return self.refit(rival, filters)

    def improvement_over(self, *rivals: Model, of: Model | None = None) -> Improvement:
        """The control, or the model `of`, must beat them all: this is its least certain lead."""
        own = scoring.block_scores(of, self.test) if of else self._tally
        leads = (Improvement.of(own, scoring.block_scores(rival, self.test)) for rival in rivals)
        return min(leads, key=lambda lead: lead.interval[0])

    def _run(self, model: Model, stage: Stage) -> None:
        self.search.fit(model, [stage], self.winner.strengths, self.train)
