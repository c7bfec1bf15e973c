"""One stage of a recipe: which parameters are free, under which objective, for how long."""

import logging
import math
import os
import signal
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from fnmatch import fnmatch
from typing import Any

import torch
from lightning.fabric.plugins.environments import LightningEnvironment
from lightning.pytorch import Callback, Trainer
from lightning.pytorch.utilities.exceptions import SIGTERMException

from subunits.models import Model
from subunits.training.objectives import ROUND, Objective, PoissonObjective
from subunits.training.subsets import Fold


@dataclass(frozen=True)
class Stage:
    """`free` and `frozen` are shell patterns over parameter names, such as "bank.*".

    The output's β and exponent are frozen unless asked for: they would take over the filters'
    scale, and free those from their penalties.
    A bank's `scale` is free only where `free` spells out that word. `options` go to the objective.
    """

    name: str
    free: Sequence[str] = ("*",)
    frozen: Sequence[str] = ("output.log_beta", "output.log_exponent")
    length: float = 1.0  # the most iterations, as a multiple of the `steps` setting
    precision: float = 1.0  # the tolerance is divided by this
    most_bins: float = math.inf  # a rough stage needs only some of a long recording
    stops_early: bool = False  # on purpose, so that it need not converge
    objective: type[Objective] = PoissonObjective
    options: Mapping[str, Any] = field(default_factory=dict)

    def frees(self, parameter: str) -> bool:
        if parameter.endswith(".scale") and not any(p.endswith("scale") for p in self.free):
            return False
        free, frozen = (any(fnmatch(parameter, p) for p in ps) for ps in (self.free, self.frozen))
        return free and not frozen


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


def run_stage(
    model: Model,
    fold: Fold,
    stage: Stage,
    steps: int,
    callbacks: Sequence[Callback] = (),
    **options: Any,
) -> bool:
    """Train the model in place, on the device where it is. Returns whether it converged."""
    device = model.output.threshold.device
    for name, parameter in model.named_parameters():
        parameter.requires_grad_(stage.frees(name) and name not in model.fixed)
    fold.most_bins = stage.most_bins
    objective = stage.objective(model, **options, **stage.options)
    watched = fold.val is not None and any(getattr(c, "validates", False) for c in callbacks)
    on_ctrl_c = signal.getsignal(signal.SIGINT)
    try:
        if not objective.free:
            return True
        with _quiet(), torch.enable_grad():
            trainer = Trainer(
                accelerator=device.type,
                devices=[device.index or 0] if device.type == "cuda" else 1,
                plugins=[LightningEnvironment()],  # a cluster is no concern of a single stage
                default_root_dir=os.devnull,  # under SLURM it would load any checkpoint there
                max_epochs=max(1, round(stage.length * steps / ROUND)),
                limit_val_batches=int(watched),
                num_sanity_val_steps=0,
                inference_mode=False,  # batches made while validating are kept for later use
                callbacks=list(callbacks),
                logger=False,
                enable_checkpointing=False,
                enable_progress_bar=False,
                enable_model_summary=False,
            )
            trainer.fit(objective, datamodule=fold)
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
    near = objective.gained <= objective.tolerance * stage.precision
    return objective.converged or near or stage.stops_early
