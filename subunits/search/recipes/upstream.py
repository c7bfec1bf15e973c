"""Steps that the NIM and the GNM share: learning upstream nonlinearities, and adding a gain."""

from collections.abc import Callable
from functools import partial

import torch
from torch.nn import functional

from subunits import layers
from subunits.errors import InputError
from subunits.models import NIM, Conv
from subunits.search.candidate import WEAK, Candidate
from subunits.search.choosing import simplest
from subunits.search.layer_factory import LayerFactory
from subunits.search.recipes.common import delayed
from subunits.search.search import Search
from subunits.settings import AUTO
from subunits.training.effort import MEDIUM
from subunits.training.stages import Stage
from subunits.training.subsets import Subset

FIXED = {
    "rectified": layers.Rectified,
    "softplus": layers.Softplus,
    "squared": layers.Squared,
    "linear": layers.Linear,
}
LATE = 0.2  # of its window, where a suppressive PSC starts
_LEARNED = {"monotone": layers.MonotoneTents, "tents": layers.Tents}


def first_upstream(search: Search) -> layers.Layer:
    return FIXED.get(search.settings.upstream, layers.Rectified)()


def make_tents(search: Search, count: int, usual: str = "monotone") -> layers.Tents:
    kind, knots = _LEARNED[search.settings.named("upstream", usual)], search.settings.knots
    return kind(count) if knots == AUTO else kind(count, knots)


def to_tents(search: Search, model: NIM | Conv, subset: Subset, usual: str = "monotone") -> None:
    inputs = subset.sample(model, lambda inputs: model.upstream_input(inputs.stimulus))
    tents = make_tents(search, len(inputs), usual).to(search.device)
    model.upstream = tents.place(inputs, model.upstream, search.settings.knot_spacing)


def learn_upstream(search: Search, fitted: Candidate, usual: str = "monotone") -> Candidate:
    """Replace the fixed functions with tents, and train everything together."""
    named = search.settings.named("upstream", None)
    if named in FIXED:
        return search.train(fitted, Stage("filters", length=MEDIUM))
    learned = search.edit(fitted, partial(to_tents, search, usual=usual), upstream=named or usual)
    learned = search.train(learned, Stage("nonlinearities", length=MEDIUM))
    fixed = fitted.choosing(upstream=fitted.choices.get("upstream", "rectified"))
    return learned if named else simplest(fixed, learned)


def check_gain(search: Search) -> None:
    if search.settings.named("divisive", 0) and search.settings.excitatory == 0:
        raise InputError("divisive scales the excitation, so it needs excitatory of 1 or more.")


def with_gain(search: Search, fitted: Candidate, attach: Callable[..., None]) -> Candidate:
    """Train after `attach(pools, model, subset)`. On `auto`, one pool stays if it helps."""
    count, plain = search.settings.named("divisive", 1), fitted.choosing(divisive=0)
    if not count or fitted.choices.get("excitatory") == 0:
        return plain
    gained = search.edit(fitted, partial(attach, count), divisive=count)
    gained = search.train(gained, Stage("gain"))
    return simplest(plain, gained) if search.settings.divisive == AUTO else gained


def divisive_pool(factory: LayerFactory, count: int) -> layers.DivisiveGain:
    return layers.DivisiveGain(
        factory.bank(count), factory.psc_filters(count) if factory.psc else None
    )


def add_gain(search: Search, factory: LayerFactory, fitted: Candidate) -> Candidate:
    """Add a divisive pool that starts as weak, delayed copies of the excitatory filters."""

    def attach(count: int, model: NIM, _: Subset) -> None:
        gain = divisive_pool(factory, count)
        bank = gain.to(search.device).bank
        copies = model.bank.kernels()[torch.arange(count) % max(1, model.signs.count(1))]
        copies = bank.basis.project(copies) if gain.psc else delayed(bank, copies)
        copies = functional.normalize(copies.flatten(1)).view_as(copies)
        bank.assign(WEAK / count * (copies + bank.coefficients()))
        if gain.psc:
            gain.psc.centre_on(torch.linspace(LATE, 1 - LATE, count))
        model.gain = gain

    return with_gain(search, fitted, attach)
