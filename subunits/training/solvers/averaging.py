"""Minibatch training with weight averaging, stopped on validation data: how networks are fitted."""

import math
from collections.abc import Callable, Sequence
from functools import partial

import torch
from torch import Tensor

from subunits.layers import ConvFilters, Stack
from subunits.layers.base import Role, roles_of
from subunits.models import Model, Network
from subunits.settings import Settings
from subunits.training import scoring
from subunits.training.effort import EFFORTS
from subunits.training.objective import Objective
from subunits.training.solvers.base import Schedule, Solver, Step
from subunits.training.solvers.members import MembersLoss
from subunits.training.solvers.minibatches import (
    STEPS,
    Minibatches,
    is_long,
    rounds_for,
    steps_a_pass,
    steps_a_round,
)
from subunits.training.solvers.rotation import Rotation, rotated_weights
from subunits.training.subsets import Batch, Subset

# Passes in which weight decay shrinks a weight by a factor e, at the usual rate. Kernels have few
# weights, and so need less decay.
_LIFETIME, _KERNEL_LIFETIME = 8, 40
_AVERAGING = 0.99  # of the running mean that each step keeps
# At first the mean covers only this fraction of the steps, or it would remember a random start.
_SPAN, _REFIT_SPAN = 1 / 5, 1 / 2
_LEAST_TREND, _LEAST_PASSES = 3, 3  # rounds over which a gain is measured; passes before a stop
_HOPE = 4  # times the recent gain: the most that further training is expected to add
# A cell with a flat STA is learned only after a plateau, so a score near zero gets more rounds.
_LEARNED, _PLATEAU = 0.01, 8
_MAP_DROPOUT = 0.1  # of a stack's maps
# Each role's multiple of the learning rate, and its lifetime. Biases and the like, which come under
# None, must move by whole units.
_RATES: dict[Role | None, tuple[float, float]] = {
    Role.KERNEL: (3, _KERNEL_LIFETIME),
    Role.FILTER: (1, _LIFETIME),
    Role.MAP: (1, math.inf),
    Role.READOUT: (1, _LIFETIME),
    None: (3, math.inf),
}
# Under a long movie, kernels and maps have far to go, and fast readouts only add noise.
_MOVIE_RATES = _RATES | {
    Role.KERNEL: (5, _KERNEL_LIFETIME),
    Role.MAP: (3, math.inf),
    Role.READOUT: (0.4, _LIFETIME),
    None: (5, math.inf),
}
# Under pictures, kernels start as oriented filters, which a stack's noise would soon wipe out.
_PICTURE_RATES = _RATES | {Role.KERNEL: (1, _KERNEL_LIFETIME)}
_STACK_RATES = _RATES | {Role.KERNEL: (0.2, _KERNEL_LIFETIME)}


def _has_movie_kernels(model: Model) -> bool:
    """Return whether its subunits are copies of kernels that extend in time."""
    return isinstance(model.bank, ConvFilters) and model.stimulus_memory > 0


def averaging(model: Model, settings: Settings, jitter: int = 0) -> Callable[..., Solver]:
    """Return the solver for this network, with the settings' `weight_decay` and `dropout`."""
    usual = _MAP_DROPOUT if any(isinstance(layer, Stack) for layer in model.modules()) else 0.0
    decay, dropout = settings.named("weight_decay", None), settings.named("dropout", usual)
    # Shared kernels have few weights, so they are slow to overfit and gain from long training.
    creep = EFFORTS[settings.effort].creep / (4 if _has_movie_kernels(model) else 1)
    return partial(Averaging, decay=decay, dropout=dropout, jitter=jitter, creep=creep)


