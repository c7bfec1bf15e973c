"""How a fit reports its progress."""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from subunits.data.recording import Recording
from subunits.models import Model

T = TypeVar("T")
SHARED = -1  # in place of a cell's index: a model of them all, which a cell's own model may replace
_MORE = 5  # rounds that a share is always taken to have left, since a stage may follow


class Monitor:
    """Follows a search and its stages. It must not affect the result."""

    validates = False  # whether it needs the logged values after each round
    travels = False  # whether a copy can do its work in another process
    family = stage = ""
    cell = 0  # or SHARED
    session: int | None = None  # its index, where the work is on one of several sessions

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

    def show(self, pictures: dict[str, list[bytes]]) -> None:
        """The report has drawn these PNG files of the present cell's model."""

    def close(self) -> None:
        """The run has ended, in whatever way."""


class ProgressShares:
    """How much of a fit's work is done. Recipes cut the work into shares, which nest."""

    def __init__(self, slot: NDArray | None = None) -> None:
        self._done = np.zeros(1) if slot is None else slot  # which another process may read
        self.limits, self.floor, self.rounds = (0.0, 1.0), 0.0, 0.0
        self.elsewhere: NDArray | None = None  # how far workers are with the present share
        self.pauses = 0  # things under way that happen only once, such as compiling

    @property
    def done(self) -> float:
        (low, high), parts = self.limits, self.elsewhere
        return float(self._done[0] if parts is None else low + (high - low) * parts.mean())

    @contextmanager
    def share(self, start: float, stop: float) -> Iterator[None]:
        """The work inside is this part of the present share."""
        low, high = outer = self.limits
        inner = low + start * (high - low), low + stop * (high - low)
        self._enter(inner, inner[0])
        try:
            yield
        finally:
            self._enter(outer, inner[1])

    def through(self, items: Sequence[T]) -> Iterator[T]:
        """Yield the items, each with an even part of the present share."""
        for index, item in enumerate(items):
            with self.share(index / len(items), (index + 1) / len(items)):
                yield item

    def round(self, left: float, weight: float = 1.0) -> None:
        """Count a round of a stage whose schedule has so many more. A cheap one weighs less."""
        self.rounds += weight
        left = max(weight * left, _MORE) if left < math.inf else _MORE
        self._reach(self.floor + (self.limits[1] - self.floor) * self.rounds / (self.rounds + left))

    def _enter(self, limits: tuple[float, float], reached: float) -> None:
        self._reach(reached)
        self.limits, self.floor, self.rounds = limits, self._done[0], 0.0

    def _reach(self, done: float) -> None:
        self._done[0] = max(self._done[0], done)
