"""Lightning callbacks that show and keep a fit's progress."""

import math
import time
from pathlib import Path
from typing import Any

from lightning.pytorch.loggers import TensorBoardLogger
from rich import progress
from rich.console import Console

from subunits.models import Model
from subunits.report import plots
from subunits.storage import save_model
from subunits.training.monitor import Monitor
from subunits.training.subspace import Subspace

_SHARE_OF_TIME = 0.02  # drawing can take as long as many iterations
_PICTURE_SECONDS = 5.0
_CHECKPOINT_SECONDS = 2.0


class Progress(Monitor):
    """A bar for the running stage."""

    validates = True

    def __init__(self, cells: int) -> None:
        self.cells, self.stages = cells, 0
        columns = ("{task.description}", progress.BarColumn(), "{task.fields[note]}")
        console = Console(stderr=True)
        self.bar = progress.Progress(
            *columns, console=console, transient=True, disable=not console.is_terminal
        )
        self.task = self.bar.add_task("preparing", total=None, note="")
        self.bar.start()

    def on_fit_start(self, trainer: Any, objective: Any) -> None:
        self.stages += 1
        cell = f"cell {self.cell + 1}/{self.cells}, " if self.cells > 1 else ""
        description = f"{cell}stage {self.stages}: {self.stage}"
        self.bar.update(self.task, description=description, total=trainer.max_epochs, completed=0)

    def on_train_epoch_end(self, trainer: Any, objective: Any) -> None:
        self.bar.advance(self.task)
        if not math.isnan(objective.val_score):
            self.bar.update(self.task, note=f"val {objective.val_score:.3f} bits/spike")

    def close(self) -> None:
        if not self.bar.disable:
            self.bar.stop()


class _Periodic(Monitor):
    """Acts on the model in training now and then, and on each cell's final model."""

    seconds: float
    due = -math.inf

    def act(self, model: Model) -> None:
        raise NotImplementedError

    def on_train_epoch_end(self, trainer: Any, objective: Any) -> None:
        whole = not isinstance(objective.model.preprocess, Subspace)
        if whole and time.monotonic() > self.due:
            self.finish(objective.model)

    def finish(self, model: Model) -> None:
        began = time.monotonic()
        self.act(model)
        self.due = began + max(self.seconds, (time.monotonic() - began) / _SHARE_OF_TIME)


class TensorBoard(_Periodic):
    """Loss and validation score after each round, on one axis across all stages, and pictures."""

    validates, seconds = True, _PICTURE_SECONDS

    def __init__(self, folder: Path) -> None:
        self.logger = TensorBoardLogger(folder, name="", version="", default_hp_metric=False)
        self.step = 0

    def _tag(self, name: str) -> str:
        return f"cell{self.cell}/{name}" if self.cell else name

    def on_train_epoch_end(self, trainer: Any, objective: Any) -> None:
        self.step += 1
        values = {"train/loss": objective.loss, "val/bits_per_spike": objective.val_score}
        known = {self._tag(name): v for name, v in values.items() if math.isfinite(v)}
        self.logger.log_metrics(known, self.step)
        super().on_train_epoch_end(trainer, objective)

    def act(self, model: Model) -> None:
        add = self.logger.experiment.add_figure
        add(self._tag("filters"), plots.filters_figure(model), self.step, close=False)
        add(self._tag("nonlinearities"), plots.nonlinearities_figure(model), self.step, close=False)

    def close(self) -> None:
        self.logger.finalize("closed")


class Checkpoints(_Periodic):
    """Keeps each cell's latest model in a file that `su.load` opens."""

    seconds = _CHECKPOINT_SECONDS

    def __init__(self, folder: Path) -> None:
        self.folder = folder

    def act(self, model: Model) -> None:
        save_model(model, self.folder / f"cell{self.cell}.safetensors")
