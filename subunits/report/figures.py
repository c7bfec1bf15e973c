"""The panels of the report, and their pictures for the page and for TensorBoard.

Each panel is a picture of its own, so that a narrow page can put fewer in a row.
"""

import io
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from PIL import Image, ImageOps

from subunits.analysis.effects import covariate_curves
from subunits.analysis.experiments import Subject, extreme, local_fields
from subunits.analysis.tuning import drifting_gratings
from subunits.data.recording import Recording
from subunits.errors import InputError
from subunits.io.records import cells_of, held_out_part
from subunits.layers import PSC, Link
from subunits.models import GLM, Model
from subunits.report import plots, shown, sketches
from subunits.report.failures import dispensable
from subunits.report.fitted import Fitted, Metrics, find_layer
from subunits.report.plots.experiments import component_graph, stimulus_graph
from subunits.report.plots.fields import Field
from subunits.report.plots.graphs import Curve, Map
from subunits.report.plots.responses import excerpt, nonlinearities, simulated
from subunits.report.plots.style import doubt, shortened

_LARGEST_KERNEL = 1024
_FURTHER = {"linear": "Linear path", "gain.bank": "Divisive pool", "divisor": "Divisor"}
_SHOWN_BINS, _SHOWN_VALUES = 2**20, 2**26
_DRAWN_COVARIATES = 8
_MOMENTS, _PROBED_FRAMES = (40, 200), 30_000  # the fewest and the most; and all their frames
_WORTH_DRAWING = 0.02  # of the local fields' power
WIDE = (3.9, 1.2)  # inches
# Inches for labels, to the left and below, and to the right and above. What is blank is cut away.
_MARGINS = np.array([[3.0, 1.4], [2.6, 0.8]])


class Panel(NamedTuple):
    title: str
    draw: Callable[..., Axes]  # a plot that lacks only its `ax`
    doubt: str = ""  # why it is drawn faint, if it is
    size: tuple[float, float] = (1.6, 1.35)  # inches, in the report

    def on(self, ax: Axes) -> Axes:
        self.draw(ax=ax).set_title(self.title, loc="left", parse_math=False)
        return plots.faint(ax, self.doubt) if self.doubt else ax


@contextmanager
def lettering(points: float) -> Iterator[Callable[[Figure], Figure]]:
    """Draw with text of this size. Yield a function that gives the finished figure's ticks it."""

    def finish(figure: Figure) -> Figure:  # ticks are made only when a figure is shown
        for ax in (each for outer in figure.axes for each in (outer, *outer.child_axes)):
            ax.tick_params(labelsize=points, length=2, width=0.5, pad=2)
        return figure

    style: Any = {"font.size": points, "axes.labelsize": points, "legend.fontsize": points}
    style |= {"axes.titlesize": points + 0.5, "axes.titley": 1, "axes.labelpad": 2}
    style |= {"axes.linewidth": 0.5, "lines.linewidth": points / 6, "legend.handlelength": 1.2}
    with rc_context(style):
        yield finish


def tile(panel: Panel) -> Figure:
    """Put a panel in wide margins, since Matplotlib's layout engines are too slow."""
    whole = panel.size + _MARGINS.sum(0)
    with lettering(8) as finish:
        figure = Figure(whole, dpi=100)
        panel.on(figure.add_axes((*(_MARGINS[0] / whole), *(panel.size / whole))))
        return finish(figure)


def png(draw: Callable[..., Figure], *arguments: Any) -> bytes:
    """Return a figure as a PNG file without blank margins. It is empty if the figure fails."""
    with dispensable("A figure"):
        canvas = FigureCanvasAgg(draw(*arguments))
        with warnings.catch_warnings(action="ignore"):  # a name may lack glyphs
            canvas.draw()
        whole = Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB")
        inked = whole.crop(ImageOps.invert(whole).getbbox())
        inked.save(file := io.BytesIO(), "png", compress_level=3)
        return file.getvalue()
    return b""


def tiles(panels: Callable[..., Sequence[Panel]], *arguments: Any, svg: bool = True) -> list[Any]:
    """Return a picture of each panel that a function lists: a PNG file, or if it can, a sketch."""
    with dispensable("A figure"):
        return [picture(panel, svg) for panel in panels(*arguments)]
    return []


def picture(panel: Panel, svg: bool = True) -> bytes | tuple[Panel, sketches.Sketch]:
    if svg and isinstance(panel.draw, Map):
        return panel, sketches.of_map(panel.draw)
    if svg and isinstance(panel.draw, Curve):
        return panel, sketches.of_curve(panel.draw)
    return png(tile, panel)


