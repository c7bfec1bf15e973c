"""Groups of single cells, shared out among worker processes."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import TypeVar

from subunits.fitting.groups import Group
from subunits.fitting.journal import Journal
from subunits.fitting.runner import StageRunner
from subunits.training.monitor import Monitor, Relay
from subunits.training.workers import spread

T = TypeVar("T")
Job = Callable[[Group, StageRunner], T]


def in_parallel(job: Job[T], groups: Sequence[Group], runner: StageRunner) -> list[T]:
    """Each group moves the progress on by its share. The results do not depend on the workers."""
    processes, staying = runner.processes, [m for m in runner.monitors if not m.travels]
    # A user's callback must see every stage, and a GPU or a group of processes is taken as it is.
    here = runner.callbacks or processes.device.type != "cpu" or processes.size > 1
    if here or runner.workers == 1 or sum(group.cell is not None for group in groups) < 2:
        return [job(group, runner) for group in runner.progress.through(groups)]
    sent = [m for m in runner.monitors if m.travels], any(m.validates for m in staying)
    results = spread(partial(_elsewhere, job, runner.journal, *sent), groups, runner.workers)
    found = []
    for group, (result, relay) in zip(runner.progress.through(groups), results, strict=True):
        runner.start(*group.label)
        for monitor in staying:
            relay.replay(monitor)
        found.append(result)
    return found


def _elsewhere(
    job: Job[T], journal: Journal | None, monitors: list[Monitor], validates: bool, group: Group
) -> tuple[T, Relay]:
    relay = Relay(validates)
    return job(group, StageRunner(monitors=[*monitors, relay], journal=journal)), relay
