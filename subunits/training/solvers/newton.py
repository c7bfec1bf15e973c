"""Damped Gauss-Newton steps, with the strengths from the same curvature."""

import numpy as np
import torch
from numpy.typing import NDArray

from subunits.training.curvature import BlockMatrix
from subunits.training.lbfgs import LBFGS, flatten, offsets
from subunits.training.objective import Objective
from subunits.training.solvers.base import ROUND, Schedule, Solver, Step
from subunits.training.subsets import Subset

_DAMPING = (0.03, 0.3)  # at a fitted start, and at a fresh one, where the curvature soon changes
_DAMPINGS, _RELAXING = (1e-6, 10), 5
_TYPICAL = 0.05  # of a parameter's mean curvature, which damps an entry that has none
# Rounds, from a fitted start and from a fresh one. Then the strengths stand, or they could creep
# or cycle for ever.
_LEARNING = (5, 12)
_SETTLING = 2  # rounds, in which the strengths must have been free to move
_WHOLE_ROUND = 5
_MUCH, _LITTLE = 0.1, 0.02  # nats/spike


class Newton(Solver):
    """A round takes the Fisher matrix, moves the strengths, and starts L-BFGS from the two.

    Its first step is then a damped Gauss-Newton step, and the others correct the matrix for what
    the sample, the blocks and the step itself have left out.
    """

    optimizer: LBFGS
    _kept: BlockMatrix | None = None

    def __init__(self, objective: Objective, schedule: Schedule, val: Subset | None = None) -> None:
        super().__init__(objective, schedule, val)
        self.optimizer, self.damping = LBFGS(objective.free), _DAMPING[bool(schedule.warm_up)]

    @property
    def ended(self) -> bool:
        return self.converged or self.iterations >= ROUND * self.schedule.rounds

    def advance(self, step: Step) -> None:
        objective, priors, lbfgs = self.objective, self.objective.priors, self.optimizer
        since = self.rounds - self.schedule.warm_up
        # The noise has moved where much was gained.
        if self.gained > _MUCH or since == 0:
            objective.follow_noise()
            self._kept = None
        fisher = self._fisher()
        if since < _LEARNING[bool(self.schedule.warm_up)]:
            if priors.learns and since >= 0:
                priors.learn(fisher, objective.inflation * objective.prior_factor)
            lbfgs.l1 = flatten(priors.l1_weights().values())
        fisher = fisher.within(~self._empty(priors.emptied(fisher)))
        damping = self.damping * self._scales(fisher)
        solve = (fisher + priors.curvature(fisher.partition)).plus_diagonal(damping).solver()
        iterations = ROUND if len(fisher.partition.blocks) > 1 else _WHOLE_ROUND
        least_gain = self.schedule.tolerance / (4 * ROUND)
        lbfgs.restart(lambda g: priors.spikes * solve(g), iterations, least_gain)
        self.loss, self.gained = step(objective), lbfgs.gained * ROUND / iterations
        self.iterations += iterations
        taken = lbfgs.first_step
        change = 1 / _RELAXING if taken >= 1 else 1 / max(taken, 1 / _RELAXING**2)
        self.damping = float(np.clip(self.damping * change, *_DAMPINGS))
        settled = since >= (_SETTLING - 1 if priors.learns else 0)
        self.converged = settled and self.gained <= self.schedule.tolerance

    def _fisher(self) -> BlockMatrix:
        """Return the Fisher matrix. After a round that gained little, reuse the last one once."""
        active, kept = self.objective.active(), self._kept
        if kept and self.gained < _LITTLE and kept.partition.inside[active].all():
            self._kept = None
            return kept.within(active)
        self._kept = self.objective.fisher(active)
        return self._kept

    @torch.no_grad()
    def _empty(self, mask: NDArray) -> NDArray:
        for parameter, where in offsets(self.objective.free).items():
            if mask[where].any():
                zeros = torch.from_numpy(mask[where]).to(parameter.device).view_as(parameter)
                parameter.masked_fill_(zeros, 0)
        return mask

    def _scales(self, fisher: BlockMatrix) -> NDArray:
        scales = fisher.diagonal()
        for where in offsets(self.objective.free).values():
            scales[where] += _TYPICAL * scales[where].mean()
        return scales + 1
