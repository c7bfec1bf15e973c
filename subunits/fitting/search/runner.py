"""Running a search's stages, and keeping the record of them."""

import math
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import partial
from typing import TYPE_CHECKING, Any

import torch

from subunits.fitting.search.journal import Journal, Result
from subunits.layers.subspace import SubspaceFilters
from subunits.models import Model
from subunits.models.raw import without_autocast
from subunits.training.devices import Processes
from subunits.training.monitor import Monitor, ProgressShares
from subunits.training.solvers.base import Solver
from subunits.training.stages import Work

if TYPE_CHECKING:
    from lightning.pytorch import Callback

_INNER = 0.1  # the work of a small refit's round, against that of a stage's


@contextmanager
def seeded(seed: int) -> Iterator[None]:
    """Layers draw their starts from torch's generator, which is put back afterwards."""
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(seed)
        yield


def draw_seed() -> int:
    """Draw a seed from torch's generator, which the fit's seed fixes."""
    return int(torch.randint(2**31, ()))


@dataclass
class StageRunner:
    """Trains on the run's devices, tells the monitors, and replays what the journal has seen."""

    processes: Processes = field(default_factory=Processes)
    monitors: Sequence[Monitor] = ()
    callbacks: Sequence["Callback"] = ()  # the user's
    journal: Journal | None = None
    workers: int | str = 1
    progress: ProgressShares = field(default_factory=ProgressShares)

    def __post_init__(self) -> None:
        self.start(None, 0)

    def start(self, session: int | None, cell: int) -> None:
        """Begin the work on one group. `session` is None for what several share."""
        self.cell, self.best_score = cell, -math.inf
        self.best: Model | None = None  # the present cell's, so far
        self.tried: list[dict[str, Any]] = []
        self.bins_read: Counter[bool] = Counter()  # by whether that was in the filters' subspace
        for monitor in self.monitors:
            monitor.session, monitor.cell = session, cell
        if self.journal:
            self.journal.session = session

    def run(self, model: Model, works: Sequence[Work]) -> Result:
        """Train one model in place."""
        # A separate seed leaves the recipe's random numbers the same, trained or replayed.
        seed, journal = draw_seed(), self.journal
        first, stages = works[0], [(work.stage.name, work.stage.prior_factor) for work in works]
        setting = (first.settings.effort, stages, first.train.spans.tolist())
        task = (self.cell, seed, sorted(first.strengths.items()), setting)
        others = [other for other, _ in first.sessions]
        whole = torch.nn.ModuleList([model, *others]) if others else model
        entry = journal.entry(whole, task) if journal else None
        result = journal.replay(entry, whole) if journal and entry else None
        if result is None:
            with seeded(seed):
                result = self._run(model, works)
            if journal and entry:
                journal.record(entry, whole, result)
        self.bins_read[isinstance(model.bank, SubspaceFilters)] += result.bins_read
        return result

    def _run(self, model: Model, works: Sequence[Work]) -> Result:
        converged, found, bins_read = True, dict[str, float](), 0
        for work in (work for work in works if work.stage.parameters(model, work.frozen)):
            for monitor in self.monitors:
                monitor.family, monitor.stage = work.settings.get("name", "tuned"), work.stage.name
            work = work._replace(strengths={**work.strengths, **found})
            with without_autocast(model.output.threshold):
                solver = work.solver(model, self.processes)
                if work.stage.inner:
                    self._directly(solver, work)
                else:
                    self._by_trainer(solver, work)
            # A precise stage aims beyond the user's tolerance, but is judged by it.
            near = solver.gained <= solver.schedule.tolerance * max(1, work.stage.precision)
            converged &= solver.converged or near or work.stage.stops_early
            found |= solver.objective.priors.strengths()
            bins_read += solver.objective.bins_read
        for trained in (model, *(other for other, _ in works[0].sessions)):
            self.processes.agree([*trained.parameters(), *trained.buffers()])
        return Result(converged, found, bins_read)

    @property
    def _validates(self) -> bool:
        return any(monitor.validates for monitor in self.monitors)

    def _by_trainer(self, solver: Solver, work: Work) -> None:
        self.progress.pauses += 1
        from subunits.training.trainer import train  # slow to import, and some fits need none

        self.progress.pauses -= 1
        after_round = partial(self._after_round, solver, 1)
        train(solver, work, after_round, self._validates, self.processes.device, self.callbacks)

    def _directly(self, solver: Solver, work: Work) -> None:
        while not solver.ended:
            solver.round()
            values = solver.report() if self.monitors else {}
            if work.val and self._validates:
                values[f"val/{solver.model.likelihood.gain_key}"] = solver.validate(work.val)
            self._after_round(solver, _INNER, values)
        solver.finish()

    def _after_round(self, solver: Solver, weight: float, values: dict[str, float]) -> None:
        self.progress.round(0 if solver.ended else solver.likely_rounds - solver.rounds, weight)
        for monitor in self.monitors:
            monitor.round(values, solver.model)

    def record(self, model: Model, row: dict[str, Any]) -> None:
        """Note a scored candidate, and tell the monitors."""
        self.tried.append(row)
        for monitor in self.monitors:
            monitor.tried(row)
        if row["val"] > self.best_score and not isinstance(model.bank, SubspaceFilters):
            self.best, self.best_score = model, row["val"]
            for monitor in self.monitors:
                monitor.improve(model)
