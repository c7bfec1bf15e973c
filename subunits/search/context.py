"""What all the fits of one run share."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from subunits.models import Model
from subunits.search.journal import Journal
from subunits.search.subspace import Subspace
from subunits.training.devices import Processes
from subunits.training.monitor import Monitor


@dataclass
class Context:
    processes: Processes
    monitors: Sequence[Monitor] = ()
    journal: Journal | None = None
    cell: int = 0
    best: Model | None = None  # the present cell's, so far
    best_score: float = -math.inf

    def turn_to(self, cell: int) -> None:
        self.cell, self.best, self.best_score = cell, None, -math.inf
        for monitor in self.monitors:
            monitor.cell = cell

    def consider(self, model: Model, score: float) -> None:
        if score > self.best_score and not isinstance(model.preprocess, Subspace):
            self.best, self.best_score = model, score
            for monitor in self.monitors:
                monitor.improve(model)
