"""A job for each cell, shared out among workers."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from itertools import count
from typing import Any

from subunits.data.recording import Recording
from subunits.fitting.journal import Journal
from subunits.fitting.runner import StageRunner
from subunits.training.monitor import Monitor, Relay
from subunits.training.workers import Workers

Job = Callable[..., Any]  # of a runner, a cell's index, and any further arguments
Task = tuple[Any, ...]  # the index and those arguments


@contextmanager
def cell_by_cell(
    job: Job, runner: StageRunner, rec: Recording
) -> Iterator[Callable[[Sequence[Task]], list[Any]]]:
    """Gives a function that runs the job on some cells. Each moves the progress on by its share."""
    staying, turns = [m for m in runner.monitors if not m.travels], count()
    # A user's callback must see every stage, and a GPU or a group of processes is taken as it is.
    alone = runner.callbacks or runner.processes.device.type != "cpu" or runner.processes.size > 1
    sent = [m for m in runner.monitors if m.travels], any(m.validates for m in staying)

    def share() -> Any:
        turn = next(turns)
        return runner.progress.share(turn / rec.cells, (turn + 1) / rec.cells)

    def here(task: Task) -> Any:
        with share():
            return job(runner, *task)

    def received(task: Task, outcome: tuple[Any, Relay]) -> Any:
        with share():
            for monitor in staying:
                monitor.cell = task[0]
                outcome[1].replay(monitor, rec.cell(task[0]))
        return outcome[0]

    elsewhere = partial(_elsewhere, job, runner.journal, *sent)
    with Workers(elsewhere, 1 if alone else runner.workers, rec.cells) as workers:
        yield partial(workers.map, here=here, received=received)


def _elsewhere(
    job: Job, journal: Journal | None, monitors: list[Monitor], validates: bool, task: Task
) -> tuple[Any, Relay]:
    relay = Relay(validates)
    return job(StageRunner(monitors=[*monitors, relay], journal=journal), *task), relay
