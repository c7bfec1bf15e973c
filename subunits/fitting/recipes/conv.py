"""The convolutional model starts from kernels cut out of the GLM's filter or the GQM's."""

import math
from collections.abc import Iterator
from itertools import chain

import torch
from torch import Tensor

from subunits import layers
from subunits.fitting.candidate import WEAK, Candidate
from subunits.fitting.choosing import simplest, while_improving
from subunits.fitting.kernel_layout import KernelLayout
from subunits.fitting.layout import Layout
from subunits.fitting.planning import Usual, plan
from subunits.fitting.recipes import upstream
from subunits.fitting.recipes.common import (
    FILTERS,
    SOFTPLUS_GAIN,
    check_evidence,
    fit_linear,
    simplify,
    with_output,
)
from subunits.fitting.recipes.gqm import fit_quadratic
from subunits.fitting.recipes.upstream import (
    FIXED,
    first_function,
    learn_upstream,
    or_fixed,
    with_gain,
)
from subunits.fitting.search import Search
from subunits.fitting.sizes import counted, named_signs, require_subunits
from subunits.fitting.task import Task
from subunits.models import GQM, Conv, Model
from subunits.training import scoring
from subunits.training.effort import BRIEF
from subunits.training.stages import Stage
from subunits.training.subsets import Subset

_START = Stage("kernels", length=BRIEF / 2, warm_up=1, inner=True)
_RELEASED = 16  # subunits at most
# Numbers of excitatory and suppressive kernels, by whether they start as squares.
_LADDERS = {False: [(1, 0), (1, 1), (2, 1)], True: [(1, 1), (2, 2)]}


def make_conv(
    layout: Layout, kernels: KernelLayout, bank: layers.ConvFilters, upstream: layers.Layer
) -> Conv:
    pooling = layers.Pooling(bank.kernel.count, bank.grid, kernels.pooling_basis)
    linear = None if layout.settings.linear is False else layout.bank(1)
    return Conv(layout.preprocess, bank, upstream, pooling, layout.output(), layout.terms(), linear)


def recipe(task: Task) -> Candidate:
    require_subunits(task)
    layout, search = plan(task, Usual(widens=False))
    fitted = _scale_positions(with_gain(_grow(layout, search), attach_gain))
    if not task.settings.convolutional:
        fitted = fitted.edit(_release).train(Stage("released"))
    return with_output(check_evidence(simplify(layout, fitted)))


def build(task: Task) -> tuple[Model, Search]:
    require_subunits(task)
    (layout, search), signs, settings = plan(task), named_signs(task, 1), task.settings
    sizes = KernelLayout(layout)
    bank = sizes.bank(len(signs), scaled=settings.position_scales is True)
    model = make_conv(layout, sizes, bank, upstream.untrained(task, len(signs)))
    for weight, sign in zip(model.pooling.weight, signs, strict=True):
        weight.fill_(sign / weight.numel())
    if count := settings.named("divisive", 0):
        attach_gain(count, model)
    return model if settings.convolutional else model.release(), search


def _grow(layout: Layout, search: Search) -> Candidate:
    """From rectified or squared kernels, whichever start better; then more, while they help."""
    kernels, named = KernelLayout(layout), search.settings.named
    sources = {
        False: fit_linear(layout, search),
        True: fit_quadratic(layout, search, named_signs(search)),
    }

    def starts(quadratic: bool) -> Iterator[Candidate]:
        sizes = ((named("excitatory", e), named("suppressive", s)) for e, s in _LADDERS[quadratic])
        for excitatory, suppressive in filter(any, dict.fromkeys(sizes)):
            signs = [1] * excitatory + [-1] * suppressive
            yield _start(kernels, sources[quadratic], quadratic, signs).train(_START)

    ladders = [(next(ladder), ladder) for ladder in map(starts, sources)]
    first, larger = max(ladders, key=lambda pair: pair[0].score)
    return simplest(*while_improving(map(_complete, chain([first], larger))))


def _complete(start: Candidate) -> Candidate:
    if start.search.settings.upstream in FIXED:
        return start.train(FILTERS)
    return or_fixed(start, learn_upstream(start, usual="tents"))


def _start(
    kernels: KernelLayout, source: Candidate, quadratic: bool, signs: list[int]
) -> Candidate:
    layout = kernels.layout
    upstream = first_function(source.search, "squared" if quadratic else "softplus")

    def convert(old: Model, _: Subset) -> Conv:
        bank, maps = kernels.cut(_strongest(old, signs) if quadratic else _polarities(old, signs))
        model = make_conv(layout, kernels, bank, FIXED[upstream]())
        for weight, spread, sign in zip(model.pooling.weight, maps, signs, strict=True):
            size = SOFTPLUS_GAIN if sign > 0 and not quadratic else 1 - WEAK
            weight[0] = sign * size * spread / (spread.sum() or 1)
        return model.rebuilt(terms=old.terms)

    choices = {"upstream": upstream, **counted(signs), **kernels.choices}
    return source.edit(convert, output=layout.output_form, **choices)


def _strongest(gqm: Model, signs: list[int]) -> Tensor:
    assert isinstance(gqm, GQM)
    filters = gqm.bank.kernels()
    order = (1 + filters[1:].flatten(1).norm(dim=1).argsort(descending=True)).tolist()
    each = [[n for n in order if gqm.signs[n] == sign][: signs.count(sign)] for sign in (1, -1)]
    return filters[each[0] + each[1]]


def _polarities(glm: Model, signs: list[int]) -> Tensor:
    """The GLM's filter; for every second kernel of a sign, its negative."""
    flips = [(-1) ** n for sign in (1, -1) for n in range(signs.count(sign))]
    return torch.cat([flip * glm.bank.kernels() for flip in flips])


def attach_gain(count: int, model: Conv, _: Subset | None = None) -> None:
    """Add divisive pools that start almost flat, and double the drive that they then halve."""
    old = model.pooling
    new = layers.Pooling(old.count, old.grid, old.basis, 1 + count).to(old.bias.device)
    new.weight.copy_(WEAK**2 * old.weight.abs() * torch.randn(new.weight.shape).to(old.bias))
    new.weight[:, :1] = 2 * old.weight
    new.bias.fill_(-math.log(count))
    new.bias[0] = 2 * (old.bias[0] - model.output.threshold.squeeze())
    model.pooling = new
    if model.linear is not None:
        model.linear.amplify(new.bias.new_full((1,), 2))


def _scale_positions(fitted: Candidate) -> Candidate:
    def free(model: Conv, _: Subset) -> None:
        assert isinstance(model.bank, layers.ConvFilters)
        model.bank.scaled = True

    if fitted.search.settings.position_scales is not True:
        return fitted.choosing(position_scales=False)
    return fitted.edit(free, position_scales=True).train(Stage("scales", length=BRIEF))


def _release(model: Conv, subset: Subset) -> Conv:
    """Untie the subunits, and keep those that move the drive most."""
    free = model.release()
    spread = scoring.sample(free, subset, free.subunits).std(1)
    effect = spread * free.pooling.kernels().norm(dim=(0, -1))
    order = effect.argsort(descending=True)[:_RELEASED]
    free.keep(sorted(order[effect[order] > 0].tolist() or [0]))
    return free
