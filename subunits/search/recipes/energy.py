"""The energy model starts from the STC. Validation data choose its form, and when to stop."""

import math
from collections.abc import Callable, Iterable
from functools import partial, reduce

import torch
from torch import Tensor

from subunits import layers
from subunits.errors import InputError, warn
from subunits.limits import memory_size
from subunits.models import Energy, Model
from subunits.search.candidate import Candidate
from subunits.search.choosing import best, clearly_better, simplest
from subunits.search.recipes.informative import (
    INFORMATION,
    climb,
    conclude,
    prepare,
    with_link,
)
from subunits.search.search import Search
from subunits.settings import AUTO
from subunits.training.subsets import Subset

_BYTES_AN_ENTRY = 4 * 80  # the optimiser's memory holds dozens of copies of a full kernel
_LEAST_SPIKES, _AMPLE_SPIKES = 1, 5  # for each parameter of a full kernel
_AFFORDABLE = 1e9  # multiplications in a pass, up to which `auto` tries a full kernel
_SPARE = 4  # STC directions beyond the rank, among which a low-rank kernel starts
_MOST_BUMPS = 256


def recipe(search: Search) -> Candidate:
    settings = search.settings
    search.require("start", ("stc", "random"))
    usual = "low_rank" if settings.rank != AUTO else "basis" if settings.bumps != AUTO else AUTO
    form = settings.named("form", usual)
    if settings.rank != AUTO and form in ("full", "basis"):
        raise InputError(f"form={form} has no rank. Use form=low_rank, or leave rank on auto.")
    starts = _Starts(search)
    if form != AUTO:
        fitted = getattr(starts, form)()
    else:
        fitted = simplest(starts.low_rank(), *[starts.full() for _ in range(starts.affords_full)])
    return conclude(search, starts.factory, starts.add_linear(fitted))


