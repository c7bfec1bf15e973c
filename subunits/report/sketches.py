"""Maps and curves as inline SVG. Matplotlib takes 50 times as long, and minutes for 500 cells."""

import base64
import io
from typing import NamedTuple

import numpy as np
from matplotlib import colormaps
from matplotlib.ticker import MaxNLocator
from PIL import Image

from subunits.report.plots.graphs import COLOURS, DENSITY, Curve, Map, Ruler
from subunits.report.plots.style import MEASURED, shortened

Axis = tuple[str, list[tuple[float, str]]]  # a label, and each tick's share of the way and its text
_ROUND = MaxNLocator(4, steps=[1, 2, 5, 10])
_POINTS, _HEIGHT = 400, 200  # steps, to which a curve is rounded


class Sketch(NamedTuple):
    """What the template `sketch` needs."""

    content: str  # of the svg element
    size: tuple[int, int]  # of its view box
    x: Axis
    y: Axis


def source(png: bytes) -> str:
    """Return a picture as the value of an attribute."""
    return "data:image/png;base64," + base64.b64encode(png).decode()


def of_map(found: Map) -> Sketch:
    values, (rows, columns) = found.values, found.values.shape[:2]
    rgb = colormaps[COLOURS](0.5 + values / found.limit / 2)
    rgb = found.in_colour() if values.ndim == 3 else rgb
    pixels = (255 * rgb[:: 1 if found.downward else -1]).astype(np.uint8)
    Image.fromarray(pixels).save(png := io.BytesIO(), "png")
    content = f'<image width="{columns}" height="{rows}" href="{source(png.getvalue())}"/>'
    ends = (rows - 0.5, -0.5) if found.downward else (-0.5, rows - 0.5)
    x, y = _axis(found.x, -0.5, columns - 0.5), _axis(found.y, *ends)
    return Sketch(content, (columns, rows), x, y)


def of_curve(found: Curve) -> Sketch:
    """Its scale includes zero."""
    values, every = found.values, -(-len(found.values) // _POINTS)
    half = 0 if found.errors is None else 2 * found.errors
    measured = values if found.measured is None else found.measured
    signals = np.stack([0 * values, values, measured, values - half, values + half])
    signals = signals[:, : len(values) // every * every].reshape(5, -1, every).mean(2)
    signals = np.repeat(signals, 2, 1) if len(values) == 1 else signals
    low, high, width = signals.min(), signals.max() or float(not signals.any()), len(signals.T) - 1
    heights = np.rint(_HEIGHT * (high - signals) / (high - low)).astype(int)
    zero, line, grey, lower, upper = ([f"{x},{y}" for x, y in enumerate(row)] for row in heights)
    shapes = [("polyline", f'stroke="{MEASURED}"', [zero[0], zero[-1]])]
    if found.density is not None:
        tops = zip(np.linspace(0, width, len(found.density)), 1 - found.density, strict=True)
        outline = [f"{x:.0f},{_HEIGHT * y:.0f}" for x, y in [(0, 1), *tops, (width, 1)]]
        shapes.insert(0, ("polygon", f'fill="{DENSITY}"', outline))
    if found.errors is not None:
        shapes.append(("polygon", f'fill="{found.shade}" opacity="0.25"', lower + upper[::-1]))
    if found.measured is not None:
        shapes.append(("polyline", f'stroke="{MEASURED}"', grey))
    shapes.append(("polyline", f'stroke="{found.shade}"', line))
    content = "".join(f'<{tag} {style} points="{" ".join(at)}"/>' for tag, style, at in shapes)
    x, y = _axis(found.x, 0, max(len(values) - 1, 0.5)), _axis(Ruler(found.label), low, high)
    return Sketch(content, (width, _HEIGHT), x, y)


def _axis(ruler: Ruler, start: float, stop: float) -> Axis:
    """Return the ticks between these two entries."""
    low, high = ruler.at([start, stop])
    ticks = {value: f"{value + 0:.4g}" for value in np.round(_ROUND.tick_values(low, high), 12)}
    if names := ruler.names:
        ticks = {n: shortened(names[n], 6) for n in range(0, len(names), -(-len(names) // 3))}
    shares = (((value - low) / (high - low or 1), text) for value, text in ticks.items())
    return ruler.label, [(share, text) for share, text in shares if -1e-9 <= share <= 1 + 1e-9]
