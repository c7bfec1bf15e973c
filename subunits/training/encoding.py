"""LightningModules. An epoch is one round of several optimiser iterations over all the data."""

import math
from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np
import torch
from lightning.pytorch import LightningModule
from torch import Tensor

from subunits.analysis.scores import TINY_RATE
from subunits.errors import InputError
from subunits.models import Model
from subunits.training.adam import ProximalAdam
from subunits.training.devices import Processes
from subunits.training.lbfgs import LBFGS
from subunits.training.penalties import Penalties, Strengths
from subunits.training.step_sizes import step_scales
from subunits.training.subsets import Batch, Batches, Fold

ROUND = 10  # iterations
_PROBED_BINS = 30_000
_REWEIGHTINGS = 6  # rounds; then LNL1's weights stand, since they can cycle for ever


class Objective(LightningModule):
    """Minimises a loss per spike plus penalties over the parameters that require a gradient.

    It has converged when a round lowers their sum by less than `tolerance`.
    A `learning_rate` picks minibatch Adam in place of L-BFGS.
    """

    def __init__(
        self,
        model: Model,
        strengths: Strengths,
        tolerance: float,
        learning_rate: float | None = None,
        source: Model | None = None,
        processes: Processes | None = None,
    ) -> None:
        super().__init__()
        self.automatic_optimization = False
        self.model, self.processes = model, processes or Processes(model.output.threshold.device)
        self.tolerance, self.learning_rate = tolerance, learning_rate
        self.penalties = Penalties(model, strengths, source)
        self.free = [p for p in model.parameters() if p.requires_grad]
        self.loss, self.converged = math.inf, False
        self.gained = math.inf  # by L-BFGS, over the last round
        self.val_score = math.nan
        self.settled: dict[Batch, tuple[Tensor, Tensor]] = {}

    @property
    def fold(self) -> Fold:
        return self.trainer.datamodule  # type: ignore[attr-defined]

    def backpropagate(self, batches: Sequence[Batch], spikes: float) -> Tensor:
        """The loss per spike, with its gradient left in the parameters, which must have none."""
        raise NotImplementedError

    def curvature(self, batch: Batch) -> tuple[Tensor, Tensor]:
        """An output of the model, and the summed loss's second derivative with respect to it."""
        raise NotImplementedError

    def configure_optimizers(self) -> torch.optim.Optimizer:
        if self.learning_rate:
            return ProximalAdam(self.free, self.learning_rate)
        batches = self.fold.train.batches(self.model)
        with torch.enable_grad():
            scales = step_scales(self.free, self._probes(batches), self.penalties.smooth())
        self.processes.agree(scales)
        return LBFGS(self.free, scales, ROUND)

    def training_step(self, batches: Batches) -> None:
        optimizer: Any = self.optimizers()
        if self.current_epoch < _REWEIGHTINGS:
            optimizer.optimizer.set_l1(self.penalties.l1(self.free))
        if self.learning_rate:
            self._adam_round(optimizer, batches)
        else:
            self.loss = optimizer.step(partial(self.penalised, batches.items, batches.spikes))
            self.gained = optimizer.optimizer.gained
            self.converged = self.gained <= self.tolerance
        if not math.isfinite(self.loss):
            raise InputError(
                "The loss is not finite. Check the stimulus and covariates for extreme values"
                + (", or lower learning_rate." if self.learning_rate else ".")
            )
        self.trainer.should_stop = self.converged

    def validation_step(self, _: Batches) -> None:
        fold = self.fold
        assert fold.val is not None
        gain = fold.val.gains(self.model).sum()
        self.val_score = float(gain / max(fold.val.spikes, 1))

    def penalised(self, batches: Sequence[Batch], spikes: float) -> float:
        loss = float(self.backpropagate(batches, spikes))
        penalty = self.penalties.smooth()
        if penalty is None:
            return loss
        if penalty.requires_grad:
            penalty.backward()
        return loss + float(penalty.detach())

    def _probes(self, batches: Batches) -> Iterator[tuple[Tensor, Tensor]]:
        items = sorted(batches.items, key=lambda batch: batch.bins)  # to overshoot the least
        sizes = np.array([batch.bins for batch in items])
        count = int(np.searchsorted(sizes.cumsum(), _PROBED_BINS)) + 1
        spikes = batches.spikes * sizes[:count].sum() / sizes.sum()
        for batch in items[:count]:
            output, weight = self.curvature(batch)
            yield output, weight / spikes

    def _adam_round(self, optimizer: Any, batches: Batches) -> None:
        share, before = batches.spikes / len(batches.items), self.loss
        order = torch.cat([torch.randperm(len(batches.items)) for _ in range(ROUND)]).tolist()
        losses = [optimizer.step(partial(self.penalised, [batches.items[i]], share)) for i in order]
        sparse = zip(optimizer.optimizer.l1, self.free, strict=True)
        self.loss = float(np.mean(losses)) + sum(
            float((w * p.detach().abs()).sum()) for w, p in sparse
        )
        if before - self.loss <= self.tolerance:  # only noise is left at this rate
            group = optimizer.param_groups[0]
            group["lr"] /= 4
            self.converged = group["lr"] < (self.learning_rate or 0) / 50


class PoissonObjective(Objective):
    """The Poisson negative log-likelihood, Σ_t rΔ − y log(rΔ), per spike."""

    def backpropagate(self, batches: Sequence[Batch], spikes: float) -> Tensor:
        losses = [batches[0].scored.new_zeros(())]
        for batch in self.processes.share(batches):
            loss = self.model.output.loss(*self._drive_and_counts(batch), batch.scored)
            loss.backward()
            losses.append(loss.detach())
        for parameter in self.free:  # dividing each loss would take another pass over its bins
            if parameter.grad is not None:
                parameter.grad /= spikes
        return self.processes.add_up(torch.stack(losses).cpu().double().sum() / spikes, self.free)

    def _drive_and_counts(self, batch: Batch) -> tuple[Tensor, Tensor]:
        if batch in self.settled:
            return self.settled[batch]
        inputs = batch.inputs
        both = self.model.generator(inputs), inputs.counts
        if not both[0].requires_grad:  # only the output is free
            self.settled[batch] = both
        return both

    def curvature(self, batch: Batch) -> tuple[Tensor, Tensor]:
        rate = self.model(batch.inputs)
        return rate, batch.scored / (rate.detach() + TINY_RATE)
