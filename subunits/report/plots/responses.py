"""Plots of what a model does with a recording."""

import numpy as np
from matplotlib.axes import Axes
from numpy.typing import ArrayLike, NDArray
from scipy import ndimage

from subunits.analysis.curves import (
    Curves,
    output_curves,
    output_surface,
    upstream_curves,
    upstream_errors,
)
from subunits.analysis.simulation import simulate
from subunits.data.recording import Recording
from subunits.data.repeats import repeat_groups
from subunits.errors import InputError
from subunits.models import CBSM, MID, Model, Network
from subunits.report.plots.style import EXCITATION, MEASURED, SUPPRESSION, axes, band, colour

_GROUPS = 20
_PICTURES = 120  # that are drawn
_SPIKES = 80  # in a stretch that is drawn, on average


def as_predicted(rec: Recording, values: NDArray) -> NDArray:
    """Counts or a response, in the units of `predict`."""
    return values / rec.bin_width if rec.spiking else values


def mean_response(part: Recording) -> NDArray:
    """(bins, cells): over the trials of an `excerpt`."""
    shape = (len(part.trials), -1, part.cells)
    total, known = (values.reshape(shape).sum(0) for values in (part.counts, part.known))
    overall = total.sum(0) / known.sum(0).clip(min=1)
    return as_predicted(part, np.where(known, total / known.clip(min=1), overall))


def _distribution(ax: Axes, curves: Curves, index: int) -> None:
    if curves.inputs is not None and np.ptp(curves.x[index]) > 1e-6:
        heights, edges = np.histogram(
            curves.inputs[index], np.linspace(curves.x[index, 0], curves.x[index, -1], 41)
        )
        shares, transform = 0.6 * heights / max(heights.max(), 1), ax.get_xaxis_transform()
        ax.fill_between(edges, [0, *shares], step="pre", color="#E4E4E4", transform=transform)


def draw_nonlinearity(
    curves: Curves, index: int, sign: int, ax: Axes | None, errors: NDArray | None = None
) -> Axes:
    """`errors` are on the grid of `curves`."""
    ax = axes(ax, "subunit input", "output")
    _distribution(ax, curves, index)
    ax.plot(curves.x[index], curves.y[index], color=colour(sign))
    if errors is not None:
        band(ax, curves.x[index], curves.y[index], errors[index], colour(sign))
    return ax


def nonlinearity(
    model: Model,
    index: int = 0,
    rec: Recording | None = None,
    ax: Axes | None = None,
    errors: NDArray | None = None,
) -> Axes:
    """An upstream nonlinearity, over the distribution of its input in `rec`.

    With `errors`, which are `fit.curve_errors["upstream_y"]`, it has a band of twice those.
    """
    curves = upstream_curves(model, rec)
    if curves is None:
        raise InputError(
            f"A {type(model).__name__} has no upstream nonlinearity. See plots.output."
        )
    signs = np.resize(model.distinct_signs()[-len(curves.x) :], len(curves.x))
    moved = None if errors is None else upstream_errors(model, errors, curves.x)
    return draw_nonlinearity(curves, index, signs[index], ax, moved)


def output(
    model: Model, rec: Recording | None = None, cell: int = 0, ax: Axes | None = None
) -> Axes:
    """The output nonlinearity, over the rates that were measured in `rec`."""
    single = getattr(getattr(model, "link", None), "features", 0) == 1
    ax = axes(ax, "feature" if single else "drive", model.likelihood.label)
    curves = output_curves(model, rec)
    _distribution(ax, curves, cell)
    ax.plot(curves.x[cell], curves.y[cell], color="black", label="model")
    if rec and curves.inputs is not None and not model.likelihood.indicator:
        rec = rec.end_to_end()
        scored = rec.mask(rec.trials, model.memory) & rec.known[:, cell]
        u, counts = curves.inputs[cell, scored], as_predicted(rec, rec.counts[scored, cell])
        group = np.digitize(u, np.linspace(curves.x[cell, 0], curves.x[cell, -1], _GROUPS + 1))
        full = [g for g in range(1, _GROUPS + 1) if (group == g).sum() >= 10]
        points = [(u[group == g].mean(), counts[group == g].mean()) for g in full]
        ax.plot(
            *np.reshape(points, (-1, 2)).T, "o", color=EXCITATION, markersize=3, label="measured"
        )
        ax.legend(frameon=False)
    return ax


def surface(model: MID, rec: Recording | None = None, ax: Axes | None = None) -> Axes:
    """The rate over two informative dimensions. It is blank where `rec` has no stimuli."""
    found, ax = output_surface(model, rec), axes(ax, "feature 0", "feature 1")
    mesh = ax.pcolormesh(*found.x, found.y.T, cmap="viridis", vmin=0)
    ax.figure.colorbar(mesh, ax=ax, label="spikes/s").ax.tick_params(labelsize=7.5)
    return ax


