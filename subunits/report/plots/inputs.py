"""Plots of the inputs: their tuning, their filters, their shares, and their decoded values."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from numpy.typing import NDArray

from subunits.analysis.effects import Arrays, covariate_curves
from subunits.data.covariates import usual_names
from subunits.data.targets import target_of
from subunits.errors import InputError
from subunits.io.records import cells_of, gain_unit
from subunits.models import Encoder, Model
from subunits.report.plots.graphs import Curve, Ruler
from subunits.report.plots.style import (
    CELLS,
    FAINT,
    axes,
    band,
    colour_bar,
    doubt,
    legend_above,
    name_ticks,
    shortened,
)


def _curves(model: Encoder, name: str | int, cell: int) -> tuple[Model, str, Arrays, int]:
    part, row = model.holding(cell)
    if part.preprocess.stand_in:
        raise InputError("In this model the inputs interact. Plot fit.minimal_model instead.")
    curves = covariate_curves(part)
    name = list(curves)[name] if isinstance(name, int) and name < len(curves) else name
    if name not in curves:
        known = ", ".join(curves) or "none"
        raise InputError(f"The model has no covariate {name!r}. It has: {known}.")
    return part, str(name), curves[str(name)], row


def covariate(
    model: Encoder,
    name: str | int = 0,
    cell: int = 0,
    ax: Axes | None = None,
    verdict: dict[str, Any] | None = None,
) -> Axes:
    """Draw an input's tuning with its 95% band: a curve, categories, a polar plot or a rate map.

    For events, or a number with a window, it draws the filter. For a plain covariate beside a
    stimulus, it draws what the covariate adds to the drive and does to the gain.

    Args:
        model: A fitted model.
        name: The input's name, or its place among the model's inputs.
        cell: The cell's index.
        ax: The axes to draw on. If they are rectangular, an angle is drawn in degrees.
        verdict: The covariate's entry in the metrics. A gain or an offset that it does not show is
            then drawn faint.
    """
    part, name, found, row = _curves(model, name, cell)
    words = {effect.name: effect.tuning.word for effect in part.head.effects().values()}
    word, unit, label = words.get(name, "linear"), part.likelihood.label, shortened(name)
    if word == "linear" and "filter" in found:
        return covariate_filter(model, name, cell, ax)
    if "gain" in found:
        ax = axes(ax, label, "effect")
        for key, text, y, shade in (
            ("offset", "offset", found["offset"][row], CELLS[3]),
            ("gain", "log gain", np.log(found["gain"][row]), CELLS[2]),
        ):
            mark = doubt(verdict.get(key)) if verdict else ""
            text += f" ({mark})" if mark else ""
            ax.plot(found["x"], y, color=shade, alpha=FAINT if mark else 1, label=text)
        ax.axhline(0, color="black", linewidth=0.5)
        low, high = ax.get_ylim()
        ax.set_ylim(low, high + 0.6 * (high - low))  # room for the legend, above both lines
        ax.legend(frameon=False, loc="upper left", borderpad=0)
        return ax
    x, (rate, low, high) = found["x"], (found[k][row] for k in ("rate", "rate_low", "rate_high"))
    if word == "map":
        (effect,) = (each for each in part.head.effects().values() if each.name == name)
        linear: Any = part.terms["covariates"]
        names = linear.names or usual_names(len(linear.mean))
        across, upward = (shortened(names[column]) for column in effect.columns)
        return _rate_map(axes(ax, across, upward), found, row, unit)
    if word == "category":
        ax = axes(ax, label, unit)
        ax.errorbar(range(len(x)), rate, np.abs([rate - low, high - rate]), fmt="ko", markersize=3)
        name_ticks(ax.xaxis, list(found.get("category_names", [f"{value:g}" for value in x])))
        ax.set_xlim(-0.5, len(x) - 0.5)
        return ax
    if word != "circular":
        ax = axes(ax, label, unit)
    elif ax is None or ax.name == "polar":
        polar: Any = axes(ax, f"{label} (radius: {unit})", projection="polar")
        # The radii are named above or below, whichever the curve leaves freer.
        polar.set_rlabel_position(292.5 if rate @ np.sin(x) > 0 else 112.5)
        ax = polar
    else:
        ax, x = axes(ax, f"{label} (°)", unit), np.degrees(x)
        ax.set_xticks(np.arange(np.ceil(x[0] / 90 - 0.01), x[-1] / 90 + 0.01) * 90)
    ax.fill_between(x, low, high, color="black", alpha=0.25, linewidth=0)
    ax.plot(x, rate, "k")
    if word == "circular":
        ax.set_ylim(bottom=min(0, low.min()))
    return ax


def _rate_map(ax: Axes, found: Arrays, row: int, unit: str) -> Axes:
    """A white line surrounds the places whose band lies above the median of the map."""
    x, y, hidden = found["x"], found["y"], ~found["occurred"]
    rate, low = (np.ma.array(found[key][row], mask=hidden) for key in ("rate", "rate_low"))
    drawn = ax.pcolormesh(x, y, rate, rasterized=True)
    if low.min() < (median := np.ma.median(rate)) < low.max():
        ax.contour(x, y, low, [median], colors="white", linewidths=0.7)
    colour_bar(drawn, unit)
    return ax


def covariate_filter(
    model: Encoder, name: str | int = 0, cell: int = 0, ax: Axes | None = None
) -> Axes:
    """Draw an input's effect over time, with its 95% band. A tuned input is at its best value.

    Args:
        model: A fitted model.
        name: The input's name, or its place among the model's inputs.
        cell: The cell's index.
        ax: The axes to draw on. By default, those of a new figure.
    """
    part, name, found, row = _curves(model, name, cell)
    if "filter" not in found:
        raise InputError(f"{name} has no filter. Give it one with covariate_window.")
    kinds = {effect.name: effect.input_kind for effect in part.head.effects().values()}
    since = {None: "lag (s)", "event": "time from event (s)"}.get(kinds.get(name))
    unit = "added drive / SD" if "gain" in found else "added drive"
    lags = Ruler(since or "time from onset (s)", part.preprocess.bin_width, found["lags"][0])
    errors = found["filter_errors"][row] if "filter_errors" in found else None
    return Curve(found["filter"][row], lags, unit, errors=errors)(ax)


def partition(metrics: dict[str, Any], cell: int | None = None, ax: Axes | None = None) -> Axes:
    """Draw each input's test score alone, and what it adds to all the others.

    Args:
        metrics: A fit's `metrics`.
        cell: One cell's index, for 95% intervals. By default, with many cells, bars are the means
            and each cell is a dot.
        ax: The axes to draw on. By default, those of a new figure.
    """
    chosen = cells_of(metrics) if cell is None else [cells_of(metrics)[cell]]
    cells = [each["partition"] for each in chosen if each.get("partition")]
    if not (names := list(dict.fromkeys(name for each in cells for name in each))):
        raise InputError("There is no partition. It needs test data, and more than a stimulus.")
    ax, marks = axes(ax, f"test {gain_unit(metrics['val'])}"), {}
    for name in names:
        kind, key = ("verdicts", "responsive") if name == "stimulus" else ("covariates", name)
        marks[name] = doubt(*(each.get(kind, {}).get(key) for each in chosen))
    for shift, key, shade in ((-0.2, "alone", CELLS[1]), (0.2, "unique", CELLS[0])):
        ax.barh(0, 0, color=shade, label=key)
        for n, (name, mark) in enumerate(marks.items()):
            values = [each[name][key] for each in cells if name in each]
            ax.barh(n + shift, np.mean(values), 0.38, color=shade, alpha=FAINT if mark else 1)
            if len(cells) == 1:
                ax.plot(cells[0][name][f"{key}_interval"], [n + shift] * 2, "black")
            else:
                ax.plot(values, n + shift + np.linspace(-0.12, 0.12, len(values)), "k.", ms=2)
    labels = [shortened(name) + (f" ({mark})" if mark else "") for name, mark in marks.items()]
    ax.set_yticks(range(len(names)), labels, parse_math=False)
    ax.set_ylim(len(names) - 0.5, -0.5)
    ax.axvline(0, color="black", linewidth=0.5)
    return legend_above(ax)


def decoded(found: Any, rec: Any, column: int = 0, ax: Axes | None = None) -> Axes:
    """Draw a decoded signal against its true values, with a band of two standard deviations.

    Args:
        found: What `su.decode` returned.
        rec: The recording that was decoded, with the true values.
        column: Which column of the target, or which category.
        ax: The axes to draw on. By default, those of a new figure.
    """
    target, truth = found.target, target_of(rec, found.target.name, False)[1]
    truth = target.columns(truth) if target.labels else target.values(target.columns(truth))
    if truth.size != found.mean.size or column not in range(truth.shape[1]):
        raise InputError(f"Give the recording that was decoded, and a column of {target.name}.")
    mean, sd = (x.reshape(truth.shape)[:, column] for x in (found.mean, found.sd))
    name = target.name if target.seam is None else f"{target.name} (rad)"
    ax = axes(ax, "time (s)", f"P({target.labels[column]})" if target.labels else name)
    seconds = np.arange(len(sd)) * (rec.dt if target.name == "stimulus" else rec.bin_width)

    def line(y: NDArray) -> tuple[NDArray, NDArray]:
        """With a gap where an angle wraps, or it would cross the whole plot."""
        wraps = 1 + np.flatnonzero((np.abs(np.diff(y)) > np.pi) & (target.seam is not None))
        return np.insert(seconds, wraps, np.nan), np.insert(y, wraps, np.nan)

    ax.plot(*line(truth[:, column]), color="black", linewidth=0.8, label="true")
    ax.plot(*line(mean), color=CELLS[0], label="decoded")
    band(ax, seconds, mean, sd, CELLS[0])
    return legend_above(ax)
