"""The scored subsets of a recording, as batches on the device."""

import copy
import math
from collections.abc import Callable, Collection, Hashable, Iterator, Sequence
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from subunits.analysis.bootstrap import number_blocks
from subunits.analysis.timescales import correlation_time
from subunits.data.blocks import bins_of, by_showings
from subunits.data.recording import Recording, Spans
from subunits.errors import NotApplicable
from subunits.layers.base import Inputs
from subunits.limits import CHUNK_VALUES, KEPT_VALUES, chunk_size
from subunits.models import Model
from subunits.models.base import Scoring
from subunits.models.blocks import Blocks, longest_block

T = TypeVar("T")
_KEPT, _GROUP_VALUES = 8, CHUNK_VALUES


class Batch:
    """A block and what the likelihood needs of it. Those of a large recording are not kept.

    The loss of a bin is `scored` times that of its count. Where the model's rate is the same in
    every repeat, the count is their mean and `scored` their number, which gives the same sum.
    """

    def __init__(self, blocks: Blocks, index: int, mask: NDArray) -> None:
        self._blocks, self._index, self._mask = blocks, index, mask
        rec, (shown, scored) = blocks.rec, self._scored_bins()
        counts, showings = pool(rec, shown, scored)
        self.spikes, heard = float(evidence(rec, counts, showings).sum()), scored.any(0)
        self.bins, self.length = int(heard.sum()), scored.shape[1]
        if blocks.signals:
            showings = rec.known[..., shown, :] & scored[..., None]
        alike = (showings == showings[..., :1]).all()
        with torch.inference_mode(False):  # what validation makes, training may use again
            self.scored = blocks.tensor(showings[..., :1] if alike else showings)  # 1 or each cell
            self.where = torch.from_numpy(np.flatnonzero(heard)).to(blocks.like.device)
        self._kept: Inputs | None = None
        self._kept_means: Tensor | None = None

    def _scored_bins(self) -> tuple[NDArray, NDArray]:
        """(showings, bins): where its bins lie in the recording, and which of them are scored."""
        shown = self._blocks.shown(self._index)
        return shown, self._mask[shown] & self._blocks.place(self._index)[1]

    @property
    def _means(self) -> Tensor | None:
        """The mean counts over the showings. None where each showing is given."""
        blocks, means = self._blocks, self._kept_means
        if means is None and not blocks.signals:
            counts, showings = pool(blocks.rec, *self._scored_bins())
            with torch.inference_mode(False):
                means = blocks.tensor(blocks.encode(counts / showings.clip(min=1)))
            self._kept_means = None if blocks.crowded else means
        return means

    @property
    def inputs(self) -> Inputs:
        with torch.inference_mode(False):
            inputs = self._kept or self._blocks[self._index].inputs
        self._kept = None if self._blocks.large else inputs
        return inputs if (means := self._means) is None else inputs._replace(counts=means)

    @property
    def frames(self) -> NDArray:
        """Where in the recording each frame of its stimulus lies; −1 for a blank."""
        return self._blocks.frames(self._index)

    def summed(self, values: Tensor) -> Tensor:
        """(k, the bins of each repeat in turn) to (k, bins)."""
        return values.unflatten(1, (-1, self.length)).sum(1)

    def pooled(self) -> tuple[Tensor, Tensor]:
        """The scored spikes and showings in each bin."""
        counts = self.inputs.counts if (means := self._means) is None else means
        return self.summed(counts * self.scored), self.summed(self.scored)


def pool(rec: Recording, shown: NDArray, scored: NDArray) -> tuple[NDArray, NDArray]:
    """Spikes and showings (bins, cells), over the `scored` ones of the bins `shown`."""
    if len(shown) == 1 and scored.all() and rec.counts.ndim == 2:  # which needs few copies
        counts, known = rec.counts[shown[0]], rec.known[shown[0]]
        if known.size > _GROUP_VALUES and rec.cells > 1 and known.all():
            return counts, np.broadcast_to(np.int32(1), known.shape)
        return counts, known.astype(np.int32)
    counts, showings = (each[shown] * scored[..., None] for each in (rec.totals, rec.showings))
    return counts.sum(0, dtype=rec.counts.dtype), showings.sum(0, dtype=np.int32)


