"""What the verbs of `api.py` give back, and the folders that hold them."""

import io
import json
import re
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from subunits.data.recording import Recording
from subunits.evaluation.scores import Metrics
from subunits.io import storage
from subunits.io.formats.arrays import read_npz
from subunits.io.formats.variables import failing_as_damaged
from subunits.io.reading.files import PathLike
from subunits.io.records import (
    FORMAT_VERSION,
    METRICS_FILE,
    as_csv,
    changes,
    claim,
    config_text,
    gain,
    gain_unit,
    read_config,
    read_metrics,
)
from subunits.io.storage import write_atomically
from subunits.models import Encoder, Model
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

        from subunits.report.table import rows_of

        with taking_cores(defaults("shared/trainer")):
            return pandas.DataFrame(rows_of(self.model, self.metrics, self.recording))

    def save(self, path: PathLike, overwrite: bool = False) -> None:
        """Write the run's folder. metrics.json comes last, and marks it as finished."""
        from subunits.report.html import run_report  # Matplotlib is slow to import
        from subunits.report.table import rows_of

        folder = claim(path, overwrite)
        for name in (METRICS_FILE, _ERRORS_FILE, _READINGS_FILE):
            (folder / name).unlink(missing_ok=True)
        storage.save_model(self.model, folder / storage.MODEL_FILE)
        write_atomically(folder / "config.yaml", config_text(self.config))
        arrays: dict[str, Any] = {f"{k}_errors": v for k, v in (self.curve_errors or {}).items()}
        if self.filter_errors is not None:
            arrays["filter_errors"] = self.filter_errors
        read: dict[str, Any] = self.readings or {}
        for name, content in ((_ERRORS_FILE, arrays), (_READINGS_FILE, read)):
            if content:
                np.savez_compressed(packed := io.BytesIO(), **content)
                write_atomically(folder / name, packed.getvalue())
        with taking_cores(defaults("shared/trainer")):
            report = run_report(
                self.model,
                self.metrics,
                self.recording,
                self.filter_errors,
                self.curve_errors,
                self.readings,
            )
            rows = rows_of(self.model, self.metrics, self.recording)
        write_atomically(folder / "cells.csv", as_csv([rows[0], *map(dict.values, rows)]))
        write_atomically(folder / "report.html", report)
        text = json.dumps(self.metrics, indent=1, allow_nan=False)
        text = _NUMBERS.sub(lambda found: "".join(found[0].split()), text)
        write_atomically(folder / METRICS_FILE, text + "\n")

    @classmethod
    def load(cls, path: PathLike, core: Any = None) -> "Fit":
        """The fit in a run's folder. `su.load` gives its model alone, and says what `core` is."""
        folder = Path(path).expanduser()
        model = storage.load(folder, core)
        metrics = read_metrics(folder)
        config = read_config(folder)
        errors = {k.removesuffix("_errors"): v for k, v in _arrays(folder / _ERRORS_FILE).items()}
        of_filters, readings = errors.pop("filter", None), _arrays(folder / _READINGS_FILE)
        return cls(model, metrics, config, of_filters, None, errors or None, readings or None)

    def export(
        self, path: PathLike, rec: Recording | Mapping[str, Recording] | None = None
    ) -> None:
        """Write filters, nonlinearities and predictions to a .mat or .npz file.

        The predictions are for `rec`; by default for the recording that was fitted.
        """
        from subunits.report.export import export

        rec = rec or self.recording
        export(
            Path(path).expanduser(),
            self.model,
            rec,
            self.filter_errors,
            self.curve_errors,
            self.readings,
        )

    def __repr__(self) -> str:
        scores = {part: gain(self.metrics[part]) for part in ("train", "val", "test")}
        text = ", ".join(f"{part} {s:.3f}" for part, s in scores.items() if s is not None)
        return f"Fit({type(self.model).__name__}: {text} {gain_unit(self.metrics['val'])})"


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
        from subunits.report.html import comparison_report  # Matplotlib is slow to import

        folder, first = claim(path, overwrite), next(iter(self.fits.values()))
        metrics = {
            "format_version": FORMAT_VERSION,
            "data": first[0].metrics["data"],
            "folds": len(first),
            "verdict": self.verdict,
            "ranking": self.ranking,
        }
        write_atomically(folder / "report.html", comparison_report(metrics))
        write_atomically(folder / "metrics.json", json.dumps(metrics, indent=1) + "\n")

    def __repr__(self) -> str:
        scores = ", ".join(f"{row['model']} {gain(row):.3f}" for row in self.ranking)
        return f"Comparison({scores} {gain_unit(self.ranking[0])}. {self.verdict})"


@dataclass
class ConditionComparison:
    """`verdicts` has "gain", "offset", "latency" and "filters". Of many cells, of their mean.

    `cells` has each cell's own, and `discoveries` their counts. `fit` is the one model of all the
    conditions, and `fits` has it with each condition's own filters.
    """

    verdicts: Metrics
    cells: list[Metrics]
    discoveries: Metrics
    fit: Fit
    fits: dict[str, Fit]
    curves: dict[str, tuple[NDArray, NDArray]]  # the first cell's mean response over its drive

    def save(self, path: PathLike, overwrite: bool = False) -> None:
        """Write the verdicts into a folder, as metrics.json and report.html."""
        from subunits.report.html import conditions_report  # Matplotlib is slow to import

        folder = claim(path, overwrite)
        metrics = {
            "format_version": FORMAT_VERSION,
            "data": {name: fit.metrics["data"] for name, fit in self.fits.items()},
            "unit": gain_unit(self.fit.metrics["val"]),
            "verdicts": self.verdicts,
            "cells": self.cells,
            "discoveries": self.discoveries,
        }
        write_atomically(folder / "report.html", conditions_report(metrics, self))
        write_atomically(
            folder / "metrics.json", json.dumps(metrics, indent=1, allow_nan=False) + "\n"
        )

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
