"""The scored subsets of a recording, as batches on the device."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from subunits.analysis.bootstrap import Tally, number_blocks
from subunits.analysis.scores import bit_gains
from subunits.data.recording import Recording, Spans
from subunits.errors import InputError
from subunits.layers.base import Inputs
from subunits.models import Model
from subunits.models.blocks import Blocks
from subunits.models.raw import without_autocast

T = TypeVar("T")

_SAMPLE = 2**15  # bins; enough for a mean or a quantile
_KEPT_LAYOUTS = 3
_MINIBATCH_BINS = 2**12


class Batch:
    """A block and what the likelihood needs of it. Those of a large recording are not kept."""

    def __init__(self, blocks: Blocks, index: int, mask: NDArray) -> None:
        bins, own = blocks.place(index)
        scored = own & mask[bins]
        with torch.inference_mode(False):  # what validation makes, training may use again
            self.scored = torch.from_numpy(scored).to(blocks.like)  # (bins,), 1 or 0
            self.where = torch.from_numpy(np.flatnonzero(scored)).to(blocks.like.device)
        self.bins, self.spikes = int(scored.sum()), float(blocks.rec.counts[bins[scored]].sum())
        self._blocks, self._index = blocks, index
        self.kept: Inputs | None = None

    @property
    def inputs(self) -> Inputs:
        with torch.inference_mode(False):
            inputs = self.kept or self._blocks[self._index].inputs
        self.kept = None if self._blocks.large else inputs
        return inputs


@dataclass(frozen=True)
class Batches:
    """All of a subset: one full-batch step."""

    items: list[Batch]
    spikes: float

    def subset(self, bins: float) -> "Batches":
        """Evenly spaced batches that hold about this many bins, or all of them."""
        every = sum(len(batch.scored) for batch in self.items) // bins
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

    Nothing outside the spans is read, so one part cannot leak into another.
    """

    def __init__(
        self, rec: Recording, spans: Spans, reach: int, block_bins: int | None = None
    ) -> None:
        self.rec, self.spans, self.block_bins = rec, rec.unbroken(spans), block_bins
        self.reach = reach
        self.mask = rec.mask(spans, reach)
        self.counts = rec.counts[self.mask]
        self.spikes = float(self.counts.sum())
        self._batches: dict[tuple[object, ...], Batches] = {}
        self.remember = Memory()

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
            raise InputError(f"There are no spikes in the {name} data, so nothing can be fitted.")
        return self

    def shard(self, minibatches: bool, devices: int) -> None:
        """Make later batches small enough for Adam, or for each device to have as many."""
        bins = int(np.diff(self.spans).sum()) * self.rec.upsample
        shared = bins // (4 * devices) + 1 if devices > 1 else None
        self.block_bins = _MINIBATCH_BINS if minibatches else shared

    def batches(self, model: Model) -> Batches:
        like = model.output.threshold
        key = (model.preprocess, model.lead, like.device, like.dtype, self.block_bins)
        if key not in self._batches:
            if len(self._batches) == _KEPT_LAYOUTS:
                del self._batches[next(iter(self._batches))]
            blocks = Blocks(
                self.rec, self.spans, model.preprocess, model.lead, like, self.block_bins
            )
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
            counts = batch.inputs.counts * batch.scored
            where = counts.sum(0).nonzero()[:, 0]
            total = total + counts[:, where] @ model.bank.regressors(batch.inputs.stimulus, where).T
        return total / total.new_tensor(self.counts.sum(0).clip(min=1))[:, None]

    @torch.no_grad()
    def signal(
        self, model: Model, signal: Callable[[Inputs], Tensor], about: float = math.inf
    ) -> Tensor:
        """A signal (..., bins) of the model in the scored bins, or in about so many of them."""
        items = self.batches(model).subset(4 * about).items
        every = int(sum(batch.bins for batch in items) // about) | 1
        with without_autocast(model.output.threshold):
            parts = [signal(batch.inputs)[..., batch.where[::every]] for batch in items]
        return torch.cat(parts, -1)

    def sample(self, model: Model, signal: Callable[[Inputs], Tensor]) -> Tensor:
        """The same in an even sample of the scored bins."""
        return self.signal(model, signal, _SAMPLE)

    def expected(self, model: Model) -> NDArray:
        """(scored bins, cells), in spikes per bin."""
        return self.signal(model, model.expected).T.cpu().double().numpy()

    def gains(self, model: Model) -> NDArray:
        """(scored bins, cells): bits gained over each cell's mean count."""
        return bit_gains(self.expected(model), self.counts)

    def tally(self, model: Model) -> Tally:
        """The model's likelihood in blocks of this part, for a bootstrap."""
        if not len(self.counts):
            return Tally(*np.zeros((3, 0, self.rec.cells)))
        blocks = self.remember(
            "blocks", lambda: number_blocks(self.rec, self.spans, self.mask, self.reach)
        )
        tally = Tally.of(self.expected(model), self.counts, blocks)
        if not np.isfinite(tally.likelihood).all():
            raise InputError("The score is not finite. Check the data for extreme values.")
        return tally

    def calibrate(self, model: Model) -> None:
        """Set the model's threshold so that its mean rate is the cell's."""
        if "output.threshold" in model.fixed:
            return
        u = self.sample(model, model.generator)
        mean = np.maximum(self.counts.sum(0), 0.5) / len(self.counts)
        model.output.calibrate(u, u.new_tensor(mean)[:, None])