def excerpt(model: Model, rec: Recording, seconds: float | None) -> tuple[Recording, slice]:
    """The start of each showing of the most repeated stimulus, and its bins after the lead-in.

    Pictures come as one trial, each with its mean response.
    """
    if rec.images:
        part = rec.excerpt(rec.trials[:_PICTURES])
        part = part.with_response(part.mean_counts)
        part.trial_starts = part.trial_starts[:1]
        return part, slice(0, part.bins)
    rec = rec.end_to_end()
    heard = np.array(
        [
            span
            for span in rec.unbroken(rec.trials)
            if rec.recorded[slice(*span * rec.upsample)].any()
        ]
    )
    group = max(repeat_groups(rec, heard), key=lambda g: (len(g), np.ptp(g[0])))
    rate = max(rec.counts.sum(), 1) / rec.cells / (rec.frames * rec.dt) if rec.spiking else np.inf
    usual = max(
        12 * model.bank.basis.lags * rec.bin_width,
        120 * rec.dt,
        _SPIKES / rate,
        0 if rec.spiking else 2 * model.memory * rec.dt,
    )
    frames = min(np.ptp(group[0]), model.memory + max(2, round((seconds or usual) / rec.dt)))
    part = rec.excerpt(group[:, :1] + [0, frames])
    return part, slice(min(model.memory, frames // 2) * rec.upsample, frames * rec.upsample)


def simulated(model: Model, part: Recording, cell: int, trials: int) -> NDArray:
    """One cell's mean count in each bin. A network's other cells would cost as much each."""
    if isinstance(model, Network) and model.cells > 1:
        return simulated(model[cell], part.cell(cell), 0, trials)
    return simulate(model, part, trials)[..., cell].mean(0)


def prediction(
    model: Model,
    rec: Recording,
    cell: int = 0,
    seconds: float | None = None,
    ax: Axes | None = None,
) -> Axes:
    """The predicted against the measured response. With repeats, the means of model and cell."""
    part, bins = excerpt(model, rec, seconds)
    ax = axes(ax, "picture" if rec.images else "time (s)", model.likelihood.label)
    repeats = len(part.trials)
    drawn = repeats > 1 and rec.spiking
    rate = (
        simulated(model, part, cell, 4) / rec.bin_width if drawn else model.predict(part)[:, cell]
    )
    measured = mean_response(part)[bins, cell]
    predicted = rate.reshape(repeats, -1).mean(0)[bins]
    t = np.arange(bins.start, bins.stop) * (1 if rec.images else rec.bin_width)
    width = len(measured) / 1200
    measured, predicted = (ndimage.gaussian_filter1d(v, width) for v in (measured, predicted))
    if rec.spiking:
        ax.fill_between(t, measured, step="mid", color=MEASURED, linewidth=0, label="measured")
    else:
        ax.plot(t, measured, color=MEASURED, label="measured")
    ax.plot(t, predicted, color="black", linewidth=0.9, label="model")
    ax.set_xlim(t[0], t[-1])
    ax.legend(frameon=False, ncols=2, loc="lower right", bbox_to_anchor=(1, 0.95))
    return ax


def raster(counts: ArrayLike, dt: float, start: float = 0.0, ax: Axes | None = None) -> Axes:
    """Counts (repeats, bins), recorded or simulated."""
    ax, (repeat, where) = axes(ax, "time (s)", "repeat"), np.nonzero(np.asarray(counts))
    ax.plot(
        start + where * dt,
        repeat,
        "|",
        color="black",
        markersize=min(8, 80 / len(np.asarray(counts))),
        markeredgewidth=0.7,
    )
    ax.set_xlim(start, start + np.shape(counts)[1] * dt)
    return ax


def _trace(ax: Axes, rec: Recording, bins: slice, values: NDArray, **style: str) -> None:
    ax.plot(np.arange(bins.start, bins.stop) * rec.bin_width, values[bins], **style)  # type: ignore[arg-type]
    ax.set_xlim(bins.start * rec.bin_width, bins.stop * rec.bin_width)


def conductances(
    model: CBSM, rec: Recording, seconds: float | None = None, ax: Axes | None = None
) -> Axes:
    """A CBSM's excitatory and inhibitory conductances over a stretch of the recording."""
    (part, bins), ax = excerpt(model, rec, seconds), axes(ax, "time (s)", "conductance (1/s)")
    excitatory, inhibitory = model.conductances(part.excerpt(part.trials[:1])).T
    _trace(ax, rec, bins, excitatory, color=EXCITATION, label="excitatory")
    _trace(ax, rec, bins, inhibitory, color=SUPPRESSION, label="inhibitory")
    ax.legend(frameon=False, ncols=2, loc="lower right", bbox_to_anchor=(1, 0.95))
    return ax


def voltage(
    model: CBSM, rec: Recording, seconds: float | None = None, ax: Axes | None = None
) -> Axes:
    """A CBSM's membrane potential over a stretch of the recording."""
    (part, bins), ax = excerpt(model, rec, seconds), axes(ax, "time (s)", "voltage (mV)")
    _trace(ax, rec, bins, model.voltage(part.excerpt(part.trials[:1])), color="black")
    return ax
