"""Steps that the NIM and the GNM share: learning upstream nonlinearities, and adding a gain."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import torch
from torch.nn import functional

from subunits import layers
from subunits.errors import NotApplicable
from subunits.fitting.candidate import WEAK, Candidate
from subunits.fitting.choosing import best, serves, simplest
from subunits.fitting.layout import Layout
from subunits.fitting.recipes.common import FILTERS, delayed
from subunits.fitting.redundancy import bounded
from subunits.fitting.task import Task
from subunits.layers.bases import Basis
from subunits.models import NIM, Conv
from subunits.settings import AUTO
from subunits.training import scoring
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
_PLAIN = ("rectified", "softplus")
_SHAPE_WEIGHTS = 4  # that smooth tents are worth, for each subunit
_TINY = 1e-6
_GAIN = Stage("gain", length=MEDIUM, warm_up=1)


def first_function(task: Task, usual: str = "rectified") -> str:
    """The fixed one under which filters are first fitted."""
    return task.settings.upstream if task.settings.upstream in FIXED else usual


def make_tents(task: Task, count: int, usual: str = "monotone") -> layers.Tents:
    kind, knots = _LEARNED[task.settings.named("upstream", usual)], task.settings.knots
    return kind(count) if knots == AUTO else kind(count, knots)


def to_tents(task: Task, model: NIM | Conv, subset: Subset, usual: str = "monotone") -> None:
    inputs = scoring.sample(model, subset, model.upstream_input)
    tents = make_tents(task, len(inputs), usual).to(task.device)
    model.upstream = tents.place(inputs, model.upstream, task.settings.knot_spacing)


def learn_upstream(fitted: Candidate, stage: Stage = FILTERS, usual: str = "monotone") -> Candidate:
    """Replace the fixed functions with tents, and train everything together."""
    named = fitted.search.settings.named("upstream", usual)
    if named in FIXED:
        return fitted
    learned = fitted.edit(partial(to_tents, fitted.search, usual=usual), upstream=named)
    return learned.train(replace(stage, name="nonlinearities"))


def fix_upstream(fitted: Candidate, stage: Stage) -> Candidate:
    """Go back from tents to a fixed function, if one serves as well."""

    def fix(name: str, model: NIM, subset: Subset) -> None:
        before = scoring.sample(model, subset, model.subunits).std(1)
        model.upstream = FIXED[name]()
        after = scoring.sample(model, subset, model.subunits).std(1)
        model.amplify(bounded((before + _TINY) / (after + _TINY)))

    if not fitted.search.is_open("upstream"):
        return fitted
    stage = replace(stage, name="fixed functions")
    fixed = best(fitted.edit(partial(fix, name), upstream=name).train(stage) for name in _PLAIN)
    return or_fixed(fixed, fitted)


def or_fixed(fixed: Candidate, learned: Candidate) -> Candidate:
    weights = _SHAPE_WEIGHTS * getattr(learned.model.upstream, "count", 0)
    return (
        fixed if learned.search.is_open("upstream") and serves(fixed, learned, weights) else learned
    )


def check_gain(task: Task) -> None:
    if task.settings.named("divisive", 0) and task.settings.excitatory == 0:
        raise NotApplicable("divisive scales the excitation, so it needs excitatory of 1 or more.")


def with_gain(fitted: Candidate, attach: Callable[..., None]) -> Candidate:
    """Train after `attach(pools, model, subset)`. On `auto`, one pool stays if it helps."""
    search = fitted.search
    count, plain = search.settings.named("divisive", 1), fitted.choosing(divisive=0)
    beaten = search.is_open("divisive") and search.bar > max(fitted.score, 0)
    if not count or beaten or fitted.choices.get("excitatory") == 0:
        return plain
    gained = fitted.edit(partial(attach, count), divisive=count).train(_GAIN)
    return simplest(plain, gained) if search.settings.divisive == AUTO else gained


def divisive_pool(layout: Layout, count: int, basis: Basis | None = None) -> layers.DivisiveGain:
    return layers.DivisiveGain(
        layout.bank(count, basis=basis), layout.psc_filters(count) if layout.psc else None
    )


def add_gain(layout: Layout, fitted: Candidate) -> Candidate:
    """Add a divisive pool that starts as weak, delayed copies of the excitatory filters."""

    def attach(count: int, model: NIM, _: Subset) -> None:
        gain = divisive_pool(layout, count, model.bank.basis)
        bank = gain.to(model.w.device).bank
        copies = model.bank.kernels()[torch.arange(count) % max(1, model.signs.count(1))]
        copies = bank.basis.project(copies) if gain.psc else delayed(bank, copies)
        copies = functional.normalize(copies.flatten(1)).view_as(copies)
        bank.assign(WEAK / count * (copies + bank.coefficients()))
        if gain.psc:
            gain.psc.centre_on(torch.linspace(LATE, 1 - LATE, count))
        model.gain = gain

    return with_gain(fitted, attach)


def untrained(task: Task, count: int) -> layers.Layer:
    """Those that the user named, or else rectifiers."""
    fixed = task.settings.upstream in (AUTO, *FIXED)
    return FIXED[first_function(task)]() if fixed else make_tents(task, count)


def named_gain(layout: Layout) -> layers.DivisiveGain | None:
    count = layout.settings.named("divisive", 0)
    return divisive_pool(layout, count) if count else None
