"""What the verbs of `api.py` give back, and the folders that hold them."""

import json
import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property, partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from numpy.typing import NDArray

from subunits.data.recording import Recording
from subunits.errors import InputError
from subunits.evaluation.predictions import out_of_fold
from subunits.evaluation.ranking import fitted_sessions, held_out
from subunits.evaluation.scores import Metrics, score
from subunits.io import folders, records, storage
from subunits.io.formats.arrays import read_npz
from subunits.io.formats.variables import failing_as_damaged
from subunits.io.reading.files import PathLike
from subunits.io.records import FORMAT_VERSION, changes, gain, gain_unit
from subunits.models import Encoder, Model
from subunits.report.export import export, write_arrays
from subunits.report.failures import dispensable
from subunits.report.fitted import Fitted, Pictures
from subunits.report.methods import methods
from subunits.report.table import partition_rows, rows_of
from subunits.settings import defaults
from subunits.training.cores import taking_cores

if TYPE_CHECKING:
    import pandas
    from matplotlib.figure import Figure

_NUMBERS = re.compile(r"\[\n[-+.,e\d\s]+\]")  # a list of numbers, which reads best on one line


@dataclass
class Fit:
    """A fitted model, with its scores and the settings that made it. `su.fit` returns one.

    Attributes:
        model: the model that predicts best.
        metrics: the scores, verdicts and flags, as in metrics.json.
        config: all the settings of the fit.
        filter_errors: the standard errors of `model.filters()`.
        recording: what was fitted, by name for sessions. A loaded fit has none.
        curve_errors: the standard errors of the export's other curves, by name.
        readings: each cell's linear field and its minimal model's filters, with their errors.
        minimal_model: the smallest model that keeps nearly all of the score. `[i]` picks a cell.
    """

    model: Encoder
    metrics: dict[str, Any]
    config: dict[str, Any]
    filter_errors: NDArray | None = None
    recording: Any = None
    # Those of `upstream_y` are of its shape, at 101 even steps between the outer knots.
    curve_errors: dict[str, NDArray] | None = None
    # Of cell n: its `celln_field`, and its minimal model's `celln_filters` and `celln_signs`.
    # Filters are over the crop and of unit norm, and have their `_errors` beside them.
    readings: dict[str, NDArray] | None = None
    minimal_model: Encoder | None = None

    def table(self) -> "pandas.DataFrame":
        """Return a row for each cell, with its scores, verdicts, flags, latency and field."""
        import pandas

        with taking_cores(defaults("shared/trainer")):
            return pandas.DataFrame(rows_of(self._fitted(self.recording)))

    def partition(self) -> "pandas.DataFrame":
        """Return what each input explains of each cell's test data, in the units of the score.

        Returns:
            A row for each `cell` and `input`. `alone` is the score of that input by itself, and
            `unique` is what it adds to all the others. Each has a 95% interval, as from `alone_low`
            to `alone_high`.
        """
        import pandas

        if not (rows := list(partition_rows(self.metrics))):
            raise InputError("The fit has no partition. It needs test data; see also its warnings.")
        return pandas.DataFrame(rows)

    def figure(self, cell: int = 0, session: str | int = 0, width: float = 89) -> "Figure":
        """Draw a paper's first figure: filters, nonlinearities, spike history and prediction.

        The filters and the subunits' nonlinearities are those of the minimal model, where one
        speaks for the cell. All else is of the full model. What is not shown to be real is faint,
        and marked. Set a loaded fit's `recording` first, or it has no prediction, and its output
        nonlinearity covers drives that the cell may never reach.

        Args:
            cell: the cell's place in its recording, counted from 0.
            session: the session's name or place, in a fit of several.
            width: from 80 to 600 millimetres. A journal's column is about 89, and two are 183.

        Returns:
            A Matplotlib figure. Its `savefig` writes a PDF or an SVG with text as text.

        >>> import subunits as su
        >>> fit = su.fit("ln", su.datasets.on_off(duration=60), window=1, effort="quick")
        >>> round(25.4 * fit.figure(width=183).get_figwidth())
        183
        """
        from subunits.report import paper  # Matplotlib is slow to import

        chosen = paper.session_of(self._fitted(self.recording), session)
        with taking_cores(defaults("shared/trainer")):
            return paper.figure(chosen, cell, width)

    def methods(self) -> str:
        """Return a paragraph for the paper: what was fitted and tested. Its references follow."""
        return methods(self._fitted(None), self.config)

    def save(self, path: PathLike, overwrite: bool = False) -> None:
        """Write the run's folder: first all that `load` reads, and then the table and the page.

        Args:
            path: the folder, which is made if it is not there.
            overwrite: whether to replace a run that the folder holds. Other files always stay.
        """
        with folders.saving(path, overwrite, folders.OF_A_FIT) as folder:
            self._write(folder)

    def _write(self, folder: Path) -> Pictures:
        """Save into a folder that the caller has claimed and locked. Return the page's figures."""
        fitted, pictures = self._fitted(self.recording), Pictures()
        files: dict[str, Any] = {
            records.MODEL_FILE: partial(storage.save_model, self.model),
            folders.CONFIG: records.config_text(self.config),
        }
        errors = {"filter": self.filter_errors, **fitted.curve_errors}
        if known := {f"{name}_errors": v for name, v in errors.items() if v is not None}:
            files[folders.ERRORS] = partial(write_arrays, arrays=known)
        if self.readings:
            files[folders.READINGS] = partial(write_arrays, arrays=self.readings)
        if self.minimal_model:
            files[folders.MINIMAL] = partial(storage.save_model, self.minimal_model)
        folders.write(folder, files | {records.METRICS_FILE: _as_json(self.metrics)})
        with taking_cores(defaults("shared/trainer")):
            with dispensable(folders.CELLS):
                rows = rows_of(fitted)
                table = records.as_csv([row.values() for row in rows], list(rows[0]))
                folders.write(folder, {folders.CELLS: table})
            with dispensable(folders.REPORT):
                from subunits.report.html import run_report  # Matplotlib is slow to import

                page = run_report(fitted, pictures, self.methods())
                folders.write(folder, {folders.REPORT: page})
        return pictures

    @classmethod
    def load(cls, path: PathLike, core: Any = None) -> "Fit":
        """Open the fit in a run's folder. `su.load` opens its model alone.

        Args:
            path: the run's folder.
            core: for a fit of your own module, a module of the same form to hold the weights.
        """
        folder = Path(path).expanduser()
        model = storage.load(folder, core)
        metrics, config = records.read_metrics(folder), records.read_config(folder)
        errors = {k.removesuffix("_errors"): v for k, v in _arrays(folder / folders.ERRORS).items()}
        fit = cls(model, metrics, config, errors.pop("filter", None))
        fit.curve_errors, fit.readings = errors or None, _arrays(folder / folders.READINGS) or None
        if (folder / folders.MINIMAL).exists():
            fit.minimal_model = storage.load(folder / folders.MINIMAL)
        return fit

    def export(
        self, path: PathLike, rec: Recording | Mapping[str, Recording] | None = None
    ) -> None:
        """Write filters, nonlinearities and predictions as plain arrays.

        Args:
            path: a .mat or .npz file. It may replace an earlier export, but no other file.
            rec: the recording to predict; by default the one that was fitted.
        """
        export(Path(path).expanduser(), self._fitted(rec or self.recording))

    def _fitted(self, rec: Any) -> Fitted:
        arrays = self.filter_errors, self.curve_errors or {}, self.readings or {}
        return Fitted(self.model, self.metrics, rec, *arrays, self.minimal_model)

    def __repr__(self) -> str:
        scores = {part: gain(self.metrics[part]) for part in ("train", "val", "test")}
        text = ", ".join(f"{part} {s:.3f}" for part, s in scores.items() if s is not None)
        return f"Fit({type(self.model).__name__}: {text} {gain_unit(self.metrics['val'])})"


