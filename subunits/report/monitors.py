"""Lightning callbacks that show and keep a fit's progress."""

from pathlib import Path
from typing import Any

from rich import progress
from rich.console import Console

from subunits.data.recording import Recording
from subunits.models import Model
from subunits.storage import save_model
from subunits.training.monitor import Monitor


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

    def on_fit_start(self, trainer: Any, module: Any) -> None:
        self.stages += 1
        cell = f"cell {self.cell + 1}/{self.cells}, " if self.cells > 1 else ""
        description = f"{cell}stage {self.stages}: {self.stage}"
        self.bar.update(self.task, description=description, total=trainer.max_epochs, completed=0)

    def on_train_epoch_end(self, trainer: Any, module: Any) -> None:
        self.bar.advance(self.task)
        if (score := trainer.callback_metrics.get("val/bits_per_spike")) is not None:
            self.bar.update(self.task, note=f"val {score:.3f} bits/spike")

    def close(self) -> None:
        if not self.bar.disable:
            self.bar.stop()


class Checkpoints(Monitor):
    """Keeps each cell's best model so far in a file that `su.load` opens."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder

    def improve(self, model: Model) -> None:
        save_model(model, self.folder / f"cell{self.cell}.safetensors")

    def finish(self, model: Model, rec: Recording, metrics: dict[str, Any]) -> None:
        self.improve(model)
