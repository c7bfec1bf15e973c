"""Monitors of a fit: its checkpoints, and its curves for any logger."""

import io
import math
import re
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from PIL import Image
from torch.utils.tensorboard import SummaryWriter
from torch.utils.tensorboard.summary import hparams

from subunits.data.recording import Recording, Split
from subunits.errors import WriteError
from subunits.fitting.search.journal import Journal
from subunits.io.folders import EVENTS, written
from subunits.io.records import gain
from subunits.io.storage import save_model
from subunits.models import Model
from subunits.report.fitted import Fitted
from subunits.training.monitor import SHARED, Monitor

if TYPE_CHECKING:
    from lightning.pytorch.loggers import Logger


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
_PICTURE_SECONDS, _PICTURES_ACROSS = 30.0, 4
# TensorBoard opens on these, of the first cell or the network. It sorts the rest last.
_IN_FRONT = re.compile(r"(session0/)?(network/)?(train/loss|val/\w+|filters)")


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

    def round(self, values: dict[str, float], model: Model) -> None:
        self.step += 1
        values = values | {"search/candidate": self.candidates + 1}
        if (key := f"val/{model.likelihood.gain_key}") in values:
            values[f"val_by_stage/{self.family}/{self.stage}"] = values[key]
        self.write({self.tag(name): v for name, v in values.items() if math.isfinite(v)})

    def tried(self, row: dict[str, Any]) -> None:
        self.candidates += 1
        best = self.best[self.tag("")] = max(row["val"], self.best.get(self.tag(""), -math.inf))
        if math.isfinite(best):
            self.write({self.tag("val/best_so_far"): best})

    def conclude(self, settings: dict[str, Any], metrics: dict[str, Any]) -> None:
        scores = {f"final/{part}": gain(metrics[part]) for part in Split._fields}
        known = {name: value for name, value in scores.items() if value is not None}
        plain = {k: v if isinstance(v, int | float | str) else str(v) for k, v in settings.items()}
        self.write_settings(plain, known)
        self.write(known)


class UserLoggers(Curves):
    """Hands the curves to Lightning loggers."""

    def __init__(self, loggers: Sequence["Logger"]) -> None:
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
        self.replayed = max(map(_last_step, earlier if resumed else ()), default=-1)
        self.step = max(self.replayed, 0)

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
                    writer.add_scalar(_placed(name), value, self.step)

    def write_settings(self, settings: dict[str, Any], scores: dict[str, float]) -> None:
        with self._writing() as writer:  # `add_hparams` would start a run of its own
            for summary in hparams(settings, {_placed(name): v for name, v in scores.items()}):
                writer.file_writer.add_summary(summary)  # type: ignore[attr-defined]

    def tried(self, row: dict[str, Any]) -> None:
        super().tried(row)
        if self.step > self.replayed:
            words = (f"{k}={v:.4g}" if isinstance(v, float) else f"{k}={v}" for k, v in row.items())
            with self._writing() as writer:
                text = f"Candidate {self.candidates}: `{' '.join(words)}`"
                writer.add_text(_placed(self.tag("search/candidates")), text, self.step)

    def round(self, values: dict[str, float], model: Model) -> None:
        super().round(values, model)
        if (began := time.monotonic()) > self.due:
            from subunits.report import figures  # Matplotlib is slow to import

            panels = partial(figures.filters, most=4) if model.banks() else figures.basics
            self.show({"filters": figures.tiles(panels, Fitted(model), svg=False)})
            self.due = began + max(_PICTURE_SECONDS, (time.monotonic() - began) / _SHARE_OF_TIME)

    def show(self, pictures: dict[str, list[bytes]]) -> None:
        for name in ("filters", "nonlinearities", "prediction"):
            if tiles := [Image.open(io.BytesIO(png)) for png in pictures.get(name, ()) if png]:
                tag, pixels = _placed(self.tag(name)), np.asarray(_side_by_side(tiles))
                with self._writing() as writer:
                    writer.add_image(tag, pixels, self.step, dataformats="HWC")

    def close(self) -> None:
        if self.opened:
            with self._writing() as writer:
                writer.close()


def _last_step(file: Path) -> int:
    from tensorboard.backend.event_processing import event_accumulator  # slow to import

    events = event_accumulator.EventAccumulator(str(file), {"scalars": 1, "images": 1}).Reload()
    return max((events.Scalars(tag)[-1].step for tag in events.Tags()["scalars"]), default=0)


def _placed(tag: str) -> str:
    return tag if _IN_FRONT.fullmatch(tag) else f"verbose/{tag}"


def _side_by_side(tiles: Sequence[Image.Image]) -> Image.Image:
    width, height = np.max([tile.size for tile in tiles], 0) + 10
    across = min(len(tiles), _PICTURES_ACROSS)
    sheet = Image.new("RGB", (across * width, math.ceil(len(tiles) / across) * height), "white")
    for n, tile in enumerate(tiles):
        sheet.paste(tile, (n % across * width, n // across * height))
    return sheet
