"""`su.compare_conditions`: whether the same cells' gain, offset, latency or filters differ."""

import json
import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from subunits.api import Run
from subunits.data import combine
from subunits.data.overlap import kept_apart
from subunits.data.recording import Recording, require_recording
from subunits.errors import InputError, SubunitsWarning, warn
from subunits.evaluation.differences import Condition, Differences
from subunits.evaluation.scores import Metrics
from subunits.evaluation.significance import control_discoveries
from subunits.io.reading.files import PathLike
from subunits.io.records import FORMAT_VERSION, changes, claim, gain_unit
from subunits.io.storage import write_atomically
from subunits.models import Encoder
from subunits.pipeline import split_of
from subunits.runs import Fit
from subunits.settings import AUTO, Settings
from subunits.training.cores import taking_cores

_PLAIN = {"resamples": 0, "verdicts": False}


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


def compare_conditions(
    model: str | Encoder, conditions: Mapping[str, Recording], **settings: Any
) -> ConditionComparison:
    """Fit one model to the same cells under several conditions, and test what differs.

    Each change is from the first condition. `settings` are those of `su.fit`. Stimuli and responses
    must be in the same units throughout.
    """
    trainer = settings.pop("trainer", "auto")
    parts = {k: settings.pop(k, AUTO) for k in ("val", "test")}
    pooling = Run(model, _PLAIN | settings, trainer)
    if pooling.settings.get("drift"):
        raise InputError(
            "A drift would absorb the difference between the conditions, so leave out drift."
        )
    recs = _prepared(conditions, Run(model, settings | parts, trainer).run)
    with taking_cores(pooling.trainer):
        joined = combine.end_to_end(list(recs.values()), [(1, 0)] * len(recs), same_units=True)
        pooled = pooling.fit(joined)
        fits = {name: _own_filters(pooled, rec, pooling) for name, rec in recs.items()}
        found = Differences(pooled.model, {n: Condition(recs[n], fits[n].model) for n in recs})
        cells: list[Metrics] = [
            {"name": name, "verdicts": found.verdicts([cell])}
            for cell, name in enumerate(joined.cell_names)
        ]
        whole = found.verdicts(range(len(cells))) if cells[1:] else cells[0]["verdicts"]
    discoveries = control_discoveries(cells, nested=False)
    for flag in {"drifting_rate", "drifting_baseline", "drifting_latency"}:
        if names := [name for name, fit in fits.items() if flag in fit.metrics["flags"]]:
            warn(
                f"Within {names[0]}, the fit is flagged as {flag}. Drift can pass for an effect "
                "of the condition."
            )
    return ConditionComparison(whole, cells, discoveries, pooled, fits, found.curves(0))


def _prepared(conditions: Mapping[str, Recording], run: Settings) -> dict[str, Recording]:
    if not isinstance(conditions, Mapping) or len(conditions) < 2:
        raise InputError('Give two conditions or more by name, as in {"control": a, "drug": b}.')
    recs = {str(name): rec for name, rec in conditions.items()}
    for rec in recs.values():
        require_recording(rec)
    (first, names), *others = ((name, rec.cell_names) for name, rec in recs.items())
    for name, own in others:
        if sorted(own) == sorted(names) and len(set(names)) == len(names):
            recs[name] = recs[name].cell([own.index(cell) for cell in names])
        elif own != names:
            raise InputError(
                f"The conditions must be of the same cells, but {first} has {', '.join(names)} and "
                f"{name} has {', '.join(own)}. Pick those in common with rec.cell([...]) or "
                "data.cells, and give them the same cell_names."
            )
    if cause := combine.why_not_joined(list(recs.values())):
        raise InputError(f"The conditions must be alike, but {cause}. Read them in the same way.")
    each = {
        n: Settings({k: v.get(n, AUTO) if isinstance(v, dict) else v for k, v in run.items()})
        for n in recs
    }
    splits = kept_apart(recs, {n: split_of(rec, each[n]) for n, rec in recs.items()}, [])
    if not all(np.diff(split.test).sum() for split in splits.values()):
        raise InputError("Every condition needs test data. Raise test.")
    return {name: rec.under(splits[name]) for name, rec in recs.items()}


def _own_filters(pooled: Fit, rec: Recording, pooling: Run) -> Fit:
    """The output keeps its shape, so that the conditions' drives can be set side by side."""
    first = pooled.model.parts()[0]
    kept = [
        n for n, _ in first.named_parameters() if n.startswith("output.") and "threshold" not in n
    ]
    keys = {"tune": "all", "units": "same", "freeze": ["output.[!t]*"] if kept else "none"}
    keys |= {"seed": pooling.run.seed, "modulation": "none"}
    keys |= {k: v for k, v in pooling.settings.items() if k in ("effort", "covariate_window")}
    with warnings.catch_warnings(action="ignore", category=SubunitsWarning):
        return Run(pooled.model, _PLAIN | keys, pooling.trainer).fit(rec)
