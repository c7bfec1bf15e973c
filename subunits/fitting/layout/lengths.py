"""The window and the history: a linear pilot fit with long ones shows how much of each matters.

The STA hides what lasts long: a reset cuts it short, and adaptation does not show in it at all.
Arrays of two lengths hold the window and then the history, in seconds.
"""

import copy
import math
from bisect import bisect_left
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import cast

import numpy as np
import torch
from numpy.typing import NDArray

from subunits import layers
from subunits.analysis.extent import Correlations, response_lags
from subunits.data import splits
from subunits.data.recording import Recording, Spans
from subunits.errors import NotApplicable
from subunits.fitting.layout.parts import Layout
from subunits.fitting.search import Task, seeded
from subunits.fitting.search.choosing import count_parameters
from subunits.layers.bases import Basis, count_lags
from subunits.models import Model
from subunits.settings import Settings, defaults
from subunits.training import scoring
from subunits.training.effort import BRIEF
from subunits.training.penalties import starting_strengths
from subunits.training.stages import Stage, Work
from subunits.training.subsets import Subset

MARGIN = 1.5  # a filter's weak tail lasts longer than its detectable part
_GENEROUS, _LEAST_GENEROUS = 32, 2.5  # times the STA's window: with one pixel, and with many
_FILLED, _FURTHER = 0.99, 4  # a length that is all needed is tried once more, so many times longer
_ROOM = 0.25  # of an unbroken stretch, which a length may leave unscored
_LONGEST = 4096  # bins
_HISTORY_WORK = 2**24  # spikes times lags
_LOSS, _NATS = 0.003, 3  # that a trimmed tail may cost: this share of the gain, and so many more
_RUNG = 1.25  # between one length and the next that is tried
_WORK = 0.4  # of a GLM's fit, or of another family's rough one, which the pilot takes
# The settings that the pilot shares.
_SHARED = ("coupling", "time_course", "filter_rank", "covariate_window", "covariate_basis", "drift")
_PILOT = Stage("lengths", length=1.5 * BRIEF, precision=0.2, warm_up=1, most_bins=2**19, inner=True)


def widening(rec: Recording, window: float, found: Correlations) -> Basis:
    """Make tents that are even for twice the response's latency, and widen after that."""
    lags = response_lags(found) or 1  # what stands out after them is noise, or a drift
    z = found.causal.reshape(*found.causal.shape[:2], -1)[:, :lags]
    peak = int(np.square(z).max((0, 2)).argmax())
    return layers.WideningBasis(window, rec.dt, rec.upsample, 2 * (peak + 1) * rec.dt)


def needed(task: Task, layout: Layout, frames: Spans) -> tuple[float, float]:
    """Return the window and the history. Where they are open, the layout has the STA's length."""
    rec, window, history = task.rec, layout.window, layout.history
    opened = task.is_open("window"), task.is_open("history") and history > 0
    if not any(opened) or rec.cells > 1 or rec.images or task.settings.effort == "quick":
        return window, history
    longest = min(_ROOM * np.diff(frames).max() * rec.dt, _LONGEST * rec.bin_width)
    longest = min(longest, task.room)
    factor = max(_GENEROUS / layout.preprocess.pixels, _LEAST_GENEROUS)
    affordable = _HISTORY_WORK * rec.bin_width / max(rec.totals[rec.mask(frames, 0)].sum(), 1)
    least = np.array([window, history])
    most = np.where(opened, np.maximum(least, [longest, min(longest, affordable)]), least)
    generous = (window * np.array([factor, _GENEROUS])).clip(least, most)
    indicator = layout.likelihood.indicator
    key = ("lengths", layout.preprocess, layout.form, indicator.start if indicator else None)
    named = None if opened[0] else layout.basis.kind()
    find = partial(_best_pilot, task, layout, frames, generous, most)
    try:
        found = task.data.measured((*key, named, frames.tobytes(), generous.tobytes()), find)
    except NotApplicable:  # the real fit will say why, if that holds for it too
        return window, history
    window, history = np.where(opened, np.maximum(found, [window, 0]), least).tolist()
    return window, history


