"""Clustering: the filters by clustering; then scales, weights and output; then everything."""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np
import torch
from scipy import stats
from torch.nn import functional

from subunits.errors import InputError, warn
from subunits.models import Clustering, Model
from subunits.search.candidate import REFIT, WEAK, Candidate
from subunits.search.choosing import best, simplest, while_improving
from subunits.search.kernel_layout import KernelLayout
from subunits.search.layer_factory import LayerFactory
from subunits.search.observation import require_poisson
from subunits.search.preparation import field_mask, tiles
from subunits.search.recipes.common import OUTPUT, finish, simplify
from subunits.search.recipes.glm import fit_linear
from subunits.search.search import Search
from subunits.search.sizes import ladder, prune
from subunits.search.strengths import tune_penalties, warm_up
from subunits.settings import AUTO
from subunits.training.clustering_update import ClusteringModule
from subunits.training.effort import BRIEF, MEDIUM
from subunits.training.stages import Stage
from subunits.training.subsets import Subset

_CLUSTER = Stage("clustering", module=ClusteringModule)
_SCALES = Stage(
    "scales",
    free=["*.scale", "log_weight", "magnitudes", "output.*", "terms.*"],
    frozen=[],
    length=BRIEF,
)
_FREE = Stage("filters", length=MEDIUM)
# Penalties are judged after brief stages. With scarce spikes, a long one under them fits noise.
_BRIEF_REFIT = Stage("refit", length=BRIEF, stops_early=True)
_SKEW, _KURTOSIS = 0.6, 1.5  # beyond these, E exp(K·X) is far from its Gaussian value
_FLOOR = 0.01  # of the peak, below which no position starts
_SCARCE = 2  # spikes for each weight
_FOREIGN = -7.5  # the log weight with which a cell starts on another's subunit


def checked_factory(search: Search) -> LayerFactory:
    require_poisson(search)
    forms = ("free", "shared", "separable") if search.settings.free_filters else ("free", "shared")
    search.require("filters", forms)
    search.require("output", ("power", "exp"))
    search.require("start", ("tiled", "random"))
    return LayerFactory(search, output="power")


def recipe(search: Search) -> Candidate:
    factory, settings = checked_factory(search), search.settings
    if settings.convolutional is True:
        return finish(search, factory, _convolutional(search, factory))
    fitter = _Fitter(search, factory)
    fitted = fitter.split_up() if settings.hierarchical and fitter.gaussian else fitter.grow()
    if settings.free_filters:  # first, since the right penalties depend on it
        fitted = fitter.own_time_courses(fitted)
    fitted = tune_penalties(search, fitted, *fitter.tuning(fitted))
    if settings.subunits == AUTO:
        fitted = fitter.prune(fitted)
    if empty := _empty(search, fitted):  # a number that the user named is kept
        warn(
            f"Subunit(s) {empty} lost all their spikes or all their pixels, and describe nothing. "
            "Lower subunits, or the strength of lnl1 and l1."
        )
    if settings.free_filters:
        fitted = best([fitted, search.train(fitted, _FREE)])
        if fitter.scarce(fitted.model.bank.count):
            fitted = replace(fitted, refit=[_BRIEF_REFIT])
    if settings.cell_scales and search.rec.cells > 1:
        fitted = search.train(search.edit(fitted, _scale_by_cell), _SCALES)
        fitted = replace(fitted, refit=fitter.refit[-1:])
    return simplify(search, factory, fitted, fitter.brief)


def _scale_by_cell(model: Clustering, _: Subset) -> Clustering:
    scaled = model.rebuilt(cell_scales=True)
    scaled.log_weight = model.log_weight
    return scaled


