"""The GLM's likelihood is concave, so one start is enough."""

from subunits.fitting.candidate import Candidate
from subunits.fitting.choosing import best, simplest
from subunits.fitting.planning import plan
from subunits.fitting.recipes.common import (
    FILTERS,
    check_evidence,
    fit_linear,
    simplify,
    trim,
    with_output,
)
from subunits.fitting.recipes.forms import choose_filters
from subunits.fitting.search import Search
from subunits.fitting.task import Task
from subunits.models import Model


def recipe(task: Task) -> Candidate:
    layout, search = plan(task)
    pinned, named = layout.likelihood.pins_scale, task.settings.named("output", None)
    usual = ["saturating", "exp"] if pinned else ["linear", "softplus"]
    fits = [fit_linear(layout, search, output) for output in ([named] if named else usual)]
    fitted = trim(simplify(layout, best(fits) if pinned else simplest(*fits))).train(FILTERS)
    fitted = check_evidence(choose_filters(layout, fitted))
    # Where nothing else settles the height of F, it is held until the end.
    return fitted if pinned or fitted.choices["output"] == "linear" else with_output(fitted)


def build(task: Task) -> tuple[Model, Search]:
    layout, search = plan(task)
    return layout.glm(), search
