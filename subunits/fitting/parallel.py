"""Groups of single cells, shared out among worker processes."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, contextmanager
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, TypeVar

import numpy as np

from subunits.fitting.costs import cost_of
from subunits.fitting.groups import Group
from subunits.fitting.search.journal import Journal
from subunits.fitting.search.runner import StageRunner
from subunits.models import Model
from subunits.training.cores import count_workers, spread
from subunits.training.monitor import Monitor, ProgressShares

T = TypeVar("T")
Job = Callable[[Group, StageRunner], T]


def in_parallel(job: Job[T], groups: Sequence[Group], runner: StageRunner) -> list[T]:
    """Return `job(group, runner)` for each group. The results do not depend on the workers."""
    if (workers := _workers_for(groups, runner)) < 2:
        return [job(group, runner) for group in runner.progress.through(groups)]
    staying = [monitor for monitor in runner.monitors if not monitor.travels]
    sent = [monitor for monitor in runner.monitors if monitor.travels]
    validates, found = any(monitor.validates for monitor in staying), []
    with _following(runner.progress, len(groups)) as board:
        in_worker = partial(_in_worker, job, runner.journal, sent, validates, board)
        # Closed, so that Ctrl-C ends the workers.
        with closing(spread(in_worker, list(enumerate(groups)), workers)) as results:
            for (result, relay), group in zip(results, groups, strict=True):
                runner.start(*group.label)
                runner.best = relay.best
                for monitor in staying:
                    relay.replay(monitor)
                found.append(result)
    return found


@contextmanager
def _following(progress: ProgressShares, jobs: int) -> Iterator[Path]:
    """Yield a file in which each job notes how far it is, for `progress` to read."""
    with TemporaryDirectory(ignore_cleanup_errors=True) as folder, progress.share(0, 1):
        progress.elsewhere = np.memmap(board := Path(folder, "done"), float, "w+", shape=jobs)
        try:
            yield board
        finally:
            progress.elsewhere = None


def _workers_for(groups: Sequence[Group], runner: StageRunner) -> int:
    cells = [group for group in groups if group.cell is not None]
    if runner.callbacks or len(cells) < 2:  # callbacks see every stage
        return 1
    recs = {id(session.rec): session.rec for group in cells for session in group.sessions}
    cost = cost_of(list(recs.values()), cells[0].request.settings, shared=False)
    return count_workers(runner.workers, len(groups), cost.bytes)


def _in_worker(
    job: Job[T],
    journal: Journal | None,
    monitors: list[Monitor],
    validates: bool,
    board: Path,
    item: tuple[int, Group],
) -> tuple[T, "Relay"]:
    (index, group), relay = item, Relay(validates)
    progress = ProgressShares(np.memmap(board, float)[index:])
    runner = StageRunner(monitors=[*monitors, relay], journal=journal, progress=progress)
    return job(group, runner), relay


class Relay(Monitor):
    """Records what happens in a worker, for the monitors that stay in the parent process."""

    def __init__(self, validates: bool) -> None:
        self.validates = validates
        self.events: list[tuple[str, str, str, dict[str, Any]]] = []
        self.best: Model | None = None

    def round(self, values: dict[str, float], model: Model) -> None:
        self.events.append(("round", self.family, self.stage, values))

    def tried(self, row: dict[str, Any]) -> None:
        self.events.append(("tried", self.family, self.stage, row))

    def improve(self, model: Model) -> None:
        self.best = model

    def replay(self, monitor: Monitor) -> None:
        for kind, monitor.family, monitor.stage, values in self.events:
            if kind == "tried":
                monitor.tried(values)
            elif self.best:
                monitor.round(values, self.best)
