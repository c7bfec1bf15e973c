"""The search for one model of one recording: what a recipe works with."""

import copy
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np
import torch

from subunits.analysis.receptive_field import ReceptiveField
from subunits.data.recording import Spans
from subunits.errors import warn
from subunits.models import Model
from subunits.search.candidate import Candidate, held_out_gains, settled
from subunits.search.folds import KnownData
from subunits.search.runner import StageRunner
from subunits.settings import AUTO, Settings, choice
from subunits.training.datamodule import RecordingDataModule
from subunits.training.effort import Effort, effort_of
from subunits.training.penalties import Strengths, starting_strengths
from subunits.training.stages import Stage
from subunits.training.subsets import Subset

M = TypeVar("M", bound=Model)


class Search:
    """Starts, edits and trains candidates, on the same folds and under the user's settings."""

    folds: list[RecordingDataModule]

    def __init__(self, data: KnownData, settings: Settings, runner: StageRunner) -> None:
        self.data, self.rec, self.settings = data, data.rec, settings
        self.runner, self.device = runner, runner.processes.device
        self.frozen: list[str] = []  # parameters that the user keeps as they are
        self.fields: list[ReceptiveField] = []  # of the cells that show one
        self.reserves = False  # whether some frames have shaped the layout, and so cannot judge
        self.chosen: dict[str, Any] = {}
        self.families: list[dict[str, Any]] = []  # how each fared, where several were tried

    @property
    def effort(self) -> Effort:
        return effort_of(self.settings)

    def variant(self, settings: Settings) -> "Search":
        """A search on the same data under other settings, whose candidates join the same record."""
        other = copy.copy(self)
        other.settings, other.chosen = settings, {}
        return other

    def become(self, variant: "Search") -> None:
        vars(self).update(vars(variant))

    def layout_frames(self) -> Spans:
        """Those that may give a crop, a window or a time course. No fold judges on them."""
        count = self.settings.named("folds", None) or self.data.remember(
            "folds", self.data.usual_folds
        )
        self.reserves = count > 1
        return self.data.reserved if self.reserves else self.data.train

    def set_reach(self, reach: int, onsets: bool = False) -> None:
        """Make the folds. All candidates are scored on the same bins, so none may reach further."""
        self.reach, self.onsets = reach, onsets
        count = self.settings.named("folds", None) or self.data.usual_folds(reach)
        self.folds = self.data.folds(count, reach, onsets, self.reserves)
        self.chosen["folds"] = count
        if not onsets and (short := int((np.diff(self.rec.trials) <= reach).sum())):
            warn(f"{short} trial(s) are no longer than the model's window and are masked.")

    def require(self, key: str, allowed: Sequence[Any]) -> None:
        """Narrow a setting's values to those that this model has."""
        choice(AUTO, *allowed).check(f"{key} for {self.settings.name}", self.settings[key])

    @property
    def spikes(self) -> float:
        """In the training data. Each bin of a continuous response counts as one."""
        return self.folds[0].train.spikes

    def copy(self, model: M) -> M:
        return copy.deepcopy(model).to(self.device)

    def start(self, build: Callable[[], Model], **choices: Any) -> Candidate:
        """An untrained candidate whose mean rate is the cell's."""
        model = build().to(self.device)
        strengths = starting_strengths(self.settings, self.spikes, model)
        candidate = Candidate([model] * len(self.folds), strengths, choices)
        return self.edit(candidate, lambda model, part: None)

    def edit(
        self, candidate: Candidate, change: Callable[[Any, Subset], Model | None], **choices: Any
    ) -> Candidate:
        """A copy after `change(model, training subset)`, which may return a new model."""
        models = []
        for fold, original in zip(self.folds, candidate.models, strict=True):
            model = self.copy(original)
            with torch.no_grad():
                model = (change(model, fold.train) or model).to(self.device)
            if "output.threshold" not in self.frozen:
                fold.train.calibrate(model)
            models.append(model)
        return replace(candidate, models=models, gains=np.zeros(0)).choosing(**choices)

    def train(self, candidate: Candidate, *stages: Stage) -> Candidate:
        """A copy after these stages, with its validation score."""
        models = [self.copy(model) for model in candidate.models]
        pairs = list(zip(models, self.folds, strict=True))
        converged = [self.run(model, fold, stages, candidate.strengths) for model, fold in pairs]
        trained = replace(
            candidate, models=models, converged=settled(candidate, stages, all(converged))
        )
        return self.scored(trained, stages[-1].name)

    def scored(self, candidate: Candidate, stage: str) -> Candidate:
        """With its validation score, which goes on the record."""
        gains = held_out_gains(candidate.models, [fold.val for fold in self.folds])
        scored = replace(candidate, gains=gains)
        self.runner.record(scored, self.settings.get("name"), stage)
        return scored

    def run(
        self, model: Model, fold: RecordingDataModule, stages: Sequence[Stage], strengths: Strengths
    ) -> bool:
        """Train one model in place. Returns whether every stage converged."""
        held = [replace(stage, frozen=[*stage.frozen, *self.frozen]) for stage in stages]
        return self.runner.run(model, fold, held, strengths, self.settings)
