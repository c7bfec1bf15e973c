"""Plots of a model's own parameters."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from numpy.typing import NDArray

from subunits.analysis.spatial import fit_gaussians
from subunits.data.recording import Recording
from subunits.errors import InputError
from subunits.layers import PSC, Coupling, SpikeHistory
from subunits.models import Conv, Energy, Model
from subunits.report.plots.style import CELLS, axes, band, colour, image, in_hertz, role_colour

_WEAK = 0.1  # of the strongest subunit, below which an outline would only clutter


def _pixels(rec: Recording | None) -> tuple[float, str]:
    if rec and rec.frequencies is not None:
        return 1.0, "bands"
    return (rec.pixel_size, rec.pixel_unit) if rec else (1.0, "pixels")


def time_course(
    model: Model, index: int = 0, errors: NDArray | None = None, ax: Axes | None = None
) -> Axes:
    """One of `distinct_filters()` at its strongest pixel, ± twice `fit.filter_errors` if given."""
    own, shade = model.distinct_filters(), role_colour(model.roles()[index])
    flat = own[index].reshape(own.shape[1], -1)
    pixel, lags = np.square(flat).sum(0).argmax(), np.arange(len(flat)) * model.preprocess.bin_width
    ax = axes(ax, "lag (s)", "weight / stimulus unit")
    ax.axhline(0, color="black", linewidth=0.5)
    ax.plot(lags, flat[:, pixel], color=shade, marker="." if len(flat) < 3 else "")
    if errors is not None and not model.repeats_kernels:
        inside = model.preprocess.shrink(
            errors[index, : len(flat)][(..., *model.preprocess.region)]
        )
        inside = inside.reshape(flat.shape) / model.preprocess.spread(np.ones(own.shape[2:])).max()
        band(ax, lags, flat[:, pixel], inside[:, pixel], shade)
    return ax


def filter_image(
    model: Model, index: int = 0, rec: Recording | None = None, ax: Axes | None = None
) -> Axes:
    """One of `distinct_filters()` over space and time, or a movie's strongest frame.

    `rec` gives the pixel size. Any further spatial axes are cut at the strongest value.
    Unlike columns are drawn per standard deviation, since one would hide the others.
    """
    kernel, (size, unit), own = model.distinct_filters()[index], _pixels(rec), model.preprocess
    standardised = own.unlike and kernel.shape[1:] == own.shape
    if standardised:
        kernel = kernel * own.scales
    step = float(np.diff(own.edges[-1]).mean()) if own.edges else 1.0
    starts = [0, *(0 if model.repeats_kernels else edges[0] / step for edges in own.edges)]
    size, colours = size * step, None
    if own.channels is not None and max(own.extent, default=1) > 1:
        colours = np.moveaxis(kernel, own.channels, -1)
        kernel = np.abs(colours).sum(-1)
    elif own.channels is not None:
        starts.insert(len(starts) + own.channels + 1, 0)
    wide = [axis for axis in range(1, kernel.ndim) if kernel.shape[axis] > 1]
    if not wide:
        raise InputError("This filter has no spatial axis. Use plots.time_course.")
    shown = (
        [0, *wide] if len(wide) == 1 else sorted(sorted(wide, key=kernel.shape.__getitem__)[-2:])
    )
    peak = np.unravel_index(np.abs(kernel).argmax(), kernel.shape)
    cut = tuple(slice(None) if a in shown else peak[a] for a in range(kernel.ndim))
    values = (kernel if colours is None else colours)[cut]
    if len(wide) == 1 and len(values) == 1 and colours is None:
        ax = axes(ax, unit, "weight / SD" if standardised else "weight / stimulus unit")
        places = size * (starts[wide[0]] + np.arange(values.shape[1]))
        ax.plot(places, values[0], color=role_colour(model.roles()[index]))
        if own.frequencies is not None and not model.repeats_kernels:
            in_hertz(ax, own.frequencies, size / step)
        return ax
    ax = axes(ax, unit, "lag (s)" if len(wide) == 1 else unit)
    image(
        ax,
        values,
        (model.preprocess.bin_width if len(wide) == 1 else size, size),
        [starts[a] for a in shown],
    )
    ax.spines[:].set_color(role_colour(model.roles()[index]))
    if own.frequencies is not None and not model.repeats_kernels:
        in_hertz(ax, own.frequencies, size / step)
    return ax


def _bands(ax: Axes, lines: list[Line2D], errors: NDArray | None) -> None:
    """About each line, in its colour."""
    if errors is not None:
        for line, own in zip(lines, errors, strict=True):
            x, y = np.transpose(line.get_xydata())
            band(ax, x, y, own, line.get_color())


def history(model: Model, ax: Axes | None = None, errors: NDArray | None = None) -> Axes:
    """What a spike adds to the drive, ± twice `fit.curve_errors["history"]` if given."""
    ax = axes(ax, "time after a spike (s)", "added drive")
    ax.axhline(0, color="black", linewidth=0.5)
    for term in (term for term in model.terms.values() if isinstance(term, SpikeHistory)):
        lags = np.arange(1, term.lags + 1) * model.preprocess.bin_width
        lines = ax.plot(lags, term.kernels().detach().cpu().T, "k.-" if term.lags < 4 else "k")
        _bands(ax, lines, errors)
    return ax


def indicator(model: Model, ax: Axes | None = None) -> Axes:
    """The rise and decay that each cell's response passes through."""
    if (dye := model.likelihood.indicator) is None:
        raise InputError("This model has no indicator. Fit it with indicator=true.")
    ax = axes(ax, "time (s)", "response to an impulse")
    ax.plot(np.arange(dye.lags) * dye.step, dye.kernels().detach().cpu().T, "k")
    return ax


