"""The convolutional model starts from kernels cut out of the GLM's filter or the GQM's."""

import math
from collections.abc import Iterator
from itertools import chain

import torch
from torch import Tensor

from subunits import layers
from subunits.models import GQM, Conv, Model
from subunits.search.candidate import WEAK, Candidate
from subunits.search.choosing import best, simplest, while_improving
from subunits.search.kernel_layout import KernelLayout
from subunits.search.layer_factory import LayerFactory
from subunits.search.recipes.common import SOFTPLUS_GAIN, finish
from subunits.search.recipes.glm import fit_linear
from subunits.search.recipes.gqm import start_quadratic
from subunits.search.recipes.upstream import FIXED, learn_upstream, with_gain
from subunits.search.search import Search
from subunits.search.sizes import counted, named_signs, require_subunits
from subunits.search.strengths import tune_penalties, warm_up
from subunits.training.effort import BRIEF, MEDIUM
from subunits.training.stages import Stage
from subunits.training.subsets import Subset

_RELEASED = 16  # subunits at most
# Numbers of excitatory and suppressive kernels, by whether they start as squares.
_LADDERS = {False: [(1, 0), (1, 1), (2, 1)], True: [(1, 1), (2, 2)]}


def make_conv(
    factory: LayerFactory, layout: KernelLayout, bank: layers.ConvFilters, upstream: layers.Layer
) -> Conv:
    pooling = layers.Pooling(bank.kernel.count, bank.grid, layout.pooling_basis)
    linear = None if factory.settings.linear is False else factory.bank(1)
    return Conv(
        factory.preprocess, bank, upstream, pooling, factory.output(), factory.terms(), linear
    )


def recipe(search: Search) -> Candidate:
    require_subunits(search)
    factory = LayerFactory(search)
    # Kernels and their pooling settle slowly, and penalties are judged by brief stages.
    fitted = _grow(search, factory)
    fitted = best([fitted, search.train(fitted, Stage("kernels", length=MEDIUM))])
    fitted = tune_penalties(search, fitted)
    fitted = _scale_positions(search, with_gain(search, fitted, attach_gain))
    if not search.settings.convolutional:
        released = search.train(search.edit(fitted, _release), Stage("released"))
        fitted = tune_penalties(search, released)
    return finish(search, factory, fitted)


def _grow(search: Search, factory: LayerFactory) -> Candidate:
    """From rectified or squared kernels, whichever start better; then more, while they help."""
    layout, named = KernelLayout(factory), search.settings.named
    sources = {
        False: fit_linear(search, factory),
        True: start_quadratic(search, factory, named_signs(search)),
    }

    def starts(quadratic: bool) -> Iterator[Candidate]:
        sizes = ((named("excitatory", e), named("suppressive", s)) for e, s in _LADDERS[quadratic])
        for excitatory, suppressive in filter(any, dict.fromkeys(sizes)):
            signs = [1] * excitatory + [-1] * suppressive
            yield _start(layout, sources[quadratic], quadratic, signs)

    ladders = [(next(ladder), ladder) for ladder in map(starts, sources)]
    first, larger = max(ladders, key=lambda pair: pair[0].score)
    fits = (learn_upstream(search, start, "tents") for start in chain([first], larger))
    return simplest(*while_improving(fits))


def _start(layout: KernelLayout, source: Candidate, quadratic: bool, signs: list[int]) -> Candidate:
    factory, search = layout.factory, layout.factory.search
    upstream = "squared" if quadratic else "softplus"
    upstream = search.settings.upstream if search.settings.upstream in FIXED else upstream

    def convert(old: Model, _: Subset) -> Conv:
        bank, maps = layout.cut(_strongest(old, signs) if quadratic else _polarities(old, signs))
        model = make_conv(factory, layout, bank, FIXED[upstream]())
        for weight, spread, sign in zip(model.pooling.weight, maps, signs, strict=True):
            size = SOFTPLUS_GAIN if sign > 0 and not quadratic else 1 - WEAK
            weight[0] = sign * size * spread / (spread.sum() or 1)
        return model.rebuilt(terms=old.terms)

    choices = {"upstream": upstream, **counted(signs), **layout.choices}
    return warm_up(search, search.edit(source, convert, output=factory.output_form, **choices))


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


def _scale_positions(search: Search, fitted: Candidate) -> Candidate:
    def free(model: Conv, _: Subset) -> None:
        assert isinstance(model.bank, layers.ConvFilters)
        model.bank.scaled = True

    if search.settings.position_scales is not True:
        return fitted.choosing(position_scales=False)
    return search.train(
        search.edit(fitted, free, position_scales=True), Stage("scales", length=BRIEF)
    )


def _release(model: Conv, subset: Subset) -> Conv:
    """Untie the subunits, and keep those that move the drive most."""
    free = model.release()
    spread = subset.sample(free, lambda inputs: free.subunits(inputs.stimulus)).std(1)
    effect = spread * free.pooling.kernels().norm(dim=(0, -1))
    order = effect.argsort(descending=True)[:_RELEASED]
    free.keep(sorted(order[effect[order] > 0].tolist() or [0]))
    return free
