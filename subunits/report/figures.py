"""The plots laid out as figures, for the report and for TensorBoard."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.typing import NDArray

from subunits.analysis.covariates import covariate_curves
from subunits.analysis.curves import upstream_curves, upstream_errors
from subunits.data.checks import without_channels
from subunits.data.recording import Recording
from subunits.io.records import held_out_part
from subunits.layers import PSC
from subunits.models import CBSM, GLM, MID, Conv, Energy, Model
from subunits.report import plots
from subunits.report.plots.responses import draw_nonlinearity, excerpt, simulated

Panel = tuple[str, Callable[..., Axes]]  # a title, and a plot that lacks only its `ax`

_LARGEST_KERNEL = 1024
_FURTHER = {"linear": "Linear path", "gain.bank": "Divisive pool", "divisor": "Divisor"}
_SHOWN_BINS, _SHOWN_VALUES = 2**20, 2**26
_DRAWN_COVARIATES = 8
_WIDTH = 10.5  # inches


def grid(panels: Sequence[Panel | None], columns: int, height: float, left: float = 0.7) -> Figure:
    """Fixed margins in inches: Matplotlib's own layout would take most of the time."""
    rows = math.ceil(len(panels) / columns)
    tall, wide = rows * (height + 0.8), _WIDTH / columns
    figure = Figure((min(len(panels), columns) * wide, tall), dpi=90)
    for n, panel in enumerate(panels):
        if panel:
            row, column = divmod(n, columns)
            x, y = column * wide + left, (rows - row - 1) * (height + 0.8) + 0.48
            box = np.array([x, y, wide - left - 0.1, height]) / np.tile(figure.get_size_inches(), 2)
            ax = figure.add_axes(tuple(box))
            panel[1](ax=ax).set_title(panel[0], fontsize=9, loc="left", y=1, parse_math=False)
            ax.tick_params(labelsize=7.5)
            for text in (ax.xaxis.label, ax.yaxis.label, *(ax.legend_.texts if ax.legend_ else ())):
                text.set_fontsize(8.5)
    return figure


def has_time_courses(model: Model) -> bool:
    """A filter with one spatial axis is shown whole as an image, so it needs none."""
    _, lags, *space = model.distinct_filters().shape
    axes = sum(size > 1 for size in without_channels(space, model.preprocess.channels))
    return (axes == 0 and math.prod(space) == 1) or (axes > 1 and lags > 1)


def filters(
    model: Model,
    rec: Recording | None = None,
    errors: NDArray | None = None,
    most: int = 24,
    curve_errors: dict[str, NDArray] | None = None,
) -> Figure:
    """A column for each subunit: its filter, its nonlinearity if `rec` is given, its pooling."""
    shape, signs = model.distinct_filters().shape, model.distinct_signs()
    axes, curves = sum(size > 1 for size in shape[2:]), upstream_curves(model, rec) if rec else None
    linear = len(signs) - len(curves.x) if curves else 0
    columns, roles, bands = [], model.roles(), None
    if curves and curve_errors and "upstream_y" in curve_errors:
        bands = upstream_errors(model, curve_errors["upstream_y"], curves.x)
    for n, sign in enumerate(signs[:most]):
        draws: list[Any] = [partial(plots.filter_image, model, n, rec)] if axes > 0 else []
        if has_time_courses(model):
            draws.append(partial(plots.time_course, model, n, errors))
        if curves and linear >= 0:
            draws.append(
                partial(draw_nonlinearity, curves, n - linear, sign, errors=bands)
                if n >= linear
                else None
            )
        titles = [f"{n}: {roles[n]}", *[""] * (len(draws) - 1), "its pooling weights"]
        if isinstance(model, Conv) and math.prod(model.pooling_weights().shape[1:]) > 1:
            draws.append(partial(plots.pooling, model, n))
        columns.append([draw and (t, draw) for t, draw in zip(titles, draws, strict=False)])
    if len(columns) == 1:
        return grid(columns[0], 4, 1.7)
    across = 5 if len(columns) in (5, 9, 10) else 6  # which leaves the fewest gaps
    if len(columns) <= 4:
        across = 4
    panels = []
    for first in range(0, len(columns), across):
        for row in zip(*columns[first : first + across], strict=True):
            panels += [*row, *[None] * (across - len(row))]
    return grid(panels, across, 1.5 if across == 4 else 1.15)


