"""The LightningModule that fits a model by its likelihood."""

import math
from collections.abc import Iterator, Mapping, Sequence
from fnmatch import fnmatch
from functools import partial
from typing import Any, Self

import numpy as np
import torch
from lightning.pytorch import LightningModule
from torch import Tensor

from subunits import storage
from subunits.data.recording import Recording
from subunits.errors import InputError
from subunits.models import Model
from subunits.models.raw import without_autocast
from subunits.records import FORMAT_VERSION, check_version
from subunits.settings import AUTO, Settings, module_defaults, override
from subunits.training.adam import ProximalAdam
from subunits.training.datamodule import RecordingDataModule
from subunits.training.devices import Processes
from subunits.training.effort import effort_of
from subunits.training.lbfgs import LBFGS
from subunits.training.penalties import PENALTIES, Penalties, check_lists, starting_strengths
from subunits.training.step_sizes import step_scales
from subunits.training.subsets import Batch, Batches, Subset

ROUND = 10  # iterations
# These would take over the filters' scale, and free those from their penalties.
OUTPUT_SCALES = ("output.log_beta", "output.log_exponent")
FITTING_KEYS = ("effort", "optimizer", "learning_rate", "steps", "tolerance")
_PROBED_BINS = 30_000
_REWEIGHTINGS = 6  # rounds; then LNL1's weights stand, since they can cycle for ever


