"""report.html: one self-contained page for a run, a comparison or a sweep."""

import math
import re
from functools import partial
from html import escape
from itertools import product
from typing import Any

import jinja2

from subunits.io.records import cells_of, gain, gain_unit, held_out_part
from subunits.report import figures, paper, plots, population, shown, summary
from subunits.report.failures import dispensable
from subunits.report.fitted import Fitted, Metrics, Pictures
from subunits.report.sketches import source
from subunits.training.monitor import SHARED

_DRAWN_CELLS, _PROBED_CELLS = 32, 8
_DRAWN_LINEAR = 2  # models of one filter and nothing else, of which a cell's card shows the most


def render(template: str, **values: Any) -> str:
    """Fill in one of the templates, which may use all of `summary` and `figures`."""
    loader = jinja2.PackageLoader("subunits.report")
    environment = jinja2.Environment(loader=loader, autoescape=True, trim_blocks=True)
    environment.optimized = False  # compiling is most of the time that a page takes
    environment.globals.update(summary=summary, figures=figures)
    filters = gain, gain_unit, held_out_part, summary.number, summary.interval, subscripts, source
    environment.filters.update({function.__name__: function for function in filters})
    return environment.get_template(template).render(values)


def subscripts(text: str) -> str:
    return re.sub(r"_([a-zA-Z]+)", r"<sub>\1</sub>", escape(text))


def run_report(fit: Fitted, pictures: Pictures, methods: str) -> str:
    """Return the page, and leave its figures in `pictures`.

    What sessions share is drawn in full only for the first of them.
    """
    in_full, pages = 1 if fit.metrics.get("shared") else _PROBED_CELLS, {}
    for place, (name, session) in enumerate(fit.sessions().items()):
        pages[name] = page = _page(session, place < in_full, first=place == 0)
        owner = None if session is fit else place
        main = SHARED if "network" in session.metrics else 0  # whose pictures TensorBoard opens on
        for cell, section in page["sections"].items():
            pictures[owner, main if cell == SHARED else cell] = dict(section["logged"])
        if session is not fit and not page["cards"]:
            page["filters"] = figures.tiles(figures.minimal, session, 0)
        if place == 0:
            cell = _best_first(session.metrics)[0]
            first = {"session": name, "cell": session.metrics["data"]["cells"][cell]}
            first["png"] = figures.png(paper.figure, session, cell)
            pictures.setdefault((owner, main), {})["filters"] = [first["png"]]
    values = {"metrics": fit.metrics, "pages": pages, "first": first}
    return render("run.html", methods=methods.splitlines(), **values)


def _best_first(metrics: Metrics) -> list[int]:
    """The cells in the order of their validation scores, and last those that have none."""
    scores = [gain(cell.get("val", {})) for cell in cells_of(metrics)]
    return sorted(range(len(scores)), key=lambda n: math.inf if scores[n] is None else -scores[n])


def _page(session: Fitted, in_full: bool, first: bool) -> Metrics:
    """A section for the model that the session's cells share, and a card for each cell."""
    models, sections = list(session.models()), dict[int, Metrics]()
    page: Metrics = {"metrics": session.metrics, "sections": sections, "cards": []}
    if "cells" in session.metrics or not in_full:
        page["cards"] = _cards(session, models)
    if (model := session.model.shared()) is not None:
        shared, *models = models
        if in_full or shared.model.identifiable:
            sections[SHARED] = page["whole"] = _section(shared, in_full, first)
    models.sort(key=lambda fit: -(gain(fit.metrics["val"]) or 0))
    linear = [fit for fit in models if fit.model.roles() == ["linear"] and not fit.model.terms]
    plain = {fit.cells[0] for fit in linear[_DRAWN_LINEAR:]}
    drawn = [fit for fit in models if fit.cells[0] not in plain]
    for place, fit in enumerate(drawn[:_DRAWN_CELLS]):
        sections[fit.cells[0]] = _section(fit, in_full and place < _PROBED_CELLS)
    if any("partition" in cell for cell in cells_of(session.metrics)):
        page["partition"] = figures.tiles(figures.partition, session.metrics)
    # The tuning of the cells that validate best, where no section of their own shows it.
    if in_full and page["cards"] and model and (model.preprocess.stand_in or model.head.effects()):
        additive = session.minimal if model.preprocess.stand_in else model
        for cell in _best_first(session.metrics)[:_DRAWN_CELLS] if additive else ():
            card = page["cards"][cell]
            card["inputs"] = figures.tiles(figures.inputs, *additive.holding(cell), card["metrics"])
    return page


def _cards(session: Fitted, models: list[Fitted]) -> list[Metrics]:
    """For each cell of a session: its name, its metrics, and sketches of its model."""
    cells, cards = zip(session.metrics["data"]["cells"], cells_of(session.metrics), strict=True), []
    for cell, (name, metrics) in enumerate(cells):
        filters = figures.tiles(figures.minimal, session, cell)
        cards.append({"name": name, "metrics": metrics, "filters": filters})
    for fit, kind in product(models, (population.fields, population.responses, population.pooling)):
        with dispensable("A sketch"):
            for cell, panels in zip(fit.cells, kind(fit), strict=False):
                cards[cell][kind.__name__] = list(map(figures.picture, panels))
    return cards


def _section(fit: Fitted, probed: bool, first: bool = False) -> Metrics:
    """The figures of one model. `probed` adds experiments on the cell that validates best.

    Of the `first` session's model, it leaves out what the page's first figure shows. What is
    `logged` also goes to TensorBoard, which takes no SVG.
    """
    model, metrics, fit = fit.model, fit.metrics, fit.widened()
    best, rec = _best_first(metrics)[0], figures.held_out(fit.rec, metrics) if fit.rec else None
    equation, logged = (type(model).__doc__ or "").partition("\n")[0], dict[str, list]()
    section = {"fit": fit, "equation": equation, "best_cell": best, "logged": logged}
    basics = [] if first else figures.tiles(figures.basics, fit, rec, best)
    logged["nonlinearities"] = basics + figures.tiles(figures.shapes, fit, rec, best, svg=False)
    if len(metrics.get("tried", ())) > 1:
        section["search"] = [figures.picture(figures.wide(plots.search, metrics))]
    if rec:  # each of many cells has its prediction on its card
        predicted = model.cells == 1 and not first
        logged["prediction"] = figures.tiles(figures.responses, model, rec, best, predicted)
    if probed and model.banks() and not model.preprocess.stand_in:
        section["experiments"] = figures.tiles(figures.experiments, model, best, rec)
    if model.identifiable:
        panels = partial(figures.filters, maps=not (first and shown.read_directly(model, metrics)))
        logged["filters"] = figures.tiles(panels, fit, rec, svg=first)
    if model.banks() and model.cells > 1:
        section["readers"] = figures.tiles(population.readers, model)
    return section
