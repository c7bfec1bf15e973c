"""report.html: one self-contained page for a run, a comparison or a sweep."""

import base64
import io
import re
import warnings
from collections.abc import Callable
from functools import partial
from html import escape
from typing import Any

import jinja2
from matplotlib.figure import Figure

from subunits.io.records import gain, gain_unit, held_out_part
from subunits.report import figures, population, summary
from subunits.report.failures import dispensable
from subunits.report.fitted import Fitted, Metrics

_DRAWN_CELLS, _PROBED_CELLS = 32, 8
_NAMES = {
    "ln": "linear-nonlinear model",
    "stc": "spike-triggered covariance model",
    "glm": "generalized linear model",
    "gqm": "generalized quadratic model",
    "nim": "Nonlinear Input Model",
    "gnm": "generalized nonlinear model",
    "cbsm": "conductance-based model",
    "clustering": "spike-triggered clustering model",
    "conv": "convolutional subunit model",
    "network": "network",
    "mid": "model of maximally informative dimensions",
    "energy": "stimulus energy model",
}


def render(template: str, **values: Any) -> str:
    """Fill in one of the templates, which may use all of `summary` and `figures`."""
    loader = jinja2.PackageLoader("subunits.report")
    environment = jinja2.Environment(loader=loader, autoescape=True, trim_blocks=True)
    environment.globals.update(summary=summary, figures=figures)
    filters = (
        gain,
        gain_unit,
        held_out_part,
        summary.number,
        summary.interval,
        picture,
        subscripts,
    )
    environment.filters.update({function.__name__: function for function in filters})
    return environment.get_template(template).render(values)


def subscripts(text: str) -> str:
    return re.sub(r"_([a-zA-Z]+)", r"<sub>\1</sub>", escape(text))


def picture(draw: Callable[..., Figure], *arguments: Any) -> str:
    """Return the source of an image. It is empty if the figure fails."""
    with dispensable("A figure"):
        figure = draw(*arguments)
        with warnings.catch_warnings(action="ignore"):  # a name may lack glyphs
            figure.savefig(image := io.BytesIO(), format="png", pil_kwargs={"compress_level": 3})
        return "data:image/png;base64," + base64.b64encode(image.getvalue()).decode()
    return ""


def run_report(fit: Fitted) -> str:
    """What sessions share is drawn in full only for the first of them."""
    in_full = 1 if fit.metrics.get("shared") else _PROBED_CELLS
    pages = {
        name: _page(session, place < in_full)
        for place, (name, session) in enumerate(fit.sessions().items())
    }
    return render("run.html", metrics=fit.metrics, pages=pages)


def _page(session: Fitted, in_full: bool) -> Metrics:
    """A section for the model that the session's cells share, and a card for each cell."""
    models, whole, cards = list(session.models()), None, []
    if "cells" in session.metrics or not in_full:
        cards = population.cards(session.metrics, models)
    if session.model.shared() is not None:
        shared, *models = models
        if in_full or shared.model.identifiable:
            whole = _section(shared, in_full)
        for cell, entry in enumerate(cards or [whole or {}]):
            with dispensable("A sketch"):
                entry["reading"] = population.reading(shared.model, session.readings, cell)
    for place, fit in enumerate(models[:_DRAWN_CELLS]):
        cards[fit.cells[0]]["section"] = _section(fit, in_full and place < _PROBED_CELLS)
    return {"metrics": session.metrics, "whole": whole, "cards": cards}


def _section(fit: Fitted, probed: bool) -> Metrics:
    """The figures of one model. `probed` adds experiments on the cell that validates best."""
    model, metrics, kind = fit.model, fit.metrics, type(fit.model)
    scores = [gain(cell["val"]) or 0 for cell in metrics.get("cells", [metrics])]
    best = scores.index(max(scores))
    shown = figures.held_out(fit.rec, metrics) if fit.rec else None
    # Plots draw two standard errors, and few refits call for more.
    widening = (metrics.get("band_factor") or 2) / 2
    errors = None if fit.filter_errors is None else fit.filter_errors * widening
    of_curves = {name: values * widening for name, values in fit.curve_errors.items()}
    section = {
        "fit": fit,
        "name": _NAMES.get(metrics["family"] or kind.__name__.lower(), kind.__name__),
        "equation": (kind.__doc__ or "").partition("\n")[0],
        "best_cell": best,
        "shapes": partial(figures.shapes, model, shown, of_curves, best),
        "responses": partial(figures.responses, model, shown) if shown else None,
        "search": partial(figures.search, metrics),
    }
    if probed and model.banks():
        section["experiments"] = partial(figures.experiments, model, best, shown)
    if model.identifiable:
        section["filters"] = partial(figures.filters, model, shown, errors, curve_errors=of_curves)
    elif model.cells == 1:
        with dispensable("A sketch"):
            section["field"] = population.fields(fit, shown)[0]["field"]
    if model.banks() and (model.cells > 1 or not model.identifiable):
        with dispensable("A sketch"):
            section["shared"] = population.shared_subunits(model)
    return section
