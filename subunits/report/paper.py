"""A paper's first figure: one cell's filters, nonlinearities, history and prediction."""

import io
import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from numbers import Integral, Real
from string import ascii_lowercase
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.gridspec import SubplotSpec
from matplotlib.lines import Line2D

from subunits.analysis.curves import Curves, upstream_curves
from subunits.errors import InputError
from subunits.io.records import cells_of
from subunits.models import Model
from subunits.report import figures, plots, shown
from subunits.report.figures import Panel, lettering
from subunits.report.fitted import Fitted
from subunits.report.plots.fields import Field
from subunits.report.plots.style import axes, colour_bar, doubt

COLUMN = 89  # millimetres: one column of a journal
_PANEL, _MAP, _ROW = 1.55, 1.1, 1.3  # inches: the least widths, and the height


class PaperFigure(Figure):
    """A notebook shows it, although it is not one of pyplot's."""

    def _repr_png_(self) -> bytes:
        self.savefig(png := io.BytesIO(), format="png")
        return png.getvalue()


def session_of(fit: Fitted, session: str | int) -> Fitted:
    """Return the session with this name or place."""
    sessions = fit.sessions()
    if (found := (dict(enumerate(sessions.values())) | sessions).get(session)) is None:
        known = ", ".join(sessions) or "one recording, so leave it out"
        raise InputError(f"There is no session {session!r}. The fit has {known}.")
    return found


def figure(session: Fitted, cell: int, width: float = COLUMN) -> Figure:
    """Draw one cell of a session, `width` millimetres wide."""
    if not (isinstance(width, Real) and 80 <= width <= 600):
        raise InputError(f"width is {width!r}. Give 80 to 600 millimetres, such as 89 or 183.")
    if not (isinstance(cell, Integral) and 0 <= cell < session.model.cells):
        raise InputError(f"cell is {cell!r}. Give a number from 0 to {session.model.cells - 1}.")
    if error := cells_of(session.metrics)[cell].get("error"):
        raise InputError(f"Cell {cell} was not fitted, so it has no figure. {error}")
    fields, panels, prediction = _contents(session, cell)
    maps, inches = [field for field in fields if field.has_map], width / 25.4
    if len(maps) == 1:
        panels.insert(0, Panel(maps[0].role.capitalize(), maps[0].map(), maps.pop().doubt))
    columns = max(1, int(inches / _PANEL))
    # The prediction takes what is left of the last row, if that is two panels wide.
    start = len(panels) + (-len(panels) % columns == 1)
    rows = start // columns + 1 if prediction else math.ceil(len(panels) / columns)
    map_rows = math.ceil(len(maps) / max(1, int(inches / _MAP)))
    map_height = 1.1 if maps and maps[0].is_movie else 0.95
    heights = [0.3 + map_height * map_rows, _ROW * rows] if maps else [_ROW * rows + 0.1]
    keyed = len(fields) > 1 and (not maps or maps[0].is_movie)
    height = sum(heights) + 0.13 * keyed * math.ceil(len(fields) / columns)
    with lettering(6) as finish:
        page = PaperFigure((inches, height), dpi=200, layout="constrained")
        *top, bottom = page.add_gridspec(len(heights), height_ratios=heights)
        lettered = [_maps(page, top[0], maps, map_rows)] if maps else []
        grid = bottom.subgridspec(rows, min(columns, len(panels) + 2 * bool(prediction)))
        for n, panel in enumerate(panels, 1):  # the last fills any gap before the prediction
            stop = start if prediction and n == len(panels) else n
            lettered.append(panel.on(page.add_subplot(grid[n - 1 : stop])))
        if prediction:
            lettered.append(prediction.on(page.add_subplot(grid[-1, start % columns :])))
        for letter, ax in zip(ascii_lowercase, lettered, strict=False):
            where = {"xycoords": "axes fraction", "textcoords": "offset points", "ha": "right"}
            ax.annotate(letter, (0, 1), (-7, 6), fontsize=8, fontweight="bold", **where)
        if keyed:
            _key(page, fields, columns)
        return finish(page)


