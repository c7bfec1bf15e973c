"""What the verbs of `api.py` give back, and the folders that hold them."""

import json
import re
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from numpy.typing import NDArray

from subunits.data.recording import Recording
from subunits.evaluation.scores import Metrics
from subunits.io import records, storage
from subunits.io.formats.arrays import read_npz
from subunits.io.formats.variables import failing_as_damaged
from subunits.io.reading.files import PathLike
from subunits.io.records import FORMAT_VERSION, changes, gain, gain_unit
from subunits.io.storage import write_atomically
from subunits.models import Encoder, Model
from subunits.report.export import export, write_arrays
from subunits.report.fitted import Fitted
from subunits.report.table import rows_of
from subunits.settings import defaults
from subunits.training.cores import taking_cores

if TYPE_CHECKING:
    import pandas

_NUMBERS = re.compile(r"\[\n[-+.,e\d\s]+\]")  # a list of numbers, which reads best on one line
_ERRORS_FILE, _READINGS_FILE = "filter_errors.npz", "readings.npz"


@dataclass
class Fit:
    """A fitted model, its scores as in metrics.json, and the settings that made it."""

    model: Encoder
    metrics: dict[str, Any]
    config: dict[str, Any]
    filter_errors: NDArray | None = None  # standard errors of `model.filters()`
    recording: Any = None  # what it was fitted to, by name for sessions; a loaded fit has none
    # Standard errors of the export's curves, by name. Those of `upstream_y` are of its shape, at
    # 101 even steps between the outer knots.
    curve_errors: dict[str, NDArray] | None = None
    # Of a network's cell n: `celln_field`, and its small NIM's `celln_filters` and `celln_signs`.
    # Filters are over the crop and of unit norm, and have their `_errors` beside them.
    readings: dict[str, NDArray] | None = None

    def table(self) -> "pandas.DataFrame":
        """A row for each cell: its scores, verdicts, flags, latency and field."""
        import pandas

        with taking_cores(defaults("shared/trainer")):
            return pandas.DataFrame(rows_of(self._fitted(self.recording)))

    def save(self, path: PathLike, overwrite: bool = False) -> None:
        """Write the run's folder. metrics.json comes last, and marks it as finished.

        Args:
            path: the folder, which is made if it is not there.
            overwrite: whether to replace a run that the folder holds.
        """
        from subunits.report.html import run_report  # Matplotlib is slow to import

        folder, fitted = records.claim(path, overwrite), self._fitted(self.recording)
        for name in (records.METRICS_FILE, _ERRORS_FILE, _READINGS_FILE):
            (folder / name).unlink(missing_ok=True)
        storage.save_model(self.model, folder / records.MODEL_FILE)
        write_atomically(folder / "config.yaml", records.config_text(self.config))
        errors = {"filter": self.filter_errors, **fitted.curve_errors}
        if known := {f"{name}_errors": v for name, v in errors.items() if v is not None}:
            write_arrays(folder / _ERRORS_FILE, known)
        if self.readings:
            write_arrays(folder / _READINGS_FILE, self.readings)
        with taking_cores(defaults("shared/trainer")):
            write_atomically(folder / "cells.csv", records.as_csv(rows_of(fitted)))
            _finish(folder, run_report(fitted), self.metrics)

    @classmethod
    def load(cls, path: PathLike, core: Any = None) -> "Fit":
        """The fit in a run's folder. `su.load` gives its model alone, and says what `core` is."""
        folder = Path(path).expanduser()
        model = storage.load(folder, core)
        metrics, config = records.read_metrics(folder), records.read_config(folder)
        errors = {k.removesuffix("_errors"): v for k, v in _arrays(folder / _ERRORS_FILE).items()}
        of_filters, readings = errors.pop("filter", None), _arrays(folder / _READINGS_FILE)
        return cls(model, metrics, config, of_filters, None, errors or None, readings or None)

    def export(
        self, path: PathLike, rec: Recording | Mapping[str, Recording] | None = None
    ) -> None:
        """Write filters, nonlinearities and predictions as plain arrays.

        Args:
            path: a .mat or .npz file.
            rec: the recording to predict; by default the one that was fitted.
        """
        export(Path(path).expanduser(), self._fitted(rec or self.recording))

    def _fitted(self, rec: Any) -> Fitted:
        arrays = self.filter_errors, self.curve_errors or {}, self.readings or {}
        return Fitted(self.model, self.metrics, rec, *arrays)

    def __repr__(self) -> str:
        scores = {part: gain(self.metrics[part]) for part in ("train", "val", "test")}
        text = ", ".join(f"{part} {s:.3f}" for part, s in scores.items() if s is not None)
        return f"Fit({type(self.model).__name__}: {text} {gain_unit(self.metrics['val'])})"