def shapes(
    model: Model,
    rec: Recording | None = None,
    curve_errors: dict[str, NDArray] | None = None,
    cell: int = 0,
) -> Figure:
    """The output nonlinearity, and whichever other parts the model has."""
    errors = curve_errors or {}
    panels: list[Panel] = [("Output nonlinearity", partial(plots.output, model, rec))]
    if isinstance(model, MID) and model.link.features == 2:
        panels.insert(0, ("Rate over both features", partial(plots.surface, model, rec)))
    if rec is None and (curves := upstream_curves(model)):
        panels += [
            (f"Subunit {n}", partial(plots.nonlinearity, model, n, errors=errors.get("upstream_y")))
            for n in range(min(len(curves.x), 7))
        ]
    if "history" in model.terms:
        panels.append(
            ("Spike history", partial(plots.history, model, errors=errors.get("history")))
        )
    for name in list(covariate_curves(model))[:_DRAWN_COVARIATES]:
        panels.append((f"Covariate {name}", partial(plots.covariate, model, name, cell)))
    if model.likelihood.indicator:
        panels.append(("Indicator", partial(plots.indicator, model)))
    if "coupling" in model.terms:
        draw = partial(plots.coupling, model, errors=errors.get("coupling"))
        panels.append(("Coupling from other cells", draw))
    if model.identifiable and any(isinstance(layer, PSC) for layer in model.modules()):
        panels.append(
            ("Postsynaptic currents", partial(plots.pscs, model, errors=errors.get("psc")))
        )
    if isinstance(model, Energy):
        if model.filters()[0].size <= _LARGEST_KERNEL:
            panels.append(("Kernel", partial(plots.kernel, model)))
        panels.append(("Eigenvalues", partial(plots.eigenvalues, model)))
    elif (
        rec
        and model.identifiable
        and len(rec.space) == 2
        and rec.channels is None
        and min(model.preprocess.shape) > 1
    ):
        panels.append(("Subunit outlines (1σ)", partial(plots.outlines, model, rec)))
    panels += _further_filters(model, rec)
    return grid(panels, 3 if len(panels) <= 3 else 4, 2.1)


def _further_filters(model: Model, rec: Recording | None) -> list[Panel]:
    """Those outside the model's `bank`. Each is drawn as the filter of a GLM."""
    panels: list[Panel] = []
    for name, bank in model.named_modules():
        for n in range(bank.count if name in _FURTHER else 0):
            alone = GLM(model.preprocess, bank.take([n]), model.output)
            spatial = model.preprocess.pixels > 1
            draw = (
                partial(plots.filter_image, alone, 0, rec)
                if spatial
                else partial(plots.time_course, alone)
            )
            title = _FURTHER[name] + (f" {n}" if bank.count > 1 else "")
            panels.append((title if alone.bank.weight.any() else f"{title}: all zero", draw))
    return panels


def held_out(rec: Recording, metrics: dict[str, Any]) -> Recording:
    """Enough of the test data to draw, or without any, of the validation data."""
    spans = np.array(metrics["split"][held_out_part(metrics)])
    most = min(_SHOWN_BINS // rec.upsample, _SHOWN_VALUES // int(np.prod(rec.space)))
    spans[:, 1] = np.minimum(spans[:, 1], spans[:, 0] + max(most // len(spans), min(most, 2000)))
    return rec.excerpt(spans[:200])


def predictions(model: Model, rec: Recording, most: int = 4) -> list[Panel]:
    return [
        ((f"Cell {name}" if model.cells > 1 else ""), partial(plots.prediction, model, rec, cell))
        for cell, name in enumerate(rec.cell_names[:most])
    ]


def responses(model: Model, rec: Recording) -> Figure:
    panels, (part, bins) = predictions(model, rec), excerpt(model, rec, None)
    if rec.spiking and (repeats := len(part.trials)) > 1:
        rasters = {"Recorded": part.counts[:, 0], "Simulated": simulated(model, part, 0, 1)}
        for title, counts in rasters.items():
            shown = counts.reshape(repeats, -1)[:, bins]
            panels.append(
                (title, partial(plots.raster, shown, rec.bin_width, bins.start * rec.bin_width))
            )
    if isinstance(model, CBSM):
        panels += [("", partial(draw, model, rec)) for draw in (plots.conductances, plots.voltage)]
    return grid(panels, 1, 1.3)
