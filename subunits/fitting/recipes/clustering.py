"""Clustering: the filters by clustering; then scales, weights and output; then everything."""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np
import torch
from scipy import stats
from torch.nn import functional

from subunits.errors import NotApplicable
from subunits.fitting.candidate import WEAK, Candidate
from subunits.fitting.choosing import best, clearly_better, simplest, while_improving
from subunits.fitting.kernel_layout import KernelLayout
from subunits.fitting.layout import Layout
from subunits.fitting.observation import require_poisson
from subunits.fitting.planning import Usual, plan
from subunits.fitting.preparation import field_mask, tiles
from subunits.fitting.recipes.common import (
    FILTERS,
    FIRST,
    OUTPUT,
    check_evidence,
    fit_linear,
    simplify,
    with_output,
)
from subunits.fitting.search import Search
from subunits.fitting.sizes import (
    IN_SUBSPACE,
    PRUNE,
    USUAL_COUNT,
    into_subspace,
    ladder,
    out_of_subspace,
    prune,
)
from subunits.fitting.task import Task
from subunits.layers.base import Role
from subunits.models import Clustering, Model
from subunits.settings import AUTO
from subunits.training import scoring
from subunits.training.effort import BRIEF
from subunits.training.solvers.clustering import ClusteringUpdate, SpikeTriggered
from subunits.training.stages import Stage
from subunits.training.subsets import Subset

_CLUSTER = Stage("clustering", solver=ClusteringUpdate)
_SCALES = Stage("scales", Role.SIZE | Role.MIXING | Role.OUTPUT | Role.TERM, BRIEF, learns=False)
_STEP = 3  # between one sparse strength and the next that is tried
_SKEW, _KURTOSIS = 0.6, 1.5  # beyond these, E exp(K·X) is far from its Gaussian value
_FLOOR = 0.01  # of the peak, below which no position starts
_GENEROUS = 8  # subunits for each cell
_SCARCE = 2  # spikes for each weight
_FOREIGN = -7.5  # the log weight with which a cell starts on another's subunit


def checked_plan(task: Task) -> tuple[Layout, Search]:
    require_poisson(task)
    forms = ("free", "shared", "separable") if task.settings.free_filters else ("free", "shared")
    task.require("filters", forms)
    task.require("output", ("power", "exp"))
    task.require("start", ("tiled", "random"))
    return plan(task, Usual("power", widens=False))


def recipe(task: Task) -> Candidate:
    (layout, search), settings = checked_plan(task), task.settings
    if settings.convolutional is True:
        return with_output(simplify(layout, _convolutional(layout, search)))
    fitter = _Fitter(layout, search)
    fitted = fitter.split_up() if settings.hierarchical and fitter.gaussian else fitter.grow()
    if settings.free_filters:
        fitted = simplify(
            layout, fitter.prune(fitted.edit(into_subspace).train(IN_SUBSPACE), PRUNE)
        )
        fitted = fitter.own_time_courses(fitted.edit(out_of_subspace).train(FILTERS))
        fitted = check_evidence(fitted)
    else:
        fitted = simplify(layout, fitter.prune(fitter.walk(fitted), _SCALES), _SCALES)
    if empty := _empty(fitted):  # a number that the user named is kept
        note = (
            f"Subunit(s) {empty} lost all their spikes or all their pixels, and describe nothing. "
            "Lower subunits, or the strength of lnl1 and l1."
        )
        fitted = replace(fitted, notes=[*fitted.notes, note])
    if settings.cell_scales and task.rec.cells > 1:
        fitted = fitted.edit(_scale_by_cell).train(_SCALES).then(fitted.refit[-1])
    return fitted


def build(task: Task) -> tuple[Model, Search]:
    (layout, search), settings = checked_plan(task), task.settings
    bank = layout.bank(settings.named("subunits", USUAL_COUNT * task.rec.cells))
    if settings.convolutional is True:
        bank = KernelLayout(layout, pooled_in_time=False).bank(1, scaled=True)
    output, terms = layout.output(), layout.terms()
    return Clustering(layout.preprocess, bank, output, terms, settings.cell_scales), search