class _Fitter:
    def __init__(self, search: Search, factory: LayerFactory) -> None:
        self.search, self.factory = search, factory
        self.cells, self.free = search.rec.cells, search.settings.free_filters
        # The update is linear in the filters, so it keeps the time course as it is.
        self.form = search.chosen["filters"] = "free" if factory.form == "free" else "shared"
        self.last = _FREE if self.free else _SCALES
        self.brief = replace(self.last, length=BRIEF)
        two_stages = [_SCALES] if search.settings.hierarchical else [_CLUSTER, _SCALES]
        self.refit = [REFIT] if self.free else two_stages
        self.linear = search.edit(
            search.start(self._build, output=factory.output_form), self._along_sta
        )
        self.gaussian = self._is_gaussian()

    def _build(self) -> Clustering:
        factory = self.factory
        bank = factory.bank(self.cells, self.form)
        model = Clustering(factory.preprocess, bank, factory.output(), factory.terms())
        model.log_weight.data.copy_(_FOREIGN * (1 - torch.eye(self.cells)))
        return model

    def _along_sta(self, model: Clustering, subset: Subset) -> None:
        """One subunit for each cell."""
        sta = subset.sta(model)
        sta = sta.view_as(model.bank.weight)
        if self.factory.axes > 1:  # most of a movie's pixels are noise
            sta = torch.stack([each * field_mask(each) for each in sta])
        model.bank.weight.copy_(functional.normalize(sta.flatten(1)).view_as(sta))

    def _is_gaussian(self) -> bool:
        model = self.linear.model
        g = self.search.folds[0].train.sample(model, lambda x: model.bank(x.stimulus)).cpu().numpy()
        g = g[g.std(1) > 0]
        skew, kurtosis = (abs(f(g, axis=1)).max(initial=0) for f in (stats.skew, stats.kurtosis))
        if skew < _SKEW and kurtosis < _KURTOSIS:
            return True
        problem = (
            "The filtered stimulus is too far from Gaussian for the clustering step (skew "
            f"{skew:.2g}, excess kurtosis {kurtosis:.2g})"
        )
        if not self.free:
            raise InputError(f"{problem}. Set free_filters=true, or use model=nim.")
        warn(f"{problem}, so the filters are fitted by the true likelihood. model=nim suits it.")
        return False

    def scarce(self, count: int) -> bool:
        """Whether the spikes are few for so many subunits."""
        return self.search.spikes < _SCARCE * count * self.linear.model.bank.weight[0].numel()

    def _start(self, count: int) -> Candidate:
        # With few spikes, a long clustering fits their noise and leaves most subunits empty.
        scarce = self.free and self.scarce(count)

        def spread(model: Clustering, subset: Subset) -> None:
            whole, firing = model.bank.weight.detach(), np.flatnonzero(subset.by_cell)
            owners = np.sort(np.resize(firing, count))
            model.keep(owners.tolist())
            if self.factory.axes > 1 and self.search.settings.start != "random":
                cells, sizes = np.unique(owners, return_counts=True)
                pieces = (
                    math.sqrt(n) * tiles(whole[[c]], n) for c, n in zip(cells, sizes, strict=True)
                )
                model.bank.weight.copy_(torch.cat(list(pieces)))
            _jitter(model, list(range(count)))

        start = self.search.edit(self.linear, spread, subunits=count)
        if not self.gaussian:
            return self.search.train(warm_up(self.search, start), OUTPUT)
        return self.search.train(
            start, replace(_CLUSTER, length=BRIEF / 2) if scarce else _CLUSTER, _SCALES
        )

    def _finish(self, candidate: Candidate) -> Candidate:
        finished = self.search.train(candidate, _FREE) if self.free else candidate
        return replace(finished, refit=self.refit)

    def _ladder(self) -> list[int]:
        if self.search.settings.subunits != AUTO:
            return [self.search.settings.subunits]
        return [n * self.cells for n in ladder(self.search)]

    def grow(self) -> Candidate:
        """The best along the ladder of sizes, then of further starts at that size."""
        top = best(while_improving(self._finish(self._start(count)) for count in self._ladder()))
        count, restarts = top.model.bank.count, self.search.effort.restarts - 1
        if not restarts or count == 1:
            return top
        return best([top, self._finish(best(self._start(count) for _ in range(restarts)))])

    def split_up(self) -> Candidate:
        if self.search.settings.subunits != AUTO:
            return self._finish(list(self._splits())[-1])
        return self._finish(simplest(*while_improving(self._splits(), patience=2)))

    def _splits(self) -> Iterator[Candidate]:
        """Split one subunit at a time: the one whose split fits the training spikes best."""
        search, train = self.search, self.search.folds[0].train
        yield (fitted := self._start(1))
        for count in range(1, self._ladder()[-1]):
            splits = [
                search.train(
                    search.edit(fitted, partial(_split, parent), subunits=count + 1),
                    replace(
                        _CLUSTER,
                        name="split",
                        module=partial(ClusteringModule, children=(parent, count)),
                    ),
                )
                for parent in range(count)
            ]
            greedy = max(splits, key=lambda split: train.gains(split.model).sum())
            yield (fitted := search.train(greedy, _SCALES))

    def tuning(self, fitted: Candidate) -> list[Stage]:
        """The stages that judge a penalty. Clustering anew would undo a hierarchy."""
        if self.free or self.search.settings.hierarchical:
            return [] if self.free else [_SCALES]
        return [_CLUSTER, _SCALES]

    def prune(self, fitted: Candidate) -> Candidate:
        search = self.search

        def costs(candidate: Candidate) -> torch.Tensor:
            assert isinstance(candidate.model, Clustering)
            lost = _spike_shares(candidate.model, search.folds[0].train)[1]
            return lost / lost.sum()

        def without(candidate: Candidate, count: int) -> Iterator[Candidate]:
            if left := candidate.model.bank.count - count:
                yield search.edit(candidate, partial(_drop, count), subunits=left)

        return prune(search, fitted, costs, without, replace(self.brief, name="prune"))

    def own_time_courses(self, fitted: Candidate) -> Candidate:
        """Give each subunit its own time course where that is asked for, or helps."""

        def untie(model: Clustering, _: Subset) -> None:
            bank = self.factory.bank(model.bank.count, "separable").to(self.search.device)
            bank.assign(model.bank.coefficients())
            model.bank = bank

        named = self.search.settings.filters
        if (
            self.form == "free"
            or named == "shared"
            or (named == AUTO and self.factory.basis.size == 1)
        ):
            return fitted
        untied = self.search.train(self.search.edit(fitted, untie, filters="separable"), _FREE)
        return simplest(fitted, untied) if named == AUTO else untied