def _finish(folder: Path, page: str, metrics: Metrics) -> None:
    """Write report.html, and then metrics.json."""
    write_atomically(folder / "report.html", page)
    text = json.dumps({"format_version": FORMAT_VERSION} | metrics, indent=1, allow_nan=False)
    text = _NUMBERS.sub(lambda found: "".join(found[0].split()), text)
    write_atomically(folder / records.METRICS_FILE, text + "\n")


def _arrays(file: Path) -> dict[str, NDArray]:
    if not file.is_file():
        return {}
    with failing_as_damaged(file):
        saved = read_npz(file)
        return {name: saved[name].load() for name in saved}


@dataclass
class CrossValidation:
    """A model's fit on each fold, and its score over all the held-out folds together."""

    fits: list[Fit]
    metrics: Metrics  # bits_per_spike, interval, spikes and bins


@dataclass
class Comparison:
    """`ranking` has a row for each model, the best first. `fits` has its fit on each fold."""

    ranking: list[Metrics]
    fits: dict[str, list[Fit]]

    @property
    def verdict(self) -> str:
        first, *others = self.ranking
        tied = [row["model"] for row in others if not row["distinguishable"]]
        if tied:
            return f"The data cannot tell {first['model']} from {' or '.join(tied)}."
        if not others:
            return f"{first['model']} scores {gain(first):.4f} {gain_unit(first)}."
        return f"{first['model']} is the best, by {others[0]['behind']:.4f} {gain_unit(first)}."

    def save(self, path: PathLike, overwrite: bool = False) -> None:
        """Write the ranking into a folder, as metrics.json and report.html."""
        from subunits.report.html import render  # Matplotlib is slow to import

        folder, folds = records.claim(path, overwrite), next(iter(self.fits.values()))
        metrics = {"data": folds[0].metrics["data"], "folds": len(folds)}
        metrics |= {"verdict": self.verdict, "ranking": self.ranking}
        _finish(folder, render("comparison.html", metrics=metrics), metrics)

    def __repr__(self) -> str:
        scores = ", ".join(f"{row['model']} {gain(row):.3f}" for row in self.ranking)
        return f"Comparison({scores} {gain_unit(self.ranking[0])}. {self.verdict})"


@dataclass
class ConditionComparison:
    """`verdicts` has "gain", "offset", "latency" and "filters". Of many cells, of their mean.

    `cells` has the verdicts of each cell, and `discoveries` their counts. `fit` is the one model
    of all the conditions, and `fits` has it with each condition's own filters.
    """

    verdicts: Metrics
    cells: list[Metrics]
    discoveries: Metrics
    fit: Fit
    fits: dict[str, Fit]
    curves: dict[str, tuple[NDArray, NDArray]]  # the first cell's mean response over its drive

    def save(self, path: PathLike, overwrite: bool = False) -> None:
        """Write the verdicts into a folder, as metrics.json and report.html."""
        from subunits.report.html import render  # Matplotlib is slow to import

        folder = records.claim(path, overwrite)
        metrics = {
            "data": {name: fit.metrics["data"] for name, fit in self.fits.items()},
            "unit": gain_unit(self.fit.metrics["val"]),
            "verdicts": self.verdicts,
            "cells": self.cells,
            "discoveries": self.discoveries,
        }
        _finish(folder, render("conditions.html", metrics=metrics, found=self), metrics)

    def __repr__(self) -> str:
        shown = " and ".join(changes(self.verdicts)) or "no change is shown"
        return f"ConditionComparison({', '.join(self.fits)}: {shown})"


@dataclass
class Distilled:
    """`test` and `teacher_test` are scores on the real held-out response, as in metrics.json."""

    model: Model
    test: Metrics
    teacher_test: Metrics
    fidelity: float  # the correlation of its prediction with the teacher's, on validation frames
    copies: int  # of the training stimulus, that it was fitted to
