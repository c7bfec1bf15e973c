"""Plots of scores."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from subunits.io.records import gain, gain_unit
from subunits.report.plots.style import CELLS, axes


def search(metrics: dict[str, Any], ax: Axes | None = None) -> Axes:
    """The validation score of every candidate, in the order tried. Negative ones sit at zero."""
    ax, tried = axes(ax, "candidate", f"validation {gain_unit(metrics['val'])}"), metrics["tried"]
    scores = np.array([row["val"] for row in tried])
    scores = scores.clip(min=0) if scores.max() > 0 else scores
    for n, family in enumerate(dict.fromkeys(row["model"] for row in tried)):
        own = np.flatnonzero([row["model"] == family for row in tried])
        ax.plot(
            own + 1, scores[own], "o", color=CELLS[n % 8], markersize=3, label=family or "tuned"
        )
    ax.step(
        np.arange(len(scores)) + 1,
        np.maximum.accumulate(scores),
        "k",
        where="post",
        linewidth=0.6,
        label="best so far",
    )
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.legend(frameon=False, ncols=8, loc="lower right", bbox_to_anchor=(1, 1))
    return ax


def ranking(rows: Sequence[dict[str, Any]], ax: Axes | None = None) -> Axes:
    """Scores and their 95% intervals, for rows like those of `su.compare(...).ranking`."""
    ax = axes(ax, f"held-out {gain_unit(rows[0] if rows else {})}")
    for place, row in enumerate(rows):
        ax.plot(row["interval"], [place] * 2, color="black", linewidth=1)
        ax.plot(gain(row), place, "o", color="black", markersize=4)
    ax.set_yticks(range(len(rows)), [row["model"][-40:] for row in rows], parse_math=False)
    ax.set_ylim(len(rows) - 0.5, -0.5)
    return ax