def _contents(session: Fitted, cell: int) -> tuple[list[Field], list[Panel], Panel | None]:
    """The filters, the panels that follow their maps, and the prediction."""
    fit = [each for each in session.models() if cell in each.cells][-1].widened()
    metrics, place = cells_of(session.metrics)[cell], fit.cells.index(cell)
    rec = figures.held_out(fit.rec, fit.metrics) if fit.rec else None
    minimal = session.minimal.holding(cell)[0] if session.minimal else None
    model = fit.model
    fields, source = shown.minimal_filters(session, cell, metrics), minimal
    if not model.preprocess.pixels or model.preprocess.stand_in:
        fields = []
    elif shown.read_directly(fit.model, metrics):
        fields, source = shown.own_filters(fit), model
    elif not fields:
        mark = doubt(metrics.get("verdicts", {}).get("responsive"))
        fields = [replace(shown.linear_fields(fit)[place], doubt=mark)]
    panels = list[Panel]()
    if fields and (fields[0].is_movie or not fields[0].has_map):
        title, alone = "Time course" if fields[0].is_movie else "Filter", len(fields) == 1
        draw = partial(_curves, fields)
        panels.append(Panel(title, draw, fields[0].doubt) if alone else Panel(f"{title}s", draw))
    if source and fields and fields[0].role != "linear field":
        of_cell = rec.cell(place) if rec and rec.cells > 1 else rec
        if curves := upstream_curves(source, of_cell):
            draw = partial(_subunits, source, curves, fields)
            panels.append(Panel("Subunit nonlinearity", draw))
    if model.preprocess.stand_in and minimal:  # its inputs interact, and the minimal model's add
        panels += figures.inputs(minimal, 0, metrics)
    panels += figures.basics(fit, rec, place)
    if not rec:
        return fields, panels, None
    return fields, panels, Panel("Held-out response", partial(plots.prediction, model, rec, place))


def _maps(page: Figure, place: SubplotSpec, fields: Sequence[Field], rows: int) -> Axes:
    """Draw the filters on one colour scale, with labels along the outer edges. Return the first."""
    columns, drawn = math.ceil(len(fields) / rows), []
    grid = place.subgridspec(rows, columns)
    limit = max(np.abs(field.values).max() for field in fields) or 1
    for n, field in enumerate(fields):
        graph = field.map()  # a movie's label goes on to name its lag
        title = f"{n}: {field.role}" + str(graph.label).removeprefix(field.label)
        panel = Panel(title, replace(graph, label=None), field.doubt)
        drawn.append(ax := panel.on(page.add_subplot(grid[n])))
        ax.images[0].set_clim(-limit, limit)
        if n % columns:
            ax.set(ylabel="", yticks=[])
        if n + columns < len(fields):
            ax.set(xlabel="", xticks=[])
    if fields[0].colours is None:
        surest = min(range(len(fields)), key=lambda n: bool(fields[n].doubt))
        colour_bar(drawn[surest].images[0], fields[0].label, drawn)
    return drawn[0]


def _dashes(fields: Sequence[Field], n: int) -> Any:
    """Subunits of one role share a colour, so their lines differ."""
    return ("-", "--", ":", "-.")[sum(each.role == fields[n].role for each in fields[:n]) % 4]


def _curves(fields: Sequence[Field], ax: Axes) -> Axes:
    for n, field in enumerate(fields):
        field.curve()(ax, field.alpha if len(fields) > 1 else 1)
        ax.lines[-1].set_linestyle(_dashes(fields, n))
    return ax


def _subunits(model: Model, curves: Curves, fields: Sequence[Field], ax: Axes) -> Axes:
    """What each subunit adds to the drive, so that suppression points down."""
    ax, signs = axes(ax, "filter output", "added drive", zero=True), model.distinct_signs()
    first = max(0, len(signs) - len(curves.x))  # a GNM's first may be linear
    for field, sign, x, y in zip(fields[first:], signs[first:], curves.x, curves.y, strict=False):
        ax.plot(x, sign * y, color=field.shade, alpha=field.alpha)
    return ax


def _key(page: Figure, fields: Sequence[Field], columns: int) -> None:
    """Name the curves that share a panel."""
    lines = {}
    for n, field in enumerate(fields):
        name = f"{n}: {field.role}" + (f" ({field.doubt})" if field.doubt else "")
        lines[name] = Line2D([], [], ls=_dashes(fields, n), color=field.shade, alpha=field.alpha)
    where: Any = {"loc": "outside upper center", "ncols": columns, "columnspacing": 1}
    page.legend(lines.values(), lines, frameon=False, handlelength=2, **where)
