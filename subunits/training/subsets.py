"""The scored subsets of a recording, as batches on the device."""

import copy
import math
from collections.abc import Callable, Collection, Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, TypeVar

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from subunits.analysis.bootstrap import Tally, block_sums, number_blocks
from subunits.analysis.persistence import correlation_time
from subunits.data.blocks import bins_of, by_showings
from subunits.data.recording import Recording, Spans
from subunits.errors import InputError
from subunits.layers.base import Inputs
from subunits.layers.likelihoods import TINY_RATE, Observed
from subunits.models import Model
from subunits.models.blocks import Blocks
from subunits.models.raw import without_autocast

T = TypeVar("T")

_SAMPLE = 2**15  # bins; enough for a mean or a quantile
_SAMPLED_RATES = 2**21  # of all cells together
_KEPT_LAYOUTS = 3
_MINIBATCH_BINS = 2**12


class Batch:
    """A block and what the likelihood needs of it. Those of a large recording are not kept.

    The loss of a bin is `scored` times that of its count. Where the model's rate is the same in
    every repeat, the count is their mean and `scored` their number, which gives the same sum.
    """

    def __init__(self, blocks: Blocks, index: int, mask: NDArray) -> None:
        rec, own, shown = blocks.rec, blocks.place(index)[1], blocks.shown(index)
        counts, showings = pool(rec, shown, mask[shown] & own)
        self.spikes, heard = (
            float(evidence(rec, counts, showings).sum()),
            (mask[shown] & own).any(0),
        )
        self.bins, self.length = int(heard.sum()), len(own)
        if blocks.signals:
            showings = rec.known[..., shown, :] & (mask[shown] & own)[..., None]
        alike = (showings == showings[..., :1]).all()
        with torch.inference_mode(False):  # what validation makes, training may use again
            self.scored = blocks.tensor(showings[..., :1] if alike else showings)  # 1 or each cell
            self.where = torch.from_numpy(np.flatnonzero(heard)).to(blocks.like.device)
            self._means = None
            if not blocks.signals:
                self._means = blocks.tensor(blocks.encode(counts / showings.clip(min=1)))
        self._blocks, self._index = blocks, index
        self.kept: Inputs | None = None

    @property
    def inputs(self) -> Inputs:
        with torch.inference_mode(False):
            inputs = self.kept or self._blocks[self._index].inputs
        inputs = inputs if self._means is None else inputs._replace(counts=self._means)
        self.kept = None if self._blocks.large else inputs
        return inputs

    def summed(self, values: Tensor) -> Tensor:
        """(k, the bins of each repeat in turn) to (k, bins)."""
        return values.unflatten(1, (-1, self.length)).sum(1)

    def pooled(self) -> tuple[Tensor, Tensor]:
        """The scored spikes and showings in each bin."""
        counts = self.inputs.counts if self._means is None else self._means
        return self.summed(counts * self.scored), self.summed(self.scored)


def pool(rec: Recording, shown: NDArray, scored: NDArray) -> tuple[NDArray, NDArray]:
    """Spikes and showings (bins, cells), over the `scored` ones of the bins `shown`."""
    counts, showings = (each[shown] * scored[..., None] for each in (rec.totals, rec.showings))
    return counts.sum(0, dtype=rec.counts.dtype), showings.sum(0, dtype=np.int32)


def evidence(rec: Recording, counts: NDArray, showings: NDArray) -> NDArray:
    """What a loss or a score is taken per: spikes, or the bins of a continuous response."""
    return counts if rec.spiking else showings * rec.active


@dataclass(frozen=True)
class Batches:
    """All of a subset: one full-batch step."""

    items: list[Batch]
    spikes: float

    def subset(self, bins: float) -> "Batches":
        """Evenly spaced batches that hold about this many bins, or all of them."""
        every = sum(batch.length for batch in self.items) // bins
        items = self.items[:: int(every)] if every > 1 else self.items
        spikes = sum(batch.spikes for batch in items)
        return Batches(items, spikes) if spikes else self


