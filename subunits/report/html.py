"""report.html: one self-contained page for a run, a comparison or a sweep."""

import base64
import io
import re
import warnings
from collections.abc import Sequence
from functools import partial
from html import escape
from typing import Any

import jinja2
import numpy as np
from matplotlib.figure import Figure
from numpy.typing import NDArray

from subunits.analysis.curves import errors_of_cell, errors_of_session
from subunits.data.recording import Recording
from subunits.io.records import gain, gain_unit, held_out_part
from subunits.models import Encoder, Model, Sessions
from subunits.report import figures, plots, population, summary
from subunits.report.experiments import experiments
from subunits.report.summary import Metrics, number, span

_DRAWN_CELLS, _PROBED_CELLS = 32, 8
_NAMES = {
    "ln": "linear-nonlinear model",
    "stc": "spike-triggered covariance model",
    "GLM": "generalized linear model",
    "GQM": "generalized quadratic model",
    "NIM": "Nonlinear Input Model",
    "GNM": "generalized nonlinear model",
    "CBSM": "conductance-based model",
    "Clustering": "spike-triggered clustering model",
    "Conv": "convolutional subunit model",
    "Network": "network",
    "STC": "spike-triggered covariance model",
    "MID": "model of maximally informative dimensions",
    "Energy": "stimulus energy model",
}


def _render(page: str, **values: Any) -> str:
    loader = jinja2.PackageLoader("subunits.report")
    environment = jinja2.Environment(loader=loader, autoescape=True, trim_blocks=True)
    environment.filters.update(
        verdict_rows=summary.verdict_rows,
        covariate_rows=summary.covariate_rows,
        discoveries=summary.discoveries,
        cost=summary.cost,
        gain=gain,
        number=number,
        span=span,
        picture=_picture,
        subscripts=_subscripts,
    )
    return environment.get_template(page).render(values)


def _subscripts(text: str) -> str:
    return re.sub(r"_([a-zA-Z]+)", r"<sub>\1</sub>", escape(text))


def _picture(figure: Figure) -> str:
    with warnings.catch_warnings(action="ignore"):  # a name may lack glyphs
        figure.savefig(image := io.BytesIO(), format="png", pil_kwargs={"compress_level": 3})
    return "data:image/png;base64," + base64.b64encode(image.getvalue()).decode()


def run_report(
    model: Encoder,
    metrics: Metrics,
    rec: Any,
    errors: NDArray | None,
    curve_errors: dict[str, NDArray] | None = None,
    readings: dict[str, NDArray] | None = None,
) -> str:
    """`rec` is a recording, or those of the sessions by name, or None."""
    if not isinstance(model, Sessions):
        return _render("run.html", **_page(model, metrics, rec, errors, curve_errors, readings))
    pages = {}
    for place, name in enumerate(model.names):
        own = (model.session(name), metrics["sessions"][name], (rec or {}).get(name))
        first = not place or not metrics["shared"]  # what they share is drawn once
        given = *errors_of_session(curve_errors, place), errors_of_session(readings, place)[1]
        pages[name] = _render("body.html", **_page(*own, *given, first and place < _PROBED_CELLS))
    part, rows = held_out_part(metrics), summary.session_rows(metrics)
    values = {"unit": gain_unit(metrics[part]), "header": summary.COLUMNS, "rows": rows}
    return _render("sessions.html", metrics=metrics, part=part, pages=pages, **values)


def _page(
    model: Encoder,
    metrics: Metrics,
    rec: Recording | None,
    errors: NDArray | None,
    curve_errors: dict[str, NDArray] | None,
    readings: dict[str, NDArray] | None,
    in_full: bool = True,
) -> Metrics:
    cards, whole = [], None
    if "cells" in metrics or not in_full:
        cards = population.cell_cards(model, {"cells": [metrics]} | metrics, rec)
    apart = model.own_models()
    if (shared := model.shared()) is model:
        drawn = in_full or shared.identifiable
        whole = (
            _section(shared, metrics, rec, errors, curve_errors or {}, in_full) if drawn else None
        )
    elif shared is not None and in_full:
        whole = _section(shared, metrics["network"], rec, None, {})
    for cell, card in enumerate(cards):
        card["who_won"] = summary.who_won(card["metrics"])
        card["reading"] = shared and population.reading(shared, errors_of_cell(readings, cell))
    if whole and shared and not cards:
        whole["reading"] = population.reading(shared, errors_of_cell(readings, 0))
    each = model.parts() if apart and errors is not None else []
    starts = np.cumsum([0, *(len(own.within_crop().filters()) for own in each)])
    for place, (cell, own) in enumerate(list(apart.items())[:_DRAWN_CELLS]):
        if "error" not in (scores := metrics["cells"][cell]):
            of_filters = (
                errors[starts[cell] :]
                if errors is not None and scores.get("band_factor", 1)
                else None
            )
            probed = in_full and place < _PROBED_CELLS
            of_curves = errors_of_cell(curve_errors, cell)
            cards[cell]["section"] = _section(
                own, scores, rec and rec.cell(cell), of_filters, of_curves, probed
            )
    part = held_out_part(metrics)
    values: Metrics = {"unit": gain_unit(metrics[part])}
    values |= {"whole": whole, "cards": cards, "measures": summary.MEASURES}
    return values | {"metrics": metrics, "part": part}


