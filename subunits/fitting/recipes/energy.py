"""The energy model starts from the STC. Validation data choose its form and rank."""

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from functools import partial, reduce
from typing import Any

import torch
from torch import Tensor

from subunits import layers
from subunits.errors import NotApplicable
from subunits.fitting.candidate import WEAK, Candidate
from subunits.fitting.choosing import best, simplest, while_improving
from subunits.fitting.recipes.informative import (
    INFORMATION,
    ROUGHLY,
    Triggered,
    conclude,
    prepare,
    with_link,
)
from subunits.fitting.search import Search
from subunits.fitting.sizes import USUAL_COUNT, ladder
from subunits.fitting.task import Task
from subunits.limits import GB, memory_size
from subunits.models import Energy, Model
from subunits.settings import AUTO
from subunits.training.effort import BRIEF
from subunits.training.subsets import Subset

_BYTES_AN_ENTRY = 320  # the optimiser's memory holds dozens of copies of a full kernel
_AMPLE_SPIKES = 5  # for each parameter, with which `auto` tries a full kernel
_SPARE = 4  # STC directions beyond the rank, among which a low-rank kernel starts
_MOST_BUMPS = 256
_RANDOM_STARTS = 6  # of a full kernel: up to half of them end in a poor optimum
_WAYS_OUT = "Use form=low_rank with a rank, or form=basis."


_BUMPS = 8  # along each axis of a built model's kernel, unless they are named


def named_form(task: Task) -> str:
    settings = task.settings
    task.require("start", ("stc", "random"))
    usual = AUTO if settings.bumps == AUTO else "basis"
    form = settings.named("form", usual if settings.rank == AUTO else "low_rank")
    if settings.rank != AUTO and form in ("full", "basis", "full_ratio"):
        raise NotApplicable(f"form={form} has no rank. Use form=low_rank, or leave rank on auto.")
    return form


def recipe(task: Task) -> Candidate:
    form, starts = named_form(task), Starts(prepare(task))
    if form != AUTO:
        fitted = getattr(starts, form)()
    elif starts.search.spikes < _AMPLE_SPIKES * starts.parameters:
        fitted = starts.low_rank()
    else:
        fitted = simplest(starts.low_rank(), starts.full())
    return conclude(starts.layout, starts.add_linear(fitted))


def build(task: Task) -> tuple[Model, Search]:
    form, settings = named_form(task), task.settings
    starts = Starts(Triggered(task))
    triggered, rank = starts.triggered, settings.named("rank", USUAL_COUNT)
    made: dict[str, layers.Layer] = {}
    if form in ("full", "basis", "full_ratio"):
        bumps = settings.named("bumps", _BUMPS)
        rows = starts.every_direction() if form != "basis" else bump_rows(starts.shape, bumps)
        made["bank"], made["form"] = triggered.bank(rows), layers.SymmetricForm(len(rows))
    else:
        made["bank"] = starts.layout.bank(rank, triggered.form)
        made["form"] = layers.SignedSquares([1] * rank)
    if form in ("ratio", "full_ratio"):
        made["divisor"] = starts.layout.bank(
            rank if form == "ratio" else starts.size, triggered.form
        )
    if settings.linear is True:
        made["linear"] = starts.layout.bank(1, triggered.form)
    return starts.model(starts.blank.model, triggered.search.train, **made), triggered.search