class Memory(dict[object, Any]):
    def __call__(self, key: object, make: Callable[[], T]) -> T:
        """What `make` gives, made once for each key."""
        if key not in self:
            self[key] = make()
        return self[key]


class Subset:
    """Some spans of a recording, scored from `reach` frames after each break.

    Nothing outside the spans is read, so one subset cannot leak into another. A bin of stimulus
    stands once however often it was shown: `counts` are sums over its `showings`. Each bin of a
    continuous response counts as one of the `spikes`.
    """

    def __init__(
        self,
        rec: Recording,
        spans: Spans,
        reach: int,
        onsets: bool = False,
        within: NDArray | bool = True,
    ) -> None:
        self.rec, self.spans, self.reach = rec, rec.unbroken(spans), reach
        self.mask = rec.mask(spans, reach, onsets) & within
        self.shown = []  # (showings, scored bins), for each number of showings
        for each in by_showings(rec, self.spans):
            frames = np.concatenate([np.arange(*span) for span in each.first])
            shown = bins_of(each.frames(frames), rec.upsample)
            self.shown.append(shown[:, self.mask[shown].any(0)])
        pooled = [pool(rec, s, self.mask[s]) for s in self.shown or [np.zeros((1, 0), int)]]
        self.counts, self.showings = map(np.concatenate, zip(*pooled, strict=True))
        self.block_bins: int | None = None
        self._batches: dict[tuple[object, ...], Batches] = {}
        self.remember = Memory()

    @classmethod
    def scored_by(cls, model: Model, rec: Recording, spans: Spans) -> "Subset":
        """With every bin that the model can predict."""
        return cls(rec, spans, model.reach, model.learns_onsets)

    @classmethod
    def common(
        cls, rec: Recording, spans: Spans, scorings: Collection[tuple[int, bool]]
    ) -> "Subset":
        """With the bins that are scored under every one of these (reach, onsets)."""
        within = np.all([rec.mask(spans, *scoring) for scoring in set(scorings)], 0)
        return cls(rec, spans, max(scorings)[0], True, within)

    @cached_property
    def by_cell(self) -> NDArray:
        """Each cell's `spikes`."""
        return evidence(self.rec, self.counts, self.showings).sum(0)

    @property
    def spikes(self) -> float:
        return float(self.by_cell.sum())

    @cached_property
    def memory(self) -> float:
        """How many bins are worth one independent bin. Spikes have a history term for that."""
        if self.rec.spiking or self.rec.images or not self.spikes:
            return 1.0
        means = np.where(self.showings, self.counts / self.showings.clip(min=1), self.mean)
        return correlation_time(means[:, self.by_cell > 0])

    @property
    def mean(self) -> NDArray:
        """Each cell's spikes per bin, or its mean response."""
        return self.counts.sum(0) / self.showings.sum(0).clip(min=1)

    def level(self, model: Model) -> Tensor:
        """(cells, 1): the mean of F that gives each cell's own; for a silent one, half a spike."""
        least = 0.5 if self.rec.spiking else -np.inf
        mean = np.maximum(self.counts.sum(0), least) / self.showings.sum(0).clip(min=1)
        mean = model.likelihood.encode(
            mean if self.rec.spiking else np.where(self.by_cell, mean, 1)
        )
        return model.likelihood.activity_for(model.output.threshold.new_tensor(mean)[:, None])

    @property
    def blocks(self) -> NDArray:
        """The block of each scored bin, for a bootstrap."""
        first, place = np.concatenate([s[0] for s in self.shown]), np.zeros(self.rec.bins, np.int8)
        place[first] = 1
        reach = max(self.reach, int(self.memory / self.rec.upsample) - 1)
        place[place > 0] = number_blocks(self.rec, self.spans, place > 0, reach)
        return place[first]

    def of_cell(self, cell: int) -> "Subset":
        """One cell's, with the same bins and blocks, also where that cell was not recorded."""
        own = copy.copy(self)
        own.rec, own._batches, own.remember = self.rec.cell(cell), {}, Memory()
        own.counts, own.showings = self.counts[:, [cell]], self.showings[:, [cell]]
        own.by_cell, own.memory = self.by_cell[[cell]], self.memory
        return own

    def checked(self, name: str) -> "Subset":
        """Itself, if it can serve as the data of that name."""
        if not len(self.counts):
            longest, dt = int(np.diff(self.spans).max(initial=0)), self.rec.dt
            raise InputError(
                f"The window and history reach back {self.reach * dt:g} s, which leaves "
                f"no {name} bin: the longest unbroken {name} stretch lasts "
                f"{longest * dt:g} s. Shorten window or history, or give more data."
            )
        if not self.spikes:
            lack = "There are no spikes" if self.rec.spiking else "No response varies"
            raise InputError(f"{lack} in the {name} data, so nothing can be fitted.")
        return self

    def shard(self, minibatches: bool, devices: int) -> None:
        """Make later batches small enough for Adam, or for each device to have as many."""
        bins = int(np.diff(self.spans).sum()) * self.rec.upsample
        shared = bins // (4 * devices) + 1 if devices > 1 else None
        self.block_bins = _MINIBATCH_BINS if minibatches else shared

    def batches(self, model: Model, lead: int | None = None, pooled: bool = True) -> Batches:
        """Unless `pooled`, they hold every repeat even where the model's mean is alike in all."""
        like, lead = model.output.threshold, model.lead if lead is None else lead
        apart = ("counts",) if not pooled and self.showings.max(initial=0) > 1 else ()
        signals, likelihood = model.signals or apart, model.likelihood
        key = (model.preprocess, lead, signals, like.device, like.dtype, self.block_bins)
        key += (likelihood.units,)  # type: ignore[assignment]
        if key not in self._batches:
            if len(self._batches) == _KEPT_LAYOUTS:
                del self._batches[next(iter(self._batches))]
            layout = (model.preprocess, lead, like, self.block_bins, True, signals)
            blocks = Blocks(self.rec, self.spans, *layout, likelihood.encode)
            items = [Batch(blocks, index, self.mask) for index in range(len(blocks))]
            self._batches[key] = Batches([b for b in items if b.bins], self.spikes)
        return self._batches[key]

    def release(self) -> None:
        """Free the batches' memory now, though finished Trainers still refer to them."""
        for batches in self._batches.values():
            for batch in batches.items:
                batch.kept = None
        self._batches.clear()
        self.remember.clear()

    @torch.no_grad()
    def regressors(self, model: Model, about: int) -> Tensor:
        """The bank's regressors in an even sample of about this many scored bins."""
        every = len(self.counts) // about | 1
        parts = [
            model.bank.regressors(batch.inputs.stimulus, batch.where[::every])
            for batch in self.batches(model).items
        ]
        return torch.cat(parts, 1)

    @torch.no_grad()
    def sta(self, model: Model) -> Tensor:
        """(cells, regressors): their mean over each cell's spikes."""
        total = torch.zeros((), device=model.output.threshold.device)
        for batch in self.batches(model).items:
            counts = batch.pooled()[0]
            where = counts.sum(0).nonzero()[:, 0]
            total = total + counts[:, where] @ model.bank.regressors(batch.inputs.stimulus, where).T
        return total / total.new_tensor(self.counts.sum(0).clip(min=1))[:, None]

    @torch.no_grad()
    def signal(
        self, model: Model, signal: Callable[[Inputs], Tensor], about: float = math.inf
    ) -> Tensor:
        """A signal (..., bins) of the model in the scored bins, or in about so many of them.

        Where repeats differ, it is that of the first.
        """
        items = self.batches(model).subset(4 * about).items
        every = int(sum(batch.bins for batch in items) // about) | 1
        with without_autocast(model.output.threshold):
            parts = [signal(batch.inputs)[..., batch.where[::every]] for batch in items]
        return torch.cat(parts, -1)

    def sample(self, model: Model, signal: Callable[[Inputs], Tensor]) -> Tensor:
        """The same in an even sample of the scored bins."""
        return self.signal(model, signal, _SAMPLE)

    @torch.no_grad()
    def _observed(self, model: Model, bins: float = math.inf) -> Iterator[tuple[Batch, Observed]]:
        """Each batch, with its mean and response in float64 on the CPU."""
        for batch in self.batches(model, pooled=not model.likelihood.has_noise).subset(bins).items:
            with without_autocast(model.output.threshold):
                inputs = batch.inputs
                each = (model.expected(inputs), inputs.counts, batch.scored)
            mean, y, scored = (values.cpu().double() for values in each)
            mean = mean if mean.shape == y.shape else mean.repeat(1, y.shape[1] // mean.shape[1])
            yield batch, Observed(mean, y, scored.expand_as(y))

    def expected(self, model: Model) -> NDArray:
        """(scored bins, cells): what the model expects of `counts`, in its likelihood's units."""
        return _summed(self._observed(model), lambda mean, _: mean)

    def likelihoods(self, model: Model) -> tuple[NDArray, NDArray]:
        """(scored bins, cells), in nats: under the model, and under each cell's mean in them."""
        own = model.likelihood
        if not own.has_noise:
            constant = self.counts * np.log(self.mean + TINY_RATE) - self.showings * self.mean
            return _summed(self._observed(model), partial(own.log_density, noise=None)), constant
        observed, level = list(self._observed(model)), torch.tensor(own.encode(self.mean))[:, None]
        flat = [(batch, seen._replace(mean=level.expand_as(seen.y))) for batch, seen in observed]
        noise = own.held_out_noise(seen for _, seen in observed)
        spread = own.estimate(seen for _, seen in flat)
        return (
            _summed(observed, partial(own.log_density, noise=noise)),
            _summed(flat, partial(own.log_density, noise=spread)),
        )

    def gains(self, model: Model) -> NDArray:
        """(scored bins, cells): bits gained over each cell's mean."""
        return np.subtract(*self.likelihoods(model)) / np.log(2)

    def score(self, model: Model) -> float:
        """Bits/spike, as a mean over the cells."""
        return float(self.gains(model).sum(0) @ cell_weights(self.by_cell))

    def tally(self, model: Model) -> Tally:
        """The model's likelihood in blocks of this subset, for a bootstrap."""
        spiking = self.rec.spiking
        if not len(self.counts):
            likelihood, spikes, bins, constant = np.zeros((4, 0, self.rec.cells))
        else:
            blocks = self.remember("blocks", lambda: self.blocks)
            columns = (evidence(self.rec, self.counts, self.showings), self.showings)
            spikes, bins, likelihood, constant = (
                block_sums(each, blocks) for each in (*columns, *self.likelihoods(model))
            )
        if not np.isfinite(likelihood).all():
            raise InputError("The score is not finite. Check the data for extreme values.")
        return Tally(
            likelihood, spikes, bins, constant if model.likelihood.has_noise else None, spiking
        )

    def calibrate(self, model: Model) -> None:
        """Set the model's threshold so that its mean is the cell's."""
        if "output.threshold" in model.fixed:
            return
        u = self.signal(model, model.generator, min(_SAMPLE, _SAMPLED_RATES // self.rec.cells))
        model.output.calibrate(u, self.level(model).detach())

    def fit_noise(self, model: Model) -> None:
        """Set the dispersion of the model's likelihood, where it has one."""
        if model.likelihood.has_noise:
            observed = self._observed(model, _SAMPLED_RATES // self.rec.cells)
            model.likelihood.fit_noise([seen for _, seen in observed])


def _summed(
    observed: Iterable[tuple[Batch, Observed]], measure: Callable[[Tensor, Tensor], Tensor]
) -> NDArray:
    """(scored bins, cells): `measure(mean, response)`, summed over the showings."""
    parts = [b.summed(w * measure(mean, y))[:, b.where.cpu()] for b, (mean, y, w) in observed]
    return torch.cat(parts, 1).T.numpy()


def cell_weights(spikes: NDArray) -> NDArray:
    """What makes each cell's sum a share of the mean over cells of their sums per spike."""
    return (spikes > 0) / spikes.clip(min=1) / max(np.count_nonzero(spikes), 1)
