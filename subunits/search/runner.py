"""Running a search's stages, and keeping the record of them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import torch
from lightning.pytorch import Callback

from subunits.models import Model
from subunits.search.candidate import Candidate
from subunits.search.journal import Journal
from subunits.settings import Settings
from subunits.training.datamodule import RecordingDataModule
from subunits.training.devices import Processes
from subunits.training.monitor import Monitor, ProgressShares
from subunits.training.penalties import Strengths
from subunits.training.stages import Stage, run_stage


def draw_seed() -> int:
    return int(torch.randint(2**31, ()))


@dataclass
class StageRunner:
    """Trains on the run's devices, tells the monitors, and replays what the journal has seen."""

    processes: Processes = field(default_factory=Processes)
    monitors: Sequence[Monitor] = ()
    callbacks: Sequence[Callback] = ()  # the user's
    journal: Journal | None = None
    workers: int | str = 1

    def __post_init__(self) -> None:
        self.progress = ProgressShares(self.monitors)
        self.turn_to(0)

    def turn_to(self, cell: int) -> None:
        self.cell, self.best_score = cell, -math.inf
        self.best: Model | None = None  # the present cell's, so far
        self.tried: list[dict[str, Any]] = []
        for monitor in self.monitors:
            monitor.cell = cell

    def run(
        self,
        model: Model,
        fold: RecordingDataModule,
        stages: Sequence[Stage],
        strengths: Strengths,
        settings: Settings,
    ) -> bool:
        """Train one model in place. Returns whether every stage converged."""
        # A seed of its own leaves the recipe's random numbers the same, trained or replayed.
        seed, journal = draw_seed(), self.journal if all(s.journalled for s in stages) else None
        entry = journal and journal.entry(model, (self.cell, seed, sorted(strengths.items())))
        if journal and entry and (converged := journal.replay(entry, model)) is not None:
            return converged
        each, callbacks = [], [*self.monitors, *self.callbacks]
        with torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(seed)
            for stage in stages:
                for monitor in self.monitors:
                    monitor.family, monitor.stage = settings.get("name", "tuned"), stage.name
                each.append(
                    run_stage(model, fold, stage, strengths, settings, self.processes, callbacks)
                )
        self.processes.agree([*model.parameters(), *model.buffers()])
        if journal and entry:
            journal.record(entry, model, all(each))
        return all(each)

    def record(self, candidate: Candidate, family: str | None, stage: str) -> None:
        self.processes.agree([torch.from_numpy(candidate.gains)])
        model, score = candidate.model, candidate.score
        row = {"model": family, "stage": stage, **candidate.choices, **candidate.strengths}
        self.tried.append(row | {"val": score})
        for monitor in self.monitors:
            monitor.tried(self.tried[-1])
        if score > self.best_score:
            self.best, self.best_score = model, score
            for monitor in self.monitors:
                monitor.improve(model)