class _Starts:
    def __init__(self, search: Search) -> None:
        self.search, self.triggered = search, prepare(search)
        self.factory, self.size = self.triggered.factory, self.triggered.probe.weight[0].numel()
        self.parameters = self.size * (self.size + 1) // 2
        work = self.size**2 * len(search.folds[0].train.counts)
        self.affords_full = search.spikes >= _AMPLE_SPIKES * self.parameters and work < _AFFORDABLE
        self.blank = self.triggered.blank()

    def low_rank(self, ratio: bool = False) -> Candidate:
        ranks = [n for n in (1, 2, 4, 6, 10, 14, 20) if n <= self.search.effort.subunits + 2]
        named = self.search.settings.named("rank", None)
        most = max(1, len(self.triggered.whitening(self.search.folds[0].train)) // (1 + ratio))
        if named and named > most:
            raise InputError(f"rank={named} is more than the {most} that this stimulus allows.")
        ranks = [named] if named else [n for n in ranks if n <= most]
        if ratio:
            starts = (self.search.edit(self.blank, partial(self._ratio, n), rank=n) for n in ranks)
            return self._ladder(starts).choosing(form="ratio")
        # The STC's own signs are biased under a stimulus that is not Gaussian.
        leading = partial(self._leading, ranks[-1] + _SPARE)
        core = self.search.train(self._within(leading), INFORMATION).under(**self.blank.strengths)
        starts = (self.search.edit(core, partial(self._squares, n), rank=n) for n in ranks)
        return self._ladder(starts).choosing(form="low_rank")

    def ratio(self) -> Candidate:
        return self.low_rank(ratio=True)

    def full(self) -> Candidate:
        ways_out = "Use form=low_rank with a rank, or form=basis."
        if (needed := _BYTES_AN_ENTRY * self.size**2) > memory_size():
            raise InputError(
                f"A full kernel over {self.size} lags and pixels needs about {needed / 1e9:.0f} GB "
                f"to fit, and this machine has {memory_size() / 1e9:.0f}. {ways_out}"
            )
        if self.search.spikes < _LEAST_SPIKES * self.parameters:
            warn(
                f"A full kernel has {self.parameters} parameters, far more than "
                f"{self.search.spikes:.0f} spikes support. {ways_out}"
            )
        return climb(self.search, self._within(lambda _: torch.eye(self.size), form="full"))

    def basis(self) -> Candidate:
        shape, named = (
            self.triggered.probe.weight.shape[1:],
            self.search.settings.named("bumps", None),
        )
        counts = [n for n in (3, 4, 6, 9, 13, 20, 30, 45, 68) if n < 1.5 * max(*shape, 3)]
        counts = [n for n in counts if math.prod(min(n, s) for s in shape) <= _MOST_BUMPS] or [2]
        starts = (
            self._within(partial(_bumps, shape, n), form="basis", bumps=n)
            for n in ([named] if named else counts)
        )
        return self._ladder(starts, patience=2)

    def add_linear(self, fitted: Candidate) -> Candidate:
        def attach(model: Energy, part: Subset) -> None:
            model.linear = self.triggered.bank(0.1 * self.triggered.sta(part))

        named, fitted = self.search.settings.linear, fitted.choosing(linear=False)
        if named is False:
            return fitted
        richer = climb(self.search, self.search.edit(fitted, attach, linear=True))
        return simplest(fitted, richer) if named == AUTO else richer

    def _ladder(self, starts: Iterable[Candidate], patience: int = 1) -> Candidate:
        tried: list[Candidate] = []
        for start in starts:
            tried.append(climb(self.search, start))
            older, newer = tried[:-patience], tried[-patience:]
            if len(tried) > 2 and not clearly_better(best(newer), best(older)):
                break
        return simplest(*tried)

    def _model(self, old: Model, part: Subset, **made: layers.Layer) -> Model:
        factory, link = self.factory, self.triggered.link()
        model = Energy(
            factory.preprocess, link=link, output=factory.output(), terms=old.terms, **made
        )  # type: ignore[arg-type]
        return with_link(model, part)

    def _leading(self, count: int, part: Subset) -> Tensor:
        return self.triggered.strongest(part).vectors[:count]

    def _squares(self, rank: int, core: Energy, part: Subset) -> Model:
        """The leading terms of a free kernel."""
        values, vectors = torch.linalg.eigh(core.form.matrix().cpu())
        order = values.abs().argsort(descending=True)[:rank]
        rows = (vectors * values.abs().sqrt()).T[order] @ core.bank.weight.flatten(1).cpu()
        form = layers.SignedSquares([1 if value >= 0 else -1 for value in values[order]])
        return self._model(core, part, bank=self.triggered.started(rows), form=form)

    def _ratio(self, rank: int, old: Model, part: Subset) -> Model:
        vectors = self.triggered.stc(part).vectors / rank**0.5
        above, below = (self.triggered.started(v) for v in (vectors[:rank], vectors[-rank:]))
        return self._model(
            old, part, bank=above, form=layers.SignedSquares([1] * rank), divisor=below
        )

    def _within(self, span: Callable[[Subset], Tensor], **choices: object) -> Candidate:
        """A free kernel inside the span of some vectors."""

        def build(old: Model, part: Subset) -> Model:
            # Whitened coordinates, short of the weakest directions, are the best conditioned.
            axes = torch.linalg.qr(span(part).double().T).Q.T
            ensemble = self.triggered.ensemble(part)
            variances, turn = torch.linalg.eigh(axes @ ensemble.prior[1] @ axes.T)
            rows = (turn / (variances.clamp(min=0) + 0.03 * variances.mean()).sqrt()).T @ axes
            form = layers.SymmetricForm(len(rows))
            if self.search.settings.start != "random":
                change = rows @ (ensemble.moments(ensemble.counts)[1] - ensemble.prior[1]) @ rows.T
                form.weight.copy_(change / change.norm() / 2)
            bank = self.triggered.bank(rows)
            return self._model(old, part, bank=bank, form=form)

        plain = self.blank.under(lnl1=0, l1=0, smooth_time=0, smooth_space=0, ridge=0)
        return self.search.edit(plain, build, **choices)


def _bumps(shape: torch.Size, count: int, _: Subset) -> Tensor:
    """Gaussians that tile each axis. Products of two of them tile the kernel."""
    each = []
    for size in shape:
        n = min(count, size)
        centres = (torch.arange(n) + 0.5) * size / n - 0.5
        each.append(
            torch.exp(-(((torch.arange(size) - centres[:, None]) * n / size / 0.7) ** 2) / 2)
        )
    return reduce(torch.kron, each)