def evidence(rec: Recording, counts: NDArray, showings: NDArray) -> NDArray:
    """What a loss or a score is taken per: spikes, or the bins of a continuous response."""
    return counts if rec.spiking else showings * rec.active


def thinned(batches: Sequence[Batch], bins: float) -> Sequence[Batch]:
    """Evenly spaced batches that hold about this many bins, or all of them."""
    every = sum(batch.length for batch in batches) // bins
    some = batches[:: int(every)] if every > 1 else batches
    return some if any(batch.spikes for batch in some) else batches


class Subset:
    """Some spans of a recording, scored from `memory` frames after a break to `ahead` before one.

    It never changes. Nothing outside the spans is read, so one subset cannot leak into another. A
    bin of stimulus stands once however often it was shown: `counts` are sums over its `showings`.
    Each bin of a continuous response counts as one of the `spikes`.
    """

    def __init__(self, rec: Recording, spans: Spans, scoring: Scoring, within: Any = True) -> None:
        self.rec, self.spans = rec, rec.unbroken(spans)
        self.memory, self.ahead = scoring.memory, scoring.ahead
        self.mask = rec.mask(spans, *scoring) & within
        self.shown = []  # (showings, scored bins), for each number of showings
        for each in by_showings(rec, self.spans):
            frames = np.concatenate([np.arange(*span) for span in each.first])
            shown = bins_of(each.frames(frames), rec.upsample)
            self.shown.append(shown[:, self.mask[shown].any(0)])
        pooled = [pool(rec, s, self.mask[s]) for s in self.shown or [np.zeros((1, 0), int)]]
        self.counts, self.showings = (
            map(np.concatenate, zip(*pooled, strict=True)) if pooled[1:] else pooled[0]
        )
        self._derived: dict[Hashable, Any] = {}

    @classmethod
    def scored_by(cls, model: Model, rec: Recording, spans: Spans) -> "Subset":
        """With every bin that the model can predict."""
        return cls(model.head.prepare(rec), spans, model.scoring)

    @classmethod
    def common(
        cls, rec: Recording, spans: Spans, scorings: Collection[Scoring], within: Any = True
    ) -> "Subset":
        """With the bins that every one of these scorings would score."""
        within = within & np.all([rec.mask(spans, *scoring) for scoring in set(scorings)], 0)
        ahead = max(scoring.ahead for scoring in scorings)
        return cls(rec, spans, Scoring(max(scorings).memory, True, ahead), within)

    @cached_property
    def by_cell(self) -> NDArray:
        """Each cell's `spikes`."""
        return evidence(self.rec, self.counts, self.showings).sum(0)

    @property
    def spikes(self) -> float:
        return float(self.by_cell.sum())

    @cached_property
    def correlation_time(self) -> float:
        """How many bins are worth one independent bin. Spikes have a history term for that."""
        if self.rec.spiking or self.rec.images or not self.spikes:
            return 1.0
        means = np.where(self.showings, self.counts / self.showings.clip(min=1), self.mean)
        return correlation_time(means[:, self.by_cell > 0])

    @property
    def mean(self) -> NDArray:
        """Each cell's spikes per bin, or its mean response."""
        return self.counts.sum(0) / self.showings.sum(0).clip(min=1)

    @cached_property
    def blocks(self) -> NDArray:
        """The block of each scored bin, for a bootstrap."""
        first = np.concatenate([shown[0] for shown in self.shown])
        return self.blocks_by_bin(self.memory + self.ahead)[first]

    def blocks_by_bin(self, memory: int) -> NDArray:
        """The same for all of the recording's bins, if errors last so many frames; −1 if none."""
        labels, first = np.full(self.rec.bins, -1, np.int8), np.zeros(self.rec.bins, bool)
        for shown in self.shown:
            first[shown[0]] = True
        if first.any():
            memory = max(memory, int(self.correlation_time / self.rec.upsample) - 1)
            labels[first] = number_blocks(self.rec, self.spans, first, memory)
        for shown in self.shown:
            labels[shown] = labels[shown[0]]
        return labels

    def of_recording(self, rec: Recording) -> "Subset":
        """The same bins and counts, with the model's inputs taken from another recording."""
        other = copy.copy(self)
        other.rec, other._derived = rec, {}
        return other

    def of_cell(self, cell: int | list[int]) -> "Subset":
        """Of one cell or some, with the same bins and blocks, even where they were not recorded."""
        some, cells = self.of_recording(self.rec.cell(cell)), np.atleast_1d(cell)
        some.counts, some.showings = self.counts[:, cells], self.showings[:, cells]
        some.by_cell, some.correlation_time = self.by_cell[cells], self.correlation_time
        return some

    def in_groups(self, model: Model) -> Iterator[tuple[Model, "Subset"]]:
        """The model and the subset of a few cells at a time, so that their arrays stay small."""
        count = min(math.ceil(self.counts.size / _GROUP_VALUES), model.cells // 2)
        whole = type(model).__getitem__ is Model.__getitem__  # a user's own may not split
        if count <= 1 or "coupling" in model.terms or whole:
            yield model, self
            return
        for cells in map(np.ndarray.tolist, np.array_split(np.arange(model.cells), count)):
            some = self.of_cell(cells)
            some.blocks = self.blocks
            yield model[cells], some

    def checked(self, name: str) -> "Subset":
        """Return itself, or raise if it is too empty to be the data of that name."""
        if not len(self.counts):
            longest, dt = int(np.diff(self.spans).max(initial=0)), self.rec.dt
            raise NotApplicable(
                f"The window and history span {(self.memory + self.ahead) * dt:g} s, which leaves "
                f"no {name} bin: the longest unbroken {name} stretch lasts "
                f"{longest * dt:g} s. Shorten window or history, or give more data."
            )
        if not self.spikes:
            lack = "There are no spikes" if self.rec.spiking else "No response varies"
            raise NotApplicable(f"{lack} in the {name} data, so nothing can be fitted.")
        return self

    def batches(
        self,
        model: Model,
        warm_up: int | None = None,
        pooled: bool = True,
        bins: int | None = None,
        mixed: bool = False,
    ) -> Sequence[Batch]:
        """Return the batches that hold its scored bins, on the model's device.

        Args:
            model: it gives their preprocessing and their signals.
            warm_up: the frames before each batch; by default the model's.
            pooled: whether repeats are averaged where the model's mean is alike in all.
            bins: the most in one batch; by default, as many as the model's subunits allow.
            mixed: whether they may leave the order of `counts`.
        """
        like, warm_up = model.output.threshold, model.warm_up if warm_up is None else warm_up
        apart = ("counts",) if not pooled and self.showings.max(initial=0) > 1 else ()
        signals, likelihood = model.head.signals or apart, model.likelihood
        shifts = model.head.reads_ahead
        # A power of two, so that models of about one size share their batches.
        subunits = model.bank.count if model.bank else 1  # a core from elsewhere has no bank
        most = 2 ** int(math.log2(chunk_size(subunits, KEPT_VALUES)))
        if bins is None and most < min(self.rec.bins, longest_block(model.preprocess)):
            bins = max(most, 4 * (warm_up + 1) * self.rec.upsample)

        def make() -> Sequence[Batch]:
            layout = (warm_up, like, bins, True, signals, likelihood.encode, mixed, shifts)
            blocks = Blocks(self.rec, self.spans, model.preprocess, *layout)
            each = (Batch(blocks, index, self.mask) for index in range(len(blocks)))
            return tuple(batch for batch in each if batch.bins)

        key = (model.preprocess, warm_up, signals, like.device, like.dtype, bins, likelihood.units)
        return self.derived((*key, mixed, *shifts.items()), make)

    def derived(self, key: Hashable, make: Callable[[], T]) -> T:
        """Cache what `make` gives, which must depend only on `key` and these data."""
        found = self._derived.pop(key) if key in self._derived else make()
        self._derived[key] = found
        if len(self._derived) > _KEPT:
            del self._derived[next(iter(self._derived))]
        return found

    def release(self) -> None:
        """Empty that cache now, since finished Trainers still refer to this subset."""
        self._derived.clear()


def cell_weights(spikes: NDArray) -> NDArray:
    """Weights that turn each cell's sum into the mean over cells of the sum per spike."""
    return (spikes > 0) / spikes.clip(min=1) / max(np.count_nonzero(spikes), 1)