def _section(
    model: Model,
    metrics: Metrics,
    rec: Recording | None,
    errors: NDArray | None,
    curve_errors: dict[str, NDArray],
    probed: bool = True,
) -> Metrics:
    scores = [gain(cell["val"]) or 0 for cell in metrics.get("cells", [metrics])]
    best = scores.index(max(scores))
    shown, kind = rec and figures.held_out(rec, metrics), type(model).__name__
    # Plots draw two standard errors, and few refits call for more.
    widening = (metrics.get("band_factor") or 2) / 2
    widened = None if errors is None else errors * widening
    of_curves = {name: values * widening for name, values in curve_errors.items()}
    banded = errors is not None and not model.repeats_kernels
    foreign = not model.banks()
    return {
        "metrics": metrics,
        "foreign": foreign,
        "name": _NAMES.get(metrics["family"], _NAMES.get(kind, kind)),
        "equation": (type(model).__doc__ or "").partition("\n")[0],
        "unit": "kernel" if model.repeats_kernels else "filter",
        "roles": model.roles(),
        "in_colour": model.preprocess.channels is not None,
        "unlike": model.preprocess.unlike,
        "has_images": model.preprocess.pixels > 1,
        "has_bands": banded and figures.has_time_courses(model),
        "banded_curves": list(curve_errors),
        "who_won": summary.who_won(metrics),
        "filters": None
        if not model.identifiable
        else figures.filters(model, shown, widened, curve_errors=of_curves),
        "shared": (not model.identifiable or model.cells > 1)
        and not foreign
        and population.shared_subunits(model),
        "field": not model.identifiable
        and model.cells == 1
        and population.field(model, metrics, shown),
        "shapes": figures.shapes(model, shown, of_curves, best),
        "responses": shown and figures.responses(model, shown),
        "experiments": probed and not foreign and experiments(model, best, shown),
        "probed_cell": best if model.cells > 1 else None,
        "search": figures.grid([("", partial(plots.search, metrics))], 1, 1.6),
    }


def _ranking(rows: Sequence[Metrics]) -> Figure | None:
    left = 0.3 + 0.07 * min(40, max((len(row["model"]) for row in rows), default=0))
    panel = ("", partial(plots.ranking, rows))
    return figures.grid([panel], 1, 0.2 + 0.22 * len(rows), left) if 0 < len(rows) <= 100 else None


def comparison_report(metrics: Metrics) -> str:
    header, *rows = summary.ranking_rows(metrics["ranking"])
    figure = _ranking(metrics["ranking"])
    return _render("comparison.html", metrics=metrics, header=header, rows=rows, figure=figure)


def conditions_report(metrics: Metrics, found: Any) -> str:
    header, *rows = summary.condition_rows(metrics["verdicts"], metrics["unit"])
    panels = [
        ("Response of the first cell", partial(plots.conditions, found)),
        ("Its linear field", partial(plots.condition_fields, found)),
    ]
    values = {"header": header, "rows": rows, "figure": figures.grid(panels, 2, 2.6)}
    counts = summary.differences(metrics["discoveries"]) if metrics["cells"][1:] else []
    headline = summary.what_differs(metrics["verdicts"])
    return _render("conditions.html", metrics=metrics, headline=headline, counts=counts, **values)


def sweep_report(
    common: list[str], runs: list[Metrics], header: Sequence[str], rows: list[list[str]]
) -> str:
    tested = [run for run in runs if gain(run["metrics"].get("test", {})) is not None]
    figure = _ranking([{"model": run["label"], **run["metrics"]["test"]} for run in tested])
    simulated = any(run["metrics"]["data"]["simulated"] for run in tested)
    values = {"header": header, "rows": rows, "figure": figure, "simulated": simulated}
    return _render("sweep.html", common=common, runs=runs, **values)
