"""The convolutional model starts from kernels cut out of the GLM's filter or the GQM's."""

import math

import torch
from torch import Tensor

from subunits import layers
from subunits.models import GQM, Conv, Model
from subunits.search.candidate import Candidate
from subunits.search.choosing import clearly_better, simplest, tune_penalties
from subunits.search.kernel_layout import KernelLayout, kernel_widths
from subunits.search.layer_factory import LayerFactory
from subunits.search.recipes.common import finish, warm_up
from subunits.search.recipes.glm import fit_linear
from subunits.search.recipes.gqm import start_quadratic
from subunits.search.recipes.upstream import FIXED, learn_upstream, with_gain
from subunits.search.search import Search
from subunits.search.sizes import require_subunits
from subunits.settings import AUTO
from subunits.training.stages import Stage
from subunits.training.subsets import Subset

# The GLM's score over the GQM's. Below the first a cell is quadratic, above the second rectifying.
_LINEARITY = (0.3, 0.7)
_SPIKES_A_SCALE = 200
_SPIKES_A_SUBUNIT = 50  # to go beyond two kernels: with fewer, that costs much and gains little
_RELEASED = 16  # subunits at most


def recipe(search: Search) -> Candidate:
    require_subunits(search)
    factory = LayerFactory(search)
    fitted = Starts(search, factory).grow()
    fitted = _scale_positions(
        search, with_gain(search, tune_penalties(search, fitted), _attach_gain)
    )
    if not search.settings.convolutional:
        fitted = tune_penalties(
            search, search.train(search.edit(fitted, _release), Stage("released"))
        )
    return finish(search, factory, fitted)


class Starts:
    def __init__(self, search: Search, factory: LayerFactory) -> None:
        self.search, self.factory = search, factory
        self.layouts = [KernelLayout(factory, width) for width in kernel_widths(factory)]
        self.glm = fit_linear(search, factory)
        sizes = (max(2, search.settings.named(key, 2)) for key in ("excitatory", "suppressive"))
        self.gqm = start_quadratic(search, factory, *sizes)
        linearity = self.glm.score / max(self.gqm.score, self.glm.score, 1e-9)
        # Whether kernels start as squares: either way, where the cell is in between.
        self.kinds = [False] * (linearity > _LINEARITY[0]) + [True] * (linearity < _LINEARITY[1])

    def grow(self) -> Candidate:
        """More kernels, for as long as they clearly help."""
        named = self.search.settings.named
        ladder = [(1, 1), (2, 2)] if self.kinds == [True] else [(1, 0), (1, 1), (2, 1)]
        sizes = dict.fromkeys((named("excitatory", e), named("suppressive", s)) for e, s in ladder)
        smallest, *larger = (size for size in sizes if sum(size))
        promise = self._first_start(*smallest)
        fitted = learn_upstream(self.search, promise, "tents")
        for size in larger:
            few = self.search.spikes < _SPIKES_A_SUBUNIT * fitted.model.bank.count
            if few and sum(size) > 2 and self.search.settings.effort != "thorough":
                break
            start = self._start(self.layouts[0], self.kinds[0], *size)
            if start.score < promise.score and self.search.is_light(start.model):
                break
            richer = learn_upstream(self.search, start, "tents")
            if not clearly_better(richer, fitted):
                break
            promise, fitted = start, richer
        return fitted

    def _first_start(self, *size: int) -> Candidate:
        """Also settles the kind of start and the kernel's width, for the larger sizes."""
        by_kind = {kind: self._start(self.layouts[0], kind, *size) for kind in self.kinds}
        self.kinds = [kind := max(by_kind, key=lambda each: by_kind[each].score)]
        others = self.layouts[1:] if self.search.is_light(by_kind[kind].model) else []
        starts = [by_kind[kind], *(self._start(layout, kind, *size) for layout in others)]
        start = simplest(*starts, errors=2)  # a brief start favours the wider kernel
        self.layouts = [o for o, c in zip(self.layouts, starts, strict=False) if c is start]
        return start

    def _start(
        self, layout: KernelLayout, quadratic: bool, excitatory: int, suppressive: int
    ) -> Candidate:
        search, factory = self.search, self.factory
        signs = [1] * excitatory + [-1] * suppressive
        upstream = "squared" if quadratic else "softplus"
        upstream = search.settings.upstream if search.settings.upstream in FIXED else upstream

        def convert(source: Model, _: Subset) -> Conv:
            filters = _strongest(source, signs) if quadratic else _polarities(source, signs)
            bank, maps = layout.cut(filters)
            pooling = layers.Pooling(len(signs), bank.grid, layout.pooling_basis)
            for weight, spread, sign in zip(pooling.weight, maps, signs, strict=True):
                size = 1 if sign > 0 or quadratic else 0.2
                weight[0] = size * sign * spread / (spread.sum() + 1e-9) * (0.7 if quadratic else 3)
            linear = None if search.settings.linear is False else factory.bank(1)
            f = FIXED[upstream]()
            return Conv(
                factory.preprocess, bank, f, pooling, factory.output(), source.terms, linear
            )

        sizes = {"excitatory": excitatory, "suppressive": suppressive, "upstream": upstream}
        source, choices = self.gqm if quadratic else self.glm, {**sizes, **layout.choices}
        start = search.edit(source, convert, output=factory.output_form, **choices)
        return warm_up(search, start)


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


def _attach_gain(count: int, model: Conv, _: Subset) -> None:
    """Add divisive pools that start almost flat, and double the drive that they then halve."""
    old = model.pooling
    new = layers.Pooling(old.count, old.grid, old.basis, 1 + count).to(old.bias.device)
    new.weight.copy_(0.1 * old.weight.abs() * torch.randn(new.weight.shape).to(old.bias))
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

    named = search.settings.position_scales
    fitted = fitted.choosing(position_scales=False)
    worthwhile = (
        search.is_light(fitted.model) and search.spikes > _SPIKES_A_SCALE * fitted.model.bank.count
    )
    if named is False or (named == AUTO and not worthwhile):
        return fitted
    scaled = search.train(
        search.edit(fitted, free, position_scales=True), Stage("scales", length=0.2)
    )
    return simplest(fitted, scaled) if named == AUTO else scaled


def _release(model: Conv, part: Subset) -> Conv:
    """Untie the subunits, and keep those that move the drive most."""
    free = model.release()
    spread = part.sample(free, lambda inputs: free.subunits(inputs.stimulus)).std(1)
    effect = spread * free.pooling.kernels().norm(dim=(0, 2))
    order = effect.argsort(descending=True)[:_RELEASED]
    free.keep(sorted(order[effect[order] >= 0.05 * effect.max()].tolist()))
    return free
