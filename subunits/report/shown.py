"""Which filters stand for a cell in a figure, and which of them are not shown to be real."""

from dataclasses import replace

from numpy.typing import NDArray

from subunits.layers import Preprocess
from subunits.models import Model
from subunits.report import summary
from subunits.report.fitted import Fitted, Metrics, with_prefix
from subunits.report.plots.fields import Field
from subunits.report.plots.style import doubt
from subunits.settings import lag_range

_ROLES = "divisive", "excitatory", "suppressive"  # by sign


def minimal_filters(session: Fitted, cell: int, metrics: Metrics) -> list[Field]:
    """The minimal model's subunits if they speak for the cell, and otherwise its linear field."""
    arrays = with_prefix(session.readings, f"cell{cell}_")
    if not (arrays and session.minimal and "minimal" in metrics):
        return []
    preprocess, verdicts = session.minimal.holding(cell)[0].preprocess, metrics["verdicts"]
    field = Field(arrays["field"], preprocess, arrays["field_errors"], label="weight")
    if metrics["minimal"]["family"] != "nim" or summary.objection(metrics):
        return [replace(field, role="linear field", doubt=doubt(verdicts.get("responsive")))]
    found, roles = [], [_ROLES[sign] for sign in arrays["signs"]]
    # The first subunit of each kind has a verdict of its own. The rest must lie within the count.
    further = (verdicts.get("subunits", {}).get("answer") or 0) - len(set(roles) - {"divisive"})
    for n, role in enumerate(roles):
        mark = doubt(verdicts.get(summary.VERDICT_OF[role]))
        if role in roles[:n] and (further := further - 1) < 0:
            mark = "unproven"
        values, errors = arrays["filters"][n], arrays["filter_errors"][n]
        found.append(replace(field, values=values, errors=errors, role=role, doubt=mark))
    return found


def read_directly(model: Model, cell: Metrics) -> bool:
    """Whether a model's own filters stand for its one cell, since no minimal model does."""
    unanswered = "minimal" not in cell or bool(summary.objection(cell))
    return model.identifiable and model.cells == 1 and unanswered


def own_filters(fit: Fitted, most: int = 24) -> list[Field]:
    """The filters of one model. During a fit it has no metrics, and none is marked."""
    found, judged = [], fit.metrics.get("subunits", [])
    for n in range(len(fit.model.roles()))[:most]:
        stable = judged[n]["stable"] if n < len(judged) else None if fit.metrics else True
        mark = {True: "", False: "may be noise", None: "not tested"}[stable]
        field = Field.of(fit.model, n, fit.filter_errors).per_deviation()
        found.append(replace(field, doubt=mark))
    return found


def pooled(weights: NDArray) -> Field:
    """Where a cell reads the core of a network."""
    grid = Preprocess(weights.shape, dt=1, pixel_unit="core's grid")
    return Field(weights[None], grid, role="pooling", label="weight")


def linear_fields(fit: Fitted) -> list[Field]:
    """The linear receptive field of each of one model's cells."""
    model, preprocess = fit.model, fit.model.preprocess
    if getattr(model.core, "features", None):  # a core from elsewhere costs too much to probe
        return [pooled(maps[0]) for maps in model.pooling_maps()]
    if model.roles() == ["linear"] and model.cells == 1:
        slopes, step = model.distinct_filters(), preprocess.bin_width
    else:
        slopes, step = fit.slopes(), preprocess.dt
    last = lag_range(fit.metrics["chosen"].get("window", model.lag_range))[1]
    lags = max(1, round((last + preprocess.ahead * preprocess.dt) / step))
    fields = (Field(k[:lags], preprocess, role="linear field", step=step) for k in slopes)
    return [field.per_deviation() for field in fields]
