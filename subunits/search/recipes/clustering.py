"""Clustering: the filters by clustering; then scales, weights and output; then everything."""

import math
from dataclasses import replace
from functools import partial

import numpy as np
import torch
from scipy import stats
from torch.nn import functional

from subunits.errors import InputError, warn
from subunits.models import Clustering, Model
from subunits.search.candidate import Candidate
from subunits.search.choosing import best, clearly_better, simplest, tune_penalties
from subunits.search.kernel_layout import KernelLayout, kernel_widths
from subunits.search.layer_factory import LayerFactory
from subunits.search.preparation import field_mask, tiles
from subunits.search.recipes.common import OUTPUT, finish, simplify, warm_up
from subunits.search.recipes.glm import fit_linear
from subunits.search.search import Search
from subunits.settings import AUTO
from subunits.training.clustering_update import ClusteringObjective
from subunits.training.stages import Stage
from subunits.training.subsets import Subset

_CLUSTER = Stage("clustering", objective=ClusteringObjective, length=0.75)
_SCALES = Stage(
    "scales",
    free=["*.scale", "log_weight", "magnitudes", "output.*", "terms.*"],
    frozen=[],
    length=0.15,
)
_FREE = Stage("filters", length=0.2)
# Penalties are judged after brief stages. With scarce spikes, a long one under them fits noise.
_BRIEF_REFIT = Stage("refit", length=0.1, stops_early=True)
_SKEW, _KURTOSIS = 0.6, 1.5  # beyond these, E exp(K·X) is far from its Gaussian value
_LEAST_SPIKES = 1.0
_SCARCE = 2  # spikes for each weight
_NOISE = 0.3  # the norm of what sets new subunits apart


