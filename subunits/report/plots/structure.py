"""Plots of a model's own parameters."""

from dataclasses import replace
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from numpy.typing import NDArray

from subunits.analysis.spatial import fit_gaussians
from subunits.data.recording import Recording
from subunits.errors import InputError
from subunits.layers import PSC, CentredCoupling, Coupling, Preprocess, SpikeHistory
from subunits.models import Model
from subunits.report.plots.fields import Field
from subunits.report.plots.graphs import Curve, Map, Ruler
from subunits.report.plots.style import (
    CELLS,
    MEASURED,
    RoundTicks,
    axes,
    band,
    colour,
    legend_beside,
)

_WEAK = 0.1  # of the strongest subunit, below which an outline would only clutter
_NAMED_CELLS = 5
_DECAYED = 0.005  # of an indicator's peak


def time_course(
    model: Model, index: int = 0, errors: NDArray | None = None, ax: Axes | None = None
) -> Axes:
    """Draw one filter over lags, at its strongest pixel.

    Args:
        model: A fitted model.
        index: The filter's place. A convolutional kernel counts once for all its copies.
        errors: `fit.filter_errors`, for a band of two standard errors.
        ax: The axes to draw on. By default, those of a new figure.
    """
    return Field.of(model, index, errors).curve()(ax)


def filter_image(
    model: Model, index: int = 0, rec: Recording | None = None, ax: Axes | None = None
) -> Axes:
    """Draw one filter over space and time, or for a movie at its strongest lag.

    Any further spatial axes are cut at the strongest value. Columns in unlike units are drawn per
    standard deviation, since one would hide the others.

    Args:
        model: A fitted model.
        index: The filter's place. A convolutional kernel counts once for all its copies.
        rec: A recording that gives the pixel size.
        ax: The axes to draw on. By default, those of a new figure.
    """
    field = Field.of(model, index).per_deviation()
    if not field.wide:
        raise InputError("This filter has no spatial axis. Use plots.time_course.")
    if rec:
        rig = field.preprocess.rebuilt(pixel_size=rec.pixel_size, pixel_unit=rec.pixel_unit)
        field = replace(field, preprocess=rig)
    return field.graph()(ax)


def _spike_filters(model: Model, kind: Any) -> NDArray:
    """Return the kernels of the model's term of this kind, which may be none."""
    terms: Any = (term for term in model.terms.values() if isinstance(term, kind))
    return next((term.kernels().detach().cpu().numpy() for term in terms), np.zeros((0, 1)))


def history(
    model: Model, ax: Axes | None = None, errors: NDArray | None = None, cell: int | None = None
) -> Axes:
    """Draw what a spike adds to the same cell's later drive.

    Args:
        model: A fitted model.
        ax: The axes to draw on. By default, those of a new figure.
        errors: `fit.curve_errors["history"]`, for a band of two standard errors.
        cell: The cell's index. By default, all the model's cells are drawn.
    """
    ax, step = axes(ax), model.preprocess.bin_width
    kernels, lags = _spike_filters(model, SpikeHistory), Ruler("time after a spike (s)", step, step)
    for n, values in enumerate(kernels):
        if cell in (None, n):
            Curve(values, lags, "added drive", errors=None if errors is None else errors[n])(ax)
    return ax


def coupling(
    model: Model, ax: Axes | None = None, errors: NDArray | None = None, cell: int = 0
) -> Axes:
    """Draw what a spike of each other cell adds to the drive. The strongest five are named.

    Args:
        model: A fitted model.
        ax: The axes to draw on. By default, those of a new figure.
        errors: `fit.curve_errors["coupling"]`, for a band of two standard errors.
        cell: The index of the cell that is driven, in a model of many.
    """
    ax = axes(ax, "time after its spike (s)", "added drive", zero=True)
    kernels, word = _spike_filters(model, Coupling | CentredCoupling), "other cell"
    if kernels.ndim == 3:  # among all the cells, of which that onto one is drawn
        kernels, word = kernels[cell], "cell"
    lags = (1 + np.arange(kernels.shape[1])) * model.preprocess.bin_width
    sizes = np.abs(kernels).sum(1)
    ranked, named = np.argsort(-sizes)[: np.count_nonzero(sizes)], {}
    ax.plot(lags, kernels[ranked[_NAMED_CELLS:]].T, color=MEASURED, linewidth=0.5)
    for n, shade in zip(ranked[:_NAMED_CELLS], CELLS, strict=False):
        (named[f"{word} {n}"],) = ax.plot(lags, kernels[n], ".-" if len(lags) < 4 else "-", c=shade)
        band(ax, lags, kernels[n], None if errors is None else errors[n], shade)
    return legend_beside(ax, named)


