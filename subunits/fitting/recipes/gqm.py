"""The GQM starts from small random filters, which grow along the leading axes of the STC."""

from subunits.fitting.candidate import Candidate
from subunits.fitting.choosing import best
from subunits.fitting.layout import Layout
from subunits.fitting.planning import plan
from subunits.fitting.recipes.common import FILTERS, FIRST, check_evidence, simplify, trim
from subunits.fitting.recipes.forms import choose_filters
from subunits.fitting.search import Search
from subunits.fitting.sizes import (
    IN_SUBSPACE,
    counted,
    generous_signs,
    into_subspace,
    named_signs,
    out_of_subspace,
    prune_signed,
)
from subunits.fitting.task import Task
from subunits.models import GQM, Model
from subunits.training.effort import BRIEF, ROUGH_BINS
from subunits.training.stages import Stage

_SKETCH = Stage("quadratic", length=BRIEF, warm_up=1, most_bins=ROUGH_BINS, inner=True)


def make_gqm(layout: Layout, signs: list[int]) -> GQM:
    bank = layout.bank(1 + len(signs))
    return GQM(layout.preprocess, bank, [1, *signs], layout.output(), layout.terms())


def fit_quadratic(
    layout: Layout, search: Search, signs: list[int], stage: Stage = _SKETCH
) -> Candidate:
    return Candidate.start(search, make_gqm(layout, signs), output=layout.output_form).train(stage)


def recipe(task: Task) -> Candidate:
    layout, search = plan(task)
    signs = generous_signs(search, layout)
    fitted = best(fit_quadratic(layout, search, signs, FIRST) for _ in range(task.effort.restarts))
    fitted = fitted.choosing(**counted(signs)).edit(into_subspace).train(IN_SUBSPACE)
    fitted = simplify(layout, prune_signed(fitted, fixed=1))
    fitted = trim(fitted.edit(out_of_subspace).scored("filters")).train(FILTERS)
    return check_evidence(choose_filters(layout, fitted))


def build(task: Task) -> tuple[Model, Search]:
    layout, search = plan(task)
    return make_gqm(layout, named_signs(task)), search
