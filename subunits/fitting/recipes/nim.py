"""The NIM: one generous fit; its sizes and forms in the span of those filters; then all of it."""

from dataclasses import replace
from functools import partial
from itertools import cycle, islice

import torch

from subunits.errors import NotApplicable
from subunits.fitting.candidate import REFIT, Candidate
from subunits.fitting.choosing import best, count_parameters
from subunits.fitting.layout import Layout
from subunits.fitting.mirroring import face_forward
from subunits.fitting.planning import plan
from subunits.fitting.preparation import tiles
from subunits.fitting.recipes import common, upstream
from subunits.fitting.recipes.common import FILTERS, FIRST, OUTPUT, SOFTPLUS_GAIN
from subunits.fitting.recipes.forms import choose_filters, has_other_forms
from subunits.fitting.recipes.gqm import fit_quadratic
from subunits.fitting.search import Search
from subunits.fitting.sizes import (
    IN_SUBSPACE,
    counted,
    generous_signs,
    into_subspace,
    named_signs,
    out_of_subspace,
    prune_signed,
    require_subunits,
)
from subunits.fitting.task import Task
from subunits.layers.base import Role
from subunits.models import NIM, Model
from subunits.training import scoring
from subunits.training.effort import MEDIUM
from subunits.training.stages import Stage
from subunits.training.subsets import Subset

_FILTERS = Stage("filters", Role.SHAPES | Role.BIAS | Role.TERM | Role.THRESHOLD, length=MEDIUM)
_SHAPES = Stage("nonlinearities", Role.UPSTREAM | Role.THRESHOLD, length=MEDIUM)
_GENEROUS = Stage("filters", length=0.2, warm_up=FIRST.warm_up)
_WEIGHTS_A_NAT = 0.3  # of its gain, beyond which a model is limited by its data
_ROUGH_REFIT = replace(REFIT, precision=0.25)  # with few data, the last gains are of noise
_ALTERNATIONS = 3
_BOLD = 5  # times the usual random filters, which would linger where softplus is nearly straight


def make_nim(layout: Layout, signs: list[int], function: str = "rectified") -> NIM:
    bank, functions = layout.bank(len(signs)), upstream.FIXED[function]()
    return NIM(layout.preprocess, bank, functions, signs, layout.output(), layout.terms())


def recipe(task: Task) -> Candidate:
    require_subunits(task)
    upstream.check_gain(task)
    task.require("start", ("random", "gqm", "delayed", "tiled"))
    layout, search = plan(task)
    alternate = task.settings.order == "alternate"
    # A standardised response keeps filters so small that softplus would be a mere parabola.
    smooth = layout.likelihood.pins_scale and not alternate
    first = upstream.first_function(task, "softplus" if smooth else "rectified")
    generous = _generous(layout, search, first)
    starved = _WEIGHTS_A_NAT * generous.training_nats < count_parameters(generous.model)
    if starved and layout.form == "free" and has_other_forms(layout, generous):
        leaner = replace(layout, form="separable")
        other = _generous(leaner, search, first).choosing(filters="separable")
        layout, generous = (leaner, other) if other.score > generous.score else (layout, generous)
    fitted = generous.edit(into_subspace).train(IN_SUBSPACE)
    if alternate:
        fitted = prune_signed(fitted)
    else:
        fitted = face_forward(prune_signed(upstream.learn_upstream(fitted, IN_SUBSPACE)))
        fitted = upstream.fix_upstream(fitted, IN_SUBSPACE)
    fitted = common.simplify(layout, fitted).edit(out_of_subspace).scored("filters")
    fitted = choose_filters(layout, common.trim(fitted).train(FILTERS))
    if starved:  # the span has held the noise that spare subunits fitted, so they looked needed
        fitted = prune_signed(fitted).then(_ROUGH_REFIT)
    fitted = upstream.add_gain(layout, fitted)
    return _alternate(fitted) if alternate else common.with_output(common.check_evidence(fitted))


def build(task: Task) -> tuple[Model, Search]:
    require_subunits(task)
    upstream.check_gain(task)
    (layout, search), signs = plan(task), named_signs(task)
    model = make_nim(layout, signs)
    return model.rebuilt(
        upstream=upstream.untrained(task, len(signs)), gain=upstream.named_gain(layout)
    ), search


def _generous(layout: Layout, search: Search, function: str) -> Candidate:
    """The best of some starts. One is enough where it has subunits to spare."""
    signs, named = generous_signs(search, layout), search.settings.named
    if search.settings.start == "tiled" and not layout.axes:
        raise NotApplicable("start=tiled needs a stimulus with spatial axes.")
    kinds = ["tiled", "random"] if layout.axes > 1 else ["random", "delayed", "gqm"]
    spare = search.is_open("excitatory") and search.settings.effort != "thorough"
    count = named("restarts", 1 if spare else search.effort.restarts)
    starts = (_start(layout, search, named("start", k), signs, function) for k in cycle(kinds))
    return best(start.train(_GENEROUS) for start in islice(starts, count))


def _start(layout: Layout, search: Search, kind: str, signs: list[int], function: str) -> Candidate:
    choices = {"start": kind, "output": layout.output_form, "upstream": function, **counted(signs)}
    model = make_nim(layout, signs, function)
    if kind == "random":
        model.bank.amplify(torch.full((len(signs),), _BOLD))
        return Candidate.start(search, model, **choices)

    def convert(source: Model, _: Subset) -> NIM:
        own = search.copy(model).rebuilt(terms=source.terms)
        whole, noise = source.bank.coefficients(), own.bank.coefficients()
        if kind == "gqm":  # random mixtures, which lie in the span of its filters
            mixing = torch.randn(len(signs), len(whole)).to(whole) / len(whole)
            own.bank.assign(torch.tensordot(mixing, whole, 1))
        elif kind == "delayed":  # excitation as the GLM's filter, and suppression as a late copy
            late = common.delayed(own.bank, source.bank.kernels())
            copies = [(whole if sign > 0 else late) / signs.count(sign) for sign in signs]
            own.bank.assign(SOFTPLUS_GAIN * (torch.cat(copies) + noise))
        else:  # the GLM's filter, cut into a mosaic for each sign
            sizes = {sign: SOFTPLUS_GAIN if sign > 0 else -1 for sign in signs}
            own.bank.assign(torch.cat([n * tiles(whole, signs.count(s)) for s, n in sizes.items()]))
        return own

    if kind == "gqm":
        return fit_quadratic(layout, search, signs).edit(convert, **choices)
    return common.fit_linear(layout, search).edit(convert, **choices)


def _alternate(fitted: Candidate) -> Candidate:
    """The paper's order: nonlinearities and filters in turn, and the output last."""
    search = fitted.search
    named = search.settings.named("upstream", "monotone")
    for _ in range(0 if named in upstream.FIXED else _ALTERNATIONS):
        fitted = fitted.edit(partial(upstream.to_tents, search), upstream=named)
        pairs = zip(search.folds, fitted.models, strict=True)
        before = {fold.train: _spread(model, fold.train) for fold, model in pairs}
        fitted = fitted.train(_SHAPES).edit(partial(_conserve, before)).train(_FILTERS)
    return fitted.train(OUTPUT).then(_FILTERS, OUTPUT)


def _spread(model: Model, subset: Subset) -> torch.Tensor:
    return scoring.sample(model, subset, model.subunits).std(1) + torch.finfo().eps


def _conserve(before: dict[Subset, torch.Tensor], model: NIM, subset: Subset) -> None:
    """Give each subunit's output the standard deviation that it had before its refit."""
    model.amplify(before[subset] / _spread(model, subset))
