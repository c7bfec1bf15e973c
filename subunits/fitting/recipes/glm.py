"""The GLM's likelihood is concave, so one start is enough."""

from subunits.fitting.layout.parts import Layout
from subunits.fitting.layout.planning import plan
from subunits.fitting.recipes import additive, common, ridge
from subunits.fitting.search import Candidate, Search, Task, on_common_bins
from subunits.fitting.search.choosing import best, clearly_better, simplest
from subunits.training.ridge import MOST_WEIGHTS


def build(task: Task) -> common.Built:
    if not task.rec.has_real_stimulus:
        return additive.build(task)
    layout, search = plan(task)
    return layout.glm(), search


def recipe(task: Task) -> Candidate:
    """A continuous response keeps ridge regression, unless the full fit is clearly better."""
    if not task.rec.has_real_stimulus:
        return additive.recipe(task)
    layout, search = plan(task)
    found = ridge.suits(layout) and (task.linear or ridge.answer(layout, search))
    if not found or found.basis.size * layout.preprocess.pixels > MOST_WEIGHTS:
        return _in_full(layout, search)
    plain = ridge.fit(found, layout, search)
    if task.rec.cells > 1 or ridge.suffices(found, layout, search).all():
        return plain
    full = _in_full(layout, search)
    return full if clearly_better(*on_common_bins(full, plain)) else plain


def _in_full(layout: Layout, search: Search) -> Candidate:
    pinned = layout.likelihood.pins_scale
    usual = ["saturating", "exp"] if pinned else ["linear", "softplus"]
    if layout.likelihood.indicator and not pinned:  # slow noise hides how much it is rectified
        usual = ["softplus"]
    outputs = usual if search.is_open("output") else [search.settings.output]
    fits = [common.fit_linear(layout, search, output) for output in outputs]
    fitted = common.without_idle_history(best(fits) if pinned else simplest(*fits))
    fitted = common.check_evidence(common.finish_filters(layout, fitted))
    # Where nothing else settles the height of F, it is held until the end.
    return fitted if pinned or fitted.choices["output"] == "linear" else common.with_output(fitted)
