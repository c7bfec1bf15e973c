"""How a fit reports its progress."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any, TypeVar

from lightning.pytorch import Callback

from subunits.data.recording import Recording
from subunits.models import Model

T = TypeVar("T")
SHARED = -1  # in place of a cell's index: a model of them all, which a cell's own model may replace


class Monitor(Callback):
    """A callback that also follows the search around the stages. It must not affect the result."""

    validates = False  # whether it needs the logged values after each round
    travels = False  # whether a copy can do its work in another process
    family = stage = ""
    cell = 0  # or SHARED
    session: int | None = None  # its index, where the work is on one of several sessions
    share = (0.0, 1.0)  # of the whole fit, at which the present work begins and ends

    def on_train_epoch_end(self, trainer: Any, module: Any) -> None:
        self.round(dict(module.logged), module.model)

    def round(self, values: dict[str, float], model: Model) -> None:
        """A round of the optimiser has ended, with these logged values."""

    def tried(self, row: dict[str, Any]) -> None:
        """A candidate has been scored. `row` is its entry of `tried` in metrics.json."""

    def improve(self, model: Model) -> None:
        """This model has the cell's best validation score so far."""

    def finish(self, model: Model, rec: Recording, metrics: dict[str, Any]) -> None:
        """A cell's fit has ended with this model."""

    def conclude(self, settings: dict[str, Any], metrics: dict[str, Any]) -> None:
        """All the cells have been fitted."""

    def close(self) -> None:
        """The run has ended, in whatever way."""


class ProgressShares:
    """Tells monitors which share of the whole fit is under way. Shares nest."""

    def __init__(self, monitors: Sequence[Monitor]) -> None:
        self.monitors, self.limits = monitors, (0.0, 1.0)

    @contextmanager
    def share(self, start: float, stop: float) -> Iterator[None]:
        """The work inside is this part of the present share."""
        low, high = outer = self.limits
        self._set((low + start * (high - low), low + stop * (high - low)))
        try:
            yield
        finally:
            self._set(outer)

    def through(self, items: Sequence[T]) -> Iterator[T]:
        """Yield the items, each with an even part of the present share."""
        for index, item in enumerate(items):
            with self.share(index / len(items), (index + 1) / len(items)):
                yield item

    def _set(self, limits: tuple[float, float]) -> None:
        self.limits = limits
        for monitor in self.monitors:
            monitor.share = limits
