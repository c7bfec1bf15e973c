"""A fitted model against itself without some part, each refitted, on held-out data."""

from collections.abc import Sequence
from functools import cached_property, partial
from typing import Any, NamedTuple

import torch

from subunits.analysis.bootstrap import Tally, estimate
from subunits.models import Model
from subunits.models.feature import FeatureModel
from subunits.search.candidate import Candidate
from subunits.search.search import Search
from subunits.training.datamodule import RecordingDataModule
from subunits.training.effort import BRIEF
from subunits.training.encoding import EncodingModule
from subunits.training.information import estimate_link
from subunits.training.stages import Stage
from subunits.training.subsets import Subset

_CLOSING = 0.05  # of its gap, which a round must close for the rival to be still catching up


class Lead(NamedTuple):
    """A paired difference in the held-out score, and its 95% interval."""

    value: float
    interval: list[float]


class _CatchingUp(EncodingModule):
    """Trains until the model has reached a training score, or is plainly not going to."""

    def __init__(self, model: Model, target: float, **settings: Any) -> None:
        super().__init__(model, **settings)
        self.target = target

    def take_round(self, subset: Subset) -> None:
        super().take_round(subset)
        gap = torch.tensor(self.target - self.score(subset))
        self.group.agree([gap])
        self.converged = self.converged or bool(gap < 0 or self.gained < _CLOSING * gap)


class Rivalry:
    """Refits run on the model's own training data, by the likelihood."""

    def __init__(
        self, search: Search, winner: Candidate, model: Model, train: Subset, test: Subset
    ) -> None:
        self.search, self.strengths, self.train, self.test = search, winner.strengths, train, test
        self.model = model

    @cached_property
    def control(self) -> Model:
        """The whole model after such a refit, in case its own fit was of another kind."""
        control = self.adjusted(self.search.copy(self.model).by_subunit())
        if not control.distributed:
            self._run(control, Stage("control", length=BRIEF))
        return control

    @cached_property
    def score(self) -> Lead:
        """The control's, over a constant."""
        return Lead(*estimate(self._tally))

    @cached_property
    def _tally(self) -> Tally:
        return self.test.tally(self.control)

    @cached_property
    def _target(self) -> float:
        return self.train.score(self.control)

    def adjusted(self, model: Model) -> Model:
        """With the right mean. A free g is tied to its feature's scale, so it is taken anew."""
        if isinstance(model.to(self.search.device), FeatureModel):
            estimate_link(model, self.train)  # type: ignore[arg-type]
        self.train.calibrate(model)
        return model

    def refit(self, rival: Model, held: Sequence[int] = ()) -> Model:
        """In place. The `held` ones of its distinct filters stay as they are."""
        weight = self.adjusted(rival).banks()[0].weight
        moving = torch.ones_like(weight)
        moving[list(held)] = 0
        module = partial(_CatchingUp, target=self._target)
        with weight.register_hook(moving.mul):
            self._run(rival, Stage("rival", module=module))
        return rival

    def without(self, filters: Sequence[int], start: Model | None = None) -> Model:
        """The control or `start`, refitted with these of its distinct filters at zero."""
        rival = self.search.copy(start or self.control)
        rival.banks()[0].weight.data[list(filters)] = 0
        return self.refit(rival, filters)

    def lead_over(self, *rivals: Model, of: Model | None = None) -> Lead:
        """The control, or the model `of`, must beat them all: this is its least certain lead."""
        own = self.test.tally(of) if of else self._tally
        leads = (Lead(*estimate(own, self.test.tally(rival))) for rival in rivals)
        return min(leads, key=lambda lead: lead.interval[0])

    def _run(self, model: Model, stage: Stage) -> None:
        self.search.run(model, RecordingDataModule.of(self.train), [stage], self.strengths)
