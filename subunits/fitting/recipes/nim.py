"""The NIM starts with more subunits than it needs, and is pruned in the subspace of its filters."""

from dataclasses import replace
from functools import partial
from itertools import cycle, islice

import torch

from subunits.errors import NotApplicable
from subunits.fitting.layout.parts import Layout
from subunits.fitting.layout.planning import plan
from subunits.fitting.recipes import common, gqm, mirroring, sizes, upstream
from subunits.fitting.search import Candidate, Search, Steps, Task
from subunits.fitting.search.candidate import REFIT
from subunits.fitting.search.choosing import best, count_parameters
from subunits.layers.base import Role
from subunits.models import NIM, Model
from subunits.training.effort import MEDIUM
from subunits.training.stages import Stage
from subunits.training.subsets import Subset

_FILTERS = Stage("filters", Role.SHAPES | Role.BIAS | Role.TERM | Role.THRESHOLD, length=MEDIUM)
_SHAPES = Stage("nonlinearities", Role.UPSTREAM | Role.THRESHOLD, length=MEDIUM)
_WEIGHTS_A_NAT = 0.3  # with more weights for each nat that it gains, a model has few data
_ROUGH_REFIT = replace(REFIT, precision=0.25)  # with few data, the last gains are of noise
_ALTERNATIONS = 3
_BOLD = 5  # times the usual random filters, which would linger where softplus is nearly straight


def make_nim(layout: Layout, signs: list[int], function: str, pools: int = 0) -> NIM:
    bank = layout.bank(len(signs))
    functions = upstream.make_functions(layout.settings, function, len(signs))
    gain = upstream.make_pool(layout, pools) if pools else None
    return NIM(layout.preprocess, bank, functions, signs, layout.output(), layout.terms(), gain)


def build(task: Task) -> common.Built:
    upstream.check_counts(task)
    layout, search = plan(task)
    pools = task.settings.named("divisive", 0)
    return make_nim(layout, sizes.named_signs(task), task.settings.upstream, pools), search


def recipe(task: Task) -> Steps:
    upstream.check_counts(task)
    task.require("start", ("random", "gqm", "delayed", "tiled"))
    layout, search = plan(task)
    joint = task.settings.order != "alternate"
    prune = partial(sizes.prune_signed, other_start=mirroring.turn_round)

    # 1. Fit more subunits than the cell needs, under fixed functions.
    fitted = _fit_generous(layout, search)
    few_data = _WEIGHTS_A_NAT * fitted.training_nats < count_parameters(fitted.model)
    if few_data and layout.form == "free" and common.has_other_forms(layout, fitted):
        separable = replace(layout, form="separable")
        other = _fit_generous(separable, search).choosing(filters="separable")
        if other.score > fitted.score:
            layout, fitted = separable, other
    yield fitted

    # 2. In the subspace of those filters, learn the functions and prune the subunits.
    first, fitted = fitted.choices["upstream"], sizes.fit_in_subspace(fitted)
    if joint:
        fitted = prune(upstream.learn_functions(fitted, sizes.IN_SUBSPACE))
        fitted = upstream.try_fixed(mirroring.face_forward(fitted), first, sizes.IN_SUBSPACE)
    else:
        fitted = prune(fitted)
    fitted = common.without_idle_history(fitted).edit(sizes.out_of_subspace).scored("filters")

    # 3. Fit the filters in full.
    fitted = common.finish_filters(layout, fitted)
    if few_data:  # the subspace held the noise that spare subunits fitted, so they looked needed
        fitted = prune(fitted).then(_ROUGH_REFIT)

    # 4. Add any divisive gain, and fit the output last.
    fitted = upstream.with_pool(layout, mirroring.with_excitation(fitted) if joint else fitted)
    yield common.with_output(common.check_evidence(fitted)) if joint else _alternate(fitted)


def _fit_generous(layout: Layout, search: Search) -> Candidate:
    """Return the best of some starts. One is enough where it has subunits to spare."""
    signs, named = sizes.generous_signs(search, layout), search.settings.named
    if search.settings.start == "tiled" and not layout.axes:
        raise NotApplicable("start=tiled needs a stimulus with spatial axes.")
    kinds = ["tiled", "random"] if layout.axes > 1 else ["random", "delayed", "gqm"]
    spare = search.is_open("excitatory") and search.settings.effort != "thorough"
    count = named("restarts", 1 if spare else search.effort.restarts)
    starts = (_start(layout, search, named("start", kind), signs) for kind in cycle(kinds))
    return best(start.train(common.GENEROUS) for start in islice(starts, count))


def _start(layout: Layout, search: Search, kind: str, signs: list[int]) -> Candidate:
    # A standardised response keeps filters so small that softplus would be a mere parabola.
    smooth = layout.likelihood.pins_scale and search.settings.order != "alternate"
    function = upstream.first_function(search, "softplus" if smooth else "rectified")
    choices = {"start": kind, "output": layout.output_form, "upstream": function}
    untrained = make_nim(layout, signs, function)

    def convert(source: Model, _: Subset) -> NIM:
        model = search.copy(untrained).rebuilt(terms=source.terms)
        whole, noise = source.bank.coefficients(), model.bank.coefficients()
        if kind == "gqm":  # random mixtures of its filters
            mixing = torch.randn(len(signs), len(whole)).to(whole) / len(whole)
            model.bank.assign(torch.tensordot(mixing, whole, 1))
        elif kind == "delayed":  # excitation as the GLM's filter, and suppression as a late copy
            late = common.delayed(model.bank, source.bank.kernels())
            model.bank.assign(common.SOFTPLUS_GAIN * (sizes.shared_out(whole, late, signs) + noise))
        else:  # the GLM's filter, cut into a mosaic for each sign
            gains = {sign: common.SOFTPLUS_GAIN if sign > 0 else -1 for sign in signs}
            mosaics = [gain * common.tiles(whole, signs.count(s)) for s, gain in gains.items()]
            model.bank.assign(torch.cat(mosaics))
        return model

    if kind == "random":
        untrained.bank.amplify(torch.full((len(signs),), _BOLD))
        start = Candidate.start(search, untrained, **choices)
    elif kind == "gqm":
        start = gqm.fit_quadratic(layout, search, signs).edit(convert, **choices)
    else:
        start = common.fit_linear(layout, search).edit(convert, **choices)
    return start.choosing(**sizes.counted(signs))


def _alternate(fitted: Candidate) -> Candidate:
    """Follow the paper's order: nonlinearities and filters in turn, and the output last."""
    search, before, tiny = fitted.search, dict[Subset, torch.Tensor](), torch.finfo().eps

    def conserve_spreads(model: NIM, subset: Subset) -> None:
        model.amplify((before[subset] + tiny) / (sizes.spreads(model, subset) + tiny))

    name = search.settings.named("upstream", "monotone")
    for _ in range(0 if name in upstream.FIXED else _ALTERNATIONS):
        fitted = upstream.with_tents(fitted, name)
        for fold, model in zip(search.folds, fitted.models, strict=True):
            before[fold.train] = sizes.spreads(model, fold.train)
        fitted = fitted.train(_SHAPES).edit(conserve_spreads).train(_FILTERS)
    return fitted.train(common.OUTPUT).then(_FILTERS, common.OUTPUT)
