"""A finished fit, and the folder that holds it."""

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
from subunits.io import storage
from subunits.io.formats.arrays import read_npz
from subunits.io.formats.variables import failing_as_damaged
from subunits.io.reading.files import PathLike
from subunits.io.records import (
    METRICS_FILE,
    as_csv,
    claim,
    config_text,
    gain,
    gain_unit,
    read_config,
    read_metrics,
)
from subunits.models import Encoder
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
        storage.write_atomically(folder / "config.yaml", config_text(self.config))
        arrays: dict[str, Any] = {f"{k}_errors": v for k, v in (self.curve_errors or {}).items()}
        if self.filter_errors is not None:
            arrays["filter_errors"] = self.filter_errors
        read: dict[str, Any] = self.readings or {}
        for name, content in ((_ERRORS_FILE, arrays), (_READINGS_FILE, read)):
            if content:
                np.savez_compressed(packed := io.BytesIO(), **content)
                storage.write_atomically(folder / name, packed.getvalue())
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
        storage.write_atomically(folder / "cells.csv", as_csv([rows[0], *map(dict.values, rows)]))
        storage.write_atomically(folder / "report.html", report)
        text = json.dumps(self.metrics, indent=1, allow_nan=False)
        text = _NUMBERS.sub(lambda found: "".join(found[0].split()), text)
        storage.write_atomically(folder / METRICS_FILE, text + "\n")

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
