"""The search among small models: a subunit at a time, for as long as one is worth its weights."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import replace

import torch
from torch import Tensor

from subunits.evaluation.small_models import (
    DIVISIVE,
    EXCITATORY,
    LINEAR,
    SUPPRESSIVE,
    Rows,
    SmallModel,
)

WORTH = 0.01  # of the nats that the stimulus explains, which a subunit must add beyond overfitting
NATS_A_WEIGHT = 1.5  # that it must add too. Noise alone gives up to about 1
CONFIRMED = 0.005  # of those nats, which it must add in the validation rows
_LOST = 0.015  # of those nats, which the minimal model may lose
_MOST_SUBUNITS = 12
_DELAYED = 0.2  # the sine of a phase lag, which noise in the filters does not give


class Ladder:
    """One cell's `blind` model, its `linear` one, and the `best` that its data support.

    Args:
        blind: the model without a stimulus, as fitted to the same bins.
        train: the rows to fit.
        val: rows that must confirm each step, since a flexible model can fit noise very well.
        shaped: whether a fit to `train` chose its x. If not, and the noise is that of counts, the
            gain in `train` can be trusted, and `val` need only not refute it.
    """

    def __init__(self, blind: SmallModel, train: Rows, val: Rows, shaped: bool = True) -> None:
        self.train, self.val, self.strict = train, val, shaped or not train.of_counts
        self.blind = replace(blind, filters=torch.zeros(0, len(train.x)))
        start = self.blind.with_filters([LINEAR], [torch.zeros(len(train.x))], train)
        start = start.fitted(train)
        self.linear = self.best = start.flexible(train)
        self._start = start if train.of_counts else self.linear
        self._climbed, self._val_losses = list[SmallModel](), dict[SmallModel, float]()
        self.all_excitatory: SmallModel | None = None  # the best such, if `best` has suppression
        self.with_gain: SmallModel | None = None

    def climb(self, patient: bool) -> None:
        """Add subunits under a plain φ. Keep those that a flexible one cannot stand in for.

        If `patient`, a subunit that does not earn its place may yet do so together with the next.
        """
        model = latest = self._start
        while latest.subunits < _MOST_SUBUNITS and latest.subunits - model.subunits <= patient:
            tried = []
            for start in latest.grown(self.train).values():
                tried.append(start.fitted(self.train))
                if self.earns(tried[-1], model, tried[-1].subunits - model.subunits):
                    model = tried[-1]
                    break
            latest = model if model is tried[-1] else min(tried, key=lambda each: each.loss)
            self._climbed.append(latest)
        if not (model.subunits and self.earns(model := model.flexible(self.train), self.linear)):
            return
        self.best = model
        if model.kinds.count(SUPPRESSIVE) > model.twins(self.train):
            null = self._without_suppression(model)
            if self.earns(model, null, 0.5):  # the null model may well be as large
                self.all_excitatory = null
            else:
                self.best = null if self.earns(null, self.linear) else self.linear

    def _without_suppression(self, rich: SmallModel) -> SmallModel:
        """Replace each suppressive subunit with an excitatory one, for as long as those help."""
        suppressive = [n for n, kind in enumerate(rich.kinds) if kind == SUPPRESSIVE]
        model = rich.without(suppressive, self.train).plain(self.train).flexible(self.train)
        for _ in suppressive:
            richer = model.grown(self.train)[EXCITATORY].flexible(self.train)
            if model.loss - richer.loss < WORTH * rich.gained:
                break
            model = richer
        return model

    def earns(self, rich: SmallModel, simple: SmallModel, subunits: float = 1) -> bool:
        """Whether `rich` is better by as much as so many more subunits must be."""
        overfit, larger = self._overfit(rich), len(rich.kinds) > len(simple.kinds)
        needed = max(WORTH * rich.gained + (overfit if larger else 0), NATS_A_WEIGHT * overfit)
        return self._better(rich, simple, subunits * needed)

    def _overfit(self, model: SmallModel) -> float:
        """The nats that one more filter gains in the training rows from their noise alone."""
        return len(self.train.x) * model.inflation(self.train)

    def _better(self, rich: SmallModel, simple: SmallModel, nats: float) -> bool:
        """Whether it is by so many nats in the training rows, and the others confirm that."""
        if (gain := simple.loss - rich.loss) < nats:
            return False
        blind, less, more = map(self.val_loss, (self.blind, simple, rich))
        error = math.sqrt(2 * abs(gain) * self.val.weights.sum() / self.train.weights.sum())
        return less - more > (CONFIRMED * abs(blind - more) if self.strict else -error)

    def val_loss(self, model: SmallModel) -> float:
        if model not in self._val_losses:
            self._val_losses[model] = model.state(self.val).loss
        return self._val_losses[model]

    def minimal(self, kernels: Tensor) -> SmallModel:
        """Return `best` in the form of the papers. Set `with_gain`, if a divisive one is better.

        `kernels` are the filters whose outputs are x.
        """
        plain = self._as_in_the_papers(kernels)
        if not {EXCITATORY, SUPPRESSIVE} <= set(plain.kinds):
            return plain
        divided = self._divided(plain)
        if self.earns(divided, plain):
            rich = divided.flexible(self.train)
            self.with_gain = rich if self.earns(rich, self.best) else None
        return divided if self.with_gain else plain

    def _as_in_the_papers(self, kernels: Tensor) -> SmallModel:
        """Return the smallest model without a linear term that is nearly as good as `best`."""
        if not self.best.subunits:
            return self._start
        train, best, overfit = self.train, self.best.plain(self.train), self._overfit(self.best)

        def suffices(model: SmallModel) -> bool:
            flattery = (len(best.kinds) - len(model.kinds)) * overfit
            return not self._better(best, model, _LOST * best.gained + flattery)

        chain, climbed = [best], [m for m in self._climbed if set(m.kinds) <= set(best.kinds)]
        while (last := chain[-1]).subunits > 1 and suffices(last):
            starts = [last.without([n + 1], train) for n in range(last.subunits)]
            pruned = min((m.fitted(train, 1) for m in starts), key=lambda m: m.loss).fitted(train)
            # Pruning can leave pairs of subunits that nearly cancel. The climb seldom does.
            earlier = [m for m in climbed if m.subunits == pruned.subunits]
            chain.append(self._unless_beaten(earlier, pruned))
        tried: list[SmallModel] = []
        forms = (f for m in reversed(chain) for f in self._forms(m, kernels))
        for _, group in itertools.groupby(forms, lambda form: form.subunits):
            alike = sorted((form.fitted(train) for form in group), key=lambda m: m.loss)
            if tried and not (alike := [m for m in alike if not m.twins(train)]):
                continue  # pairs that cancel can fit well, but explain nothing
            # Where the data cannot tell, suppression follows, since it comes by the longer path.
            following = [m for m in alike if m.lag(train, kernels) > _DELAYED]
            tried.append(self._unless_beaten(following, alike[0]))
            if suffices(tried[-1]):
                return tried[-1]
        return min(tried, key=lambda each: each.loss)

    def _unless_beaten(self, preferred: list[SmallModel], other: SmallModel) -> SmallModel:
        return preferred[0] if preferred and not self.earns(other, preferred[0]) else other

    def _forms(self, model: SmallModel, kernels: Tensor) -> Iterator[SmallModel]:
        """Yield starts without the linear term. Subunits turn round to supply it, or another joins.

        A subunit can turn since softplus(g) = softplus(−g) + g. So a − softplus(b) is also
        (a − b) − softplus(−b). If b is a delayed a, suppression follows in one and leads in the
        other, and only a rectified excitation tells them apart.
        """
        signs, linear, filters = list(model.kinds[1:]), model.filters[0], model.filters[1:]
        signed, train = torch.tensor(signs)[:, None] * filters, self.train
        turns = torch.tensor(list(itertools.product((0.0, 1.0), repeat=len(signs))))
        mean, spread = model.state(train).moments(train.x)
        left = linear + turns @ signed
        turn = turns[((left @ spread) * left).sum(1).argmin()]
        yield model.with_filters(signs, list((1 - 2 * turn[:, None]) * filters), train)
        # At a spike, a suppressive subunit is mostly silent, and an excitatory one active.
        chosen = [(signed @ mean < 0).to(signed)]
        lags = model.lag(train, kernels, torch.nn.functional.pad(turns, (1, 0)))
        if lags.max() > _DELAYED:
            # Excitatory subunits do not change the lag, and cancel least if they are mostly silent.
            active = (filters @ train.x).sign() @ train.weights > 0
            chosen.append(turns[lags.argmax()].where(torch.tensor(signs) == SUPPRESSIVE, active))
        for turn in chosen:
            carrier = linear + turn @ signed
            carrier[-1] += (carrier @ spread @ carrier).sqrt() - carrier @ mean
            turned = [carrier, *(1 - 2 * turn[:, None]) * filters]
            yield model.with_filters([EXCITATORY, *signs], turned, train)

    def _divided(self, plain: SmallModel) -> SmallModel:
        """Fit `plain` with its strongest suppressive subunit dividing the excitation instead."""
        sizes = plain.filters[:, :-1].norm(dim=1) * (torch.tensor(plain.kinds) == SUPPRESSIVE)
        strongest = int(sizes.argmax())
        rest = [n for n in range(len(sizes)) if n != strongest]
        kinds, filters = [plain.kinds[n] for n in rest], list(plain.filters[rest])
        pool = plain.filters[strongest] / sizes[strongest]
        start = plain.with_filters([*kinds, DIVISIVE], [*filters, pool], self.train)
        return start.fitted(self.train)
