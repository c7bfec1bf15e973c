"""Minibatch Adam with exact zeros under an L1 penalty."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import torch
from torch import Tensor

from subunits.training.objective import Objective
from subunits.training.solvers.base import ROUND, Schedule, Solver, Step
from subunits.training.subsets import Batch, Subset

_MINIBATCH_BINS = 4096
_SLOWING, _SLOWEST = 4, 50


class ProximalAdam(torch.optim.Adam):
    """After each Adam step, soft-thresholds in Adam's own metric."""

    l1: Mapping[Tensor, Tensor] = {}

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        loss = super().step(closure)
        group = self.param_groups[0]
        with torch.no_grad():
            for parameter, weight in self.l1.items():
                if state := self.state.get(parameter):
                    power = state["exp_avg_sq"] / (1 - group["betas"][1] ** float(state["step"]))
                    limit = group["lr"] * weight / (power.sqrt() + group["eps"])
                    parameter -= parameter.clamp(-limit, limit)
        return loss


class Adam(Solver):
    """A round is ten passes. It has no curvature, so the strengths keep their starting values."""

    optimizer: ProximalAdam
    advice = ", or lower learning_rate"
    uses_curvature = False

    def __init__(self, objective: Objective, schedule: Schedule, val: Subset | None = None) -> None:
        super().__init__(objective, schedule, val)
        self.optimizer = ProximalAdam(objective.free, schedule.learning_rate)

    def advance(self, step: Step) -> None:
        objective, before, losses = self.objective, self.loss, []
        batches = objective.data.batches(self.model, bins=_MINIBATCH_BINS)
        self.optimizer.l1 = objective.priors.l1_weights()
        if self.rounds.bit_count() <= 1:  # the noise soon settles
            objective.follow_noise()

        def closure(batch: Batch) -> None:
            losses.append(objective([batch], objective.data.spikes / len(batches)).sum())

        for _ in range(ROUND):
            for index in torch.randperm(len(batches)).tolist():
                step(partial(closure, batches[index]))
        sparse = sum((w * p.detach().abs()).sum() for p, w in self.optimizer.l1.items())
        self.loss = float(torch.stack(losses).mean() + sparse)
        if before - self.loss <= self.schedule.tolerance:  # only noise is left at this rate
            group = self.optimizer.param_groups[0]
            group["lr"] /= _SLOWING
            self.converged = group["lr"] < self.schedule.learning_rate / _SLOWEST
