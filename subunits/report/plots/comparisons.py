"""Plots that compare: candidates, models and conditions."""

from collections.abc import Sequence
from itertools import cycle, product
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from subunits.analysis.drives import linear_fields
from subunits.io.records import gain, gain_unit
from subunits.report.plots.style import (
    CELLS,
    RoundTicks,
    axes,
    legend_above,
    legend_beside,
    shortened,
)


def search(metrics: dict[str, Any], ax: Axes | None = None) -> Axes:
    """Draw each candidate's validation score, in the order tried. Negative ones sit at zero.

    Args:
        metrics: A fit's `metrics`.
        ax: The axes to draw on. By default, those of a new figure.
    """
    ax, tried = axes(ax, "candidate", f"validation {gain_unit(metrics['val'])}"), metrics["tried"]
    places, scores = np.arange(len(tried)) + 1, np.array([row["val"] for row in tried])
    scores = scores.clip(min=0) if scores.max() > 0 else scores
    for n, family in enumerate(dict.fromkeys(row["model"] for row in tried)):
        among, label = [row["model"] == family for row in tried], family or "tuned"
        ax.plot(places[among], scores[among], "o", color=CELLS[n % 8], markersize=3, label=label)
    best = np.maximum.accumulate(scores)
    ax.step(places, best, "k", where="post", linewidth=0.6, label="best so far")
    ax.xaxis.set_major_locator(RoundTicks(integer=True))
    return legend_above(ax, 4)


def ranking(rows: Sequence[dict[str, Any]], ax: Axes | None = None) -> Axes:
    """Draw several models' scores, with their 95% intervals.

    Args:
        rows: The `ranking` of a comparison.
        ax: The axes to draw on. By default, those of a new figure.
    """
    ax = axes(ax, f"held-out {gain_unit(rows[0] if rows else {})}")
    for place, row in enumerate(rows):
        ax.plot(row["interval"], [place] * 2, color="black", linewidth=1)
        ax.plot(gain(row), place, "o", color="black", markersize=4)
    names = [shortened(str(row["model"]), 40) for row in rows]
    ax.set_yticks(range(len(rows)), names, parse_math=False)
    ax.set_ylim(len(rows) - 0.5, -0.5)
    return ax


def conditions(found: Any, ax: Axes | None = None) -> Axes:
    """Draw the first cell's response against its drive, in each condition.

    Args:
        found: What `su.compare_conditions` returned.
        ax: The axes to draw on. By default, those of a new figure.
    """
    ax = axes(ax, "drive", found.fit.model.parts()[0].likelihood.label)
    return _by_condition(ax, found.curves)


def _by_condition(ax: Axes, curves: dict[str, Any]) -> Axes:
    styles, lines = cycle(product((".-", "x--", "+:"), CELLS)), {}
    for (name, (x, y)), (style, shade) in zip(curves.items(), styles, strict=False):
        (lines[name],) = ax.plot(x, y, style, color=shade)
    return legend_beside(ax, lines)


def condition_fields(found: Any, cell: int = 0, ax: Axes | None = None) -> Axes:
    """Draw a cell's linear field at its strongest pixel, under each condition's own filters.

    Args:
        found: What `su.compare_conditions` returned.
        cell: The cell's index.
        ax: The axes to draw on. By default, those of a new figure.
    """
    curves, pixel = {}, None
    for name, fit in found.fits.items():
        model, place = fit.model.holding(cell)
        field = linear_fields(model, fit.recording, model.stimulus_memory + 1)[place]
        field = field.reshape(len(field), -1)
        pixel = np.square(field).sum(0).argmax() if pixel is None else pixel
        curves[name] = model.preprocess.lags(len(field), model.preprocess.dt), field[:, pixel]
    return _by_condition(axes(ax, "lag (s)", "drive / stimulus unit", zero=True), curves)
