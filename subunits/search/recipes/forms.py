"""Choosing the filters' form: free, separable or shared, and over lags or in a basis."""

from functools import partial
from typing import Any

from subunits.models import Model
from subunits.search.candidate import Candidate
from subunits.search.choosing import simplest
from subunits.search.layer_factory import LayerFactory
from subunits.search.search import Search
from subunits.settings import AUTO
from subunits.training.effort import BRIEF
from subunits.training.stages import Stage
from subunits.training.subsets import Subset

_HOPELESS = 0.5  # of the score. Making filters separable costs that only where they are not


def choose_filters(search: Search, factory: LayerFactory, fitted: Candidate) -> Candidate:
    """Convert the fitted filters to each other plausible form, and keep the simplest good one."""
    settings, basis = search.settings, factory.basis
    if not factory.axes or settings.filters != AUTO or settings.time_course != "fitted":
        return fitted
    if basis.size == 1:  # every form is the same
        return fitted

    def attempt(**form: Any) -> Candidate:
        converted = search.edit(fitted, partial(_convert, factory, form), **form)
        if form["filters"] == "separable" and factory.form == "free":
            converted = search.scored(converted, "filter form")
            if 0 < _HOPELESS * fitted.score > converted.score:  # space and time are entangled
                return converted
        return search.train(converted, Stage("filter form", length=BRIEF))

    if factory.form == "free":
        rank = settings.named("filter_rank", 1)
        return simplest(attempt(filters="separable", filter_rank=rank), fitted)
    forms = [fitted]
    if settings.filter_rank == AUTO:
        forms.append(attempt(filters="separable", filter_rank=2))
    if search.spikes > fitted.model.bank.count * basis.size * factory.preprocess.pixels:
        forms.append(attempt(filters="free"))
    return simplest(*forms)


def _convert(factory: LayerFactory, form: dict[str, Any], model: Model, _: Subset) -> None:
    old = model.bank
    new = factory.bank(old.count, form["filters"], rank=form.get("filter_rank"), start=False)
    new.to(old.bias.device).assign(old.coefficients())
    new.bias = old.bias
    model.bank = new
