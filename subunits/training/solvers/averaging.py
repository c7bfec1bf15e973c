"""Minibatch training with weight averaging, stopped on validation data: how networks are fitted."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import partial
from itertools import groupby
from typing import Any

import torch
from torch import Tensor

from subunits.kernels.runtime import tuned
from subunits.layers.base import Inputs, Role, roles_of
from subunits.layers.local import LocalReadout
from subunits.models import Core, Model, Network
from subunits.models.blocks import KEPT_BYTES
from subunits.settings import Settings
from subunits.training import scoring
from subunits.training.cores import side_by_side
from subunits.training.objective import Objective
from subunits.training.solvers.base import Schedule, Solver, Step
from subunits.training.solvers.minibatches import STEPS, Minibatches, rounds_for, steps_a_pass
from subunits.training.solvers.perturbing import perturbed
from subunits.training.solvers.rotation import Rotation
from subunits.training.solvers.sessions import Stretch, sessions_of, stretches
from subunits.training.solvers.stacked import Stacked, can_stack
from subunits.training.subsets import Batch, Subset

# Passes in which weight decay shrinks a weight by a factor e, at the usual rate. Kernels have few.
_MEMORY, _KERNEL_MEMORY = 8, 40
_AVERAGING = 0.99  # of the running mean that each step keeps
_PATIENCE = 8  # rounds without a better validation score
_CREEP = 0.005  # of the score, which so many rounds must add where time is short
_TREND = 3  # rounds, over which the pace of gains is measured
_LEAST_PASSES = 3  # a cell with a flat STA is learned only after a plateau
_SLOW = 3  # the learning rate is so many times higher for what must move by whole units
_DROPOUT = 0.15  # of the adapted stimulus, whose neighbouring values say much the same
_MAP_DROPOUT = 0.1  # of a stack's maps
_MEASURED_BLOCKS = 16  # from which a stack's statistics are taken
# A role's share of the learning rate, and its memory. Faster pooling maps fit noise.
_PACES = {
    Role.MAP: (1, math.inf),
    **dict.fromkeys([Role.FILTER, Role.READOUT], (1, _MEMORY)),
}
# The kernels' share of the rate. Under a movie they start at random, and have far to go. Under a
# stack they start as oriented filters, which the noise of its untrained layers would wipe out.
_MOVIE_KERNELS, _PICTURE_KERNELS, _STACK_KERNELS = 3, 1, 0.2


def averaging(model: Model, settings: Settings, jitter: int = 0) -> Callable[..., Solver]:
    """The solver with the `weight_decay` and `dropout` of these settings."""
    core = getattr(model, "core", None)
    usual = 0.0
    if core and core.stack:
        usual = _MAP_DROPOUT
    elif core and core.adaptation:
        usual = _DROPOUT
    decay, dropout = settings.named("weight_decay", None), settings.named("dropout", usual)
    wide = isinstance(getattr(model, "readout", None), LocalReadout)
    creep = _CREEP if wide or settings.effort == "quick" else 0.0
    return partial(Averaging, decay=decay, dropout=dropout, jitter=jitter, creep=creep)


class Averaging(Solver):
    """AdamW on a few blocks at a time. Between rounds the model holds the weights' running mean.

    Each member has a loss of its own, so they stay different. Each cell's loss is per spike of its
    own, so a weak cell counts as much as a strong one. With validation data, training ends in the
    best state seen. A round that diverges is taken back, and tried again at half the rate.
    `dropout` and `jitter` perturb each step. It gives up once it cannot reach the score `bar`,
    and ends once its latest rounds add less than the share `creep` to the score.

    `others` are further sessions, each with its validation data, whose models share the cores'
    parameters. A step draws its blocks from them all.
    """

    model: Network
    optimizer: torch.optim.Optimizer
    run_all: Callable[..., list[Any]]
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
        self.processes, self.dropout, self.jitter = objective.processes, dropout, jitter
        self.sessions = sessions_of([(objective, val), *others])
        self.members = self.sessions[0].members
        self.free = list(dict.fromkeys(p for own in self.sessions for p in own.objective.free))
        self.subsets = [own.objective.data for own in self.sessions]
        pairs = [(own.objective.model, own.objective.data) for own in self.sessions]
        self.minibatches = Minibatches(pairs, self.processes.size, bool(self.model.core.stack))
        free, cores = set(self.free), (member.core.steps() for member in self.members)
        moving = [
            any(p in free for own in step for p in own.parameters())
            for step in zip(*cores, strict=True)
        ]
        # The first steps of each core, which nothing moves.
        self.frozen_steps = [*moving, True].index(True)
        self.signals: dict[tuple[Core, Batch], Tensor] = {}  # after those
        self.stacked = None
        plain = not (
            others or self.frozen_steps or tuned(self.free[0]) or objective.priors.smooth()
        )
        if plain and can_stack(self.members):
            self.stacked = Stacked(self.members, self.free)
            self.free = self.stacked.leaves(self.free)
        self._make_optimizer(decay)
        readouts = [member.readout for own in self.sessions for member in own.members]
        self.rotation = Rotation(readouts, self.free, self.stacked)
        self.live, self.best = _copied(self.free), _copied(self.free)
        self.best_score = self.latest = self._validate()
        self.waited = self.steps = 0
        self.least = rounds_for(self.subsets, _LEAST_PASSES)
        self.bar, self.creep, self.bests = bar, creep, list[float]()

    def _make_optimizer(self, decay: float | None) -> None:
        rate, left = self.schedule.learning_rate, set(self.free)
        groups: dict[tuple[float, float], list[Tensor]] = {}
        kernels = _PICTURE_KERNELS if self.subsets[0].rec.images else _MOVIE_KERNELS
        kernels_pace = _STACK_KERNELS if self.model.core.stack else kernels, _KERNEL_MEMORY
        paces = {**_PACES, Role.KERNEL: kernels_pace}
        for n, session in enumerate(self.sessions):
            model, chance = session.objective.model, self.minibatches.chance(n)
            roles, shared = roles_of(model), set(model.get_submodule("cores").parameters())
            for name, parameter in model.named_parameters():
                leaf = self.stacked.leaves([parameter])[0] if self.stacked else parameter
                if leaf in left:
                    factor, memory = paces.get(roles[name], (_SLOW, math.inf))
                    # A head decays only in the steps that draw its session.
                    memory *= 1 if parameter in shared else round(chance, 2) or chance
                    groups.setdefault((factor, memory), []).append(leaf)
                    left.remove(leaf)
        # A named decay is for most weights, and the kernels' keeps its proportion to that.
        if decay is None:
            decay = 1 / (rate * _MEMORY * steps_a_pass(self.subsets))
        options = [
            {"params": own, "weight_decay": decay * _MEMORY / memory}
            for (_, memory), own in groups.items()
        ]
        self.rates = [factor * rate for factor, _ in groups]
        # Naming fused=False would turn the foreach path off too.
        path = {"fused" if self.free[0].device.type in ("cpu", "cuda") else "foreach": True}
        self.optimizer = torch.optim.AdamW(options, rate, (0.9, 0.99), **path)  # type: ignore[arg-type]

    def advance(self, step: Step) -> None:
        optimizer = self.optimizer
        mean, losses = _copied(self.free), list[Tensor]()
        _assign(self.free, self.live)
        # Threads meet often here, but they sleep while they wait.
        most = len(self.members) if tuned(self.free[0]) else 1
        with self._perturbed(), side_by_side(most) as self.run_all:
            for batches in self.minibatches:
                self.steps += 1
                for group, rate in zip(optimizer.param_groups, self.rates, strict=True):
                    group["lr"] = rate * min(1, self.steps / STEPS)  # Adam's first steps are blind
                step(partial(self._closure, batches, losses))
                self.rotation.turn_back()
                if self.steps == 1:
                    self.rotation.renew(optimizer)
                # At first it follows closely, or it would remember the random start.
                kept = min(_AVERAGING, 1 - 5 / (self.steps + 5))
                with torch.no_grad():
                    torch._foreach_lerp_(mean, self.free, 1 - kept)
        self.rotation.renew(optimizer)
        self.live = _copied(self.free)
        _assign(self.free, mean)
        self.loss, self.latest = float(torch.stack(losses).mean()), self._validate()
        sound = math.isfinite(self.loss) and all(p.isfinite().all() for p in self.live)
        self.waited += self.rounds >= self.least
        if not sound or math.isnan(self.latest):
            self._fall_back(optimizer)
        elif self.val is None or self.latest > self.best_score:
            if self.val is None or self.latest > self.best_score + self.schedule.tolerance:
                self.waited = 0
            self.best, self.best_score = mean, self.latest
        self.bests.append(self.best_score)
        self.converged = self.waited >= _PATIENCE or self._only_creeps() or self._is_beaten()
        # The loss of counts depends on their dispersion, which soon settles.
        if self.rounds.bit_count() <= 1:  # in rounds 0, 1, 2, 4, 8 and so on
            for own in self.sessions:
                if own.objective.model.likelihood.of_counts:
                    own.objective.follow_noise()

    def _only_creeps(self) -> bool:
        """A running mean goes on gaining a little for a long time."""
        if self.val is None or len(self.bests) <= _PATIENCE + self.least:
            return False
        gained = self.best_score - self.bests[-1 - _PATIENCE]
        return gained < self.creep * abs(self.best_score)

    def _is_beaten(self) -> bool:
        """Once a plateau is past, each doubling of the rounds gains no more than the last."""
        if (done := len(self.bests)) < max(2 * _TREND, self.least):
            return False
        schedule = (self.best_score - self.bests[-1 - _TREND]) / math.log(done / (done - _TREND))
        return self.best_score + schedule * math.log(self.schedule.rounds / done) < self.bar

    def _fall_back(self, optimizer: torch.optim.Optimizer) -> None:
        _assign(self.free, self.best)
        self.live, self.latest, self.loss = _copied(self.best), self.best_score, 0.0
        self.rates = [rate / 2 for rate in self.rates]
        optimizer.state.clear()

    def validate(self, subset: Subset) -> float:
        return self.latest if subset is self.val else super().validate(subset)

    def finish(self) -> None:
        _assign(self.free, self.best)
        self._measure_stacks()
        self.signals = {}
        if self.stacked:
            self.stacked.release()
        for session in self.sessions:
            session.objective.finish()

    def _validate(self) -> float:
        self._measure_stacks()
        each = (
            own.share * scoring.score_in_place(own.objective.model, own.val)
            for own in self.sessions
            if own.val
        )
        score = torch.tensor(sum(each, 0.0))
        self.processes.agree([score])
        return float(score)

    @torch.no_grad()
    def _measure_stacks(self) -> None:
        """Training normalises by each batch, so the kept statistics must follow the weights."""
        if not self.model.core.stack or self.frozen_steps == len(self.model.core.steps()):
            return
        blocks, seen = self.minibatches.blocks, 0
        for kind, some in self._by_kind(blocks[:: math.ceil(len(blocks) / _MEASURED_BLOCKS)]):
            x = torch.cat([batch.inputs.stimulus[:, batch.where] for batch in some], 1)
            seen += x.shape[1]
            for core in (member.core for member in self.sessions[kind].members):
                assert core.stack is not None
                core.stack.uptake = x.shape[1] / seen
                core(x)
                core.stack.uptake = None

    def _by_kind(self, batches: Sequence[Batch]) -> Iterator[tuple[int, list[Batch]]]:
        def kind(batch: Batch) -> int:
            return self.sessions[self.minibatches.session_of[batch]].kind

        return ((own, list(some)) for own, some in groupby(sorted(batches, key=kind), kind))

    def _closure(self, batches: Sequence[Batch], losses: list[Tensor]) -> None:
        for parameter in self.free:
            parameter.grad = None
        losses.append(self.objective(batches, self.minibatches.share, self._likelihood).sum())
        torch.nn.utils.clip_grad_norm_(self.free, len(self.members) ** -0.5, foreach=True)
        self.rotation.turn()

    def _likelihood(self, batches: Sequence[Batch], spikes: float) -> Tensor:
        """Here `spikes` is the batches' share of each cell's spikes."""
        loss = self.sessions[0].weights.new_zeros(())
        for kind, some in self._by_kind(self.processes.share(batches)):
            parts = list(
                stretches(self.sessions, self.minibatches, some, spikes * len(self.members))
            )
            if self.stacked:
                loss = loss + self._all_members(self.stacked, parts)
                continue
            free = list(dict.fromkeys(p for own, *_ in parts for p in own.objective.free))
            passes = [
                partial(self._pass, n, kind, some, parts, free) for n in range(len(self.members))
            ]
            for part, gradients in self.run_all(passes):  # added in order, whichever ends first
                loss = loss + part
                for p, gradient in zip(free, gradients, strict=True):
                    if gradient is not None:
                        p.grad = _like(p, gradient) if p.grad is None else p.grad.add_(gradient)
        return self.processes.add_up(loss, self.free)

    def _all_members(self, stacked: Stacked, parts: Sequence[Stretch]) -> Tensor:
        head, losses = self.members[0], []
        for _, inputs, scored in parts:

            def of_drive(drive: Tensor, inputs: Inputs = inputs, scored: Tensor = scored) -> Tensor:
                return head.loss(head.head.generator(drive, inputs), inputs, scored)

            losses.append(stacked.losses(inputs.stimulus, of_drive).sum())
        loss = sum(losses[1:], losses[0])
        loss.backward(inputs=self.free)
        return loss.detach()

    def _pass(
        self,
        index: int,
        kind: int,
        batches: Sequence[Batch],
        parts: Sequence[Stretch],
        free: Sequence[Tensor],
    ) -> tuple[Tensor, Sequence[Tensor | None]]:
        """One member's loss, and its gradients. Its core runs once for all the sessions."""
        core, stimuli = self.sessions[kind].members[index].core, [x.stimulus for _, x, _ in parts]
        if self.frozen_steps:
            x = core(
                torch.cat([self._settled(core, batch) for batch in batches], 1), self.frozen_steps
            )
        else:
            x = core(torch.cat(stimuli, 1) if stimuli[1:] else stimuli[0])
        each = x.split([own.shape[1] * core.upsample for own in stimuli], 1) if stimuli[1:] else [x]
        losses = []
        for (session, inputs, scored), signals in zip(parts, each, strict=True):
            head = session.members[index]
            u = head.head.generator(head.readout(signals), inputs)
            losses.append(head.loss(u, inputs, scored))
        loss = sum(losses[1:], losses[0])
        return loss.detach(), torch.autograd.grad(loss, free, allow_unused=True)

    def _settled(self, core: Core, batch: Batch) -> Tensor:
        if (signals := self.signals.get((core, batch))) is None:
            with torch.no_grad():
                signals = core(batch.inputs.stimulus, stop=self.frozen_steps)
            if len(self.signals) * signals.nbytes < KEPT_BYTES:
                self.signals[core, batch] = signals
        return signals

    @contextmanager
    def _perturbed(self) -> Iterator[None]:
        steps, stack = self.model.core.steps(), self.model.core.stack
        moves = not self.frozen_steps or (stack is not None and stack in steps[self.frozen_steps :])
        with ExitStack() as hooks:
            if moves:
                for kind in sorted({own.kind for own in self.sessions}):
                    for member in self.sessions[kind].members:
                        hooks.enter_context(perturbed(member.core, self.dropout, self.jitter))
            yield


def _like(parameter: Tensor, gradient: Tensor) -> Tensor:
    """A copy that is laid out as the parameter is, as a fused optimiser needs."""
    return torch.empty_like(parameter).copy_(gradient)


def _copied(tensors: Sequence[Tensor]) -> list[Tensor]:
    return [tensor.detach().clone() for tensor in tensors]


@torch.no_grad()
def _assign(targets: Sequence[Tensor], values: Sequence[Tensor]) -> None:
    for target, value in zip(targets, values, strict=True):
        target.copy_(value)
