"""Choosing the filters' form: free, separable or shared, and over lags or in a basis."""

from functools import partial
from typing import Any

from subunits import layers
from subunits.models import Model
from subunits.search.candidate import Candidate
from subunits.search.choosing import simplest
from subunits.search.layer_factory import LayerFactory
from subunits.search.search import Search
from subunits.settings import AUTO
from subunits.training.stages import Stage
from subunits.training.subsets import Subset

_LEAST_LAGS = 16  # that are worth a basis
_AMPLE = 50  # spikes for each free weight, beyond which a simpler form has nothing to offer
_SCARCE = 2  # and below which free filters have no chance


def choose_filters(search: Search, factory: LayerFactory, fitted: Candidate) -> Candidate:
    """Convert the fitted filters to each other plausible form, and keep the simplest good one."""
    light = search.is_light(fitted.model)
    simpler, richer = _alternatives(search, factory, fitted.model.bank.count, light)
    stage = Stage("filter form", length=0.2 if light else 0.1)

    def attempt(form: dict[str, Any]) -> Candidate:
        return search.train(search.edit(fitted, partial(_convert, factory, form), **form), stage)

    return simplest(*map(attempt, simpler), fitted, *map(attempt, richer), errors=0.5)


def _alternatives(
    search: Search, factory: LayerFactory, count: int, light: bool
) -> tuple[list[Any], list[Any]]:
    settings, basis = search.settings, factory.basis
    spikes_a_weight = search.spikes / (count * basis.size * factory.preprocess.pixels)
    if factory.form == "free" and (spikes_a_weight > _AMPLE or not light):
        return [], []
    if not factory.axes:
        unsettled = settings.basis == AUTO and isinstance(basis, layers.LagBasis)
        coarse = {"basis": "tent", "basis_size": basis.size // 2}
        return [coarse] * (unsettled and basis.size >= _LEAST_LAGS and factory.form == "free"), []
    if settings.filters != AUTO or settings.time_course != "fitted" or basis.size < 3:
        return [], []
    rank = {"filters": "separable", "filter_rank": settings.named("filter_rank", 2)}
    if factory.form == "free":
        return [rank | {"filter_rank": settings.named("filter_rank", 1)}], []
    richer = [{"filters": "free"}] if spikes_a_weight > _SCARCE else []
    return [], richer + [rank] * (settings.filter_rank == AUTO and spikes_a_weight > _SCARCE / 10)


def _convert(factory: LayerFactory, form: dict[str, Any], model: Model, _: Subset) -> None:
    old, basis = model.bank, factory.basis
    if "basis" in form:
        basis = layers.TentBasis(basis.window, basis.dt, basis.upsample, form["basis_size"])
    new = factory.bank(old.count, form.get("filters"), basis=basis, rank=form.get("filter_rank"))
    new.to(old.bias.device).assign(basis.project(old.kernels()))
    new.bias = old.bias
    model.bank = new
