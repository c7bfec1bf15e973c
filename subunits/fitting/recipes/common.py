"""Steps that several recipes share: starts, the filters' form, simplifying, and the priors."""

from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional

from subunits.fitting.layout.parts import Layout
from subunits.fitting.search import Candidate, Search
from subunits.fitting.search.choosing import (
    clearly_better,
    count_parameters,
    out_of_reach,
    overfits,
    serves,
    simplest,
)
from subunits.fitting.search.runner import draw_seed
from subunits.io.storage import describe
from subunits.layers.base import Role
from subunits.layers.filters import Filters
from subunits.models import Model
from subunits.training.effort import BRIEF, MEDIUM, ROUGH_BINS
from subunits.training.stages import USUAL, WARM_UP, Stage
from subunits.training.subsets import Subset

Built = tuple[Model, Search]  # what a recipe's `build` returns

FIRST = Stage("filters", length=MEDIUM, warm_up=WARM_UP)  # from small or random filters
GENEROUS = replace(FIRST, length=2 * BRIEF)  # with subunits to spare, which pruning trains on
FILTERS = Stage("filters", length=2 * BRIEF)
OUTPUT = Stage("output", Role.OUTPUT, length=MEDIUM, inner=True)
ROUGH = Stage("rough", length=BRIEF, warm_up=1, most_bins=ROUGH_BINS, inner=True)  # for a start
SOFTPLUS_GAIN = 3  # by which subunits under softplus are scaled, to match a GLM's drive
# Beside a filter that is still noise, an indicator's decay would shrink, and not grow again.
_LINEAR = replace(ROUGH, name="filter", free=USUAL & ~Role.DECAY, length=2 * BRIEF, precision=0.5)
_SIMPLIFY = Stage("simplify", length=BRIEF, inner=True)
_FORM = replace(_SIMPLIFY, name="filter form")
_DELAY = 0.15  # of the latency, by which suppression is first taken to follow excitation
_PRIOR_FACTORS = (3, 10, 30)
_AMPLE = 0.05  # weights for each nat gained, under which too little is noise for a prior to remove
_LLOYD_STEPS = 15
_TINY = torch.finfo(torch.float32).eps  # keeps a part without power in place


def fit_linear(layout: Layout, search: Search, output: str = "softplus") -> Candidate:
    """Fit a GLM to start from. It is trained once for all families of the same layout."""
    start = Candidate.start(search, layout.glm(output), output=output)
    key = repr((describe(start.model), start.strengths, len(search.folds), search.scoring))
    with torch.random.fork_rng(devices=[]):
        fitted = search.data.measured((key, search.effort), partial(start.train, _LINEAR))
    for _ in search.folds:  # the seeds that its training takes, whichever family trained it
        draw_seed()
    return replace(fitted, search=search)


def misses_squares(glm: Candidate, richer: Candidate) -> bool:
    """Whether the GLM has under half the richer model's score, as it has for a complex cell."""
    return 2 * glm.score < richer.score


def delayed(bank: Filters, kernels: Tensor) -> Tensor:
    """Return the bank's coefficients for a slightly delayed copy of kernels (n, lags, ...)."""
    latency = int(kernels.transpose(0, 1).flatten(1).square().sum(1).argmax())
    lags = max(1, round(_DELAY * latency))
    return bank.basis.project(functional.pad(kernels, (0, 0) * len(bank.space) + (lags, 0)))


def tiles(filters: Tensor, count: int) -> Tensor:
    """Cut a filter (1, n, *space) into `count` overlapping parts that add up to it.

    They are centred by k-means on its power, so they start as a mosaic of local subunits.
    """
    power = filters[0].square().sum(0).cpu().flatten()
    power = (power - 0.05 * power.max()).clamp(min=0).sqrt() + _TINY
    places = torch.cartesian_prod(*map(torch.arange, filters.shape[2:])).to(power)
    places = places.view(len(power), -1)
    centres = places[torch.multinomial(power, count, replacement=bool(count > len(power)))]
    for _ in range(_LLOYD_STEPS):
        distances = torch.cdist(centres, places).square()
        owned = torch.nn.functional.one_hot(distances.argmin(0), count).T * power + _TINY**2
        centres = owned @ places / owned.sum(1, keepdim=True)
    distances = torch.cdist(centres, places).square()
    width = distances.amin(0) @ power / power.sum() + 0.1
    shares = torch.softmax(-distances / (2 * width), 0)
    return filters * shares.view(count, 1, *filters.shape[2:]).to(filters)


