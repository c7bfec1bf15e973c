"""Lightning callbacks that show and keep a fit's progress."""

import math
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from rich import progress
from rich.console import Console
from torch.utils.tensorboard import SummaryWriter

from subunits.errors import WriteError
from subunits.models import Model
from subunits.storage import save_model
from subunits.training.monitor import Monitor

_SHARE_OF_TIME = 0.02  # drawing can take as long as many iterations
_PICTURE_SECONDS = 5.0


class Progress(Monitor):
    """A bar for the running stage."""

    def __init__(self, cells: int) -> None:
        self.cells, self.stages = cells, 0
        columns = ("{task.description}", progress.BarColumn(), "{task.fields[note]}")
        console = Console(stderr=True)
        self.bar = progress.Progress(
            *columns, console=console, transient=True, disable=not console.is_terminal
        )
        self.validates = console.is_terminal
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


class TensorBoard(Monitor):
    """Loss and validation score after each round, on one axis across all stages, and pictures."""

    validates = True

    def __init__(self, folder: Path) -> None:
        self.opened: SummaryWriter | None = None
        self.folder, self.step, self.due = folder, 0, time.monotonic() + _PICTURE_SECONDS

    def _tag(self, name: str) -> str:
        return f"cell{self.cell}/{name}" if self.cell else name

    @contextmanager
    def _writing(self) -> Iterator[SummaryWriter]:
        try:
            self.opened = self.opened or SummaryWriter(self.folder)
            yield self.opened
        except OSError as error:
            raise WriteError(
                f"Cannot write to {self.folder}: {error.strerror}. Free some space, then continue "
                "with resume=true."
            ) from None

    def on_train_epoch_end(self, trainer: Any, objective: Any) -> None:
        self.step += 1
        values = {"train/loss": objective.loss, "val/bits_per_spike": objective.val_score}
        known = {self._tag(name): v for name, v in values.items() if math.isfinite(v)}
        with self._writing() as writer:
            for name, value in known.items():
                writer.add_scalar(name, value, self.step)
        if time.monotonic() > self.due:
            self.finish(objective.model)

    def finish(self, model: Model) -> None:
        from subunits.report import figures  # Matplotlib is slow to import

        began = time.monotonic()
        drawn = {"filters": figures.filters(model, most=8), "nonlinearities": figures.shapes(model)}
        with self._writing() as writer:
            for name, figure in drawn.items():
                writer.add_figure(self._tag(name), figure, self.step, close=False)
        self.due = began + max(_PICTURE_SECONDS, (time.monotonic() - began) / _SHARE_OF_TIME)

    def close(self) -> None:
        if self.opened:
            with self._writing() as writer:
                writer.close()


class Checkpoints(Monitor):
    """Keeps each cell's best model so far in a file that `su.load` opens."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder

    def improve(self, model: Model) -> None:
        save_model(model, self.folder / f"cell{self.cell}.safetensors")

    finish = improve
