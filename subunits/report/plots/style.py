"""What all plots share."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from numpy.typing import NDArray

# Okabe and Ito's colours, which colour-blind readers can tell apart.
EXCITATION, SUPPRESSION = "#D55E00", "#0072B2"
CELLS = ("#E69F00", "#56B4E9", "#009E73", "#CC79A7", "#D55E00", "#0072B2", "#000000", "#999999")
MEASURED = "#BBBBBB"


def colour(sign: float) -> str:
    return EXCITATION if sign >= 0 else SUPPRESSION


def role_colour(role: str) -> str:
    return {"excitatory": EXCITATION, "suppressive": SUPPRESSION}.get(role, "black")


def axes(ax: Axes | None, x: str = "", y: str = "", zero: bool = False) -> Axes:
    """Label these axes, or new ones. `zero` adds a horizontal line there."""
    if ax is None:
        from matplotlib import pyplot  # only here, since it picks a backend

        ax = pyplot.subplots(layout="constrained")[1]
    ax.set_xlabel(x, parse_math=False)
    ax.set_ylabel(y, parse_math=False)
    ax.spines[["top", "right"]].set_visible(False)
    ax.locator_params(nbins=4)
    if ax.bbox.width > 3 * ax.bbox.height:
        ax.locator_params("x", nbins=10)
    if zero:
        ax.axhline(0, color="black", linewidth=0.5)
    return ax


def band(ax: Axes, x: NDArray, y: NDArray, errors: NDArray, shade: Any) -> None:
    """Two standard errors to either side of a curve."""
    ax.fill_between(x, y - 2 * errors, y + 2 * errors, color=shade, alpha=0.25, linewidth=0)


def in_colour(values: NDArray) -> NDArray:
    """From signed (..., channels) to RGB about grey. Two channels show as green and magenta."""
    order = {1: [0, 0, 0], 2: [1, 0, 1]}.get(values.shape[-1], [0, 1, 2])
    return 0.5 + 0.5 * values[..., order] / (np.abs(values).max() or 1)


def image(ax: Axes, values: NDArray, steps: tuple[float, float], corner: Any = (0, 0)) -> Axes:
    """Rows upward; green above zero and purple below, unlike excitation and suppression.

    With a third axis, it is a colour picture, whose rows run downward.
    """
    limit, (top, left), (down, across) = np.abs(values).max() or 1, corner, steps
    rows, columns = np.array([top, top + len(values)]), np.array([left, left + values.shape[1]])
    extent: Any = (*((columns - 0.5) * across), *((rows - 0.5) * down))
    aspect: Any = "equal" if down == across else "auto"
    shown = in_colour(values) if values.ndim == 3 else values
    ax.imshow(shown, "PRGn", aspect=aspect, vmin=-limit, vmax=limit, origin="lower", extent=extent)
    if values.ndim == 3 and down == across:
        ax.invert_yaxis()
    ax.spines[:].set_visible(True)
    return ax


def in_hertz(ax: Axes, frequencies: NDArray, unit: float = 1.0) -> None:
    """Label an x axis that counts a spectrogram's bands, each `unit` wide, by their frequencies."""
    bands = unit * np.arange(len(frequencies))
    ax.xaxis.set_major_formatter(
        lambda x, _: f"{np.exp(np.interp(x, bands, np.log(frequencies))):.0f}"
    )
    ax.set_xlabel("frequency (Hz)")
