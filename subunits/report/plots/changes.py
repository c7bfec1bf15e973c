"""Plots of what changes a cell: covariates, and conditions."""

from typing import Any

import numpy as np
import torch
from matplotlib.axes import Axes

from subunits.analysis.covariates import covariate_curves
from subunits.analysis.linearised import linear_fields
from subunits.errors import InputError
from subunits.models import Model
from subunits.report.plots.style import CELLS, axes


def covariate(model: Model, name: str | int = 0, cell: int = 0, ax: Axes | None = None) -> Axes:
    """What a covariate adds to the drive and does to the gain; or its filter, if it has one."""
    curves = covariate_curves(model)
    name = list(curves)[name] if isinstance(name, int) and name < len(curves) else name
    if name not in curves:
        raise InputError(
            f"The model has no covariate {name!r}. It has: {', '.join(curves) or 'none'}."
        )
    own = curves[str(name)]
    if "filter" in own:
        ax, lags = axes(ax, "lag (s)", "added drive / SD"), np.arange(own["filter"].shape[1])
        ax.plot(lags * model.preprocess.bin_width, own["filter"][cell], "k")
    else:
        ax = axes(ax, str(name), "effect")
        ax.plot(own["x"], own["offset"][cell], color=CELLS[0], label="added drive")
        ax.plot(own["x"], np.log(own["gain"][cell]), color=CELLS[1], label="log gain")
        ax.legend(frameon=False)
    ax.axhline(0, color="black", linewidth=0.5)
    return ax


def conditions(found: Any, ax: Axes | None = None) -> Axes:
    """The first cell's response over its drive, in each condition of `su.compare_conditions`."""
    ax = axes(ax, "drive", found.fit.model.parts()[0].likelihood.label)
    for n, (name, (x, y)) in enumerate(found.curves.items()):
        ax.plot(x, y, ".-", color=CELLS[n % len(CELLS)], label=name)
    ax.legend(frameon=False)
    return ax


@torch.no_grad()
def condition_fields(found: Any, cell: int = 0, ax: Axes | None = None) -> Axes:
    """A cell's linear field at its strongest pixel, under each condition's own filters."""
    ax, pixel = axes(ax, "lag (s)", "drive / stimulus unit"), None
    for n, (name, fit) in enumerate(found.fits.items()):
        model, place = fit.model.holding(cell)
        field = linear_fields(model, fit.recording, model.stimulus_memory + 1)[place]
        field = field.reshape(len(field), -1)
        pixel = np.square(field).sum(0).argmax() if pixel is None else pixel
        lags = np.arange(len(field)) * model.preprocess.dt
        ax.plot(lags, field[:, pixel], ".-", color=CELLS[n % len(CELLS)], label=name)
    ax.axhline(0, color="black", linewidth=0.5)
    return ax
