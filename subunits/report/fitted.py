"""A fit taken apart into its sessions and models, so that one path reports on every kind of fit."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from numpy.typing import NDArray
from torch import nn

from subunits.analysis.drives import linear_fields

Metrics = dict[str, Any]
Arrays = dict[str, NDArray]
Pictures = dict[tuple[int | None, int], dict[str, list[bytes]]]  # by session, cell and name


@dataclass(frozen=True)
class Fitted:
    """A whole fit, one of its sessions, or one model of a session, with what belongs to it."""

    model: Any
    metrics: Metrics = field(default_factory=dict)  # a model that is still being fitted has none
    rec: Any = None  # a recording, or those of the sessions by name
    filter_errors: NDArray | None = None
    curve_errors: Arrays = field(default_factory=dict)
    readings: Arrays = field(default_factory=dict)
    minimal: Any = None  # shaped like `model`
    cells: Sequence[int] = ()  # of one model: the session's cells that it predicts
    kept: dict[str | None, Any] = field(default_factory=dict)  # the slopes; or each session's

    def slopes(self) -> NDArray:
        """One model's linear fields, found once for the table and the page."""
        if None not in self.kept:
            self.kept[None] = linear_fields(self.model, self.rec, self.model.stimulus_memory + 1)
        return self.kept[None]

    def widened(self) -> "Fitted":
        """Plots draw two standard errors, and few refits call for more."""
        factor = (self.metrics.get("band_factor") or 2) / 2
        errors = None if self.filter_errors is None else self.filter_errors * factor
        of_curves = {name: values * factor for name, values in self.curve_errors.items()}
        return replace(self, filter_errors=errors, curve_errors=of_curves)

    def sessions(self) -> dict[str, "Fitted"]:
        """Each session that was fitted, by name. A single recording is one session, named ""."""
        found = {}
        for place, name in enumerate(session_names(self.model)):
            errors = with_prefix(self.curve_errors, f"session{place}_")
            found[name] = Fitted(
                self.model.session(name),
                self.metrics.get("sessions", {}).get(name, {}),
                self.rec.get(name) if self.rec else None,
                errors.pop("filter", None),
                errors,
                with_prefix(self.readings, f"session{place}_"),
                self.minimal.session(name) if name in session_names(self.minimal) else None,
                kept=self.kept.setdefault(name, {}),
            )
        return found or {"": self}

    def models(self) -> Iterator["Fitted"]:
        """A session's models, each with the recording under its own gaze calibration and drift.

        One that all the cells share comes first. Those of single cells follow, and replace it.
        """
        if (model := self.model.shared()) is not None:
            whole = self
            if model is not self.model:
                whole = Fitted(model, self.metrics["network"], self.rec)
            rec = model.head.prepare(self.rec) if self.rec else None
            yield replace(whole, rec=rec, cells=range(model.cells), kept=self.kept)
        separate = self.model.own_models()
        banded = self.model.parts() if separate and self.filter_errors is not None else []
        counts = [len(part.within_crop().filters()) for part in banded]
        for cell, model in separate.items():
            metrics, errors = self.metrics["cells"][cell], None
            if self.filter_errors is not None and metrics.get("band_factor", 1):
                errors = self.filter_errors[sum(counts[:cell]) :]
            if "error" not in metrics:
                rec = model.head.prepare(self.rec.cell(cell)) if self.rec else None
                of_curves = with_prefix(self.curve_errors, f"cell{cell}_")
                yield Fitted(model, metrics, rec, errors, of_curves, cells=[cell])


def session_names(model: nn.Module | None) -> list[str]:
    """Empty for the model of a single recording."""
    return getattr(model, "names", [])


def with_prefix(arrays: Arrays, prefix: str) -> Arrays:
    """The arrays whose names have this prefix, under the rest of their names."""
    return {k.removeprefix(prefix): v for k, v in arrays.items() if k.startswith(prefix)}


def find_layer(model: nn.Module, kind: type) -> Any:
    """The model's first layer of this kind, or None."""
    return next((layer for layer in model.modules() if isinstance(layer, kind)), None)