def filters(
    fit: Fitted, rec: Recording | None = None, most: int = 24, maps: bool = True
) -> list[Panel]:
    """For each subunit: its filter, its nonlinearity if that is fitted, and its pooling weights."""
    model, panels, curves = fit.model, [], []
    if any(name.startswith("upstream.") for name, _ in model.named_parameters()):
        curves = nonlinearities(model, rec, fit.curve_errors.get("upstream_y"))
    linear = len(model.roles()) - len(curves)  # a GNM's first may be linear
    pooling = getattr(model, "pooling_weights", None)
    for n, field in enumerate(shown.own_filters(fit, most)):
        parts: dict[str, Callable[..., Axes]] = {}
        if maps or not field.has_map:
            parts[field.role] = field.graph()
        if maps and field.is_movie:
            parts["time course"] = field.curve()
        if 0 <= linear <= n:
            parts["nonlinearity"] = curves[n - linear]
        if pooling and pooling()[0].size > 1:
            parts["pooling weights"] = partial(plots.pooling, model, n)
        panels += [Panel(f"{n}: {name}", draw, field.doubt) for name, draw in parts.items()]
    return panels


def minimal(session: Fitted, cell: int) -> list[Panel]:
    """The filters that stand for a cell: each as a map, and as a curve with its band."""
    panels = []
    for field in shown.minimal_filters(session, cell, cells_of(session.metrics)[cell]):
        graphs = [field.graph(), field.curve()] if field.has_map else [field.graph()]
        panels += [Panel(field.role, graph, field.doubt) for graph in graphs]
    return panels


def basics(fit: Fitted, rec: Recording | None = None, cell: int = 0) -> list[Panel]:
    """One cell's tuning to its inputs, its output nonlinearity and its spike history."""
    model, errors = fit.model, fit.curve_errors.get("history")
    metrics = cells_of(fit.metrics)[cell]
    panels = [] if model.preprocess.stand_in else inputs(model, cell, metrics)
    draw = partial(plots.output, model, rec, cell, drives=(metrics or {}).get("drive_range"))
    panels.append(Panel("Output nonlinearity", draw))
    if "history" in model.terms:
        draw = partial(plots.history, model, errors=errors, cell=cell)
        panels.append(Panel("Spike history", draw))
    return panels


def shapes(fit: Fitted, rec: Recording | None = None, cell: int = 0) -> list[Panel]:
    """A panel for each further layer that has a shape to show."""
    model, errors, preprocess = fit.model, fit.curve_errors, fit.model.preprocess
    panels: dict[str, Callable[..., Axes]] = {}
    if (link := find_layer(model, Link)) and link.features == 2:
        panels["Rate over both features"] = partial(plots.surface, model, rec)
    if model.likelihood.indicator:
        panels["Indicator"] = partial(plots.indicator, model)
    if "coupling" in model.terms:
        draw = partial(plots.coupling, model, errors=errors.get("coupling"), cell=cell)
        panels["Coupling from other cells"] = draw
        if rec and model.cells > 1 and len(excerpt(model, rec, None)[0].trials) > 1:
            width = model.terms["coupling"].basis.lags * rec.bin_width
            panels["Noise correlations"] = partial(plots.noise_correlations, model, rec, width)
    if model.identifiable and find_layer(model, PSC):
        panels["Postsynaptic currents"] = partial(plots.pscs, model, errors=errors.get("psc"))
    grey_movie = len(preprocess.space) == 2 and preprocess.frame_channels is None
    last = list(_further_filters(model))
    if hasattr(model, "eigenvalues"):
        if model.filters()[0].size <= _LARGEST_KERNEL:
            panels["Kernel"] = partial(plots.kernel, model)
        panels["Eigenvalues"] = partial(plots.eigenvalues, model)
    elif rec and model.identifiable and grey_movie and min(preprocess.shape) > 1:
        mark = min(field.doubt for field in shown.own_filters(fit))  # none, if any is real
        last.insert(0, Panel("Subunit outlines (1σ)", partial(plots.outlines, model, rec), mark))
    return [*(Panel(*each) for each in panels.items()), *last]


def inputs(model: Model, cell: int, metrics: Metrics) -> list[Panel]:
    """One cell's tuning curves and event filters. `metrics` are those of that cell."""
    panels = []
    tuned = {effect.name for effect in model.head.effects().values() if effect.tuning.size > 1}
    for name, curves in list(covariate_curves(model).items())[:_DRAWN_COVARIATES]:
        verdict = metrics.get("covariates", {}).get(name) if metrics else None
        mark, title = doubt(verdict) if metrics else "", shortened(name, 18)
        draw = partial(plots.covariate, model, name, cell, verdict=None if mark else verdict)
        panels.append(Panel(title, draw, mark))
        if name in tuned and "filter" in curves:
            panels.append(Panel(title, partial(plots.covariate_filter, model, name, cell), mark))
    return panels


