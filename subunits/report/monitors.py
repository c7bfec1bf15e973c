"""Monitors of a fit: its progress bar, its checkpoints, and its curves for any logger."""

import math
import time
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

from lightning.pytorch.loggers import Logger
from rich import progress
from rich.console import Console
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch.utils.tensorboard import SummaryWriter
from torch.utils.tensorboard.summary import hparams

from subunits.data.recording import Recording, Split
from subunits.errors import WriteError
from subunits.fitting.search.journal import Journal
from subunits.io.folders import EVENTS, written
from subunits.io.records import gain
from subunits.io.storage import save_model
from subunits.models import Model
from subunits.report.failures import dispensable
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

    def __init__(self, folder: Path, journal: Journal) -> None:
        self.folder, self.journal = folder, journal

    def improve(self, model: Model) -> None:
        name = "network" if self.cell == SHARED else f"cell{self.cell}"
        name = name if self.session is None else f"session{self.session}_{name}"
        self.journal.mark()
        save_model(model, self.folder / f"{name}.safetensors")

    def finish(self, model: Model, rec: Recording, metrics: dict[str, Any]) -> None:
        self.improve(model)


_SHARE_OF_TIME = 0.02  # drawing can take as long as many iterations
_PICTURE_SECONDS, _DRAWN_SESSIONS = 30.0, 8


class Curves(Monitor):
    """Turns a search into named scalars. A step is one round of the optimiser."""

    validates = True

    def __init__(self) -> None:
        self.step, self.candidates = 0, 0
        self.best: dict[str, float] = {}  # by cell and session

    def write(self, values: dict[str, float]) -> None:
        raise NotImplementedError

    def write_settings(self, settings: dict[str, Any], scores: dict[str, float]) -> None:
        raise NotImplementedError

    def tag(self, name: str) -> str:
        owner = {SHARED: "network/", 0: ""}.get(self.cell, f"cell{self.cell}/")
        return ("" if self.session is None else f"session{self.session}/") + owner + name

    def _write_tagged(self, values: dict[str, float]) -> None:
        self.write({self.tag(name): v for name, v in values.items() if math.isfinite(v)})

    def round(self, values: dict[str, float], model: Model) -> None:
        self.step += 1
        values = values | {"search/candidate": self.candidates + 1}
        if (key := f"val/{model.likelihood.gain_key}") in values:
            values[f"val_by_stage/{self.family}/{self.stage}"] = values[key]
        self._write_tagged(values)

    def tried(self, row: dict[str, Any]) -> None:
        self.candidates += 1
        best = self.best[self.tag("")] = max(row["val"], self.best.get(self.tag(""), -math.inf))
        self._write_tagged({"val/best_so_far": best})

    def conclude(self, settings: dict[str, Any], metrics: dict[str, Any]) -> None:
        scores = {f"final/{part}": gain(metrics[part]) for part in Split._fields}
        known = {name: value for name, value in scores.items() if value is not None}
        plain = {k: v if isinstance(v, int | float | str) else str(v) for k, v in settings.items()}
        self.write_settings(plain, known)
        self.write(known)


class UserLoggers(Curves):
    """Hands the curves to Lightning loggers."""

    def __init__(self, loggers: Sequence[Logger]) -> None:
        super().__init__()
        self.loggers, self.status = loggers, "failed"

    def write(self, values: dict[str, float]) -> None:
        for logger in self.loggers:
            logger.log_metrics(values, self.step)

    def write_settings(self, settings: dict[str, Any], scores: dict[str, float]) -> None:
        self.status = "success"
        for logger in self.loggers:
            logger.log_hyperparams(settings)

    def close(self) -> None:
        for logger in self.loggers:
            logger.save()
            logger.finalize(self.status)


class TensorBoard(Curves):
    """The curves, a line of text for each candidate, and pictures, in the run's folder."""

    def __init__(self, folder: Path, resumed: bool, overwrite: bool) -> None:
        super().__init__()
        self.folder, earlier = folder, written(folder, EVENTS)
        self.outdated = earlier if overwrite and not resumed else []
        self.opened: SummaryWriter | None = None
        self.due = time.monotonic() + _PICTURE_SECONDS
        self.finished: list[tuple[str, Model, Recording, dict[str, Any]]] = []
        self.replayed = -1  # the last step that the folder holds
        for file in earlier if resumed else ():
            events = EventAccumulator(str(file), {"scalars": 1, "images": 1}).Reload()
            ends = [events.Scalars(tag)[-1].step for tag in events.Tags()["scalars"]]
            self.step = self.replayed = max([self.step, *ends])

    @contextmanager
    def _writing(self) -> Iterator[SummaryWriter]:
        try:
            if not self.opened:
                for old in self.outdated:
                    old.unlink(missing_ok=True)
                self.opened = SummaryWriter(self.folder)
            yield self.opened
        except OSError as error:
            raise WriteError(
                f"Cannot write to {self.folder}: {error.strerror}. Free some space, then continue "
                "with resume=true."
            ) from None

    def write(self, values: dict[str, float]) -> None:
        with self._writing() as writer:
            for name, value in values.items():
                if self.step > self.replayed or name.startswith("final/"):
                    writer.add_scalar(name, value, self.step)

    def write_settings(self, settings: dict[str, Any], scores: dict[str, float]) -> None:
        with self._writing() as writer:  # `add_hparams` would start a run of its own
            for summary in hparams(settings, scores):
                writer.file_writer.add_summary(summary)  # type: ignore[attr-defined]

    def tried(self, row: dict[str, Any]) -> None:
        super().tried(row)
        if self.step > self.replayed:
            words = (f"{k}={v:.4g}" if isinstance(v, float) else f"{k}={v}" for k, v in row.items())
            with self._writing() as writer:
                text = f"Candidate {self.candidates}: `{' '.join(words)}`"
                writer.add_text(self.tag("search/candidates"), text, self.step)

    def round(self, values: dict[str, float], model: Model) -> None:
        super().round(values, model)
        if (began := time.monotonic()) > self.due:
            self._draw(self.tag(""), model)
            self.due = began + max(_PICTURE_SECONDS, (time.monotonic() - began) / _SHARE_OF_TIME)

    def finish(self, model: Model, rec: Recording, metrics: dict[str, Any]) -> None:
        if (self.session or 0) < _DRAWN_SESSIONS:
            self.finished.append((self.tag(""), model, rec, metrics))

    def conclude(self, settings: dict[str, Any], metrics: dict[str, Any]) -> None:
        """The last pictures wait until now, when the model is on the disk."""
        super().conclude(settings, metrics)
        for each in self.finished:
            self._draw(*each)

    @dispensable("TensorBoard's pictures")
    def _draw(
        self, prefix: str, model: Model, rec: Recording | None = None, metrics: Any = None
    ) -> None:
        from subunits.report import figures  # Matplotlib is slow to import

        drawn = {"filters": partial(figures.filters, model, most=8)} if model.banks() else {}
        drawn["nonlinearities"] = partial(figures.shapes, model)
        if rec:
            panels = figures.predictions(model, figures.held_out(model.head.prepare(rec), metrics))
            drawn["prediction"] = partial(figures.grid, panels, 1, 1.3)
        for name, draw in drawn.items():
            with dispensable(f"TensorBoard's picture of the {name}"):
                figure = draw()
                with self._writing() as writer:
                    writer.add_figure(prefix + name, figure, self.step, close=False)

    def close(self) -> None:
        if self.opened:
            with self._writing() as writer:
                writer.close()