class EncodingModule(LightningModule):
    """Trains `model` in place, on its negative log-likelihood per spike plus penalties.

    `settings` are the penalty and fitting keys of `su.fit`. A smoothness on `auto` takes the
    strength that a search would begin with, and a sparse penalty is off unless it is named.

    An epoch is ten iterations of L-BFGS, or ten passes of minibatch Adam. Training ends when one
    lowers the loss by less than `tolerance`, or after `steps` iterations if those are named.
    It logs `train/loss`, `penalties/NAME`, `val/bits_per_spike` and `test/bits_per_spike`. For a
    continuous response, the last two end in `bits_per_bin`.
    """

    # A stage of `su.fit` sets these for itself.
    held: Sequence[str] = ("*.scale", *OUTPUT_SCALES)  # patterns of parameters that stay
    anchor: tuple[Model, float] | None = None  # a model to stay near, and the strength of that
    most_bins = math.inf
    processes: Processes | None = None
    logs = tells_lightning = True  # its bookkeeping is slow, and monitors read `logged` instead

    def __init__(self, model: Model, **settings: Any) -> None:
        super().__init__()
        if not isinstance(model, Model):
            raise InputError(
                f"EncodingModule takes a subunits.models.Model, not {type(model).__name__}. Of "
                "cells that each have their own, give model[i], and rec.cell(i) as its data."
            )
        usual = module_defaults()
        keys = [*FITTING_KEYS, *(penalty.name for penalty in PENALTIES)]
        self.settings = override(Settings({key: usual[key] for key in keys}), settings, "training")
        self.save_hyperparameters(dict(self.settings))
        self.automatic_optimization = False
        self.model, self.tolerance = model, effort_of(self.settings).tolerance
        self.adam, self.logged = self.settings.optimizer == "adam", dict[str, float]()

    def forward(self, *arguments: Any, **keywords: Any) -> Tensor:
        return self.model(*arguments, **keywords)

    @property
    def data(self) -> RecordingDataModule:
        data = self.trainer.datamodule  # type: ignore[attr-defined]
        if not isinstance(data, RecordingDataModule):
            raise InputError("Give the Trainer datamodule=su.training.RecordingDataModule(rec).")
        return data

    def setup(self, stage: str) -> None:
        scaled = getattr(self.trainer.precision_plugin, "scaler", None) is not None
        if self.trainer.precision in ("16-true", "bf16-true") or (scaled and not self.adam):
            raise InputError(
                f"precision={self.trainer.precision} is too coarse for this fit. Use 32, 64 or "
                "bf16-mixed; or 16-mixed with optimizer=adam."
            )
        if self.processes is None:  # a search has checked, and also fits simpler models
            check_lists(self.settings, self.model.banks()[0].count)
        self.prepare(self.data.train.spikes)
        processes = Processes(
            self.trainer.strategy.root_device, self.global_rank, self.trainer.world_size
        )
        self.group = self.processes or processes

    def prepare(self, spikes: float) -> None:
        """Begin a fit to so many spikes."""
        dense = {p.name: 0 for p in PENALTIES if p.sparse and self.settings[p.name] == AUTO}
        strengths = starting_strengths(self.settings | dense, max(spikes, 1), self.model)
        self.penalties = Penalties(self.model, strengths, self.anchor)
        held = [*self.held, *self.model.fixed]
        if not self.model.likelihood.pins_scale and not self._frees_output_scales(held):
            held.append("output.log_alpha")  # it too would take over the filters' scale
        self.free: list[Tensor] = [
            parameter
            for name, parameter in self.model.named_parameters()
            if parameter.requires_grad and not any(fnmatch(name, pattern) for pattern in held)
        ]
        self.group = Processes(self.device)
        self.loss, self.converged = math.inf, False
        self.gained = math.inf  # by L-BFGS, over the last round
        self.settled: dict[Batch, tuple[Tensor, Tensor]] = {}

    def _frees_output_scales(self, held: Sequence[str]) -> bool:
        return any(
            p.requires_grad and name in OUTPUT_SCALES and name not in held
            for name, p in self.model.named_parameters()
        )

    def configure_optimizers(self) -> torch.optim.Optimizer:
        if not self.free:
            raise InputError(
                "No parameter of the model requires a gradient, so none can be fitted."
            )
        self.data.train.checked("training").shard(self.adam, self.group.size)
        if self.adam:
            return ProximalAdam(self.free, self.settings.learning_rate)
        probes = self._probes(self.data.train.batches(self.model))
        with torch.enable_grad():
            scales = step_scales(self.free, probes, self.penalties.smooth())
        self.group.agree(scales)
        return LBFGS(self.free, scales, ROUND)

    def training_step(self, subset: Subset) -> None:
        with without_autocast(self.model.output.threshold):
            self.take_round(subset)
            # The loss of counts depends on their dispersion, which soon settles.
            if self.model.likelihood.of_counts and self.current_epoch.bit_count() <= 1:
                self._follow_noise(subset)
        if not math.isfinite(self.loss):
            raise InputError(
                "The loss is not finite. Check the stimulus and covariates for extreme values"
                + (", or lower learning_rate." if self.adam else ".")
            )
        spent = (self.current_epoch + 1) * ROUND >= self.settings.named("steps", math.inf)
        self.trainer.should_stop = self.trainer.should_stop or self.converged or spent
        if self.logs:
            self._log("train/loss", self.loss)
            for name, size in self.penalties.sizes().items():
                self._log(f"penalties/{name}", size)

    def _follow_noise(self, subset: Subset) -> None:
        if self.model.likelihood.has_noise:
            subset.fit_noise(self.model)
            self.group.agree(list(self.model.likelihood.buffers()))
            self.optimizers().optimizer.point = None  # type: ignore[union-attr]

    def on_train_end(self) -> None:
        self.data.train.fit_noise(self.model)

    def validation_step(self, subset: Subset) -> None:
        self._log(f"val/{self.model.likelihood.gain_key}", self.score(subset), prog_bar=True)

    def test_step(self, subset: Subset) -> None:
        self._log(f"test/{self.model.likelihood.gain_key}", self.score(subset))

    def predict_step(self, rec: Recording) -> Tensor:
        """What `model.predict` gives for the whole recording."""
        return torch.from_numpy(self.model.predict(rec))

    def score(self, subset: Subset) -> float:
        """Bits/spike, as a mean over the cells."""
        return subset.score(self.model)

    def _log(self, name: str, value: float, prog_bar: bool = False) -> None:
        self.logged[name] = value
        if self.tells_lightning:
            self.log(name, value, prog_bar, on_step=False, on_epoch=True, batch_size=1)

    def take_round(self, subset: Subset) -> None:
        """One epoch's work. It sets `loss` and `converged`."""
        optimizer: Any = self.optimizers()
        batches = subset.batches(self.model).subset(self.most_bins)
        if self.current_epoch < _REWEIGHTINGS or not optimizer.optimizer.has_l1:
            optimizer.optimizer.set_l1(self.penalties.l1(self.free))
        if self.adam:
            self._adam_round(optimizer, batches)
            return
        self.loss = optimizer.step(partial(self.penalised, batches.items, batches.spikes))
        self.gained = optimizer.optimizer.gained
        self.converged = self.gained <= self.tolerance

    def penalised(self, batches: Sequence[Batch], spikes: float) -> Tensor:
        """Terms that add up to the loss without L1. Its gradient is left in the parameters."""
        for parameter in self.free:
            parameter.grad = None
        terms, penalty = self.backpropagate(batches, spikes).reshape(-1), self.penalties.smooth()
        if penalty is None:
            return terms
        if penalty.requires_grad:
            penalty.backward(inputs=self.free)
        return torch.cat([terms, penalty.detach().reshape(1)])

    def backpropagate(self, batches: Sequence[Batch], spikes: float) -> Tensor:
        """Terms of the loss per spike, which stay on the device until they are read."""
        losses = [batches[0].scored.new_zeros(())]
        for batch in self.group.share(batches):
            loss = self.model.output.loss(*self._drive_and_counts(batch), batch.scored)
            loss.backward(inputs=self.free)
            losses.append(loss.detach())
        for parameter in self.free:  # dividing each loss would take another pass over its bins
            if parameter.grad is not None:
                parameter.grad /= spikes
        return self.group.add_up(torch.stack(losses) / spikes, self.free)

    def curvature(self, batch: Batch) -> tuple[Tensor, Tensor]:
        """An output of the model, and the summed loss's second derivative with respect to it."""
        rate = self.model.expected(batch.inputs)
        return rate, batch.scored / self.model.likelihood.variance(rate.detach())

    def _drive_and_counts(self, batch: Batch) -> tuple[Tensor, Tensor]:
        if batch in self.settled:
            return self.settled[batch]
        inputs = batch.inputs
        both = self.model.generator(inputs), inputs.counts
        if not both[0].requires_grad:  # only the output is free
            self.settled[batch] = both
        return both

    def _probes(self, batches: Batches) -> Iterator[tuple[Tensor, Tensor]]:
        items = sorted(batches.items, key=lambda batch: batch.bins)  # to overshoot the least
        sizes = np.array([batch.bins for batch in items])
        count = int(np.searchsorted(sizes.cumsum(), _PROBED_BINS)) + 1
        spikes = batches.spikes * sizes[:count].sum() / sizes.sum()
        for batch in items[:count]:
            output, weight = self.curvature(batch)
            yield output, weight / spikes

    def _adam_round(self, optimizer: Any, batches: Batches) -> None:
        share, before, losses = batches.spikes / len(batches.items), self.loss, []
        scaler = getattr(self.trainer.precision_plugin, "scaler", None)

        def closure(batch: Batch) -> None:
            losses.append(self.penalised([batch], share).sum())
            for parameter in self.free if scaler else ():  # Lightning will divide by its scale
                parameter.grad = None if parameter.grad is None else scaler.scale(parameter.grad)  # type: ignore[union-attr]

        for _ in range(ROUND):
            for index in torch.randperm(len(batches.items)).tolist():
                optimizer.step(partial(closure, batches.items[index]))
        sparse = zip(optimizer.optimizer.l1, self.free, strict=True)
        self.loss = float(
            torch.stack(losses).mean() + sum((w * p.detach().abs()).sum() for w, p in sparse)
        )
        if before - self.loss <= self.tolerance:  # only noise is left at this rate
            group = optimizer.param_groups[0]
            group["lr"] /= 4
            self.converged = group["lr"] < self.settings.learning_rate / 50

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint["subunits"] = {
            "format_version": FORMAT_VERSION,
            "model": storage.describe(self.model),
        }

    @classmethod
    def load_from_checkpoint(  # type: ignore[override]
        cls,
        checkpoint_path: Any,
        map_location: Any = "cpu",
        strict: bool | None = True,
        **settings: Any,
    ) -> Self:
        """The module and its model, from tensors and plain values alone. Nothing in it is run.

        `settings` replace the saved ones, and `model` a model to load the weights into.
        """
        settings.pop("weights_only", None)  # Lightning's own switch, which is always on here
        try:
            checkpoint: Mapping[str, Any] = torch.load(checkpoint_path, "cpu", weights_only=True)
            if "subunits" not in checkpoint:
                raise InputError("it was not saved by an EncodingModule")
            check_version(checkpoint["subunits"]["format_version"])
            model = settings.pop("model", None) or storage.rebuild(checkpoint["subunits"]["model"])
            saved = checkpoint["hyper_parameters"]
        except Exception as error:  # a damaged file can fail in any layer's constructor
            raise InputError(f"Cannot load {checkpoint_path}: {error}.") from None
        module = cls(model, **saved | settings)
        if checkpoint["state_dict"]["model.output.threshold"].dtype == torch.float64:
            module.double()
        module.load_state_dict(checkpoint["state_dict"], strict=strict is not False)
        return module.to(map_location or "cpu")
