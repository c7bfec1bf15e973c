"""Minibatch training with weight averaging, stopped on validation data: how networks are fitted."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from subunits.layers.base import Inputs, Role, roles_of
from subunits.models import Model, Network
from subunits.models.base import add_terms
from subunits.models.blocks import KEPT_BYTES
from subunits.settings import Settings
from subunits.training.cores import side_by_side
from subunits.training.objective import Objective
from subunits.training.solvers.base import Pace, Solver, Step
from subunits.training.subsets import Batch, Subset, cell_weights

_STEPS = 25  # in a round
_BLOCK_BINS, _BLOCK_PICTURES = 500, 16
_STEPS_A_PASS, _BLOCKS_A_STEP = 50, (2, 8)  # a long recording is given larger steps
# Passes over the data in which weight decay shrinks a weight by a factor e. Kernels have few.
_MEMORY, _KERNEL_MEMORY = 8, 40
_AVERAGING = 0.99  # of the running mean that each step keeps
_PATIENCE = 8  # rounds without a better validation score
_LEAST_PASSES = 3  # a cell with a flat STA is learned only after a plateau
_SLOW = 3  # the learning rate is so many times higher for what must move by whole units
_DROPOUT = 0.15  # of the adapted stimulus, whose neighbouring values say much the same
# A role's share of the learning rate, and its memory. Faster pooling maps fit noise.
_PACES = {
    Role.MAP: (1, math.inf),
    Role.KERNEL: (1, _KERNEL_MEMORY),
    **dict.fromkeys([Role.FILTER, Role.READOUT], (1, _MEMORY)),
}


def _block_bins(subset: Subset) -> int:
    return _BLOCK_PICTURES if subset.rec.images else _BLOCK_BINS


def _steps_a_pass(subset: Subset) -> float:
    blocks = len(subset.counts) / _block_bins(subset)
    return max(1.0, blocks / float(np.clip(blocks // _STEPS_A_PASS, *_BLOCKS_A_STEP)))


def averaging(model: Model, settings: Settings) -> Callable[..., Solver]:
    """The solver with the `weight_decay` and `dropout` of these settings."""
    adapts = isinstance(model, Network) and model.core.adaptation is not None
    dropout = settings.named("dropout", _DROPOUT if adapts else 0)
    return partial(Averaging, decay=settings.named("weight_decay", None), dropout=dropout)


def rounds_for(subset: Subset, passes: float) -> int:
    return math.ceil(passes * _steps_a_pass(subset) / _STEPS)


class Averaging(Solver):
    """AdamW on a few blocks at a time. Between rounds the model holds the weights' running mean.

    Each member has a loss of its own, so they stay different. Each cell's loss is per spike of its
    own, so a weak cell counts as much as a strong one. With validation data, training ends in the
    best state seen. A round that diverges is taken back, and tried again at half the rate.
    `dropout` is the share of the filters' inputs that each step loses.
    """

    model: Network
    optimizer: torch.optim.Optimizer
    run_all: Callable[..., list[Any]]
    advice = ", or lower learning_rate"
    uses_curvature = False

    def __init__(
        self,
        objective: Objective,
        pace: Pace,
        val: Subset | None = None,
        decay: float | None = None,
        dropout: float = 0.0,
    ) -> None:
        super().__init__(objective, pace, val)
        self.free, self.processes, self.dropout = objective.free, objective.processes, dropout
        self._make_optimizer(decay)
        self.weights = self.free[0].new_tensor(cell_weights(objective.data.by_cell))[:, None]
        # Its own generator keeps the processes in step, whatever each draws for dropout.
        self.order = torch.Generator().manual_seed(int(torch.randint(2**31, ())))
        self.queue: list[Batch] = []
        self.members = self.model.members()
        free, cores = set(self.free), (member.core.steps() for member in self.members)
        moving = [
            any(p in free for own in step for p in own.parameters())
            for step in zip(*cores, strict=True)
        ]
        # The first steps of each core, which nothing moves.
        self.still = [*moving, True].index(True)
        self.signals: dict[tuple[int, Batch], Tensor] = {}  # after those
        self.live, self.best = _copied(self.free), _copied(self.free)
        self.best_score = self.latest = self._validate()
        self.waited = self.steps = 0

    def _make_optimizer(self, decay: float | None) -> None:
        rate, free, roles = self.pace.learning_rate, set(self.free), roles_of(self.model)
        groups: dict[tuple[float, float], list[Tensor]] = {}
        for name, parameter in self.model.named_parameters():
            if parameter in free:
                groups.setdefault(_PACES.get(roles[name], (_SLOW, math.inf)), []).append(parameter)
        # A named decay is for most weights, and the kernels' keeps its proportion to that.
        if decay is None:
            decay = 1 / (rate * _MEMORY * _steps_a_pass(self.objective.data))
        options = [
            {"params": own, "weight_decay": decay * _MEMORY / memory}
            for (_, memory), own in groups.items()
        ]
        self.rates = [factor * rate for factor, _ in groups]
        self.optimizer = torch.optim.AdamW(options, rate, (0.9, 0.99), fused=self.free[0].is_cpu)

    def advance(self, step: Step) -> None:
        subset, optimizer = self.objective.data, self.optimizer
        mean, losses = _copied(self.free), list[Tensor]()
        _assign(self.free, self.live)
        # Threads meet often here, but they sleep while they wait.
        most = len(self.members) if self.processes.device.type == "cpu" else 1
        with self._dropping(), side_by_side(most) as self.run_all:
            for batches, share in self._minibatches(subset):
                self.steps += 1
                for group, rate in zip(optimizer.param_groups, self.rates, strict=True):
                    group["lr"] = rate * min(1, self.steps / _STEPS)  # Adam's first steps are blind
                step(partial(self._closure, batches, share, losses))
                # At first it follows closely, or it would remember the random start.
                kept = min(_AVERAGING, 1 - 5 / (self.steps + 5))
                torch._foreach_lerp_(mean, [p.detach() for p in self.free], 1 - kept)
        self.live = _copied(self.free)
        _assign(self.free, mean)
        self.loss, self.latest = float(torch.stack(losses).mean()), self._validate()
        sound = math.isfinite(self.loss) and all(p.isfinite().all() for p in self.live)
        self.waited += self.rounds >= rounds_for(subset, _LEAST_PASSES)
        if not sound or math.isnan(self.latest):
            self._fall_back(optimizer)
        elif self.val is None or self.latest > self.best_score:
            if self.val is None or self.latest > self.best_score + self.pace.tolerance:
                self.waited = 0
            self.best, self.best_score = mean, self.latest
        self.converged = self.waited >= _PATIENCE
        # The loss of counts depends on their dispersion, which soon settles.
        if self.model.likelihood.of_counts and self.rounds.bit_count() <= 1:
            self.objective.follow_noise()

    def _fall_back(self, optimizer: torch.optim.Optimizer) -> None:
        _assign(self.free, self.best)
        self.live, self.latest, self.loss = _copied(self.best), self.best_score, 0.0
        self.rates = [rate / 2 for rate in self.rates]
        optimizer.state.clear()

    def validate(self, subset: Subset) -> float:
        return self.latest if subset is self.val else super().validate(subset)

    def finish(self) -> None:
        _assign(self.free, self.best)
        self.signals, self.queue = {}, []
        super().finish()

    def _validate(self) -> float:
        score = torch.tensor(self.objective.score(self.val) if self.val else 0.0)
        self.processes.agree([score])
        return float(score)

    def _minibatches(self, subset: Subset) -> Iterator[tuple[list[Batch], float]]:
        """Blocks in random order, and the share of the data that they stand for.

        Their lead-in is the model's reach. What a membrane remembers beyond that is slight.
        """
        items = subset.batches(self.model, self.model.reach, bins=_block_bins(subset))
        count = min(max(round(len(items) / _steps_a_pass(subset)), self.processes.size), len(items))
        for _ in range(_STEPS):
            if len(self.queue) < count:
                order = torch.randperm(len(items), generator=self.order)
                self.queue += [items[n] for n in order.tolist()]
            yield [self.queue.pop(0) for _ in range(count)], count / len(items)

    def _closure(self, batches: Sequence[Batch], share: float, losses: list[Tensor]) -> None:
        losses.append(self.objective(batches, share, self._likelihood).sum())
        torch.nn.utils.clip_grad_norm_(self.free, len(self.members) ** -0.5, foreach=True)

    def _likelihood(self, batches: Sequence[Batch], spikes: float) -> Tensor:
        """Here `spikes` is the batches' share of each cell's spikes."""
        own, loss = self.processes.share(batches), self.weights.new_zeros(())
        weights = self.weights / (spikes * len(self.members))
        # One long stretch costs less than several short ones, unless it holds repeats in turn.
        for some in [[batch] for batch in own] if self.model.signals else filter(None, [own]):
            each = zip(*(batch.inputs for batch in some), strict=True)
            inputs = Inputs(*(torch.cat(signal, 1) for signal in each))
            scored = torch.cat([batch.scored * weights for batch in some], 1)
            passes = [
                partial(self._pass, n, some, inputs, scored) for n in range(len(self.members))
            ]
            for part, gradients in self.run_all(passes):  # added in order, whichever ends first
                loss = loss + part
                for p, gradient in zip(self.free, gradients, strict=True):
                    if gradient is not None:
                        p.grad = _like(p, gradient) if p.grad is None else p.grad.add_(gradient)
        return self.processes.add_up(loss, self.free)

    def _pass(
        self, index: int, batches: Sequence[Batch], inputs: Inputs, scored: Tensor
    ) -> tuple[Tensor, Sequence[Tensor | None]]:
        """One member's loss, and its gradients."""
        member, x = self.members[index], inputs.stimulus
        if self.still:
            x = torch.cat([self._settled(index, batch) for batch in batches], 1)
        u = add_terms(member.readout(member.core(x, self.still)), member.terms.values(), inputs)
        loss = member.output.loss(u, inputs.counts, scored)
        return loss.detach(), torch.autograd.grad(loss, self.free, allow_unused=True)

    def _settled(self, index: int, batch: Batch) -> Tensor:
        if (signals := self.signals.get((index, batch))) is None:
            with torch.no_grad():
                signals = self.members[index].core(batch.inputs.stimulus, stop=self.still)
            if len(self.signals) * signals.nbytes < KEPT_BYTES:
                self.signals[index, batch] = signals
        return signals

    @contextmanager
    def _dropping(self) -> Iterator[None]:
        """By hooks, so that the model itself has no mode in which it predicts at random."""
        with ExitStack() as hooks:
            for member in self.members if self.dropout and not self.still else ():
                drop = partial(
                    _drop, self.dropout, np.random.default_rng(int(torch.randint(2**31, ())))
                )
                hooks.enter_context(member.core.bank.register_forward_pre_hook(drop))
            yield


def _drop(share: float, rng: np.random.Generator, _: Any, inputs: tuple[Tensor]) -> Tensor:
    (x,) = inputs
    kept = (rng.random(x.shape, np.float32) > share) * np.float32(1 / (1 - share))
    return x * torch.from_numpy(kept).to(x)


def _like(parameter: Tensor, gradient: Tensor) -> Tensor:
    """A copy that is laid out as the parameter is, as a fused optimiser needs."""
    return torch.empty_like(parameter).copy_(gradient)


def _copied(tensors: Sequence[Tensor]) -> list[Tensor]:
    return [tensor.detach().clone() for tensor in tensors]


@torch.no_grad()
def _assign(targets: Sequence[Tensor], values: Sequence[Tensor]) -> None:
    for target, value in zip(targets, values, strict=True):
        target.copy_(value)