def _scale_by_cell(model: Clustering, _: Subset) -> Clustering:
    scaled = model.rebuilt(cell_scales=True)
    scaled.log_weight = model.log_weight
    return scaled


class _Fitter:
    def __init__(self, layout: Layout, search: Search) -> None:
        self.search, self.layout = search, layout
        self.cells, self.free = search.rec.cells, search.settings.free_filters
        # The update is linear in the filters, so it keeps the time course as it is.
        self.form = "free" if layout.form == "free" else "shared"
        self.two_stages = [_SCALES] if search.settings.hierarchical else [_CLUSTER, _SCALES]
        start = Candidate.start(search, self._build(), output=layout.output_form, filters=self.form)
        self.linear = start.edit(self._along_sta)
        problem = self._unlike_gaussian()
        self.gaussian = not problem
        if problem and not self.free:
            raise NotApplicable(f"{problem}. Set free_filters=true, or use model=nim.")
        if problem:
            note = (
                f"{problem}, so the filters are fitted by the true likelihood. model=nim suits it."
            )
            self.linear = replace(self.linear, notes=[note])

    def _build(self) -> Clustering:
        layout = self.layout
        bank = layout.bank(self.cells, self.form)
        model = Clustering(layout.preprocess, bank, layout.output(), layout.terms())
        model.log_weight.data.copy_(_FOREIGN * (1 - torch.eye(self.cells)))
        return model

    def _along_sta(self, model: Clustering, subset: Subset) -> None:
        """One subunit for each cell."""
        sta = SpikeTriggered.kept(model, subset).average().view_as(model.bank.weight)
        if self.layout.axes > 1:  # most of a movie's pixels are noise
            sta = torch.stack([each * field_mask(each) for each in sta])
        model.bank.weight.copy_(functional.normalize(sta.flatten(1)).view_as(sta))

    def _unlike_gaussian(self) -> str:
        model = self.linear.model
        g = scoring.sample(model, self.search.train, model.bank).cpu().numpy()
        g = g[g.std(1) > 0]
        skew, kurtosis = (abs(f(g, axis=1)).max(initial=0) for f in (stats.skew, stats.kurtosis))
        if skew < _SKEW and kurtosis < _KURTOSIS:
            return ""
        return (
            "The filtered stimulus is too far from Gaussian for the clustering step (skew "
            f"{skew:.2g}, excess kurtosis {kurtosis:.2g})"
        )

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
            if self.layout.axes > 1 and self.search.settings.start != "random":
                cells, sizes = np.unique(owners, return_counts=True)
                pieces = (
                    math.sqrt(n) * tiles(whole[[c]], n) for c, n in zip(cells, sizes, strict=True)
                )
                model.bank.weight.copy_(torch.cat(list(pieces)))
            _jitter(model, list(range(count)))

        start = self.linear.edit(spread, subunits=count)
        if not self.gaussian:
            return start.train(replace(FIRST, length=BRIEF), OUTPUT)
        return start.train(replace(_CLUSTER, length=BRIEF / 2) if scarce else _CLUSTER, _SCALES)

    def _finish(self, candidate: Candidate) -> Candidate:
        return candidate.train(FILTERS) if self.free else candidate.then(*self.two_stages)

    def _sizes(self) -> list[int]:
        if not self.search.is_open("subunits"):
            return [self.search.settings.subunits]
        return [n * self.cells for n in ladder(self.search)]

    def grow(self) -> Candidate:
        """The best of some starts at a generous size. Without free filters, sizes are climbed."""
        sizes = self._sizes()
        sizes = [min(sizes[-1], max(sizes[0], _GENEROUS * self.cells))] if self.free else sizes
        top = best(while_improving(map(self._start, sizes)))
        count = top.model.bank.count
        further = (
            self._start(count) for _ in range((self.search.effort.restarts - 1) * (count > 1))
        )
        return self._finish(best([top, *further]))

    def split_up(self) -> Candidate:
        if not self.search.is_open("subunits"):
            return self._finish(list(self._splits())[-1])
        return self._finish(simplest(*while_improving(self._splits(), patience=2)))

    def _splits(self) -> Iterator[Candidate]:
        """Split one subunit at a time: the one whose split fits the training spikes best."""
        yield (fitted := self._start(1))
        for count in range(1, self._sizes()[-1]):
            splits = []
            for parent in range(count):
                solver = partial(ClusteringUpdate, children=(parent, count))
                start = fitted.edit(partial(_split, parent), subunits=count + 1)
                splits.append(start.train(Stage("split", learns=False, inner=True, solver=solver)))
            yield (fitted := max(splits, key=lambda split: split.training_nats).train(_SCALES))

    def walk(self, fitted: Candidate) -> Candidate:
        """The update has no curvature, so validation data choose its sparseness."""

        def path(name: str, factor: float) -> Iterator[Candidate]:
            yield (moved := fitted)
            for _ in range(self.search.effort.moves):
                moved = moved.under(**{name: moved.strengths[name] * factor})
                yield (moved := moved.train(*self.two_stages))

        for name in ("lnl1", "l1"):
            if self.search.is_open(name) and fitted.strengths[name]:
                tried = while_improving(path(name, _STEP))
                if clearly_better(fitted, tried[1]):
                    tried = while_improving(path(name, 1 / _STEP))
                fitted = best(tried)
        return fitted

    def prune(self, fitted: Candidate, stage: Stage) -> Candidate:
        def costs(candidate: Candidate) -> torch.Tensor:
            assert isinstance(candidate.model, Clustering)
            lost = _spike_shares(candidate.model, self.search.train)[1]
            return lost / lost.sum()

        def without(candidate: Candidate, count: int) -> Iterator[Candidate]:
            if left := candidate.model.bank.count - count:
                yield candidate.edit(partial(_drop, count), subunits=left)

        if not self.search.is_open("subunits"):
            return fitted
        return prune(fitted, costs, without, replace(stage, name="prune"))

    def own_time_courses(self, fitted: Candidate) -> Candidate:
        """Give each subunit its own time course where that is asked for, or helps."""

        def untie(model: Clustering, _: Subset) -> None:
            bank = self.layout.bank(model.bank.count, "separable").to(self.search.device)
            bank.assign(model.bank.coefficients())
            model.bank = bank

        named = self.search.settings.filters
        if (
            self.form == "free"
            or named == "shared"
            or (named == AUTO and self.layout.basis.size == 1)
        ):
            return fitted
        untied = fitted.edit(untie, filters="separable").train(FILTERS)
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
    for batch in subset.batches(model):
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
def _empty(fitted: Candidate) -> list[int]:
    model = fitted.model
    assert isinstance(model, Clustering)
    silent = _spike_shares(model, fitted.search.train)[0] < 1
    return (silent | ~model.bank.weight.flatten(1).any(1)).nonzero()[:, 0].tolist()


def _convolutional(layout: Layout, search: Search) -> Candidate:
    """The paper's comparison: one kernel, with a scale and a weight at each position."""

    if search.rec.cells > 1:
        raise NotApplicable("convolutional=true fits one cell at a time. Set population=false.")
    kernels = KernelLayout(layout, pooled_in_time=False)

    def convert(glm: Model, _: Subset) -> Clustering:
        bank, power = kernels.cut(glm.bank.kernels(), scaled=True)
        model = Clustering(layout.preprocess, bank, layout.output(), glm.terms)
        model.log_weight.copy_((power + _FLOOR).log().view(1, -1).log_softmax(1))
        return model

    start = fit_linear(layout, search).edit(convert, output=layout.output_form, **kernels.choices)
    return start.train(FIRST)
