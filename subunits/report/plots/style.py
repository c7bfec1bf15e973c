"""What all plots share."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.axis import Axis, XAxis
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from numpy.typing import NDArray

# Okabe and Ito's colours, which colour-blind readers can tell apart.
EXCITATION, SUPPRESSION = "#D55E00", "#0072B2"
CELLS = ("#E69F00", "#56B4E9", "#009E73", "#CC79A7", "#D55E00", "#0072B2", "#000000", "#999999")
ROLES = {"excitatory": EXCITATION, "suppressive": SUPPRESSION, "divisive": CELLS[2]}
MEASURED, FAINT = "#B0B0B0", 0.45  # a colour, and an opacity
_NAMED, _LONGEST_NAME, _ACROSS = 8, 14, 18  # ticks; the characters of one; and of a row


class RoundTicks(MaxNLocator):
    """Round numbers, fewer than Matplotlib's own, which touch on a small plot."""

    def __init__(self, integer: bool = False) -> None:
        super().__init__(4, steps=[1, 2, 5, 10], integer=integer, min_n_ticks=2 - integer)

    def __call__(self) -> Sequence[float]:
        axis: Any = self.axis
        room = axis.get_tick_space()  # in steps of three font sizes along x, and of two along y
        most = 3 if axis.axes.name == "polar" else 7  # a radius is half as long
        for bins in range(int(np.clip(room, 2, most)), 1, -1):
            self.set_params(nbins=bins)
            ticks = super().__call__()
            digits = max(len(f"{tick:.4g}") for tick in np.round(ticks, 12))
            if axis.axis_name != "x" or (len(ticks) - 1) * (digits + 1) <= 5 * room:
                break
        return ticks


def colour(sign: float) -> str:
    return EXCITATION if sign >= 0 else SUPPRESSION


def save_with_text(figure: Figure, *arguments: Any, **options: Any) -> None:
    """`savefig`, with text that an editor can change. By default Matplotlib writes outlines."""
    with rc_context({"svg.fonttype": "none", "pdf.fonttype": 42, "ps.fonttype": 42}):
        type(figure).savefig(figure, *arguments, **options)


def axes(ax: Axes | None, x: str = "", y: str = "", zero: bool = False, **new: Any) -> Axes:
    """Label these axes, or new ones. `zero` adds a horizontal line there."""
    if ax is None:
        from matplotlib import pyplot  # only here, since it picks a backend

        ax = pyplot.subplots(layout="compressed", subplot_kw=new)[1]  # allows for square maps
    figure: Any = ax.figure.figure  # the whole, also where the axes are in a subfigure
    figure.savefig = partial(save_with_text, figure)  # fonts are no property of a figure
    ax.set_xlabel(x, parse_math=False)
    ax.set_ylabel(y, parse_math=False)
    if ax.name != "polar":
        ax.spines[["top", "right"]].set_visible(False)
        ax.xaxis.set_major_locator(RoundTicks())
    ax.yaxis.set_major_locator(RoundTicks())
    if zero:
        ax.axhline(0, color="black", linewidth=0.5)
    return ax


def doubt(*verdicts: dict[str, Any] | None) -> str:
    """Return the mark for what these verdicts are about. It is empty if any of them shows that."""
    answers = {(verdict or {}).get("answer") for verdict in verdicts}
    return "" if any(answers) else "unproven" if False in answers else "not tested"


def faint(ax: Axes, note: str = "unproven") -> Axes:
    """Fade a plot of something that is not shown to be real, and say so in its title.

    Args:
        ax: The axes that a plot returned.
        note: The words, which go under any title on the left.

    Returns:
        The same axes.

    >>> import subunits as su
    >>> su.plots.faint(su.plots.raster([[0, 1, 0]], dt=0.1), "may be noise").get_title("left")
    '(may be noise)'
    """
    for artist in (*ax.lines, *ax.images, *ax.collections, *ax.patches):
        artist.set_alpha(FAINT * (artist.get_alpha() or 1))
        if bar := getattr(artist, "colorbar", None):
            bar.solids.set_alpha(FAINT)
    ax.set_title(f"{ax.get_title('left')}\n({note})".strip(), loc="left", parse_math=False)
    return ax


def band(ax: Axes, x: NDArray, y: NDArray, errors: Any, shade: Any, alpha: float = 1) -> None:
    """Two standard errors to either side of a curve, if they are known."""
    if errors is not None:
        ax.fill_between(x, y - 2 * errors, y + 2 * errors, color=shade, alpha=alpha / 4, lw=0)


def legend_above(ax: Axes, columns: int = 2) -> Axes:
    tight: Any = {"borderpad": 0, "handlelength": 1.2, "handletextpad": 0.4, "columnspacing": 1}
    ax.legend(frameon=False, ncols=columns, loc="lower right", bbox_to_anchor=(1, 1), **tight)
    return ax


def _has_room_beside(ax: Axes) -> bool:
    """Subplots that no layout engine arranges have none."""
    return not ax.get_subplotspec() or bool(ax.figure.figure.get_layout_engine())


def legend_beside(ax: Axes, lines: dict[str, Any]) -> Axes:
    """Name these lines beside the plot, where no name can cover them."""
    where: Any = {"loc": "upper left", "bbox_to_anchor": (1, 1), "borderpad": 0}
    where = where if _has_room_beside(ax) else {}
    legend = ax.legend(lines.values(), ["name"] * len(lines), frameon=False, **where)
    for text, name in zip(legend.texts, lines, strict=True):
        text.set(text=shortened(name, 30), parse_math=False)  # Matplotlib would act on _ and $
    return ax


def name_ticks(axis: Axis, names: Sequence[str]) -> None:
    """Name the entries at 0, 1, 2 and so on of an axis, or every few of many."""
    if not names:
        return
    numbers = all(name.isdigit() for name in names)  # a reader can fill in those left out
    most = max(2, _ACROSS // (max(map(len, names)) + 1)) if numbers else _NAMED
    ticks = range(0, len(names), -(-len(names) // most))
    shown = [shortened(names[n], _LONGEST_NAME) for n in ticks]
    room = max(_ACROSS, 5 * axis.get_tick_space())  # in characters
    crowded = isinstance(axis, XAxis) and len(shown) * (max(map(len, shown)) + 1) > room
    axis.set_ticks(ticks, shown, rotation=90 if crowded else 0, parse_math=False)


def shortened(name: str, most: int = 24) -> str:
    """Keep both ends of a long name."""
    return name if len(name) <= most else f"{name[: most // 2]}…{name[1 - most // 2 :]}"


def colour_bar(drawn: Any, label: str, beside: Sequence[Axes] = ()) -> None:
    """Add one as tall as what is drawn, or one that serves several axes."""
    place: Any = {"ax": beside or drawn.axes}
    if not beside and _has_room_beside(drawn.axes):
        place = {"cax": drawn.axes.inset_axes([1.04, 0, 0.05, 1])}
    bar = drawn.axes.figure.colorbar(drawn, label=label, ticks=RoundTicks(), pad=0.04, **place)
    bar.outline.set_linewidth(0.5)
