"""Plots of experiments on a model."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MultipleLocator
from numpy.typing import ArrayLike, NDArray

from subunits.analysis.experiments import LocalFields, Subject
from subunits.analysis.tuning import FAR, Tuning
from subunits.data.recording import Recording
from subunits.layers import Preprocess
from subunits.models import Encoder
from subunits.report.plots.fields import Field
from subunits.report.plots.graphs import Curve, Map
from subunits.report.plots.style import CELLS, axes, legend_beside


def _field(subject: Subject, values: NDArray, label: str) -> Field:
    """From (lags, *space) of frames as they are given, to the part inside the crop."""
    seen = subject.model.preprocess
    rig = {key: getattr(seen, key) for key in ("pixel_size", "pixel_unit", "frequencies", "names")}
    rig |= {"crop": seen.crop, "channels": seen.frame_channels, "first_lag": seen.first_lag}
    frames = Preprocess(seen.space, subject.dt, **rig)
    return Field(values[(slice(None), *seen.region)], frames, label=label)


def stimulus_graph(subject: Subject, frames: ArrayLike) -> Map | Curve:
    by_lag = (subject.frames_of(frames) - subject.mean)[::-1]
    if subject.unlike:  # they share no unit but the standard deviation
        return _field(subject, by_lag / subject.spread, "stimulus (SD)").graph()
    if (field := _field(subject, by_lag, "stimulus − mean")).has_map:
        return field.map()
    return _field(subject, by_lag + subject.mean.mean(), "stimulus").curve()


def component_graph(subject: Subject, component: NDArray) -> Map | Curve:
    return _field(subject, component * subject.column_scales, "weight").graph()


def stimulus(model: Encoder, frames: ArrayLike, cell: int = 0, ax: Axes | None = None) -> Axes:
    """Draw a stimulus about its mean and by lag, as a filter is drawn.

    Args:
        model: A fitted model.
        frames: (frames, *space) in the order of showing, as `most_exciting` returns them.
        cell: The cell's index.
        ax: The axes to draw on. By default, those of a new figure.
    """
    return stimulus_graph(Subject(model, cell), frames)(ax)


def local_component(
    model: Encoder, found: LocalFields, index: int = 0, cell: int = 0, ax: Axes | None = None
) -> Axes:
    """Draw one principal component of a cell's local receptive fields.

    Args:
        model: A fitted model.
        found: What `su.analysis.local_fields` returned.
        index: Which component, from the strongest.
        cell: The cell's index.
        ax: The axes to draw on. By default, those of a new figure.
    """
    return component_graph(Subject(model, cell), found.components[index])(ax)


def tuning(
    found: Tuning, axis: str | None = None, ax: Axes | None = None, rec: Recording | None = None
) -> Axes:
    """Draw a tuning curve from an experiment. A cross marks a probe that is extrapolated.

    Args:
        found: What an experiment, such as `su.analysis.drifting_gratings`, returned.
        axis: The parameter to draw along. By default, the first that has several values.
        ax: The axes to draw on. By default, those of a new figure.
        rec: A recording that gives the pixel size, in place of the one that was fitted.
    """
    axis = axis or max(found.axes, key=lambda name: len(found.axes[name]) > 1)
    far, frames = found.along(axis, "outside") > FAR, found.model.preprocess
    size, unit = (rec or frames).pixel_size or 1, (rec or frames).pixel_unit or "pixels"
    unit = unit if frames.frequencies is None else "bands"
    label, factor = {
        "direction": ("direction (°)", np.degrees(1)),
        "phase": ("phase (°)", np.degrees(1)),
        "spatial_frequency": (f"cycles / {unit.removesuffix('s')}", 1 / size),
        "temporal_frequency": ("temporal frequency (Hz)", 1),
        "diameter": (f"diameter ({unit})", size),
        "contrast": ("contrast (SD of stimulus)", 1),
        "frequency": ("band" if frames.pixels > 1 else "frequency (Hz)", 1),
    }.get(axis, (axis, 1))
    ax, x = axes(ax, label, found.model.likelihood.label), factor * found.axes[axis]
    if label.endswith("(°)") and np.ptp(x) > 90:
        ax.xaxis.set_major_locator(MultipleLocator(90 if np.ptp(x) >= 180 else 45))
    if label == "band" and (hertz := frames.frequencies) is not None:
        x = np.interp(x, np.arange(len(hertz)), hertz)
        ax.set(xlabel="frequency (Hz)", xscale="log")
        ax.minorticks_off()
        ax.set_xticks(ticks := x[:: -(-len(x) // 3)], [f"{t:.0f}" for t in ticks])
    curves = {"mean": ("F0", "black"), "f1": ("F1", CELLS[2]), "f2": ("F2", CELLS[3])}
    lines = {}
    for measure, (name, shade) in curves.items():
        if getattr(found, measure) is not None:
            y = found.along(axis, measure)
            (lines[name],) = ax.plot(x, y, ".-", color=shade, label=name)
            ax.plot(x[far], y[far], "x", color=shade)
    if far.any():
        lines["extrapolated"] = ax.lines[1]  # the first curve's crosses
    return legend_beside(ax, lines) if len(lines) > 1 else ax