def indicator(model: Model, ax: Axes | None = None) -> Axes:
    """Draw the rise and decay of each cell's slow indicator.

    Args:
        model: A fitted model.
        ax: The axes to draw on. By default, those of a new figure.
    """
    if (dye := model.likelihood.indicator) is None:
        raise InputError("This model has no indicator. Fit it with indicator=true.")
    ax, kernels = axes(ax, "time after an impulse (s)", "response / peak"), dye.kernels().detach()
    shares = (kernels.T / kernels.amax(1)).cpu().numpy()
    shown = shares[: 2 + np.flatnonzero(shares.max(1) > _DECAYED)[-1]]
    ax.plot(np.arange(len(shown)) * dye.step, shown, "k", alpha=dye.cells**-0.4)
    return ax


def pscs(model: Model, ax: Axes | None = None, errors: NDArray | None = None) -> Axes:
    """Draw each postsynaptic current, with its sign. Those of a divisive pool are dashed.

    Args:
        model: A fitted model.
        ax: The axes to draw on. By default, those of a new figure.
        errors: `fit.curve_errors["psc"]`, for a band of two standard errors.
    """
    ax = axes(ax, "lag (s)", "PSC")
    for name, layer in model.named_modules():
        if isinstance(layer, PSC):
            divisive, kernels = name != "psc", layer.kernels().detach().cpu().numpy()
            lags = np.arange(kernels.shape[1]) * model.preprocess.bin_width
            signs = [-1] * len(kernels) if divisive else model.signs[-len(kernels) :]
            for n, sign in enumerate(signs):
                ax.plot(lags, sign * kernels[n], "--" if divisive else "-", color=colour(sign))
                if errors is not None and not divisive:
                    band(ax, lags, sign * kernels[n], errors[n], colour(sign))
    return ax


def pooling(model: Any, index: int = 0, ax: Axes | None = None) -> Axes:
    """Draw a kernel's pooling weights over positions and lags; for a movie, summed over lags.

    Args:
        model: A fitted `conv` model.
        index: The kernel's place.
        ax: The axes to draw on. By default, those of a new figure.
    """
    weights, frames = model.pooling_weights()[index], model.preprocess
    if sum(size > 1 for size in weights.shape[1:]) > 1:
        weights = weights.sum(0, keepdims=True)
    size = (frames.pixel_size or 1) * frames.block * getattr(model.bank, "stride", 1)
    unit = frames.pixel_unit if frames.frequencies is None else "bands"
    grid = Preprocess(weights.shape[1:], frames.bin_width, pixel_size=size, pixel_unit=unit)
    return Field(weights, grid, label="pooling weight").graph()(ax)


def outlines(model: Model, rec: Recording | None = None, ax: Axes | None = None) -> Axes:
    """Draw each subunit as an ellipse at 1σ. In a population, it has its main cell's colour.

    Args:
        model: A fitted model.
        rec: A recording that gives the pixel size.
        ax: The axes to draw on. By default, those of a new figure.
    """
    rig, filters = rec or model.preprocess, model.within_crop().filters()[: model.bank.count]
    size, unit = rig.pixel_size or 1, rig.pixel_unit or "pixels"
    weights = model.weights() * np.linalg.norm(filters.reshape(len(filters), -1), axis=1)
    shares = np.abs(weights) / np.abs(weights).max(1, keepdims=True).clip(min=1e-300)
    ax, kept = axes(ax, f"x ({unit})", f"y ({unit})"), np.flatnonzero(shares.max(0) > _WEAK)
    corner = size * np.array([start for start, _ in model.preprocess.crop])
    rings = fit_gaussians(filters[kept], size).outlines() if len(kept) else np.empty(0)
    named = {}
    for n, ring in zip(kept, rings, strict=True):
        main_cell = shares[:, n].argmax()
        shade = colour(weights[0, n]) if model.cells == 1 else CELLS[main_cell % len(CELLS)]
        alpha = 0.3 + 0.7 * shares[:, n].max()
        (named[f"cell {main_cell}"],) = ax.plot(*(corner + ring).T[::-1], color=shade, alpha=alpha)
    (top, bottom), (left, right) = size * (np.array(model.preprocess.crop) - 0.5)
    ax.set(xlim=(left, right), ylim=(top, bottom), aspect="equal")
    return legend_beside(ax, dict(sorted(named.items()))) if 1 < model.cells <= len(CELLS) else ax


def kernel(model: Any, ax: Axes | None = None) -> Axes:
    """Draw an energy model's kernel Q.

    Args:
        model: A fitted energy model.
        ax: The axes to draw on. By default, those of a new figure.
    """
    frames, ruler = model.preprocess, Ruler("dimension")
    if frames.pixels == 1:
        ruler = Ruler("lag (s)", frames.bin_width, frames.lags(1)[0])
    return Map(model.kernel(), ruler, ruler, "weight")(ax)


def eigenvalues(model: Any, ax: Axes | None = None) -> Axes:
    """Draw the eigenvalues of an energy model's kernel.

    Args:
        model: A fitted energy model.
        ax: The axes to draw on. By default, those of a new figure.
    """
    ax, values = axes(ax, "rank", "eigenvalue", zero=True), np.sort(model.eigenvalues())[::-1]
    ax.xaxis.set_major_locator(RoundTicks(integer=True))
    ax.scatter(np.arange(len(values)) + 1, values, 14, [colour(v) for v in values])
    return ax