def recipe(search: Search) -> Candidate:
    settings = search.settings
    search.require("filters", ("free", "shared", *["separable"] * settings.free_filters))
    search.require("output", ("power", "exp"))
    factory = LayerFactory(search, output="power")
    if settings.convolutional:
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
    return simplify(search, factory, fitted, None if settings.free_filters else _SCALES)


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
        two_stages = [_SCALES] if search.settings.hierarchical else [_CLUSTER, _SCALES]
        self.refit = [Stage("refit", precision=2)] if self.free else two_stages
        self.linear = search.edit(
            search.start(self._build, output=factory.output_form), self._along_sta
        )
        self.gaussian = self._is_gaussian()

    def _build(self) -> Clustering:
        factory = self.factory
        bank = factory.bank(self.cells, self.form)
        model = Clustering(factory.preprocess, bank, factory.output(), factory.terms())
        model.log_weight.data.copy_(3 * torch.eye(self.cells) - 3)
        return model

    def _along_sta(self, model: Clustering, part: Subset) -> None:
        """One subunit for each cell."""
        sta = part.sta(model)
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

        def spread(model: Clustering, part: Subset) -> None:
            whole, firing = model.bank.weight.detach(), np.flatnonzero(part.counts.sum(0))
            owners = np.sort(np.resize(firing, count))
            model.keep(owners.tolist())
            model.log_weight.mul_(2.5 if scarce else 1)  # other cells would blur a subunit
            if self.factory.axes > 1:
                cells, sizes = np.unique(owners, return_counts=True)
                pieces = (n**0.5 * tiles(whole[[c]], n) for c, n in zip(cells, sizes, strict=True))
                model.bank.weight.copy_(torch.cat(list(pieces)))
            _jitter(model, list(range(count)))

        start = self.search.edit(self.linear, spread, subunits=count)
        if not self.gaussian:
            return self.search.train(warm_up(self.search, start), OUTPUT)
        return self.search.train(
            start, replace(_CLUSTER, length=0.05) if scarce else _CLUSTER, _SCALES
        )

    def _finish(self, candidate: Candidate) -> Candidate:
        finished = self.search.train(candidate, _FREE) if self.free else candidate
        return replace(finished, refit=self.refit)

    def _ladder(self) -> list[int]:
        if self.search.settings.subunits != AUTO:
            return [self.search.settings.subunits]
        sizes = [n for n in (1, 4, 8, 12, 20) if n <= self.search.effort.subunits]
        return [n * self.cells for n in sizes]

    def grow(self) -> Candidate:
        """The best along a ladder of sizes, then of further starts at that size."""
        tried: list[Candidate] = []
        for count in self._ladder():
            tried.append(self._finish(self._start(count)))
            if len(tried) > 1 and not clearly_better(tried[-1], best(tried[:-1])):
                break
        top = best(tried)
        count, restarts = top.model.bank.count, self.search.restarts(top.model) - 1
        if restarts < 1 or count == 1:
            return top
        again = best(self._start(count) for _ in range(restarts))
        for _ in range(count // 2 if self.gaussian else 0):
            swapped = self.search.train(self.search.edit(again, _swap), _CLUSTER, _SCALES)
            if not clearly_better(swapped, again):
                break
            again = swapped
        return best([top, self._finish(again)])

    def split_up(self) -> Candidate:
        """Split one subunit at a time: the one whose split fits the training spikes best."""
        search, path = self.search, [self._start(1)]
        for count in range(1, self._ladder()[-1]):
            splits = [
                search.train(
                    search.edit(path[-1], partial(_split, parent), subunits=count + 1),
                    replace(_CLUSTER, name="split", options={"children": (parent, count)}),
                )
                for parent in range(count)
            ]
            greedy = max(splits, key=lambda c: _training_gain(c.model, search.folds[0].train))
            path.append(search.train(greedy, _SCALES))
            stalled = len(path) > 2 and not clearly_better(best(path[-2:]), best(path[:-2]))
            if search.settings.subunits == AUTO and stalled:
                break
        return self._finish(simplest(*path) if search.settings.subunits == AUTO else path[-1])

    def tuning(self, fitted: Candidate) -> list[Stage]:
        """The stages that judge a penalty. Clustering anew would undo a hierarchy."""
        if self.free or self.search.settings.hierarchical:
            return [] if self.free else [_SCALES]
        return [_CLUSTER, _SCALES]

    def prune(self, fitted: Candidate) -> Candidate:
        stage = replace(self.last, name="prune")
        if self.free and self.scarce(fitted.model.bank.count):
            stage = replace(stage, length=_BRIEF_REFIT.length / 2)
        live = sorted(set(range(fitted.model.bank.count)) - set(_empty(self.search, fitted)))
        if 0 < len(live) < fitted.model.bank.count:
            fitted = self.search.edit(fitted, lambda model, _: model.keep(live), subunits=len(live))
            fitted = self.search.train(fitted, stage)
        top, step = fitted, max(1, fitted.model.bank.count // 4)
        while step and (left := fitted.model.bank.count - step) > 0:
            smaller = self.search.edit(fitted, partial(_drop, step), subunits=left)
            smaller = self.search.train(smaller, stage)
            if clearly_better(top, smaller):
                step = step // 2 if step > self.cells else 0
            else:
                fitted, top, step = smaller, best([top, smaller]), min(step, max(1, left // 4))
        return fitted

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
    weight[subunits] += _NOISE * noise * (weight[subunits].abs() + 0.1 / noise[0].numel() ** 0.5)


def _split(parent: int, model: Clustering, _: Subset) -> None:
    children = [parent, model.bank.count]
    model.keep([*range(model.bank.count), parent])
    if sum(size > 1 for size in model.bank.space) > 1:
        model.bank.weight[children] = 2**0.5 * tiles(model.bank.weight[[parent]], 2)
    model.log_weight[:, children] -= math.log(2)
    _jitter(model, children)


def _swap(model: Clustering, part: Subset) -> None:
    """Leave the usual local optimum: one subunit wasted, and another doing the work of two."""
    _drop(1, model, part)
    _split(int(_spike_shares(model, part)[0].argmax()), model, part)


def _training_gain(model: Model, part: Subset) -> float:
    return float(part.gains(model).sum())


def _spike_shares(model: Clustering, part: Subset) -> tuple[torch.Tensor, torch.Tensor]:
    """Each subunit's spikes, and the log-likelihood that the others could not make up."""
    spikes = loss = torch.zeros((), device=model.log_weight.device)
    for batch in part.batches(model).items:
        cell, where = (batch.inputs.counts * batch.scored).nonzero().T
        g = model.bank(batch.inputs.stimulus)[:, where].T
        shares = torch.softmax(g + model.log_weight[cell], 1).clamp(max=1 - 1e-4)
        counts = batch.inputs.counts[cell, where]
        spikes, loss = spikes + counts @ shares, loss - counts @ (shares + (-shares).log1p())
    return spikes, loss


def _drop(count: int, model: Clustering, part: Subset) -> None:
    for _ in range(count):  # one at a time, or both of a pair of twins would go
        weakest = int(_spike_shares(model, part)[1].argmin())
        model.keep([n for n in range(model.bank.count) if n != weakest])


@torch.no_grad()
def _empty(search: Search, fitted: Candidate) -> list[int]:
    model = fitted.model
    assert isinstance(model, Clustering)
    silent = _spike_shares(model, search.folds[0].train)[0] < _LEAST_SPIKES
    return (silent | ~model.bank.weight.flatten(1).any(1)).nonzero()[:, 0].tolist()


def _convolutional(search: Search, factory: LayerFactory) -> Candidate:
    """The paper's comparison: one kernel, with a scale and a weight at each position."""

    if search.rec.cells > 1:
        raise InputError("convolutional=true fits one cell at a time. Set population=false.")
    layout = KernelLayout(factory, kernel_widths(factory)[0], pooled_in_time=False)

    def convert(glm: Model, _: Subset) -> Clustering:
        bank, power = layout.cut(glm.bank.kernels(), scaled=True)
        model = Clustering(factory.preprocess, bank, factory.output(), glm.terms)
        model.log_weight.copy_(((power + 0.01) / (power + 0.01).sum()).log().view(1, -1))
        return model

    start = search.edit(
        fit_linear(search, factory), convert, output=factory.output_form, **layout.choices
    )
    return tune_penalties(
        search, search.train(warm_up(search, start), Stage("filters", length=0.5))
    )