def _best_pilot(
    task: Task, layout: Layout, frames: Spans, generous: NDArray, most: NDArray
) -> NDArray:
    """Return the lengths of the pilot that scores best on other frames, as long ones fit drift."""
    with task.runner.progress.share(0, _WORK):
        pilots = [_pilot(task, layout, frames, *generous.tolist())]
    found, rec = pilots[0][1], task.rec
    longer = np.where(found >= _FILLED * generous, _FURTHER * generous, generous).clip(max=most)
    if (longer > generous).any():
        pilots.append(_pilot(task, layout, frames, *longer.tolist()))
    if found[0] >= _FILLED * generous[0] > layout.window:
        pilots.append(_pilot(task, layout, frames, layout.window, float(generous[1])))
    if len(pilots) == 1:
        return found
    memory = max(model.memory for model, _ in pilots)
    others = splits.without(rec, task.data.spans, frames)
    held = Subset(rec, others, layout.scoring()._replace(memory=memory))
    return max(pilots, key=lambda pilot: scoring.score(pilot[0], held))[1] if held.spikes else found


def lengthened(layout: Layout, history: float) -> Layout:
    """Set the history. A longer one gets more functions, unless the user named their number."""
    name = layout.settings.name
    keys = defaults("shared/module") if name == "module" else defaults("model", name)
    usual = layout.history_size == keys.history_size
    octaves = math.log2(history / layout.history) if usual and history > layout.history else 0
    return replace(layout, history=history, history_size=layout.history_size + round(1.5 * octaves))


def _pilot(
    task: Task, layout: Layout, frames: Spans, window: float, history: float
) -> tuple[Model, NDArray]:
    """Fit a GLM of these lengths, and return it with the lengths that it needs."""
    shared = {key: task.settings[key] for key in _SHARED}
    settings, basis = Settings(defaults("model", "ln") | shared), layout.basis
    if task.is_open("window"):
        basis = widening(task.rec, window, layout.correlations())
    # All families share the pilot, so it takes nothing from the one that happens to come first.
    neutral = {"settings": settings, "history_size": settings.history_size, "psc": 0.0}
    layout = lengthened(replace(layout, basis=basis, **neutral), history)
    if layout.form == "free" and layout.axes:  # two time courses show its length, at far less cost
        layout = replace(layout, form="separable", settings=Settings(settings | {"filter_rank": 2}))
    part = task.data.subset(frames, layout.scoring())
    with seeded(task.seed):
        model = layout.glm("saturating" if layout.likelihood.pins_scale else "linear")
        scoring.calibrate(model.to(task.device), part)
        strengths = starting_strengths(settings, part.spikes, model)
        task.runner.run(model, [Work(_PILOT, part, None, strengths, settings)])
    window = _needed_window(model, part) if task.is_open("window") else window
    return model, np.array([window, _needed_history(model, part) if history else 0.0])


def _needed_window(model: Model, part: Subset) -> float:
    """Return seconds, as whole frames with a margin. Cutting must keep the basis's functions."""
    dt, basis = model.preprocess.dt, model.bank.basis
    whole = count_lags(basis.window, dt)
    frames = _shortest(model, part, whole, lambda short, frames: _cut_window(short, frames * dt))
    return min(basis.window, (math.ceil(_RUNG * frames) + 1) * dt)


def _needed_history(model: Model, part: Subset) -> float:
    history = cast(layers.SpikeHistory, model.terms["history"])
    peaks = history.basis.get_buffer("matrix").argmax(0)

    def cut(short: Model, length: int) -> None:
        short.get_parameter("terms.history.weight")[:, peaks >= length] = 0

    lags = math.ceil(MARGIN * _shortest(model, part, history.lags, cut, 0))
    return min(history.lags, lags) * model.preprocess.bin_width


def _cut_window(model: Model, window: float) -> None:
    bank, basis = model.bank, model.bank.basis.rebuilt(window=window).to(model.bank.bias)
    model.bank = short = bank.rebuilt(basis=basis).to(bank.bias)
    if isinstance(short, layers.SeparableFilters):  # a fixed one is not assigned
        short.time.copy_(bank.state_dict()["time"][:, : basis.size])
    gain = bank.basis.matrix[0, 0] / basis.matrix[0, 0]
    short.assign(gain * bank.coefficients()[:, : basis.size])


@torch.no_grad()
def _shortest(
    model: Model, part: Subset, whole: int, cut: Callable[[Model, int], None], least: int = 1
) -> int:
    """Return the first length at which the model loses next to nothing on its training data."""
    inflation = scoring.inflation(model, part)

    def nats(length: int) -> float:
        short = copy.deepcopy(model)
        if length < whole:
            with seeded(0):
                cut(short, length)
        # Each weight has gained something from noise alone.
        chance = count_parameters(short) * inflation
        return scoring.rough_nats(short, part, model.warm_up) - chance

    rungs = sorted({least, *(int(whole / _RUNG**n) or least for n in range(40))})
    top = nats(whole)
    enough = top - _LOSS * abs(top) - _NATS * inflation
    return rungs[bisect_left(rungs, enough, hi=len(rungs) - 1, key=nats)]
