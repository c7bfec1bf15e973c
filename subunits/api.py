"""`su.fit`, and the run folder that it and the command line write."""

import json
import os
import re
import tempfile
import time
import warnings
from contextlib import ExitStack
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from numpy.typing import NDArray
from omegaconf import OmegaConf

from subunits import storage
from subunits.data.recording import Recording
from subunits.errors import InputError, SubunitsWarning
from subunits.kernels.runtime import warm_allocator
from subunits.models import Model, SeparateCells
from subunits.report.monitors import Checkpoints, Progress, TensorBoard
from subunits.settings import Settings, defaults, override
from subunits.training import fitting
from subunits.training.context import Context
from subunits.training.monitor import Monitor
from subunits.training.recipes import Recipe, find_recipe
from subunits.training.recipes.module import continue_from, with_new_cells
from subunits.training.stages import pick_device

_NUMBERS = re.compile(r"\[\n[-+.,e\d\s]+\]")  # a list of numbers, which reads best on one line
PathLike = str | os.PathLike[str]


@dataclass
class Fit:
    """A fitted model, its scores as in metrics.json, and the settings that made it."""

    model: Model | SeparateCells
    metrics: dict[str, Any]
    config: dict[str, Any]
    filter_errors: NDArray | None = None  # standard errors of `model.filters()`

    def save(self, path: PathLike, overwrite: bool = False) -> None:
        """Write config.yaml, model.safetensors and metrics.json into a folder."""
        folder = claim(path, overwrite)
        storage.save_model(self.model, folder / storage.MODEL_FILE)
        storage.write_atomically(folder / "config.yaml", OmegaConf.to_yaml(self.config))
        metrics = _NUMBERS.sub(
            lambda found: "".join(found[0].split()),
            json.dumps(self.metrics, indent=1, allow_nan=False),
        )
        storage.write_atomically(folder / "metrics.json", metrics + "\n")

    def __repr__(self) -> str:
        scores = {part: self.metrics[part]["bits_per_spike"] for part in fitting.PARTS}
        text = ", ".join(f"{part} {s:.3f}" for part, s in scores.items() if s is not None)
        return f"Fit({type(self.model).__name__}: {text} bits/spike)"


def claim(path: PathLike, overwrite: bool) -> Path:
    """Make sure that a run can be written there, without replacing one unasked."""
    folder = Path(path).expanduser()
    if not overwrite and any((folder / n).exists() for n in (storage.MODEL_FILE, "metrics.json")):
        raise InputError(
            f"{folder} already holds a finished run. Choose another folder, or set overwrite=true."
        )
    existing = next(p for p in (folder, *folder.absolute().parents) if p.exists())
    try:
        tempfile.TemporaryFile(dir=existing).close()
    except OSError as error:
        raise InputError(f"Cannot write to {folder}: {error.strerror}. Choose another.") from None
    return folder


def fit(
    model: str | Model | SeparateCells,
    rec: Recording,
    *,
    out: PathLike | None = None,
    trainer: str = "auto",
    progress: bool = False,
    **settings: Any,
) -> Fit:
    """Fit a model, named or given as a module, and score it on held-out data.

    A module is copied, and training continues from its parameters. `settings` are the command
    line's `model.` keys, and `seed`, `val`, `test` and `overwrite`. With `out`, the run's folder
    is written too, with TensorBoard events and checkpoints.
    """
    return prepare(model, settings, trainer, out).fit(rec, progress)


def prepare(
    model: Any, settings: dict[str, Any], trainer: str, out: PathLike | None = None
) -> "Run":
    """A run from `su.fit`'s arguments, in which the run's keys stand among the model's."""
    run = {key: settings[key] for key in defaults("shared/run").keys() & settings.keys()}
    own = {key: value for key, value in settings.items() if key not in run}
    return Run(model, own, run, defaults("trainer", trainer), out)


class Run:
    """Everything that defines a fit but the data, checked before the data are read."""

    def __init__(
        self,
        model: str | Model | SeparateCells,
        settings: dict[str, Any],
        run: dict[str, Any],
        trainer: Settings,
        out: PathLike | None,
    ) -> None:
        if not isinstance(model, str | Model | SeparateCells):
            raise InputError(
                f"model must be a name or a subunits.models.Model, not {type(model).__name__}."
            )
        self.model, self.trainer = model, trainer
        tuning = Settings(defaults("shared/fitting") | defaults("shared/tuning"))
        base = defaults("model", model) if isinstance(model, str) else tuning
        self.settings = override(base, settings, model if isinstance(model, str) else "fine-tuning")
        self.run = override(defaults("shared/run"), run, "run")
        self.device = pick_device(trainer)
        self.folder = None if out is None else claim(out, self.run.overwrite)

    def fit(
        self, rec: Recording, progress: bool = False, config: dict[str, Any] | None = None
    ) -> Fit:
        if not isinstance(rec, Recording):
            raise InputError(f"Give the data as a subunits.Recording, not {type(rec).__name__}.")
        began = time.perf_counter()
        warm_allocator()
        with ExitStack() as stack:
            caught = stack.enter_context(warnings.catch_warnings(record=True))
            warnings.simplefilter("always", SubunitsWarning)
            monitors: list[Monitor] = [Progress(rec.cells)] if progress else []
            if self.folder:
                monitors += [TensorBoard(self.folder), Checkpoints(self.folder / "checkpoints")]
            for monitor in monitors:
                stack.callback(monitor.close)
            model, scores, errors = self._fit(rec, Context(self.device, monitors))
        for warning in caught:
            warnings.warn(warning.message, stacklevel=3)

        metrics = {
            "format_version": storage.FORMAT_VERSION,
            "model": self.settings.get("name", type(model).__name__),
            "data": {"name": rec.name, "simulated": rec.simulated, "summary": repr(rec)},
            "fit_seconds": time.perf_counter() - began,
            "warnings": [str(w.message) for w in caught if w.category is SubunitsWarning],
        }
        used = {**self.run, "model": dict(self.settings), "trainer": dict(self.trainer)}
        result = Fit(model, metrics | scores, used | (config or {}), errors)
        if self.folder:
            result.save(self.folder, overwrite=True)
        return result

    def _fit(self, rec: Recording, context: Context) -> fitting.Outcome:
        if isinstance(self.model, str):
            together = self.settings.get("population", False)
            recipes = [find_recipe(self.model)] * (1 if together else rec.cells)
            return self._follow(recipes, rec, context)
        each = list(self.model) if isinstance(self.model, SeparateCells) else [self.model]
        new_cells = self.settings.tune == "cells"
        if new_cells and len(each) > 1:
            raise InputError("tune=cells needs one bank, but each cell has its own. Pick one.")
        each = with_new_cells(each[0], rec.cells) if new_cells else each
        (each[0] if len(each) == 1 else SeparateCells(each)).check(rec)
        outcome = self._follow([partial(continue_from, model) for model in each], rec, context)
        if not new_cells:
            outcome.metrics["before"] = fitting.scores_before(each, rec, self.run)
        return outcome

    def _follow(self, recipes: list[Recipe], rec: Recording, context: Context) -> fitting.Outcome:
        if len(recipes) == 1:
            return fitting.fit_together(recipes[0], rec, self.settings, self.run, context)
        return fitting.fit_separately(recipes, rec, self.settings, self.run, context)