def _as_json(metrics: Metrics) -> str:
    text = json.dumps({"format_version": FORMAT_VERSION} | metrics, indent=1, allow_nan=False)
    return _NUMBERS.sub(lambda found: "".join(found[0].split()), text) + "\n"


def _save_comparison(
    path: PathLike, overwrite: bool, template: str, metrics: Metrics, **values: Any
) -> None:
    with folders.saving(path, overwrite, folders.OF_A_COMPARISON) as folder:
        folders.write(folder, {records.METRICS_FILE: _as_json(metrics)})
        with dispensable(folders.REPORT):
            from subunits.report.html import render  # Matplotlib is slow to import

            folders.write(folder, {folders.REPORT: render(template, metrics=metrics, **values)})


def _arrays(file: Path) -> dict[str, NDArray]:
    if not file.is_file():
        return {}
    with failing_as_damaged(file):
        saved = read_npz(file)
        return {name: saved[name].load() for name in saved}


@dataclass
class CrossValidation:
    """What `su.cross_validate` returns.

    Attributes:
        fits: the model's fit on each fold.
        metrics: its score over all the held-out folds together, with a 95% interval.
    """

    fits: list[Fit]
    metrics: Metrics

    @cached_property
    def predictions(self) -> Any:
        """Each bin's prediction by the fold that held it out, or a dictionary of them by session.

        They are shaped like the response, and in the units of `predict`.
        """
        found = {name: out_of_fold(*pair) for name, pair in self._sessions().items()}
        return found.get(None, found)

    def table(self) -> "pandas.DataFrame":
        """Return a row for each cell: its held-out score, and an interval from `low` to `high`."""
        import pandas

        rows = []
        for session, (folds, models) in self._sessions().items():
            (sums,) = held_out([models], folds)
            for n, name in enumerate(folds[0].cell_names):
                row = {"name": name, "session": session or folds[0].name, **score(sums.cell(n))}
                row["low"], row["high"] = row.pop("interval") or (None, None)
                rows.append(row)
        return pandas.DataFrame(rows)

    def _sessions(self) -> dict:
        return fitted_sessions([[f.model for f in self.fits]], [f.recording for f in self.fits])