class Averaging(Solver):
    """AdamW on minibatches. Between rounds, the model holds the running mean of the weights.

    The rate rises over the first round. With validation data, training ends in the best state seen.
    Without, the rate falls to zero over the rounds that are given. A round that diverges is taken
    back, and training goes on at half the rate.

    Args:
        decay: AdamW's weight decay. By default it follows the length of the recording.
        dropout: the share of the filters' inputs, or of a stack's maps, that a step drops.
        jitter: the most pixels by which a step shifts its pictures.
        others: further sessions that share the cores, each with its validation data.
        bar: training stops once the validation score can no longer get this high.
        creep: it also stops once its last third adds less than this share to the score.
    """

    model: Network
    optimizer: torch.optim.Optimizer
    advice = ", or lower learning_rate"
    uses_curvature = False

    def __init__(
        self,
        objective: Objective,
        schedule: Schedule,
        val: Subset | None = None,
        decay: float | None = None,
        dropout: float = 0.0,
        jitter: int = 0,
        others: Sequence[tuple[Objective, Subset | None]] = (),
        bar: float = -math.inf,
        creep: float = 0.0,
    ) -> None:
        super().__init__(objective, schedule, val)
        self.dropout, self.jitter, self.bar, self.creep = dropout, jitter, bar, creep
        self.minibatches = Minibatches([(objective, val), *others])
        self.sessions, self.likelihood = self.minibatches.sessions, MembersLoss(self.minibatches)
        self.free, self.stacked = self.likelihood.free, bool(self.likelihood.stacked)
        self._make_optimizer(decay)
        readouts = [member.readout for session in self.sessions for member in session.members]
        weights = self.likelihood.leaves(rotated_weights(readouts))
        self.rotation = Rotation([w for w in weights if w in set(self.free)], self.stacked)
        self.live, self.best = _copied(self.free), _copied(self.free)
        self.best_score = self.latest = self._validate()
        self.scores: list[float] = []  # on validation data, after each round
        self.steps = 0
        self.least_rounds = rounds_for(self.minibatches.subsets, _LEAST_PASSES)
        # Each session's head learns in only some of the steps, so the score wavers for longer.
        self.least_trend = max(_LEAST_TREND, self.least_rounds if others else 0)

    def _make_optimizer(self, decay: float | None) -> None:
        rate, left = self.schedule.learning_rate, set(self.free)
        groups: dict[tuple[float, float], list[Tensor]] = {}
        movie = _has_movie_kernels(self.model) and is_long(self.minibatches.subsets)
        rates = _MOVIE_RATES if movie else _RATES
        if self.objective.data.rec.images:
            rates = _STACK_RATES if self.model.core.stack else _PICTURE_RATES
        for n, session in enumerate(self.sessions):
            model, chance = session.objective.model, self.minibatches.chance(n)
            roles, shared = roles_of(model), set(model.get_submodule("cores").parameters())
            for name, parameter in model.named_parameters():
                if (leaf := self.likelihood.leaves([parameter])[0]) in left:
                    factor, lifetime = rates.get(roles[name], rates[None])
                    if parameter not in shared:  # a head decays only in steps that draw its session
                        lifetime *= round(chance, 2) or chance
                    groups.setdefault((factor, lifetime), []).append(leaf)
                    left.remove(leaf)
        # A named decay is for most weights, and the kernels' keeps its proportion to that.
        if decay is None:
            decay = 1 / (rate * _LIFETIME * steps_a_pass(self.minibatches.subsets))
        options = [
            {"params": leaves, "weight_decay": decay * _LIFETIME / lifetime}
            for (_, lifetime), leaves in groups.items()
        ]
        self.rates = [factor * rate for factor, _ in groups]
        # Naming fused=False would turn the foreach path off too.
        path = {"fused" if self.free[0].device.type in ("cpu", "cuda") else "foreach": True}
        self.optimizer = torch.optim.AdamW(options, rate, (0.9, 0.99), **path)  # type: ignore[arg-type]

    def advance(self, step: Step) -> None:
        mean = self._train(step)
        self.live = _copied(self.free)
        _assign(self.free, mean)
        self.latest = self._validate()
        finite = math.isfinite(self.loss) and all(p.isfinite().all() for p in self.live)
        if not finite or math.isnan(self.latest):
            self._fall_back()
        elif self.val is None or self.latest > self.best_score:
            self.best, self.best_score = mean, self.latest
        self.scores.append(self.latest)
        self.converged = self._has_stalled()
        # The loss of counts depends on their dispersion, which soon settles.
        if self.rounds.bit_count() <= 1:  # in rounds 0, 1, 2, 4, 8 and so on
            for session in self.sessions:
                if session.objective.model.likelihood.of_counts:
                    session.objective.follow_noise()

    def _train(self, step: Step) -> list[Tensor]:
        """Take one round of steps from the live weights, and return their running mean."""
        mean, losses = _copied(self.free), list[Tensor]()
        _assign(self.free, self.live)
        last = self.schedule.rounds * steps_a_round(self.minibatches.subsets)
        last, span = (last, _REFIT_SPAN) if self.val is None else (math.inf, _SPAN)
        with self.likelihood.training(self.dropout, self.jitter):
            for batches in self.minibatches:
                self.steps += 1
                factor = min(1, self.steps / STEPS) * (1 - (self.steps - 1) / last)
                for group, rate in zip(self.optimizer.param_groups, self.rates, strict=True):
                    group["lr"] = rate * factor
                step(partial(self._closure, batches, losses))
                self.rotation.turn_back()
                if self.steps == 1:
                    self.rotation.renew(self.optimizer)
                kept = min(_AVERAGING, self.steps / (self.steps + 1 / span))
                with torch.no_grad():
                    torch._foreach_lerp_(mean, self.free, 1 - kept)
        self.rotation.renew(self.optimizer)
        self.loss = float(torch.stack(losses).mean())
        return mean

    def _closure(self, batches: Sequence[Batch], losses: list[Tensor]) -> None:
        for parameter in self.free:
            parameter.grad = None
        losses.append(self.objective(batches, self.minibatches.share, self.likelihood).sum())
        members = len(self.likelihood.members)
        torch.nn.utils.clip_grad_norm_(self.free, members**-0.5, foreach=True)
        self.rotation.turn()

    @property
    def likely_rounds(self) -> float:
        """Validation data mostly stop it by half way."""
        return self.schedule.rounds / (2 if self.val else 1)

    def _has_stalled(self) -> bool:
        """Return whether the last third of the rounds gained too little to go on.

        The starting score is left out, since a trained model first gets worse and then recovers.
        """
        done, best = len(self.scores), max(self.scores)
        recent = max(self.least_trend, done // 3)
        if self.val is None or done <= recent or done < self.least_rounds:
            return False
        gained = best - max(self.scores[:-recent])
        if best + _HOPE * gained < self.bar:
            return True
        if best < _LEARNED and done < self.least_rounds + _PLATEAU:
            return False
        return gained <= max(self.creep * abs(best), self.schedule.tolerance)

    def _fall_back(self) -> None:
        _assign(self.free, self.best)
        self.live, self.latest, self.loss = _copied(self.best), self.best_score, 0.0
        self.rates = [rate / 2 for rate in self.rates]
        self.optimizer.state.clear()

    def validate(self, subset: Subset) -> float:
        return self.latest if subset is self.val else super().validate(subset)

    def finish(self) -> None:
        _assign(self.free, self.best)
        self.likelihood.measure_stacks()
        self.likelihood.release()
        for session in self.sessions:
            session.objective.finish()

    def _validate(self) -> float:
        self.likelihood.measure_stacks()
        scores = (
            session.share * scoring.score(session.objective.model, session.val)
            for session in self.sessions
            if session.val
        )
        score = torch.tensor(sum(scores, 0.0))
        self.objective.processes.agree([score])
        return float(score)


def _copied(tensors: Sequence[Tensor]) -> list[Tensor]:
    return [tensor.detach().clone() for tensor in tensors]


@torch.no_grad()
def _assign(targets: Sequence[Tensor], values: Sequence[Tensor]) -> None:
    for target, value in zip(targets, values, strict=True):
        target.copy_(value)