class Starts:
    def __init__(self, triggered: Triggered) -> None:
        self.search, self.triggered = triggered.search, triggered
        self.layout, self.shape = self.triggered.layout, self.triggered.probe.weight.shape[1:]
        self.size = self.shape.numel()
        self.parameters = sum(range(self.size + 1))
        self.blank = self.triggered.blank()

    def low_rank(self, ratio: bool = False) -> Candidate:
        ranks = list(ladder(self.search))
        named = self.search.settings.named("rank", None)
        most = max(1, len(self.triggered.whitening(self.search.train)) // (1 + ratio))
        if named and named > most:
            raise NotApplicable(f"rank={named} is more than the {most} that this stimulus allows.")
        ranks = [named] if named else [n for n in ranks if n <= most]
        if ratio:
            starts = (self.blank.edit(partial(self._ratio, n), rank=n) for n in ranks)
            return self._ladder(starts).choosing(form="ratio")
        # The STC's own signs are biased under a stimulus that is not Gaussian.
        leading = partial(self._leading, ranks[-1] + _SPARE)
        core = self._within(leading).train(ROUGHLY).under(**self.blank.strengths)
        starts = (core.edit(partial(self._squares, n), rank=n) for n in ranks)
        return self._ladder(starts).choosing(form="low_rank")

    def ratio(self) -> Candidate:
        return self.low_rank(ratio=True)

    def every_direction(self) -> Tensor:
        """The span of a full kernel, if it can be fitted."""
        if (needed := _BYTES_AN_ENTRY * self.size**2) > memory_size():
            raise NotApplicable(
                f"A full kernel over {self.size} lags and pixels needs about {needed / GB:.0f} GB "
                f"to fit, and this machine has {memory_size() / GB:.0f}. {_WAYS_OUT}"
            )
        return torch.eye(self.size)

    def full(self) -> Candidate:
        directions = self.every_direction()
        count = _RANDOM_STARTS if self.search.settings.start == "random" else 1
        starts = (self._within(lambda _: directions, form="full") for _ in range(count))
        fitted = best(start.train(INFORMATION) for start in starts)
        if self.search.spikes >= self.parameters:
            return fitted
        note = (
            f"A full kernel has {self.parameters} parameters, far more than "
            f"{self.search.spikes:.0f} spikes support. {_WAYS_OUT}"
        )
        return replace(fitted, notes=[note])

    def full_ratio(self) -> Candidate:
        """Q₂ = UᵀU for a square U is any positive matrix. It starts small, beside a fitted Q."""

        def divide(model: Energy, subset: Subset) -> Model:
            rows = model.bank.weight.flatten(1) * WEAK / math.sqrt(self.size)
            return with_link(model.rebuilt(divisor=self.triggered.bank(rows)), subset)

        return self.full().edit(divide, form="full_ratio").train(INFORMATION)

    def basis(self) -> Candidate:
        def counts(count: int = 2) -> Iterator[int]:
            yield count
            finer = count + math.ceil(count / 2)
            if count < max(self.shape) and len(bump_rows(self.shape, finer)) <= _MOST_BUMPS:
                yield from counts(finer)

        named = self.search.settings.named("bumps", None)
        return self._ladder(
            self._within(partial(bump_rows, self.shape, n), form="basis", bumps=n)
            for n in ([named] if named else counts())
        )

    def add_linear(self, fitted: Candidate) -> Candidate:
        def attach(model: Energy, subset: Subset) -> None:
            model.linear = self.triggered.bank(WEAK**2 * self.triggered.sta(subset))

        plain, named = fitted.choosing(linear=False), self.search.settings.linear
        if named is False:
            return plain
        richer = plain.edit(attach, linear=True).train(replace(INFORMATION, length=BRIEF))
        return simplest(plain, richer) if named == AUTO else richer

    def _ladder(self, starts: Iterable[Candidate]) -> Candidate:
        return simplest(*while_improving((s.train(INFORMATION) for s in starts), patience=2))

    def model(self, old: Model, subset: Subset, **made: Any) -> Model:
        layout, link = self.layout, self.triggered.link()
        model = Energy(
            layout.preprocess, link=link, output=layout.output(), terms=old.terms, **made
        )
        return with_link(model, subset)

    def _leading(self, count: int, subset: Subset) -> Tensor:
        return self.triggered.strongest(subset).vectors[:count]

    def _squares(self, rank: int, core: Energy, subset: Subset) -> Model:
        """The leading terms of a free kernel."""
        values, vectors = torch.linalg.eigh(core.form.matrix().cpu())
        order = values.abs().argsort(descending=True)[:rank]
        rows = (vectors * values.abs().sqrt()).T[order] @ core.bank.weight.flatten(1).cpu()
        form = layers.SignedSquares([1 if value >= 0 else -1 for value in values[order]])
        return self.model(core, subset, bank=self.triggered.started(rows), form=form)

    def _ratio(self, rank: int, old: Model, subset: Subset) -> Model:
        vectors = self.triggered.stc(subset).vectors / math.sqrt(rank)
        above, below = (self.triggered.started(v) for v in (vectors[:rank], vectors[-rank:]))
        return self.model(
            old, subset, bank=above, form=layers.SignedSquares([1] * rank), divisor=below
        )

    def _within(self, span: Callable[[Subset], Tensor], **choices: object) -> Candidate:
        """A free kernel inside the span of some vectors."""

        def build(old: Model, subset: Subset) -> Model:
            # Whitened coordinates, short of the weakest directions, are the best conditioned.
            axes = torch.linalg.qr(span(subset).double().T).Q.T
            ensemble = self.triggered.ensemble(subset)
            variances, turn = torch.linalg.eigh(axes @ ensemble.prior[1] @ axes.T)
            rows = (turn / (variances.clamp(min=0) + 0.03 * variances.mean()).sqrt()).T @ axes
            form = layers.SymmetricForm(len(rows))
            if self.search.settings.start != "random":
                change = rows @ (ensemble.moments(ensemble.counts)[1] - ensemble.prior[1]) @ rows.T
                form.weight.copy_(change / change.norm() / 2)
            bank = self.triggered.bank(rows)
            return self.model(old, subset, bank=bank, form=form)

        plain = self.blank.under(lnl1=0, l1=0, smooth_time=0, smooth_space=0, ridge=0)
        return plain.edit(build, **choices)


def bump_rows(shape: torch.Size, count: int, _: Subset | None = None) -> Tensor:
    """Gaussians that tile each axis. Products of two of them tile the kernel."""
    each = []
    for size in shape:
        edges = torch.linspace(0, size, min(count, size) + 1)
        distances = torch.arange(size) - (edges[:-1] + edges[1:] - 1)[:, None] / 2
        each.append(torch.exp(-(distances / edges[1]).square()))
    return reduce(torch.kron, each)