@dataclass
class Comparison:
    """What `su.compare` and `su.compare_predictions` return.

    Attributes:
        ranking: a row for each model, the best first.
        fits: each model's fit on each fold. It is empty where predictions were compared.
        data: in that case, a description of the recording, as in metrics.json.
    """

    ranking: list[Metrics]
    fits: dict[str, list[Fit]]
    data: Metrics | None = None

    @property
    def verdict(self) -> str:
        """A sentence that names the best model, or those that the data cannot tell apart."""
        first, *others = self.ranking
        tied = [str(row["model"]) for row in others if not row["distinguishable"]]
        if tied:
            return f"The data cannot tell {first['model']} from {' or '.join(tied)}."
        if not others:
            return f"{first['model']} scores {gain(first):.4f} {gain_unit(first)}."
        return f"{first['model']} is the best, by {others[0]['behind']:.4f} {gain_unit(first)}."

    def save(self, path: PathLike, overwrite: bool = False) -> None:
        """Write the ranking into a folder, as metrics.json and report.html.

        Args:
            path: the folder, which is made if it is not there.
            overwrite: whether to replace a comparison that the folder holds.
        """
        folds = next(iter(self.fits.values()), [])
        metrics = {"data": self.data or folds[0].metrics["data"], "folds": len(folds)}
        metrics |= {"verdict": self.verdict, "ranking": self.ranking}
        _save_comparison(path, overwrite, "comparison.html", metrics)

    def __repr__(self) -> str:
        scores = ", ".join(f"{row['model']} {gain(row):.3f}" for row in self.ranking)
        return f"Comparison({scores} {gain_unit(self.ranking[0])}. {self.verdict})"


@dataclass
class ConditionComparison:
    """What `su.compare_conditions` returns.

    Attributes:
        verdicts: whether the "gain", "offset", "latency" and "filters" differ between conditions.
            With many cells, these are about the mean over cells.
        cells: the verdicts of each cell.
        discoveries: the number of cells in which each change is shown.
        fit: the one model of all the conditions.
        fits: by condition, that model with filters refitted to the condition.
        curves: by condition, the first cell's drive and its mean response at that drive.
    """

    verdicts: Metrics
    cells: list[Metrics]
    discoveries: Metrics
    fit: Fit
    fits: dict[str, Fit]
    curves: dict[str, tuple[NDArray, NDArray]]

    def save(self, path: PathLike, overwrite: bool = False) -> None:
        """Write the verdicts into a folder, as metrics.json and report.html.

        Args:
            path: the folder, which is made if it is not there.
            overwrite: whether to replace a comparison that the folder holds.
        """
        metrics = {
            "data": {name: fit.metrics["data"] for name, fit in self.fits.items()},
            "unit": gain_unit(self.fit.metrics["val"]),
            "verdicts": self.verdicts,
            "cells": self.cells,
            "discoveries": self.discoveries,
        }
        _save_comparison(path, overwrite, "conditions.html", metrics, found=self)

    def __repr__(self) -> str:
        shown = " and ".join(changes(self.verdicts)) or "no change is shown"
        return f"ConditionComparison({', '.join(self.fits)}: {shown})"


@dataclass
class Distilled:
    """What `su.distil` returns.

    Attributes:
        model: the small model.
        test: its scores on the real test data, as in metrics.json.
        teacher_test: the same scores of the fit that it imitates.
        fidelity: the correlation of the two models' mean responses to the validation stimulus.
        copies: how many times the length of the training stimulus it was fitted to.
    """

    model: Model = field(repr=False)
    test: Metrics
    teacher_test: Metrics
    fidelity: float
    copies: int
