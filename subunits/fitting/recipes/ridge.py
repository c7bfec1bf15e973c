"""The linear answer: ridge regression, under a window and a strength that weak cells share."""

import copy
from dataclasses import replace
from functools import partial

import numpy as np
from numpy.typing import NDArray

from subunits import layers
from subunits.fitting.layout.parts import Layout
from subunits.fitting.search import Candidate, Search, Task, seeded
from subunits.fitting.search.candidate import REFIT
from subunits.models import GLM
from subunits.settings import AUTO
from subunits.training.ridge import MOST_WEIGHTS, LinearAnswer, Regression, Ridge
from subunits.training.stages import Stage

_LONGEST, _EVEN = 128, 12  # frames: the longest window that is tried, and those with even tents
_RUNG = 1.4  # between one window and the next
_NEARLY = 0.995  # of the best score, with which a shorter window serves
_MARGIN = 0.8  # of that window's score, which one of up to three times its length must keep
_FEW_NATS = 100  # validation data could not show a refinement of a filter that gains fewer
_FEW_PIXELS = 16  # with more, a sparse prior may find what ridge regression misses
_UNUSED = ("l1", "lnl1", "smooth_time", "smooth_space")


def answer(layout: Layout, search: Search) -> LinearAnswer | None:
    """Choose by leaving blocks of the training data out. None if there are too many weights."""
    rec, pixels, bases = search.rec, layout.preprocess.pixels, [layout.basis]
    if all(map(search.is_open, ("window", "basis", "basis_size"))) and not rec.images:
        longest = max(min(_LONGEST * rec.dt, search.room / 2), layout.window) / rec.dt
        frames = np.unique(np.ceil(longest / _RUNG ** np.arange(20))).tolist()
        bases = [_whole_tents(n * rec.dt, search) for n in frames]
    if not (bases := [basis for basis in bases if basis.size * pixels <= MOST_WEIGHTS]):
        return None
    with seeded(search.seed):
        model = _model(replace(layout, basis=bases[-1], history=0)).rebuilt(terms=None)
    regression = Regression.of(model, search.data.subset(search.frames, model.scoring))
    # A shorter window has the first of the same tents.
    found = [LinearAnswer(b, *regression.first(b.size * pixels).choose()) for b in bases]
    scores = np.array([each.explained.sum() for each in found])
    first = int(np.argmax(scores >= min(scores.max(), _NEARLY * scores.max())))
    # A weak filter's tail hardly shows, and too long a window costs less than too short a one.
    longer = np.flatnonzero(scores[first : first + 4] >= _MARGIN * scores[first])
    return found[first + longer.max(initial=0)]


def _whole_tents(window: float, task: Task) -> layers.WideningBasis:
    rec = task.rec
    basis = layers.WideningBasis(window, rec.dt, rec.upsample, _EVEN * rec.dt)
    return basis.rebuilt(window=basis.knots[-1] * rec.bin_width)


def suits(layout: Layout) -> bool:
    """Whether ridge regression is one of the linear models that the settings allow."""
    settings = layout.settings
    allowed = {"output": "linear", "filters": "free", "indicator": False, "ridge": AUTO}
    allowed |= dict.fromkeys(_UNUSED, 0) | {"time_course": "fitted", "optimizer": "lbfgs"}
    free = all(settings[key] in (AUTO, value) for key, value in allowed.items())
    return free and not (layout.likelihood.pins_scale or layout.likelihood.indicator)


def suffices(found: LinearAnswer, layout: Layout, search: Search) -> NDArray:
    """For each cell, whether it follows the stimulus too weakly to show more than this."""
    independent = len(search.train.counts) / search.train.correlation_time
    nats = -independent / 2 * np.log1p(-found.explained.clip(max=_NEARLY))
    # A drift or a covariate may explain what looks like noise here.
    return (nats < _FEW_NATS) & (layout.preprocess.pixels <= _FEW_PIXELS and not layout.terms())


def fit(found: LinearAnswer, layout: Layout, search: Search) -> Candidate:
    """Return the linear model of all the search's cells, on the same folds."""
    cells, layout = search.rec.cells, replace(layout, basis=copy.deepcopy(found.basis))
    # As a prior on the loss per bin, which is half the squared error over the noise.
    ridge = found.strengths / (2 * cells * (1 - found.explained).clip(1e-3, 1))
    strengths = dict.fromkeys(_UNUSED, 0) | {"ridge": ridge.tolist() if cells > 1 else ridge.item()}
    window = search.settings.named("window", layout.window)
    task = search.under(**strengths, window=window, folds=len(search.folds))
    chosen = {**search.chosen, "window": window, "filters": "free", "indicator": False}
    if isinstance(found.basis, layers.WideningBasis):
        chosen = {k: v for k, v in chosen.items() if k != "basis_size"} | {"basis": "widening"}
    notes = () if found.explained.sum() > 0 else search.notes  # of a window that was a guess
    search = Search.of(task, layout.scoring(), search.reserves, chosen=chosen, notes=notes)
    model = _model(layout)
    stages = [Stage("ridge", inner=True, solver=partial(Ridge, strengths=found.strengths))]
    if model.terms:  # which are fitted together with the filter
        stages.append(REFIT)
    return Candidate.start(search, model, output="linear").train(*stages).then(*stages)


def _model(layout: Layout) -> GLM:
    output = layout.output("softplus" if layout.likelihood.pins_scale else "linear")
    return GLM(layout.preprocess, layout.bank(layout.rec.cells, "free"), output, layout.terms())
