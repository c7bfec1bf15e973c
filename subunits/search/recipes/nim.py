"""The NIM: filters under rectifiers, then the upstream nonlinearities too, then the output."""

from dataclasses import replace
from functools import cached_property, partial
from itertools import cycle, islice

import torch

from subunits.errors import InputError
from subunits.models import NIM, Model
from subunits.search.candidate import Candidate
from subunits.search.choosing import best
from subunits.search.layer_factory import LayerFactory
from subunits.search.mirroring import face_forward
from subunits.search.preparation import tiles
from subunits.search.recipes.common import OUTPUT, SOFTPLUS_GAIN, delayed, finish, simplify
from subunits.search.recipes.forms import choose_filters
from subunits.search.recipes.glm import fit_linear
from subunits.search.recipes.gqm import start_quadratic
from subunits.search.recipes.upstream import (
    FIXED,
    add_gain,
    check_gain,
    first_upstream,
    learn_upstream,
    to_tents,
)
from subunits.search.search import Search
from subunits.search.sizes import counted, grow, prune_signed, require_subunits
from subunits.search.strengths import tune_penalties, warm_up
from subunits.training.effort import MEDIUM
from subunits.training.stages import Stage
from subunits.training.subsets import Subset

_FILTERS = Stage("filters", free=["bank.*", "terms.*", "output.threshold"], length=MEDIUM)
_SHAPES = Stage("nonlinearities", free=["upstream.*", "output.threshold"], length=MEDIUM)
_ALTERNATIONS = 3


def make_nim(factory: LayerFactory, signs: list[int]) -> NIM:
    bank, upstream = factory.bank(len(signs)), first_upstream(factory.search)
    return NIM(factory.preprocess, bank, upstream, signs, factory.output(), factory.terms())


def recipe(search: Search) -> Candidate:
    require_subunits(search)
    check_gain(search)
    search.require("start", ("random", "gqm", "delayed", "tiled"))
    factory = LayerFactory(search)
    starts = Starts(search, factory)
    fitted = starts.restart(grow(search, starts.first))
    alternate = search.settings.order == "alternate"
    fitted = prune_signed(
        search, tune_penalties(search, fitted if alternate else learn_upstream(search, fitted))
    )
    fitted = add_gain(
        search, factory, choose_filters(search, factory, face_forward(search, fitted))
    )
    return (
        _alternate(search, simplify(search, factory, fitted))
        if alternate
        else finish(search, factory, fitted)
    )


class Starts:
    """Ways to start a NIM of a given size. Validation data choose among them."""

    def __init__(self, search: Search, factory: LayerFactory) -> None:
        self.search, self.factory = search, factory
        named, movie = search.settings.named("start", None), factory.axes > 1
        if named == "tiled" and not factory.axes:
            raise InputError("start=tiled needs a stimulus with spatial axes.")
        self.leading = [named] if named else ["tiled", "random"] if movie else ["random"]

    def first(self, signs: list[int]) -> Candidate:
        fitted = best(self._fit(kind, signs) for kind in self.leading)
        self.leading = [fitted.choices["start"]]
        return fitted

    def restart(self, fitted: Candidate) -> Candidate:
        """The best of this and further starts of the same size."""
        search, signs = self.search, fitted.model.signs
        kinds = ["delayed", "gqm", "random"] if self.leading == ["random"] else self.leading
        further = islice(cycle(kinds), search.effort.restarts - 1)
        others = [self._fit(search.settings.named("start", kind), signs) for kind in further]
        return best([fitted, *(other.choosing(**counted(signs)) for other in others)])

    def _fit(self, kind: str, signs: list[int]) -> Candidate:
        search, factory = self.search, self.factory
        choices = {"start": kind, "output": factory.output_form}
        if kind == "random":
            start = search.start(partial(make_nim, factory, signs), **choices)
        else:
            source = start_quadratic(search, factory, signs) if kind == "gqm" else self.linear
            start = search.edit(source, partial(self._convert, kind, signs), **choices)
        if kind == "tiled":  # sparse from the start, as it is
            start = start.choosing(upstream=self._tile_upstream)
        else:
            start = warm_up(search, start)
        return search.train(start, Stage("filters", length=MEDIUM))

    @cached_property
    def linear(self) -> Candidate:
        return fit_linear(self.search, self.factory)

    @property
    def _tile_upstream(self) -> str:
        named = self.search.settings.upstream
        return named if named in FIXED else "softplus"

    def _convert(self, kind: str, signs: list[int], source: Model, _: Subset) -> NIM:
        model = make_nim(self.factory, signs).rebuilt(terms=source.terms).to(self.search.device)
        whole, noise = source.bank.coefficients(), model.bank.coefficients()
        if kind == "gqm":  # random mixtures, which lie in the span of its filters
            mixing = torch.randn(len(signs), len(whole)).to(whole) / len(whole)
            model.bank.assign(torch.tensordot(mixing, whole, 1))
        elif kind == "delayed":  # excitation as the GLM's filter, and suppression as a late copy
            late = delayed(model.bank, source.bank.kernels())
            copies = [(whole if sign > 0 else late) / signs.count(sign) for sign in signs]
            model.bank.assign(torch.cat(copies) + noise)
        else:  # the GLM's filter, cut into a mosaic for each sign
            sizes = {sign: SOFTPLUS_GAIN if sign > 0 else -1 for sign in signs}
            model.bank.assign(
                torch.cat([n * tiles(whole, signs.count(s)) for s, n in sizes.items()])
            )
            model.upstream = FIXED[self._tile_upstream]()
        return model


def _alternate(search: Search, fitted: Candidate) -> Candidate:
    """The paper's order: nonlinearities and filters in turn, and the output last."""
    for _ in range(0 if search.settings.upstream in FIXED else _ALTERNATIONS):
        fitted = search.edit(
            fitted,
            partial(to_tents, search),
            upstream=search.settings.named("upstream", "monotone"),
        )
        before = {
            f.train: _spread(m, f.train) for f, m in zip(search.folds, fitted.models, strict=True)
        }
        fitted = search.train(fitted, _SHAPES)
        fitted = search.train(search.edit(fitted, partial(_conserve, before)), _FILTERS)
    return replace(search.train(fitted, OUTPUT), refit=[_FILTERS, OUTPUT])


def _spread(model: Model, subset: Subset) -> torch.Tensor:
    assert isinstance(model, NIM)
    return (
        subset.sample(model, lambda inputs: model.subunits(inputs.stimulus)).std(1)
        + torch.finfo().eps
    )


def _conserve(before: dict[Subset, torch.Tensor], model: NIM, subset: Subset) -> None:
    """Give each subunit's output the standard deviation that it had before its refit."""
    model.amplify(before[subset] / _spread(model, subset))
