"""Plots of what a model does with a recording."""

from dataclasses import replace
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from numpy.typing import ArrayLike, NDArray
from scipy import ndimage

from subunits.analysis import noise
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
from subunits.layers import Link
from subunits.models import Encoder, Model
from subunits.report.fitted import find_layer
from subunits.report.plots.graphs import Curve, Ruler
from subunits.report.plots.style import (
    CELLS,
    EXCITATION,
    MEASURED,
    SUPPRESSION,
    RoundTicks,
    axes,
    colour,
    colour_bar,
    legend_above,
)

_GROUPS = 20
_PICTURES = 120  # that are drawn
_SIMULATED_COUNTS, _MOST_TRIALS = 2**23, 10
_BINS = 1200  # that a plot can resolve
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


def _curve(curves: Curves, index: int, along: str, label: str) -> Curve:
    """One function, over the distribution of its input if that is known."""
    x, density = curves.x[index], None
    if curves.inputs is not None and np.ptp(x) > 1e-6:
        heights = np.histogram(curves.inputs[index], 40, (x[0], x[-1]))[0]
        density = 0.6 * heights / max(heights.max(), 1)
    return Curve(curves.y[index], Ruler(along, x[1] - x[0], x[0]), label, density=density)


def nonlinearities(model: Model, rec: Recording | None, errors: NDArray | None) -> list[Curve]:
    """Return that of each subunit that has one."""
    if not (curves := upstream_curves(model, rec)):
        return []
    signs = np.resize(model.distinct_signs()[-len(curves.x) :], len(curves.x))
    bands = [None] * len(signs) if errors is None else upstream_errors(model, errors, curves.x)
    plain = (_curve(curves, n, "subunit input", "output") for n in range(len(signs)))
    return [replace(c, shade=colour(signs[n]), errors=bands[n]) for n, c in enumerate(plain)]


def nonlinearity(
    model: Model,
    index: int = 0,
    rec: Recording | None = None,
    ax: Axes | None = None,
    errors: NDArray | None = None,
) -> Axes:
    """Draw a subunit's nonlinearity.

    Args:
        model: A fitted model.
        index: The subunit's place.
        rec: A recording, to show the distribution of the subunit's input under its stimulus.
        ax: The axes to draw on. By default, those of a new figure.
        errors: `fit.curve_errors["upstream_y"]`, for a band of two standard errors.
    """
    if curves := nonlinearities(model, rec, errors):
        return curves[index](ax)
    raise InputError(f"A {type(model).__name__} has no upstream nonlinearity. See plots.output.")


def output(
    model: Model,
    rec: Recording | None = None,
    cell: int = 0,
    ax: Axes | None = None,
    drives: list[float] | None = None,
) -> Axes:
    """Draw the output nonlinearity.

    Args:
        model: A fitted model.
        rec: A recording, to show the measured response at each drive too.
        cell: The cell's index.
        ax: The axes to draw on. By default, those of a new figure.
        drives: Without `rec`, the lowest and the highest drive to draw: the metrics' `drive_range`.
    """
    link, curves = find_layer(model, Link), output_curves(model, rec, drives)
    along = "feature" if link and link.features == 1 else "drive"
    if not (rec or drives) and along == "drive":  # the cell may never reach these rates
        along = "drive (range not from data)"
    ax = _curve(curves, cell, along, model.likelihood.label)(ax)
    if rec and curves.inputs is not None and not model.likelihood.indicator:
        rec = model.head.prepare(rec).end_to_end()
        scored = rec.mask(rec.trials, model.memory, ahead=model.head.ahead) & rec.known[:, cell]
        u, counts = curves.inputs[cell, scored], as_predicted(rec, rec.counts[scored, cell])
        group = np.digitize(u, np.linspace(curves.x[cell, 0], curves.x[cell, -1], _GROUPS + 1))
        if not (full := [g for g in range(1, _GROUPS + 1) if (group == g).sum() >= 10]):
            return ax
        x, y = ([values[group == g].mean() for g in full] for values in (u, counts))
        ax.plot(x, y, "o", color=CELLS[3], markersize=2.5, label="measured")
        ax.legend(handletextpad=0).get_frame().set_linewidth(0.5)  # or its dot would pass for data
    return ax


