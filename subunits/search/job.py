"""The fit of one model to one recording: what a recipe works with."""

import copy
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, TypeVar

import numpy as np
import torch
from numpy.typing import NDArray

from subunits.data import splits
from subunits.data.recording import Recording, Spans, Split
from subunits.errors import InputError, warn
from subunits.models import Model
from subunits.search.context import Context
from subunits.settings import AUTO, Settings, choice
from subunits.training.penalties import Strengths, starting_strengths
from subunits.training.stages import Stage, run_stage
from subunits.training.subsets import Fold, Memory, Subset

M = TypeVar("M", bound=Model)

_CHUNKS = 40  # stretches of validation data, taken as independent when candidates are compared
_FEW_SPIKES, _FOLDS = 250, 4  # with fewer validation spikes, use folds
_MINIBATCH_BINS = 2**12
_LIGHT_WORK = 2e8  # multiplications in one pass over the data


class Effort(NamedTuple):
    """Bounds on the work, in counts, so that a seed fixes the result."""

    steps: int  # iterations of a stage
    tolerance: float  # nats/spike over one round
    restarts: int
    moves: int  # along each penalty's path
    subunits: int  # of each sign
    resamples: int


EFFORTS = {
    "quick": Effort(100, 1e-3, 1, 1, 8, 0),
    "normal": Effort(200, 1.5e-4, 3, 3, 12, 4),
    "thorough": Effort(500, 4e-5, 8, 5, 20, 16),
}


@dataclass(frozen=True)
class Candidate:
    """One model for each fold, all of one form and under the same penalties."""

    models: Sequence[Model]
    strengths: Strengths
    choices: dict[str, Any] = field(default_factory=dict)  # settings that it stands for
    gains: NDArray = field(default_factory=lambda: np.zeros(0))  # bits/spike, by chunk
    converged: bool = False
    refit: Sequence[Stage] = (Stage("refit", precision=2),)  # how to continue it on more data

    @property
    def model(self) -> Model:
        return self.models[0]

    @property
    def score(self) -> float:
        """Validation bits/spike."""
        return float(self.gains.sum())

    def lead_over(self, other: "Candidate") -> tuple[float, float]:
        """The paired difference in score, and its standard error."""
        difference = self.gains - other.gains
        return float(difference.sum()), float(difference.std() * math.sqrt(len(difference)))

    def beats_a_constant(self) -> bool:
        return self.score > 2 * self.gains.std() * math.sqrt(len(self.gains))

    def choosing(self, **choices: Any) -> "Candidate":
        return replace(self, choices=self.choices | choices)

    def under(self, **strengths: float) -> "Candidate":
        return replace(self, strengths={**self.strengths, **strengths})


def held_out_gains(models: Sequence[Model], parts: Sequence[Subset | None]) -> NDArray:
    """Bits/spike, shared out among stretches of the parts. Each part has its own model."""
    pairs = [(model, part) for model, part in zip(models, parts, strict=True) if part]
    gains = np.concatenate([part.gains(model).sum(1) for model, part in pairs])
    edges = np.unique(np.linspace(0, len(gains), _CHUNKS, endpoint=False).astype(int))
    return np.add.reduceat(gains, edges) / sum(part.spikes for _, part in pairs)


