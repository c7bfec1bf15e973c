"""Simpler models, refitted to a fit's training data and compared with it on the test data."""

from collections.abc import Sequence
from functools import cached_property, partial
from typing import Any

import torch

from subunits import layers
from subunits.analysis.scores import BlockScores
from subunits.data.splits import validation
from subunits.evaluation.reduced import by_subunit
from subunits.evaluation.significance import Improvement
from subunits.fitting.modulation import refit_head
from subunits.fitting.recipes.sizes import into_subspace
from subunits.fitting.search.candidate import Candidate
from subunits.fitting.search.choosing import count_parameters
from subunits.io.storage import describe
from subunits.models import Model
from subunits.training import scoring
from subunits.training.effort import MEDIUM
from subunits.training.information import estimate_link
from subunits.training.solvers.base import Step
from subunits.training.solvers.newton import Newton
from subunits.training.stages import Stage
from subunits.training.subsets import Subset

# The share of its gap to the whole model that ten iterations must close, for a null model to train
# on. One that has merely lost a subunit starts nearer its optimum than one of another form.
_CLOSING, _CLOSING_LESION = 0.15, 0.4
_SPIKES_A_WEIGHT = 50  # with which a refit adds a hundredth of a nat of noise to each weight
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


def _reads_only_its_subspace(model: Model) -> bool:
    """Whether it reads only the present outputs of plain banks of filters, all on one basis."""
    banks = [layer for layer in model.modules() if isinstance(layer, layers.Filters)]
    plain = all(isinstance(bank, layers.FreeFilters | layers.SeparableFilters) for bank in banks)
    alike = len({repr(describe(bank.basis)) for bank in banks}) == 1
    memory = sum(m.memory_bins for m in model.modules() if isinstance(m, layers.Layer))
    dye = model.likelihood.indicator
    return plain and alike and memory == (dye.memory_bins if dye else 0)


class NullModels:
    """Refits by the likelihood. They stay in the filters' subspace where that loses nothing."""

    def __init__(self, winner: Candidate, model: Model, train: Subset, test: Subset) -> None:
        self.winner, self.search = winner, winner.search
        self.model, self.train, self.test = model, train, test

    @cached_property
    def control(self) -> Model:
        """The whole model after the same kind of refit, in case its own fit was of another kind."""
        control = by_subunit(self.search.copy(self.model))
        if _reads_only_its_subspace(control):
            into_subspace(control)
        stage = Stage("control", length=MEDIUM, precision=0.3, learns=False, inner=True)
        return self._trained(control, stage)

    @cached_property
    def control_scores(self) -> BlockScores:
        return self.scores(self.control)

    @cached_property
    def blind(self) -> Model | None:
        """The model's history, neighbours and covariates alone. None stands for a constant."""
        if not self.model.terms:
            return None
        head, preprocess = self.search.copy(self.model).head, self.model.preprocess
        basis = layers.LagBasis(preprocess.bin_width, preprocess.dt, preprocess.upsample)
        terms: Any = {name: term for name, term in head.terms.items() if term.acts != "gain"}
        bank = layers.FreeFilters(1, preprocess.shape, basis)
        blind = self.calibrated(_Blind(preprocess, bank, head.output, terms))
        return refit_head(self.winner, blind, self.train)

    @cached_property
    def blind_scores(self) -> BlockScores | None:
        return self.scores(self.blind) if self.blind else None

    @cached_property
    def score(self) -> Improvement:
        """The control's improvement over the model without a stimulus."""
        return Improvement.of(self.control_scores, self.blind_scores)

    @cached_property
    def _target(self) -> float:
        return scoring.rough_nats(self.control, self.train)

    def scores(self, model: Model) -> BlockScores:
        return scoring.block_scores(model, self.test)

    def for_lesions(self) -> "NullModels":
        """Itself; or with ample training data, the same on a share of them."""
        control, train = self.control, self.train
        share = _SPIKES_A_WEIGHT * count_parameters(control) / train.spikes
        if share * len(control.distinct_filters()) + 1 > len(control.distinct_filters()) / 2:
            return self
        some = Subset.scored_by(control, train.rec, validation(train.rec, train.spans, share)[1])
        other = NullModels(self.winner, self.model, some, self.test)
        other.blind_scores = self.blind_scores
        return other

    def calibrated(self, model: Any) -> Model:
        """Give it the right mean, in place. A free link is tied to its feature's scale."""
        model.to(self.search.device)
        if hasattr(model, "link") and hasattr(model, "feature") and self.train.rec.spiking:
            estimate_link(model, self.train)
        scoring.calibrate(model, self.train)
        return model

    def refit(self, model: Model, held: tuple[int, ...] = (), warm_up: int = 0) -> Model:
        """Train a null model in place. The `held` ones of its distinct filters stay as they are."""
        closing = _CLOSING_LESION if held else _CLOSING
        solver = partial(_CatchingUp, target=self._target, closing=closing)
        stage = Stage("null", warm_up=warm_up, learns=False, inner=True, solver=solver, held=held)
        return self._trained(model, stage)

    def without(self, filters: Sequence[int], start: Model | None = None) -> Model:
        """The control or `start`, refitted with these of its distinct filters at zero."""
        reduced = self.search.copy(start or self.control)
        reduced.banks()[0].weight.data[list(filters)] = 0
        return self.refit(reduced, tuple(filters))

    def _trained(self, model: Model, stage: Stage) -> Model:
        self.search.fit(self.calibrated(model), [stage], self.winner.strengths, self.train)
        return model
