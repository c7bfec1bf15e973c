"""The NIM: filters under rectifiers, then the upstream nonlinearities too, then the output."""

from dataclasses import replace
from functools import cached_property, partial
from itertools import cycle, islice

import torch

from subunits.errors import InputError
from subunits.models import NIM, Model
from subunits.search.candidate import Candidate
from subunits.search.choosing import best, tune_penalties
from subunits.search.layer_factory import LayerFactory
from subunits.search.mirroring import face_forward
from subunits.search.preparation import tiles
from subunits.search.recipes.common import OUTPUT, delayed, finish, simplify, warm_up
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
from subunits.search.sizes import grow, prune, require_subunits
from subunits.search.subspace import Subspace
from subunits.training.stages import Stage
from subunits.training.subsets import Subset

_FILTERS = Stage("filters", free=["bank.*", "terms.*", "output.threshold"], length=0.3)
_SHAPES = Stage("nonlinearities", free=["upstream.*", "output.threshold"], length=0.3)
_ALTERNATIONS = 3


def recipe(search: Search) -> Candidate:
    require_subunits(search)
    check_gain(search)
    search.require("start", ("random", "gqm", "delayed", "tiled"))
    factory = LayerFactory(search)
    starts = Starts(search, factory)
    fitted = starts.restart(grow(search, starts.first))
    alternate = search.settings.order == "alternate"
    fitted = prune(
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
        self.upstream = partial(first_upstream, search)
        named, movie = search.settings.named("start", None), factory.axes > 1
        if named == "tiled" and not factory.axes:
            raise InputError("start=tiled needs a stimulus with spatial axes.")
        self.leading = [named] if named else ["tiled", "random"] if movie else ["random"]

    def first(self, excitatory: int, suppressive: int) -> Candidate:
        signs = [1] * excitatory + [-1] * suppressive
        fitted = best(self._fit(kind, signs) for kind in self.leading)
        self.leading = [fitted.choices["start"]]
        return fitted

    def restart(self, fitted: Candidate) -> Candidate:
        """The best of this and further starts of the same size; fewer for a costly model."""
        search, size = self.search, fitted.choices
        signs = [1] * size["excitatory"] + [-1] * size["suppressive"]
        count = search.restarts(fitted.model)
        named = search.settings.named("start", None)
        kinds = ["gqm", *["delayed"] * (len(signs) <= 4), "random"]
        kinds = ["tiled"] if self.leading == ["tiled"] else kinds
        others = [self._fit(named or kind, signs) for kind in islice(cycle(kinds), count - 1)]
        return best([fitted, *(replace(c, choices=size | c.choices) for c in others)])

    def _fit(self, kind: str, signs: list[int]) -> Candidate:
        start = {
            "random": self._at_random,
            "gqm": self._from_subspace,
            "delayed": self._from_linear,
            "tiled": self._from_tiles,
        }
        return self.search.train(
            start[kind](signs).choosing(start=kind), Stage("filters", length=0.25)
        )

    def _build(self, signs: list[int]) -> NIM:
        factory = self.factory
        bank = factory.bank(len(signs))
        return NIM(
            factory.preprocess, bank, self.upstream(), signs, factory.output(), factory.terms()
        )

    def _at_random(self, signs: list[int]) -> Candidate:
        start = self.search.start(partial(self._build, signs), output=self.factory.output_form)
        return warm_up(self.search, start)

    @cached_property
    def linear(self) -> Candidate:
        return fit_linear(self.search, self.factory)

    def _from_linear(self, signs: list[int]) -> Candidate:
        """Excitation as the GLM's filter, and suppression as a delayed copy of it."""
        template = self._build(signs)

        def convert(glm: Model, _: Subset) -> NIM:
            model = self.search.copy(template)
            direct = glm.bank.coefficients()
            late = delayed(model.bank, glm.bank.kernels(), 0.15)
            copies = torch.cat([(direct if s > 0 else late) / signs.count(s) for s in signs])
            model.bank.assign(copies + model.bank.coefficients())
            model.terms = glm.terms
            return model

        start = self.search.edit(self.linear, convert, output=self.factory.output_form)
        return warm_up(self.search, start)

    def _from_tiles(self, signs: list[int]) -> Candidate:
        """The GLM's filter cut into a mosaic for each sign. Sparse from the start, as it is."""
        upstream = (
            self.search.settings.upstream if self.search.settings.upstream in FIXED else "softplus"
        )

        def convert(glm: Model, _: Subset) -> NIM:
            model, whole = self._build(signs).to(self.search.device), glm.bank.coefficients()
            sizes = {1: 3.0, -1: -1.0}
            pieces = [sizes[s] * tiles(whole, signs.count(s)) for s in sizes if s in signs]
            model.bank.assign(torch.cat(pieces))
            model.upstream, model.terms = FIXED[upstream](), glm.terms
            return model

        return self.search.edit(
            self.linear, convert, output=self.factory.output_form, upstream=upstream
        )

    def _from_subspace(self, signs: list[int]) -> Candidate:
        """The best of several small NIMs inside the span of a GQM's filters."""
        search, factory = self.search, self.factory
        quadratic = start_quadratic(search, factory, signs.count(1), signs.count(-1))
        subspaces = {
            fold.train: Subspace(m) for fold, m in zip(search.folds, quadratic.models, strict=True)
        }

        def shrink(gqm: Model, part: Subset) -> NIM:
            inside = subspaces[part]
            return NIM(
                inside, inside.bank(len(signs)), self.upstream(), signs, gqm.output, gqm.terms
            )

        def lift(small: Model, part: Subset) -> NIM:
            model = self._build(signs).to(search.device)
            model.bank.assign(subspaces[part].lift(small.bank.coefficients()))
            model.bank.bias, model.output, model.terms = small.bank.bias, small.output, small.terms
            return model

        # Smoothness and sparseness mean nothing across the axes of a subspace.
        plain = quadratic.under(l1=0, lnl1=0, smooth_space=0, smooth_time=0)
        stage = Stage("subspace", length=0.15)
        found = best(
            search.train(search.edit(plain, shrink), stage) for _ in range(search.effort.restarts)
        )
        return search.edit(found, lift).under(**quadratic.strengths)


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


def _spread(model: Model, part: Subset) -> torch.Tensor:
    assert isinstance(model, NIM)
    return part.sample(model, lambda inputs: model.subunits(inputs.stimulus)).std(1) + 1e-9


def _conserve(before: dict[Subset, torch.Tensor], model: NIM, part: Subset) -> None:
    """Give each subunit's output the standard deviation that it had before its refit."""
    model.amplify(before[part] / _spread(model, part))