class Job:
    """Trains and scores candidates. It is never given the test frames."""

    folds: list[Fold]

    def __init__(self, rec: Recording, split: Split, settings: Settings, context: Context) -> None:
        self.rec, self.settings = rec, settings
        self.context, self.device = context, context.processes.device
        self.train_spans, self.val_spans = split.train, split.val
        known = np.concatenate([split.train, split.val])
        self.known_spans = known[np.argsort(known[:, 0])]
        self.remember = Memory()  # shared with every variant
        self.frozen: list[str] = []  # parameters that the user keeps as they are
        self.chosen: dict[str, Any] = {}
        self.tried: list[dict[str, Any]] = []
        self.families: list[dict[str, Any]] = []  # how each fared, where several were tried

    @property
    def effort(self) -> Effort:
        usual = EFFORTS[self.settings.effort]._asdict()
        named = ("steps", "tolerance", "restarts", "resamples")
        return Effort(**usual | {key: self.settings.named(key, usual[key]) for key in named})

    def variant(self, settings: Settings) -> "Job":
        """A job on the same data under other settings, whose candidates join the same record."""
        other = copy.copy(self)
        other.settings, other.chosen = settings, {}
        return other

    def become(self, variant: "Job") -> None:
        vars(self).update(vars(variant))

    def set_reach(self, reach: int) -> None:
        """Make the folds. All candidates are scored on the same bins, so none may reach further."""
        self.reach = reach
        count = self.settings.named("folds", _FOLDS if self._needs_folds() else 1)
        pairs = [(self.train_spans, self.val_spans)]
        if count > 1:
            pairs = splits.folds(self.rec, self.known_spans, count)
        self.folds = [
            Fold(self.part(train, "training"), self.part(val, "validation")) for train, val in pairs
        ]
        self.chosen["folds"] = count
        if short := int((np.diff(self.rec.trials) <= reach).sum()):
            warn(f"{short} trial(s) are no longer than the model's window and are masked.")

    def _needs_folds(self) -> bool:
        both = (self.val_spans, self.known_spans)
        val, known = (Subset(self.rec, spans, self.reach).spikes for spans in both)
        # Short folds would lose too much at their edges.
        long = np.diff(self.known_spans).sum() > 20 * _FOLDS * (self.reach + 1)
        return long and val < _FEW_SPIKES and 20 * _FOLDS < known < 2 * _FOLDS * _FEW_SPIKES

    def part(self, spans: Spans, name: str) -> Subset:
        small = name == "training" and self.settings.optimizer == "adam"
        # Each device needs blocks of its own, and as many as the others.
        bins, processes = int(np.diff(spans).sum()) * self.rec.upsample, self.context.processes.size
        shared = bins // (4 * processes) + 1 if processes > 1 else None
        part = Subset(self.rec, spans, self.reach, _MINIBATCH_BINS if small else shared)
        if not len(part.counts):
            longest = int(np.diff(part.spans).max(initial=0))
            raise InputError(
                f"The window and history reach back {self.reach * self.rec.dt:g} s, which leaves "
                f"no {name} bin: the longest unbroken {name} stretch lasts "
                f"{longest * self.rec.dt:g} s. Shorten window or history, or give more data."
            )
        if not part.spikes:
            raise InputError(f"There are no spikes in the {name} data, so nothing can be fitted.")
        return part

    def require(self, key: str, allowed: Sequence[Any]) -> None:
        """Narrow a setting's values to those that this model has."""
        choice(AUTO, *allowed).check(f"{key} for {self.settings.name}", self.settings[key])

    @property
    def spikes(self) -> float:
        return self.folds[0].train.spikes

    def is_light(self, model: Model) -> bool:
        """Whether the model is cheap enough to evaluate that a wider search costs little."""
        weights = sum(p.numel() for p in model.banks()[0].parameters())
        weights *= model.bank.count // model.banks()[0].count  # a kernel's positions
        return len(self.folds[0].train.counts) * (weights + 100 * model.bank.count) < _LIGHT_WORK

    def restarts(self, model: Model) -> int:
        """How many starts to try: fewer for a costly model."""
        fewer = 0 if self.is_light(model) else 2
        return self.settings.named("restarts", max(1, self.effort.restarts - fewer))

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
        """A copy after `change(model, training part)`, which may return a new model."""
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
        gains = held_out_gains(models, [fold.val for fold in self.folds])
        trained = replace(candidate, models=models, gains=gains, converged=all(converged))
        self.context.processes.agree([torch.from_numpy(gains)])
        self.context.consider(trained.model, trained.score)
        record = {"model": self.settings.get("name"), "stage": stages[-1].name}
        self.tried.append(record | trained.choices | {**trained.strengths, "val": trained.score})
        return trained

    def run(self, model: Model, fold: Fold, stages: Sequence[Stage], strengths: Strengths) -> bool:
        """Train one model in place. Returns whether every stage converged."""
        # A seed of its own leaves the recipe's random numbers the same, trained or replayed.
        seed, journal = int(torch.randint(2**31, ())), self.context.journal
        task = (self.context.cell, seed, sorted(strengths.items()))
        entry = journal and journal.entry(model, task)
        if journal and entry and (converged := journal.replay(entry, model)) is not None:
            return converged
        with torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(seed)
            each = [self._run_stage(model, fold, stage, strengths) for stage in stages]
        self.context.processes.agree(list(model.state_dict().values()))
        if journal and entry:
            journal.record(entry, model, all(each))
        return all(each)

    def _run_stage(self, model: Model, fold: Fold, stage: Stage, strengths: Strengths) -> bool:
        for monitor in self.context.monitors:
            monitor.stage = stage.name
        adam = self.settings.optimizer == "adam"
        return run_stage(
            model,
            fold,
            replace(stage, frozen=[*stage.frozen, *self.frozen]),
            self.effort.steps,
            self.context.monitors,
            strengths=strengths,
            tolerance=self.effort.tolerance / stage.precision,
            learning_rate=self.settings.learning_rate if adam else None,
            processes=self.context.processes,
        )
