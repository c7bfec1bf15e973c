"""What a report shows of each of many cells, and of the subunits that they share."""

from collections.abc import Iterator

import numpy as np

from subunits.analysis.effects import covariate_curves
from subunits.layers import Reader
from subunits.models import Model
from subunits.report import figures, shown
from subunits.report.figures import Panel
from subunits.report.fitted import Fitted, find_layer
from subunits.report.plots.graphs import Curve, Map, Ruler
from subunits.report.plots.responses import excerpt, mean_response

ByCell = Iterator[list[Panel]]


def fields(fit: Fitted) -> ByCell:
    """Each cell's linear receptive field; or with no stimulus, its first input's effect."""
    if fit.model.preprocess.pixels:
        yield from ([Panel("", field.graph())] for field in shown.linear_fields(fit))
        return
    name, found = next(iter(covariate_curves(fit.model).items()))
    unit = fit.model.likelihood.label
    if "occurred" in found:
        y = Ruler.over(f"y of {name}", found["y"][:, 0])
        x = Ruler.over(f"x of {name}", found["x"][0])
        yield from ([Panel("", Map(k * found["occurred"], y, x, unit))] for k in found["rate"])
    elif "filter" in found:
        lags = Ruler.over(f"lag of {name} (s)", found["lags"])
        yield from ([Panel("", Curve(k, lags, "added drive"))] for k in found["filter"])
    else:
        values, effects = found.get("category_names", found["x"]), fit.model.head.effects()
        if any(each.name == name and each.tuning.word == "circular" for each in effects.values()):
            name, values = f"{name} (°)", np.degrees(values)
        along = Ruler.over(name, values)
        yield from ([Panel("", Curve(k, along, unit))] for k in found.get("rate", ()))


def responses(fit: Fitted) -> ByCell:
    """Each cell's measured and predicted response."""
    if not fit.rec:
        return
    model, rec = fit.model, figures.held_out(fit.rec, fit.metrics)
    part, bins = excerpt(model, rec, None)
    predicted = model.predict(part).reshape(len(part.trials), -1, rec.cells).mean(0)[bins]
    measured, label = mean_response(part)[bins], model.likelihood.label
    if not rec.spiking:  # a sketch's scale includes zero
        level, label = measured.mean(0), f"{label} − mean"
        measured, predicted = measured - level, predicted - level
    start = bins.start * rec.bin_width
    time = Ruler("picture") if rec.images else Ruler("time (s)", rec.bin_width, start)
    for rate, recorded in zip(predicted.T, measured.T, strict=True):
        curve = Curve(rate, time, label, measured=recorded)
        yield [Panel("Held-out response in grey, and prediction", curve, size=figures.WIDE)]


def pooling(fit: Fitted) -> ByCell:
    """Where each cell pools a network's subunits."""
    for maps in fit.model.pooling_maps() if find_layer(fit.model, Reader) else ():
        yield [Panel("Pooling", shown.pooled(k).graph()) for k in maps if k.size > 1]


def readers(model: Model) -> list[Panel]:
    """A map of the share of each cell's weights that goes to each subunit."""
    if readership := getattr(model, "readership", None):
        shares = readership()
    else:
        weights = np.abs(model.weights()).reshape(model.cells, len(model.roles()), -1).sum(2)
        shares = weights / (weights.sum(1, keepdims=True) + 1e-300)
    cell, subunit = map(Ruler.over, ("cell", "subunit"), map(np.arange, shares.shape))
    return [Panel("", Map(shares.T, subunit, cell, "share of a cell's weights"), size=figures.WIDE)]
