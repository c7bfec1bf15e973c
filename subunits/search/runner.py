"""Running a search's stages, and keeping the record of them."""

import math
from collections.abc import Sequence
from typing import Any

import torch

from subunits.models import Model
from subunits.search.candidate import Candidate
from subunits.search.journal import Journal
from subunits.settings import Settings
from subunits.training.devices import Processes
from subunits.training.effort import effort_of
from subunits.training.monitor import Monitor
from subunits.training.penalties import Strengths
from subunits.training.stages import Stage, run_stage
from subunits.training.subsets import Fold


def draw_seed() -> int:
    return int(torch.randint(2**31, ()))


class StageRunner:
    """Trains on the run's devices, tells the monitors, and replays what the journal has seen."""

    def __init__(
        self, processes: Processes, monitors: Sequence[Monitor] = (), journal: Journal | None = None
    ) -> None:
        self.processes, self.monitors, self.journal = processes, monitors, journal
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
        fold: Fold,
        stages: Sequence[Stage],
        strengths: Strengths,
        settings: Settings,
    ) -> bool:
        """Train one model in place. Returns whether every stage converged."""
        # A seed of its own leaves the recipe's random numbers the same, trained or replayed.
        seed, journal = draw_seed(), self.journal
        entry = journal and journal.entry(model, (self.cell, seed, sorted(strengths.items())))
        if journal and entry and (converged := journal.replay(entry, model)) is not None:
            return converged
        each, effort = [], effort_of(settings)
        with torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(seed)
            for stage in stages:
                for monitor in self.monitors:
                    monitor.stage = stage.name
                rate = settings.learning_rate if settings.optimizer == "adam" else None
                options: dict[str, Any] = {
                    "strengths": strengths,
                    "learning_rate": rate,
                    "processes": self.processes,
                }
                options["tolerance"] = effort.tolerance / stage.precision
                fold.train.shard(rate is not None, self.processes.size)
                each.append(run_stage(model, fold, stage, effort.steps, self.monitors, **options))
        self.processes.agree(list(model.state_dict().values()))
        if journal and entry:
            journal.record(entry, model, all(each))
        return all(each)

    def record(self, candidate: Candidate, family: str | None, stage: str) -> None:
        self.processes.agree([torch.from_numpy(candidate.gains)])
        model, score = candidate.model, candidate.score
        row = {"model": family, "stage": stage, **candidate.choices, **candidate.strengths}
        self.tried.append(row | {"val": score})
        if score > self.best_score:
            self.best, self.best_score = model, score
            for monitor in self.monitors:
                monitor.improve(model)
