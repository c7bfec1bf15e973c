"""One stage of a recipe: which parameters are free, in which LightningModule, for how long."""

import copy
import importlib.metadata
import logging
import math
import os
import signal
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from fnmatch import fnmatch
from functools import cache

import torch
from lightning.fabric.plugins.environments import LightningEnvironment
from lightning.fabric.utilities import registry
from lightning.pytorch import Callback, Trainer
from lightning.pytorch.callbacks import Checkpoint, EarlyStopping
from lightning.pytorch.utilities.exceptions import SIGTERMException

from subunits.models import Model
from subunits.settings import AUTO, Settings
from subunits.training.datamodule import RecordingDataModule
from subunits.training.devices import Processes
from subunits.training.effort import effort_of
from subunits.training.encoding import FITTING_KEYS, OUTPUT_SCALES, ROUND, EncodingModule
from subunits.training.monitor import Monitor
from subunits.training.penalties import PENALTIES, Strengths


@dataclass(frozen=True)
class Stage:
    """`free` and `frozen` are shell patterns over parameter names, such as "bank.*".

    A bank's `scale` is free only where `free` spells out that word.
    """

    name: str
    free: Sequence[str] = ("*",)
    frozen: Sequence[str] = OUTPUT_SCALES
    length: float = 1.0  # the most iterations, as a multiple of the `steps` setting
    precision: float = 1.0  # the tolerance is divided by this
    most_bins: float = math.inf  # a rough stage needs only some of a long recording
    stops_early: bool = False  # on purpose, so that it need not converge
    journalled: bool = True  # false if it leaves later stages something besides its model
    module: Callable[..., EncodingModule] = EncodingModule
    source: Model | None = None  # that the strength `anchor` holds the model near

    def frees(self, parameter: str) -> bool:
        if parameter.endswith(".scale") and not any(p.endswith("scale") for p in self.free):
            return False
        free, frozen = (any(fnmatch(parameter, p) for p in ps) for ps in (self.free, self.frozen))
        return free and not frozen

    def moves_filters(self, model: Model, frozen: Sequence[str] = ()) -> bool:
        names = {name for name, _ in model.named_parameters()} - {*model.fixed, *frozen}
        shaping = ("bank.*weight", "form.weight", "readouts.*.weight")
        return any(self.frees(name) and any(fnmatch(name, p) for p in shaping) for name in names)


@contextmanager
def _quiet() -> Iterator[None]:
    """Lightning greets each Trainer with banners and hints, and a fit makes hundreds of them."""
    loggers = [logging.getLogger(f"lightning.{name}") for name in ("pytorch", "fabric")]
    levels = [logger.level for logger in loggers]
    try:
        for logger in loggers:
            logger.setLevel(logging.ERROR)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module=r"lightning\.")
            yield
    finally:
        for logger, level in zip(loggers, levels, strict=True):
            logger.setLevel(level)


_plugins = cache(importlib.metadata.entry_points)


@contextmanager
def _without_rescanning() -> Iterator[None]:
    """Each Trainer would read every installed package's metadata, which outlasts a brief stage."""
    before = vars(registry).get("entry_points")
    vars(registry).update({"entry_points": _plugins} if before else {})
    try:
        yield
    finally:
        vars(registry).update({"entry_points": before} if before else {})


def _for_one_stage(callbacks: Sequence[Callback], validated: bool) -> list[Callback]:
    """Early stopping starts afresh, or an earlier candidate's score would end every later one."""
    stoppers = [copy.deepcopy(c) for c in callbacks if isinstance(c, EarlyStopping)]
    usable = [c for c in stoppers if validated or not c.monitor.startswith("val/")]
    return [*(c for c in callbacks if not isinstance(c, EarlyStopping)), *usable]


def run_stage(
    model: Model,
    data: RecordingDataModule,
    stage: Stage,
    strengths: Strengths,
    settings: Settings,
    processes: Processes,
    callbacks: Sequence[Callback] = (),
) -> bool:
    """Train the model in place, on its device. Returns whether it converged."""
    device, effort = processes.device, effort_of(settings)
    for name, parameter in model.named_parameters():
        parameter.requires_grad_(stage.frees(name) and name not in model.fixed)
    keys = {key: settings[key] for key in FITTING_KEYS}
    keys |= {penalty.name: strengths.get(penalty.name, 0) for penalty in PENALTIES}
    keys |= {"tolerance": effort.tolerance / stage.precision, "steps": AUTO}  # the Trainer counts
    task = stage.module(model, **keys)
    task.held, task.most_bins, task.processes = (), stage.most_bins, processes
    task.logs = any(getattr(callback, "validates", True) for callback in callbacks)
    task.tells_lightning = not all(isinstance(callback, Monitor) for callback in callbacks)
    if stage.source is not None and strengths.get("anchor"):
        task.anchor = stage.source, strengths["anchor"]
    on_ctrl_c = signal.getsignal(signal.SIGINT)
    try:
        if not any(parameter.requires_grad for parameter in model.parameters()):
            return True
        with _quiet(), _without_rescanning(), torch.enable_grad():
            trainer = Trainer(
                accelerator=device.type,
                devices=[device.index or 0] if device.type == "cuda" else 1,
                plugins=[LightningEnvironment()],  # a cluster is no concern of a single stage
                default_root_dir=os.devnull,  # under SLURM it would load any checkpoint there
                max_epochs=max(1, round(stage.length * effort.steps / ROUND)),
                limit_val_batches=int(task.logs and data.val is not None),
                num_sanity_val_steps=0,
                inference_mode=False,  # batches made while validating are kept for later use
                callbacks=_for_one_stage(callbacks, data.val is not None),
                logger=False,
                enable_checkpointing=any(isinstance(c, Checkpoint) for c in callbacks),
                enable_progress_bar=False,
                enable_model_summary=False,
            )
            trainer.fit(task, datamodule=data)
        if trainer.received_sigterm:  # after Lightning's last look
            raise SIGTERMException
    except SystemExit as stop:  # Lightning turns Ctrl-C into an exit, which would end a notebook
        if isinstance(stop.__context__, KeyboardInterrupt):
            if signal.getsignal(signal.SIGINT) is not on_ctrl_c:  # it may leave that ignored
                signal.signal(signal.SIGINT, on_ctrl_c)
            raise KeyboardInterrupt from None
        if isinstance(stop, SIGTERMException):  # which would exit as if all were well
            raise SystemExit(128 + signal.SIGTERM) from None
        raise
    finally:
        model.to(device).requires_grad_(True).zero_grad()  # Lightning leaves it on the CPU
        for bank in model.banks():
            bank.absorb_scale()
    # A precise stage aims beyond the user's tolerance, but is judged by it.
    return task.converged or task.gained <= effort.tolerance or stage.stops_early
