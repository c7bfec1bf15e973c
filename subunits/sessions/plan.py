"""The sessions of a fit, and how far each has come."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

from subunits.data.recording import Recording, Split
from subunits.errors import InputError, WriteError
from subunits.fitting.runner import StageRunner
from subunits.fitting.task import KnownData, Task
from subunits.models import Encoder
from subunits.pipeline import Outcome
from subunits.settings import Settings


@dataclass
class Plan:
    """Each of `recs` carries its own split."""

    model: str | Encoder
    recs: dict[str, Recording]
    settings: Settings
    run: Settings
    runner: StageRunner
    done: dict[str, Outcome] = field(default_factory=dict)
    failed: dict[str, str] = field(default_factory=dict)  # with the cause
    shared: list[dict[str, Any]] = field(default_factory=list)  # which sessions share what
    notes: list[str] = field(default_factory=list)

    @property
    def left(self) -> list[str]:
        return [name for name in self.recs if name not in self.done and name not in self.failed]

    @contextmanager
    def working_on(self, name: str) -> Iterator[None]:
        """Bad input ends this session's fit alone."""
        self.runner.enter_session(list(self.recs).index(name))
        try:
            yield
        except WriteError:
            raise
        except InputError as error:
            self.failed[name] = str(error)

    def task(self, rec: Recording, settings: Settings) -> Task:
        """With one fold: the sessions' validation data add up."""
        own = Settings(settings | {"folds": 1})
        return Task(KnownData(rec, own_split(rec)), own, self.run.seed, self.runner)


def own_split(rec: Recording) -> Split:
    assert rec.split is not None
    return rec.split