def coupling(model: Model, ax: Axes | None = None, errors: NDArray | None = None) -> Axes:
    """What a spike of each other cell adds to the drive, ± twice `fit.curve_errors["coupling"]`."""
    ax = axes(ax, "time after its spike (s)", "added drive")
    ax.axhline(0, color="black", linewidth=0.5)
    ax.set_prop_cycle(color=CELLS)
    for term in (term for term in model.terms.values() if isinstance(term, Coupling)):
        lags = np.arange(1, term.lags + 1) * model.preprocess.bin_width
        _bands(ax, ax.plot(lags, term.kernels().detach().cpu().T), errors)
    return ax


def pscs(model: Model, ax: Axes | None = None, errors: NDArray | None = None) -> Axes:
    """Each postsynaptic current with its sign, ± twice `fit.curve_errors["psc"]` if given.

    Those of a divisive pool are dashed.
    """
    ax = axes(ax, "lag (s)", "PSC")
    for name, layer in model.named_modules():
        if isinstance(layer, PSC):
            own, kernels = name == "psc", layer.kernels().detach().cpu().numpy()
            signs = model.signs[-len(kernels) :] if own else [-1] * len(kernels)
            lags, lines = np.arange(kernels.shape[1]) * model.preprocess.bin_width, []
            for sign, values in zip(signs, kernels, strict=True):
                lines += ax.plot(lags, sign * values, "-" if own else "--", color=colour(sign))
            _bands(ax, lines, errors if own else None)
    return ax


def pooling(model: Conv, index: int = 0, ax: Axes | None = None) -> Axes:
    """One kernel's pooling weights over positions and lags; for a movie, summed over lags."""
    weights = model.pooling_weights()[index]
    if sum(size > 1 for size in weights.shape[1:]) > 1:
        summed = weights.sum(0)
        return image(axes(ax, "position", "position"), summed.reshape(len(summed), -1), (1, 1))
    flat = weights.reshape(len(weights), -1)
    if min(flat.shape) > 1:
        return image(axes(ax, "position", "lag (s)"), flat, (model.preprocess.bin_width, 1))
    ax = axes(ax, "position" if len(flat) == 1 else "lag (s)", "pooling weight")
    ax.plot(
        np.arange(flat.size) * (1 if len(flat) == 1 else model.preprocess.bin_width),
        flat.ravel(),
        "k",
    )
    return ax


def outlines(model: Model, rec: Recording | None = None, ax: Axes | None = None) -> Axes:
    """The subunits' 1σ ellipses. In a population, each has its main cell's colour."""
    (size, unit), filters = _pixels(rec), model.within_crop().filters()[: model.bank.count]
    weights = model.weights() * np.linalg.norm(filters.reshape(len(filters), -1), axis=1)
    shares = np.abs(weights) / np.abs(weights).max(1, keepdims=True).clip(min=1e-300)
    ax, kept = axes(ax, unit, unit), np.flatnonzero(shares.max(0) > _WEAK)
    cropped = filters[kept]
    corner = size * np.array([start for start, _ in model.preprocess.crop])
    rings = fit_gaussians(cropped, size).outlines() if len(kept) else np.empty(0)
    for n, ring in zip(kept, rings, strict=True):
        own = (
            colour(weights[0, n]) if model.cells == 1 else CELLS[shares[:, n].argmax() % len(CELLS)]
        )
        ax.plot(*(corner + ring).T[::-1], color=own, alpha=0.3 + 0.7 * shares[:, n].max())
    (top, bottom), (left, right) = size * (np.array(model.preprocess.crop) - 0.5)
    ax.set(xlim=(left, right), ylim=(top, bottom), aspect="equal")
    return ax


def kernel(model: Energy, ax: Axes | None = None) -> Axes:
    """Q."""
    label, step = (
        ("lag (s)", model.preprocess.bin_width)
        if model.preprocess.pixels == 1
        else ("dimension", 1)
    )
    return image(axes(ax, label, label), model.kernel(), (step, step))


def eigenvalues(model: Energy, ax: Axes | None = None) -> Axes:
    """The spectrum of an energy model's kernel."""
    ax, values = axes(ax, "rank", "eigenvalue"), np.sort(model.eigenvalues())[::-1]
    ax.axhline(0, color="black", linewidth=0.5)
    ax.scatter(np.arange(len(values)) + 1, values, 14, [colour(v) for v in values])
    return ax
