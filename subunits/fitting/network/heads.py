"""A network's cores under a new head: for other cells, or another session."""

import copy
from collections.abc import Iterator, Sequence
from typing import Any, cast

import numpy as np

from subunits import layers
from subunits.data.checks import without_channels
from subunits.fitting.layout.cropping import choose_crop
from subunits.fitting.network.linear import is_gaussian, start_linear
from subunits.fitting.network.start import start_cells
from subunits.fitting.search import Search, Task
from subunits.fitting.transfer import adapting as transfer
from subunits.fitting.transfer import placing
from subunits.fitting.transfer.adapting import Start
from subunits.layers import Preprocess
from subunits.models import Core, Model, Network
from subunits.settings import AUTO
from subunits.training.ridge import MOST_WEIGHTS

_MOST_GROWTH = 4  # of the area over which a core is laid


def with_new_heads(source: Network, task: Task) -> list[Start]:
    """Return networks with untrained heads, for each frame size and scaling worth trying."""
    rec, old = task.rec, source.preprocess
    timed = transfer.in_time(copy.deepcopy(source).to(task.device), rec)
    key = (old, source.core.least_shape, source.stimulus_memory, task.settings.get("units"))
    network, starts = cast(Network, timed.model), []
    members = network.members()
    for changes, preprocess in task.data.measured(key, lambda: list(_frames(source, task))):
        cores = [member.core.over_frames(preprocess.shape) for member in members]
        readouts = []
        for readout, core in zip((member.readout for member in members), cores, strict=True):
            grid = core.grid if readout.grid and core.grid else readout.grid
            readouts.append(readout.for_cells(rec.cells, grid))
        output = source.output.for_cells(rec.cells)
        if isinstance(source.readout, layers.FieldReadout):
            output = layers.SaturatingOutput(rec.cells, output.likelihood)
        terms = timed.model.terms_for_cells(rec.cells)
        linear = network.linear
        if linear and linear.basis.size * preprocess.pixels <= MOST_WEIGHTS:
            linear = linear.rebuilt(count=rec.cells, space=preprocess.shape)
        else:
            linear = None
        model = Network(preprocess, cores, readouts, output, terms, network.bins_per_step, linear)
        model.to(task.device).fitted = source.fitted
        start = Start(model, (*timed.changes, *changes, f"a new readout for {rec.cells} cell(s)"))
        plain, *slow = transfer.with_heads(start, task, other_cells=True)
        lasts = source.likelihood.indicator or source.likelihood.of_counts
        starts.append(slow[-1] if slow and lasts else plain)
    return starts


def started(search: Search, start: Model) -> Network:
    """Return a copy whose readouts and outputs are initialised from the training data."""
    model = cast(Network, search.copy(start))
    start_cells(search, model)
    if model.linear and not is_gaussian(model.likelihood):
        return model.rebuilt(linear=None)
    if model.linear:
        start_linear(search, model)
    return model


def _frames(source: Network, task: Task) -> Iterator[tuple[tuple[str, ...], Preprocess]]:
    old = source.preprocess
    for grid in _grids(source.core, old, task, source.lag_range):
        if grid is None:
            place, bare = "", transfer.in_place(old, task.rec)
        else:
            place, bare = transfer.placed(old, grid, task.rec)
        for units, preprocess in transfer.in_units(old, bare, task, gains=False).items():
            yield tuple(filter(None, (place, units))), preprocess


def _grids(core: Core, old: Preprocess, task: Task, window: Any) -> Iterator[placing.Grid | None]:
    """Yield grids to try, None for the old one. Kernels are laid over the new cells' fields."""
    rec, frames, same = task.rec, task.data.train, placing.same_frames(old, task.rec)
    whole = old.crop == [(0, size) for size in old.space]
    if same and (whole or old.unlike or not old.edges):
        yield None
        return
    grids = placing.likely_grids(old, rec)
    if core.least_shape is None or old.frequencies is not None:
        centre = None if whole else placing.field_centre(rec, frames, window)
        grids = [grid for grid in grids if placing.overlaps(grid, rec)][:1]
        axes = zip(placing.sides(rec), old.edges, strict=True)
        yield from grids or [[np.linspace(0, side, len(edges)) for side, edges in axes]]
        if centre is not None and grids:
            yield placing.centred_on(grids[0], centre)
        return
    named = {"crop": task.settings.get("crop", AUTO), "shrink": 1, "window": window}
    crop = without_channels(choose_crop(task.under(**named), frames)[0], rec.channels)
    least = np.maximum(without_channels(core.least_shape, old.channels), np.divide(old.extent, 3))
    # Pictures are mostly sized to the cells' fields, and a movie's pixels to the screen.
    for n, grid in enumerate(grids if rec.images else grids[::-1]):
        laid = list(map(_over, grid, crop, least))
        area = np.prod([len(edges) - 1 for edges in laid])
        if not n or area <= _MOST_GROWTH * np.prod(old.extent):
            yield laid


def _over(edges: np.ndarray, limits: Sequence[int], least: float) -> np.ndarray:
    """Return edges with the spacing of these, which cover the limits."""
    step, (start, stop) = float(np.diff(edges).mean()), limits
    count = max(int((stop - start) / step + 1e-4), int(least))
    return (int((start + stop - count * step + 1e-4) // 2) + step * np.arange(count + 1)).round(4)
