"""The GLM's likelihood is concave, so one start is enough."""

from subunits.fitting.layout.planning import plan
from subunits.fitting.recipes import common
from subunits.fitting.search.candidate import Candidate
from subunits.fitting.search.choosing import best, simplest
from subunits.fitting.search.task import Task


def build(task: Task) -> common.Built:
    layout, search = plan(task)
    return layout.glm(), search


def recipe(task: Task) -> Candidate:
    layout, search = plan(task)
    pinned = layout.likelihood.pins_scale
    usual = ["saturating", "exp"] if pinned else ["linear", "softplus"]
    outputs = usual if task.is_open("output") else [task.settings.output]
    fits = [common.fit_linear(layout, search, output) for output in outputs]
    fitted = common.simplify(layout, best(fits) if pinned else simplest(*fits))
    fitted = common.check_evidence(common.finish_filters(layout, fitted))
    # Where nothing else settles the height of F, it is held until the end.
    return fitted if pinned or fitted.choices["output"] == "linear" else common.with_output(fitted)