def _jitter(model: Clustering, subunits: list[int]) -> None:
    weight = model.bank.weight
    noise = torch.randn(len(subunits), *weight.shape[1:]).to(weight)
    # Noise within the field: the sparse penalties would remove any outside it.
    weight[subunits] += WEAK * noise * (weight[subunits].abs() + WEAK / math.sqrt(noise[0].numel()))


def _split(parent: int, model: Clustering, _: Subset) -> None:
    children = [parent, model.bank.count]
    model.keep([*range(model.bank.count), parent])
    if sum(size > 1 for size in model.bank.space) > 1:
        model.bank.weight[children] = math.sqrt(len(children)) * tiles(
            model.bank.weight[[parent]], len(children)
        )
    model.log_weight[:, children] -= math.log(len(children))
    _jitter(model, children)


@torch.no_grad()
def _spike_shares(model: Clustering, subset: Subset) -> tuple[torch.Tensor, torch.Tensor]:
    """Each subunit's spikes, and the log-likelihood that the others could not make up."""
    spikes = loss = torch.zeros((), device=model.log_weight.device)
    for batch in subset.batches(model).items:
        counts = batch.pooled()[0]
        cell, where = counts.nonzero().T
        g = model.bank(batch.inputs.stimulus)[:, where].T
        shares = torch.softmax(g + model.log_weight[cell], 1).clamp(max=1 - 1e-4)
        counts = counts[cell, where]
        spikes, loss = spikes + counts @ shares, loss - counts @ (shares + (-shares).log1p())
    return spikes, loss * model.bank.weight.flatten(1).any(1)  # a flat one only shifts the rate


def _drop(count: int, model: Clustering, subset: Subset) -> None:
    for _ in range(count):  # one at a time, or both of a pair of twins would go
        weakest = int(_spike_shares(model, subset)[1].argmin())
        model.keep([n for n in range(model.bank.count) if n != weakest])


@torch.no_grad()
def _empty(search: Search, fitted: Candidate) -> list[int]:
    model = fitted.model
    assert isinstance(model, Clustering)
    silent = _spike_shares(model, search.folds[0].train)[0] < 1
    return (silent | ~model.bank.weight.flatten(1).any(1)).nonzero()[:, 0].tolist()


def _convolutional(search: Search, factory: LayerFactory) -> Candidate:
    """The paper's comparison: one kernel, with a scale and a weight at each position."""

    if search.rec.cells > 1:
        raise InputError("convolutional=true fits one cell at a time. Set population=false.")
    layout = KernelLayout(factory, pooled_in_time=False)

    def convert(glm: Model, _: Subset) -> Clustering:
        bank, power = layout.cut(glm.bank.kernels(), scaled=True)
        model = Clustering(factory.preprocess, bank, factory.output(), glm.terms)
        model.log_weight.copy_((power + _FLOOR).log().view(1, -1).log_softmax(1))
        return model

    start = search.edit(
        fit_linear(search, factory), convert, output=factory.output_form, **layout.choices
    )
    return tune_penalties(
        search, search.train(warm_up(search, start), Stage("filters", length=MEDIUM))
    )
