"""Steps that several recipes share."""

from dataclasses import replace
from functools import partial

import torch
from torch import Tensor
from torch.nn import functional

from subunits import layers
from subunits.fitting.candidate import Candidate
from subunits.fitting.choosing import clearly_better, hopeless, overfits, serves
from subunits.fitting.layout import Layout
from subunits.fitting.lengths import cut_window, needed_window
from subunits.fitting.runner import draw_seed
from subunits.fitting.search import Search
from subunits.io.storage import describe
from subunits.layers.base import Role
from subunits.layers.filters import Filters
from subunits.models import Model
from subunits.training.effort import BRIEF, MEDIUM, ROUGH_BINS
from subunits.training.stages import WARM_UP, Stage
from subunits.training.subsets import Subset

FIRST = Stage("filters", length=MEDIUM, warm_up=WARM_UP)  # from small or random filters
FILTERS = Stage("filters", length=2 * BRIEF)
OUTPUT = Stage("output", Role.OUTPUT, length=MEDIUM, inner=True)
SIMPLIFY = Stage("simplify", length=BRIEF, inner=True)
LINEAR = Stage(
    "filter", length=2 * BRIEF, warm_up=1, precision=0.5, most_bins=ROUGH_BINS, inner=True
)
SOFTPLUS_GAIN = 3  # by which subunits under softplus are scaled, to match a GLM's drive
_DELAY = 0.15  # of the latency, by which suppression is first taken to follow excitation
_WORTH_TRIMMING = 0.75  # of the window
_PRIOR_FACTORS = (3, 10, 30)


def fit_linear(layout: Layout, search: Search, output: str = "softplus") -> Candidate:
    """A GLM to start from. Families of the same layout share it."""
    start = Candidate.start(search, layout.glm(output), output=output)
    key = repr((describe(start.model), start.strengths, len(search.folds), search.memory))
    with torch.random.fork_rng(devices=[]):
        fitted = search.data.measured((key, search.effort), partial(start.train, LINEAR))
    for _ in search.folds:  # the seeds that its training takes, whichever family trained it
        draw_seed()
    return replace(fitted, search=search)


def delayed(bank: Filters, kernels: Tensor) -> Tensor:
    """The bank's coefficients for kernels (n, lags, ...) a little delayed."""
    latency = int(kernels.transpose(0, 1).flatten(1).square().sum(1).argmax())
    lags = max(1, round(_DELAY * latency))
    return bank.basis.project(functional.pad(kernels, (0, 0) * len(bank.space) + (lags, 0)))


def simplify(layout: Layout, candidate: Candidate, stage: Stage = SIMPLIFY) -> Candidate:
    """Drop the saturation and the history, where the data do not need them."""
    search = candidate.search
    if search.is_open("output") and candidate.choices.get("output") == "saturating":
        plain = candidate.edit(partial(set_output, layout, "softplus"), output="softplus")
        plain = plain.train(stage)
        candidate = plain if serves(plain, candidate, 2) else candidate
    if search.is_open("history") and "history" in candidate.model.terms:
        plain = candidate.edit(_drop_history, history=0.0).scored(stage.name)
        if not hopeless(plain, candidate):
            plain = plain.train(stage)
            candidate = (
                plain if serves(plain, candidate, search.settings.history_size) else candidate
            )
    return candidate


def trim(candidate: Candidate) -> Candidate:
    """Cut an open window down to the lags that the priors have not emptied. Train it afterwards."""
    search, bank = candidate.search, candidate.model.bank
    cuts = isinstance(bank.basis, layers.LagBasis | layers.WideningBasis)
    plain = isinstance(bank, layers.FreeFilters | layers.SeparableFilters)
    if not (search.is_open("window") and cuts and plain and candidate.beats_a_constant()):
        return candidate
    window = needed_window(candidate.model, search.train)
    if window > _WORTH_TRIMMING * bank.basis.window:
        return candidate
    short = candidate.edit(partial(cut_window, window), window=window).scored("trim")
    return candidate if clearly_better(candidate, short) else short


def check_evidence(candidate: Candidate, stage: Stage = SIMPLIFY) -> Candidate:
    """Take stronger priors than the evidence asks for, while validation data prefer them."""
    search = candidate.search
    if not search.has_open_strengths or (
        search.settings.effort == "quick" and not overfits(candidate)
    ):
        return candidate
    for prior_factor in _PRIOR_FACTORS:
        before = candidate
        cautious = before.train(
            replace(stage, name="caution", length=BRIEF, prior_factor=prior_factor, inner=True)
        )
        if cautious.score > before.score:
            candidate = cautious.then(
                *(replace(own, prior_factor=prior_factor) for own in before.refit)
            )
        if not (clearly_better(cautious, before) or overfits(candidate)):
            break
    return candidate


def with_output(candidate: Candidate) -> Candidate:
    """Refit the output nonlinearity last, now with β free. That would undo the evidence's work."""
    if candidate.search.has_open_strengths and candidate.model.likelihood.pins_scale:
        return candidate
    return candidate.train(OUTPUT).then(*candidate.refit, OUTPUT)


def set_output(layout: Layout, form: str, model: Model, _: Subset) -> None:
    output = layout.output(form)
    output.load_state_dict(model.output.state_dict(), strict=False)
    model.output = output


def _drop_history(model: Model, _: Subset) -> None:
    del model.terms["history"]
