"""The base class of solvers."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple

import torch

from subunits.errors import NotApplicable
from subunits.training.objective import Objective
from subunits.training.subsets import Subset

ROUND = 10  # iterations
Step = Callable[[Callable[[], Any]], Any]  # an optimiser's, which takes a closure


class Schedule(NamedTuple):
    """When a solver stops, and how fast it moves."""

    tolerance: float  # nats/spike over a round, below which it has converged
    rounds: float = math.inf  # the most that it will be given
    warm_up: int = 0  # rounds before the sparse priors and the evidence act
    learning_rate: float = 0.01


class Solver(ABC):
    """Lowers the objective in place. `val` may stop it, and never gives it a gradient."""

    optimizer: torch.optim.Optimizer | None = None
    iterations = 0  # where rounds differ in length
    advice = ""  # for a loss that is not finite
    uses_curvature = True  # without which the evidence cannot set a strength

    def __init__(self, objective: Objective, schedule: Schedule, val: Subset | None = None) -> None:
        self.objective, self.model = objective, objective.model
        self.schedule, self.val = schedule, val
        self.rounds, self.loss, self.gained, self.converged = 0, math.inf, math.inf, False

    @abstractmethod
    def advance(self, step: Step) -> None:
        """Do one round's work, and set `loss` and `converged`."""

    def round(self, step: Step | None = None) -> None:
        """Run one round. A Trainer passes a `step` that wraps the optimiser's."""
        if self.rounds == self.schedule.warm_up:
            self.objective.priors.begin_sparse()
        with torch.enable_grad():
            self.advance(step or self._step)
        self.rounds += 1
        if not math.isfinite(self.loss):
            raise NotApplicable(
                "The loss is not finite. Check the stimulus and covariates for extreme values"
                f"{self.advice}."
            )

    def _step(self, closure: Callable[[], Any]) -> Any:
        assert self.optimizer is not None
        return self.optimizer.step(closure)

    @property
    def ended(self) -> bool:
        return self.converged or self.rounds >= self.schedule.rounds

    @property
    def likely_rounds(self) -> float:
        """How many it is expected to take in all, for the estimate of the time left."""
        return self.schedule.rounds

    def report(self) -> dict[str, float]:
        """Return the values to log after a round."""
        sizes = self.objective.priors.sizes()
        return {"train/loss": self.loss} | {f"penalties/{n}": size for n, size in sizes.items()}

    def validate(self, subset: Subset) -> float:
        """Return bits/spike on these data, as a mean over the cells."""
        return self.objective.score(subset)

    def finish(self) -> None:
        """Leave the model as it is to be used."""
        self.objective.finish()