def wide(draw: Callable[..., Axes], *arguments: Any, title: str = "") -> Panel:
    return Panel(title, partial(draw, *arguments), size=WIDE)


def _further_filters(model: Model) -> Iterator[Panel]:
    """Those outside the model's `bank`. Each is drawn as the filter of a GLM."""
    for name, bank in model.named_modules():
        for n in range(bank.count if name in _FURTHER and model.identifiable else 0):
            field = Field.of(GLM(model.preprocess, bank.take([n]), model.output), 0)
            title = _FURTHER[name] + (f" {n}" if bank.count > 1 else "")
            mark = "" if field.values.any() else "all zero"
            yield Panel(title, field.per_deviation().graph(), mark)


def held_out(rec: Recording, metrics: Metrics) -> Recording:
    """Enough of the test data to draw, or without any, of the validation data."""
    spans = np.array(metrics["split"][held_out_part(metrics)])
    most = min(_SHOWN_BINS // rec.upsample, _SHOWN_VALUES // int(np.prod(rec.space) or 1))
    spans[:, 1] = np.minimum(spans[:, 1], spans[:, 0] + max(most // len(spans), min(most, 2000)))
    return rec.excerpt(spans[:200])


def responses(model: Model, rec: Recording, cell: int, predicted: bool) -> list[Panel]:
    """One cell's prediction if that is wanted, its rasters, and its conductances."""
    panels = [wide(plots.prediction, model, rec, cell, title="Prediction")] if predicted else []
    part, bins = excerpt(model, rec, None)
    if rec.spiking and (repeats := len(part.trials)) > 1:
        rasters = {"Recorded": part.counts[:, cell], "Simulated": simulated(model, part, cell, 1)}
        for title, counts in rasters.items():
            spikes, start = counts.reshape(repeats, -1)[:, bins], bins.start * rec.bin_width
            panels.append(wide(plots.raster, spikes, rec.bin_width, start, title=title))
    if hasattr(model, "conductances"):
        panels += [wide(draw, model, rec) for draw in (plots.conductances, plots.voltage)]
    return panels


def experiments(model: Model, cell: int, rec: Recording | None) -> list[Panel]:
    """A few brief experiments on one cell: optimal stimuli, local fields and tuning curves."""
    if around := getattr(model, "around", None):  # the same cell, over only the pixels it reads
        model, cell = around(cell), 0
    subject = Subject(model, cell)
    # A model with a long memory gets fewer probes, since each must be warmed up.
    moments = int(np.clip(_PROBED_FRAMES // (subject.frames + model.warm_up), *_MOMENTS))
    panels, limits = [], None
    if rec:  # the display's, as far as the recording shows them
        limits = [end([end(rec.stimulus), end(subject.mean)]) for end in (np.nanmin, np.nanmax)]
    for title, sign in (("Most exciting", 1), ("Most suppressing", -1)):
        frames = extreme(subject, sign, limits=limits, restarts=max(1, moments // 100), steps=25)
        panels.append(Panel(title, stimulus_graph(subject, frames)))
    with suppress(InputError):  # a cell that ignores the stimulus has no local fields
        stimulus = rec or subject.white_noise(subject.frames + moments)
        found = local_fields(model, stimulus, cell, moments)
        for part, share in zip(found.components, found.shares[:3], strict=False):
            if share > _WORTH_DRAWING:
                panels.append(Panel(f"Local fields: {share:.0%}", component_graph(subject, part)))
    # Three spatial axes have no gratings. The plot itself marks the probes that are extrapolated.
    with suppress(InputError), warnings.catch_warnings(action="ignore"):
        tuned = drifting_gratings(model, cell, rec=rec)
        title = "Drifting gratings" if subject.space else "Flicker"
        varied = (axis for axis, values in tuned.axes.items() if len(values) > 1)
        panels += [Panel(title, partial(plots.tuning, tuned, axis, rec=rec)) for axis in varied]
    return panels


def partition(metrics: Metrics) -> list[Panel]:
    names = {name for cell in cells_of(metrics) for name in cell.get("partition", ())}
    return [Panel("", partial(plots.partition, metrics), size=(2.8, 0.2 + 0.3 * len(names)))]


def ranking(rows: Sequence[Metrics]) -> list[Panel]:
    return [Panel("", partial(plots.ranking, rows), size=(2.8, 0.2 + 0.22 * len(rows)))]


def conditions(found: Any) -> list[Panel]:
    size = 2.4, max(2, 0.18 * len(found.fits))  # each has a line in the legend
    response = Panel("Response of the first cell", partial(plots.conditions, found), size=size)
    return [response, Panel("Its linear field", partial(plots.condition_fields, found), size=size)]
