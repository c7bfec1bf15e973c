"""Monitors that show a fit's progress, and keep its best model."""

from collections import Counter
from pathlib import Path
from typing import Any

from rich import progress
from rich.console import Console

from subunits.data.recording import Recording
from subunits.io.storage import save_model
from subunits.models import Model
from subunits.training.monitor import SHARED, Monitor

_HALF_WAY = 30  # rounds


class Progress(Monitor):
    """A bar for the whole fit, beside the name of the running stage."""

    def __init__(self, cells: int) -> None:
        self.cells, self.done = cells, 0.0
        self.rounds: Counter[tuple[float, float]] = Counter()  # in each share of the work
        bar = progress.BarColumn(), progress.TaskProgressColumn(), progress.TimeElapsedColumn()
        console = Console(stderr=True)
        self.validates = console.is_terminal
        self.bar = progress.Progress(
            *bar, "{task.description}", console=console, transient=True, disable=not self.validates
        )
        self.task = self.bar.add_task("preparing", total=1)
        self.bar.start()

    def round(self, values: dict[str, float], model: Model) -> None:
        # How many rounds a search will take is not known, so the bar slows towards its share's end.
        self.rounds[self.share] += 1
        (start, stop), rounds = self.share, self.rounds[self.share]
        self.done = max(self.done, start + (stop - start) * rounds / (rounds + _HALF_WAY))
        alone = self.cells > model.cells
        words = "" if self.session is None else f"session {self.session + 1}, "
        words += f"cell {self.cell + 1} of {self.cells}, " if alone else ""
        words += f"{self.family}: {self.stage}"
        key = model.likelihood.gain_key
        if (score := values.get(f"val/{key}")) is not None:
            words += f", val {score:.3f} {key.replace('_per_', '/')}"
        self.bar.update(self.task, completed=self.done, description=words)

    def close(self) -> None:
        if not self.bar.disable:
            self.bar.stop()


class Checkpoints(Monitor):
    """Keeps each cell's best model so far in a file that `su.load` opens."""

    travels = True

    def __init__(self, folder: Path) -> None:
        self.folder = folder

    def improve(self, model: Model) -> None:
        name = "network" if self.cell == SHARED else f"cell{self.cell}"
        name = name if self.session is None else f"session{self.session}_{name}"
        save_model(model, self.folder / f"{name}.safetensors")

    def finish(self, model: Model, rec: Recording, metrics: dict[str, Any]) -> None:
        self.improve(model)
