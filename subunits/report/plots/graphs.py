"""A map and a curve with their axes. Calling one draws it; sketches.py writes it as SVG instead."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from numpy.typing import NDArray

from subunits.report.plots.style import axes, band, colour_bar, name_ticks

COLOURS = "PRGn"  # green above zero and purple below, unlike excitation and suppression
DENSITY = "#E4E4E4"
_NARROWEST = 4  # a map whose sides differ by more has no room for its labels, if drawn to scale


class Ruler(NamedTuple):
    """An axis of evenly spaced entries. Those that have `names` lie at 0, 1, 2 and so on."""

    label: str
    step: float = 1.0
    first: float = 0.0
    names: Sequence[str] = ()

    @classmethod
    def over(cls, label: str, values: NDArray) -> "Ruler":
        """Name the entries, unless they are measures at even steps."""
        if values.dtype.kind == "f" and len(values) > 2:
            steps = np.diff(values)
            if np.ptp(steps) <= 0.01 * steps[0]:
                return cls(label, steps.mean(), values[0])
        return cls(label, names=[v if isinstance(v, str) else f"{v:g}" for v in values])

    def at(self, entries: Any) -> NDArray:
        return self.first + self.step * np.asarray(entries)


@dataclass(frozen=True)
class Map:
    """`values` are (rows, columns), with rows upward. A third axis holds colours."""

    values: NDArray
    y: Ruler
    x: Ruler
    label: str | None  # of the colour bar, if it has one
    shade: str = "black"  # of the frame

    @property
    def limit(self) -> float:
        return np.abs(self.values).max() or 1

    @property
    def spatial(self) -> bool:
        return self.x.label[1:] == self.y.label[1:]  # as "x (µm)" and "y (µm)"

    @property
    def to_scale(self) -> bool:
        sides = self.values.shape[:2]
        return self.spatial and max(sides) <= _NARROWEST * min(sides)

    @property
    def downward(self) -> bool:
        """Whether it is a colour picture, whose rows run as on the screen."""
        return self.spatial and self.values.ndim == 3

    def in_colour(self) -> NDArray:
        """From signed channels to RGB about grey. Two channels show as green and magenta."""
        order = {1: [0, 0, 0], 2: [1, 0, 1]}.get(self.values.shape[-1], [0, 1, 2])
        return 0.5 + 0.5 * self.values[..., order] / self.limit

    def __call__(self, ax: Axes | None = None) -> Axes:
        ax, (rows, columns) = axes(ax, self.x.label, self.y.label), self.values.shape[:2]
        extent: Any = (*self.x.at([-0.5, columns - 0.5]), *self.y.at([-0.5, rows - 0.5]))
        shown = self.in_colour() if self.values.ndim == 3 else self.values
        drawn = ax.imshow(shown, COLOURS, origin="lower", extent=extent, interpolation="nearest")
        drawn.set_clim(-self.limit, self.limit)
        ax.set_aspect("equal" if self.to_scale else "auto")
        ax.spines[:].set(visible=True, color=self.shade)
        name_ticks(ax.xaxis, self.x.names)
        name_ticks(ax.yaxis, self.y.names)
        if self.downward:
            ax.invert_yaxis()
        if self.values.ndim == 2 and self.label:
            colour_bar(drawn, self.label)
        return ax


@dataclass(frozen=True)
class Curve:
    values: NDArray
    x: Ruler
    label: str
    shade: str = "black"
    errors: NDArray | None = None  # standard errors, of which a band shows two
    density: NDArray | None = None  # of the inputs along x, in shares of the plot's height
    measured: NDArray | None = None  # what the values predict, which a sketch shows in grey

    def __call__(self, ax: Axes | None = None, alpha: float = 1) -> Axes:
        near_zero = np.abs(self.values).min() <= np.ptp(self.values)  # unlike a voltage
        ax, x = axes(ax, self.x.label, self.label, near_zero), self.x.at(range(len(self.values)))
        if self.density is not None:
            edges = np.linspace(x[0], x[-1], len(self.density))
            ax.fill_between(edges, self.density, color=DENSITY, transform=ax.get_xaxis_transform())
        ax.plot(x, self.values, color=self.shade, alpha=alpha, marker="." if len(x) < 4 else "")
        band(ax, x, self.values, self.errors, self.shade, alpha)
        name_ticks(ax.xaxis, self.x.names)
        return ax
