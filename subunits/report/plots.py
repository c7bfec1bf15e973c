"""Pictures of a model."""

import math

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.typing import NDArray

from subunits.layers.nonlinearities import Tents
from subunits.models import Model

# Okabe and Ito's colours, which colour-blind readers can tell apart.
EXCITATION, SUPPRESSION = "#D55E00", "#0072B2"
_COLUMNS = 8


def _colours(model: Model, count: int) -> list[str]:
    signs = [*getattr(model, "signs", [1] * model.bank.count), *[-1] * count]
    return [EXCITATION if sign > 0 else SUPPRESSION for sign in signs[:count]]


def draw_filter(ax: Axes, kernel: NDArray, step: float, colour: str) -> None:
    """A curve, a space-time image, or a movie's strongest frame."""
    kernel = kernel.reshape(len(kernel), *(size for size in kernel.shape[1:] if size > 1))
    limit = np.abs(kernel).max() or 1
    if kernel.ndim == 1:
        ax.plot(np.arange(len(kernel)) * step, kernel, color=colour)
        ax.set_xlabel("lag (s)")
    elif kernel.ndim == 2:
        extent = (-0.5, kernel.shape[1] - 0.5, -step / 2, (len(kernel) - 0.5) * step)
        ax.imshow(
            kernel, "RdBu_r", aspect="auto", vmin=-limit, vmax=limit, origin="lower", extent=extent
        )
    else:
        frame = kernel[np.square(kernel).reshape(len(kernel), -1).sum(1).argmax()]
        ax.imshow(frame.reshape(len(frame), -1), "RdBu_r", vmin=-limit, vmax=limit)
    ax.spines[:].set_color(colour)


def filters_figure(model: Model) -> Figure:
    filters = model.filters()[: 4 * _COLUMNS]
    columns, rows = min(len(filters), _COLUMNS), math.ceil(len(filters) / _COLUMNS)
    figure = Figure((1 + 2 * columns, 0.5 + 2 * rows))
    figure.subplots_adjust(bottom=0.2, wspace=0.1)
    step = model.preprocess.dt / model.preprocess.upsample
    for index, (kernel, colour) in enumerate(
        zip(filters, _colours(model, len(filters)), strict=True)
    ):
        ax = figure.add_subplot(rows, columns, index + 1)
        draw_filter(ax, kernel, step, colour)
        if index:
            ax.set(xticks=[], yticks=[], xlabel="")
    return figure


@torch.no_grad()
def nonlinearities_figure(model: Model) -> Figure:
    figure = Figure((8, 3.2))
    figure.subplots_adjust(bottom=0.17, wspace=0.3)
    upstream, threshold = getattr(model, "upstream", None), model.output.threshold
    span = torch.linspace(-4, 4, 81).to(threshold)
    if upstream is not None:
        ax = figure.add_subplot(1, 2, 1, xlabel="subunit input", ylabel="subunit output")
        g = upstream.knots if isinstance(upstream, Tents) else span.repeat(model.bank.count, 1)
        for x, y, colour in zip(g.cpu(), upstream(g).cpu(), _colours(model, len(g)), strict=True):
            ax.plot(x, y, color=colour)
    ax = figure.add_subplot(1, 2, 2, xlabel="drive", ylabel="spikes/s")
    rate = model.output(threshold + span) * model.preprocess.upsample / model.preprocess.dt
    ax.plot((threshold + span).T.cpu(), rate.T.cpu(), color="black")
    return figure