def with_filters(layout: Layout, fitted: Candidate, filters: str, **form: Any) -> Candidate:
    """Convert the filters to the form that the settings `filters` and `filter_rank` give."""

    def convert(model: Model, _: Subset) -> None:
        old, rank = model.bank, form.get("filter_rank")
        model.bank = layout.bank(old.count, filters, basis=old.basis, rank=rank, start=False)
        model.bank.to(old.bias.device).assign(old.coefficients())
        model.bank.bias = old.bias

    return fitted.edit(convert, filters=filters, **form)


def has_other_forms(layout: Layout, fitted: Candidate) -> bool:
    """Whether the filters' form is open. With one lag or one pixel, every form is the same."""
    is_open = fitted.search.is_open("filters") and layout.settings.time_course == "fitted"
    return is_open and layout.axes > 0 and fitted.model.bank.basis.size > 1


def choose_filters(layout: Layout, fitted: Candidate) -> Candidate:
    """Convert the fitted filters to each other plausible form, and keep the simplest good one."""
    search, bank = fitted.search, fitted.model.bank
    if not has_other_forms(layout, fitted):
        return fitted
    converted = partial(with_filters, layout, fitted)
    if layout.form == "free":
        rank = search.settings.named("filter_rank", 1)
        separable = converted(filters="separable", filter_rank=rank).scored(_FORM.name)
        if out_of_reach(separable, fitted):
            return fitted
        return simplest(separable.train(_FORM), fitted)
    forms = [fitted]
    if search.is_open("filter_rank"):
        forms.append(converted(filters="separable", filter_rank=2).train(_FORM))
    if search.spikes > bank.count * bank.basis.size * layout.preprocess.pixels:
        forms.append(converted(filters="free").train(_FORM))
    return simplest(*forms)


def without_idle_history(fitted: Candidate, stage: Stage = _SIMPLIFY) -> Candidate:
    """Drop the spike history, where the data do not need it."""

    def drop(model: Model, _: Subset) -> None:
        del model.terms["history"]

    search = fitted.search
    if not (search.is_open("history") and "history" in fitted.model.terms):
        return fitted
    plain = fitted.edit(drop, history=0.0).scored(stage.name)
    if out_of_reach(plain, fitted):
        return fitted
    plain = plain.train(stage)
    return plain if serves(plain, fitted, search.settings.history_size) else fitted


def finish_filters(layout: Layout, fitted: Candidate) -> Candidate:
    """Fit the filters in full, and choose their form."""
    return choose_filters(layout, fitted.train(FILTERS))


def check_evidence(fitted: Candidate, stage: Stage = _SIMPLIFY) -> Candidate:
    """Try priors 3, 10 and 30 times stronger than the evidence sets, while they validate better."""
    search = fitted.search
    if not search.has_open_strengths:
        return fitted
    ample = count_parameters(fitted.model) * fitted.inflation < _AMPLE * fitted.training_nats
    if (ample or search.settings.effort == "quick") and not overfits(fitted):
        return fitted
    stage = replace(stage, name="stronger priors", length=BRIEF, inner=True)
    for factor in _PRIOR_FACTORS:
        weaker, stronger = fitted, fitted.train(replace(stage, prior_factor=factor))
        if stronger.score > weaker.score:
            fitted = stronger.then(*(replace(step, prior_factor=factor) for step in weaker.refit))
        if not (clearly_better(stronger, weaker) or overfits(fitted)):
            break
    return fitted


def with_output(fitted: Candidate) -> Candidate:
    """Refit the output with β free, unless that would undo the sizes that the evidence has set."""
    if fitted.search.has_open_strengths and fitted.model.likelihood.pins_scale:
        return fitted
    return fitted.train(OUTPUT).then(*fitted.refit, OUTPUT)
