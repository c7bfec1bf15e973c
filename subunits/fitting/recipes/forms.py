"""Choosing the filters' form: free, separable or shared."""

from functools import partial
from typing import Any

from subunits.fitting.candidate import Candidate
from subunits.fitting.choosing import hopeless, simplest
from subunits.fitting.layout import Layout
from subunits.models import Model
from subunits.training.effort import BRIEF
from subunits.training.stages import Stage
from subunits.training.subsets import Subset

_FORM = Stage("filter form", length=BRIEF, inner=True)


def has_other_forms(layout: Layout, fitted: Candidate) -> bool:
    """With one lag or one pixel, every form is the same."""
    search = fitted.search
    free_to_choose = search.is_open("filters") and search.settings.time_course == "fitted"
    return free_to_choose and layout.axes > 0 and fitted.model.bank.basis.size > 1


def choose_filters(layout: Layout, fitted: Candidate) -> Candidate:
    """Convert the fitted filters to each other plausible form, and keep the simplest good one."""
    search, bank = fitted.search, fitted.model.bank
    if not has_other_forms(layout, fitted):
        return fitted

    def converted(**form: Any) -> Candidate:
        return fitted.edit(partial(_convert, layout, form), **form)

    if layout.form == "free":
        rank = search.settings.named("filter_rank", 1)
        separable = converted(filters="separable", filter_rank=rank).scored(_FORM.name)
        return fitted if hopeless(separable, fitted) else simplest(separable.train(_FORM), fitted)
    forms = [fitted]
    if search.is_open("filter_rank"):
        forms.append(converted(filters="separable", filter_rank=2).train(_FORM))
    if search.spikes > bank.count * bank.basis.size * layout.preprocess.pixels:
        forms.append(converted(filters="free").train(_FORM))
    return simplest(*forms)


def _convert(layout: Layout, form: dict[str, Any], model: Model, _: Subset) -> None:
    old, rank = model.bank, form.get("filter_rank")
    new = layout.bank(old.count, form["filters"], basis=old.basis, rank=rank, start=False)
    new.to(old.bias.device).assign(old.coefficients())
    new.bias = old.bias
    model.bank = new