def surface(model: Model, rec: Recording | None = None, ax: Axes | None = None) -> Axes:
    """Draw the rate over two informative dimensions.

    Args:
        model: A fitted `mid` model of two dimensions.
        rec: A recording. The plot is left blank where it has no stimuli.
        ax: The axes to draw on. By default, those of a new figure.
    """
    found, ax = output_surface(model, rec), axes(ax, "feature 0", "feature 1")
    colour_bar(ax.pcolormesh(*found.x, found.y.T, cmap="viridis", vmin=0), "spikes/s")
    return ax


def excerpt(model: Model, rec: Recording, seconds: float | None) -> tuple[Recording, slice]:
    """The start of each showing of the most repeated stimulus, and its bins after the warm-up.

    Pictures come as one trial, each with its mean response.
    """
    rec = model.head.prepare(rec)
    if rec.images:
        part = rec.excerpt(rec.trials[:_PICTURES])
        part = part.with_response(part.mean_counts)
        part.trial_starts = part.trial_starts[:1]
        return part, slice(0, part.bins)
    rec = rec.end_to_end()
    trials = rec.unbroken(rec.trials)
    recorded = [rec.recorded[start:stop].any() for start, stop in trials * rec.upsample]
    group = max(repeat_groups(rec, trials[recorded]), key=lambda g: (len(g), np.ptp(g[0])))
    rate = max(rec.counts.sum(), 1) / rec.cells / (rec.frames * rec.dt)
    enough = _SPIKES / rate if rec.spiking else 2 * model.memory * rec.dt
    window = (model.bank.basis.lags if model.bank else 0) * rec.bin_width
    usual = max(6 * window, 120 * rec.dt, enough)
    if len(group) > 1:  # the mean response has detail in every bin
        usual = min(usual, max(3 * window, _BINS * rec.bin_width))
    frames = min(np.ptp(group[0]), model.memory + max(2, round((seconds or usual) / rec.dt)))
    part = rec.excerpt(group[:, :1] + [0, min(np.ptp(group[0]), frames + model.head.ahead)])
    return part, slice(min(model.memory, frames // 2) * rec.upsample, frames * rec.upsample)


def simulated(model: Model, part: Recording, cell: int, trials: int) -> NDArray:
    """One cell's mean count in each bin, from the smallest model that holds the cell."""
    smallest, place = model.holding(cell)
    counts = simulate(smallest, part if smallest is model else part.cell(cell), trials)
    return counts[..., place].mean(0)


def prediction(
    model: Model,
    rec: Recording,
    cell: int = 0,
    seconds: float | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw the predicted and the measured response over time. With repeats, both are means.

    Args:
        model: A fitted model.
        rec: The recording. The start of its most repeated stimulus is drawn.
        cell: The cell's index.
        seconds: The length of the stretch. By default, enough to show the response's detail.
        ax: The axes to draw on. By default, those of a new figure.
    """
    part, bins = excerpt(model, rec, seconds)
    ax = axes(ax, "picture" if rec.images else "time (s)", model.likelihood.label)
    repeats = len(part.trials)
    if repeats > 1 and rec.spiking and "history" in model.terms:
        rate = simulated(model, part, cell, 4) / rec.bin_width
    else:
        rate = model.predict(part)[:, cell]
    measured = mean_response(part)[bins, cell]
    predicted = rate.reshape(repeats, -1).mean(0)[bins]
    t = np.arange(bins.start, bins.stop) * (1 if rec.images else rec.bin_width)
    width = len(measured) / _BINS
    measured, predicted = (ndimage.gaussian_filter1d(v, width) for v in (measured, predicted))
    if rec.spiking:
        ax.fill_between(t, measured, step="mid", color=MEASURED, linewidth=0.5, label="measured")
    else:
        ax.plot(t, measured, color=MEASURED, label="measured")
    ax.plot(t, predicted, color="black", linewidth=0.7, label="model")
    ax.set_xlim(t[0], t[-1])
    return legend_above(ax)


def noise_correlations(
    model: Encoder, rec: Recording, width: float = 0.05, ax: Axes | None = None
) -> Axes:
    """Draw each pair of cells' simulated noise correlation against the recorded one.

    Args:
        model: A fitted model.
        rec: A recording of its cells, with a repeated stimulus.
        width: The seconds in each window over which spikes are counted.
        ax: The axes to draw on. By default, those of a new figure.
    """
    model.check(rec)
    part, bins = excerpt(model.holding(0)[0], rec, rec.frames * rec.dt)
    if rec.cells < 2 or (repeats := len(part.trials)) < 2:
        raise InputError("Noise correlations need two cells or more, and a repeated stimulus.")
    ax = axes(ax, "recorded correlation", "simulated correlation", zero=True)
    trials = int(np.clip(_SIMULATED_COUNTS // part.counts.size, 1, _MOST_TRIALS))
    pairs = []
    for counts in (part.response, simulate(model, part, trials)):
        counts = counts.reshape(-1, part.bins // repeats, rec.cells)[:, bins]
        found = noise.noise_correlations(counts, rec.bin_width, width)
        pairs.append(found[np.triu_indices(rec.cells, 1)])
    ax.axline((0, 0), slope=1, color=MEASURED)
    ax.plot(*pairs, "k.")
    limits = min(ax.get_xlim()[0], ax.get_ylim()[0]), max(ax.get_xlim()[1], ax.get_ylim()[1])
    ax.set(xlim=limits, ylim=limits)
    return ax


def raster(counts: ArrayLike, dt: float, start: float = 0.0, ax: Axes | None = None) -> Axes:
    """Draw recorded or simulated spikes, with a row for each repeat.

    Args:
        counts: One cell's (repeats, bins).
        dt: The duration of a bin, in seconds.
        start: The time of the first bin, in seconds.
        ax: The axes to draw on. By default, those of a new figure.
    """
    ax, (repeat, where) = axes(ax, "time (s)", "repeat"), np.nonzero(np.asarray(counts))
    repeats, bins = np.shape(counts)
    ax.plot(start + where * dt, repeat, "k|", markersize=min(8, 80 / repeats), markeredgewidth=0.7)
    ax.set(xlim=(start, start + bins * dt), ylim=(-0.5, repeats - 0.5))
    ax.yaxis.set_major_locator(RoundTicks(integer=True))
    return ax


def _over_time(ax: Axes, model: Model, rec: Recording, seconds: float | None, signal: Any) -> Any:
    """Plot a signal of the model during an `excerpt`, and return its lines."""
    part, bins = excerpt(model, rec, seconds)
    ax.set_xlim(bins.start * rec.bin_width, bins.stop * rec.bin_width)
    values = signal(part.excerpt(part.trials[:1]))[bins]
    return ax.plot(np.arange(bins.start, bins.stop) * rec.bin_width, values, "k")


def conductances(
    model: Any, rec: Recording, seconds: float | None = None, ax: Axes | None = None
) -> Axes:
    """Draw the excitatory and the inhibitory conductance over time.

    Args:
        model: A fitted CBSM.
        rec: The recording to draw a stretch of.
        seconds: The length of the stretch. By default, enough to show the response's detail.
        ax: The axes to draw on. By default, those of a new figure.
    """
    ax = axes(ax, "time (s)", "conductance (1/s)")
    excitatory, inhibitory = _over_time(ax, model, rec, seconds, model.conductances)
    excitatory.set(color=EXCITATION, label="excitatory")
    inhibitory.set(color=SUPPRESSION, label="inhibitory")
    return legend_above(ax)


def voltage(
    model: Any, rec: Recording, seconds: float | None = None, ax: Axes | None = None
) -> Axes:
    """Draw the membrane potential over time.

    Args:
        model: A fitted CBSM.
        rec: The recording to draw a stretch of.
        seconds: The length of the stretch. By default, enough to show the response's detail.
        ax: The axes to draw on. By default, those of a new figure.
    """
    ax = axes(ax, "time (s)", "voltage (mV)")
    _over_time(ax, model, rec, seconds, model.voltage)
    return ax
