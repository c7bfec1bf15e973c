"""The arrays that a recording holds, their sizes, and which of their bins count."""

import copy
import zlib
from functools import cached_property
from itertools import pairwise
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

Spans = NDArray[np.int64]  # (stretches, 2): first frame, and the frame after the last
_CACHED = ("usable", "valid", "recorded", "active")


class Split(NamedTuple):
    """The frames of each part of a recording, as arrays of (start, stop) rows.

    Args:
        train: the frames to which weights are fitted.
        val: the frames on which models are compared.
        test: the frames on which the winner is scored.
    """

    train: Spans
    val: Spans
    test: Spans


class Column(NamedTuple):
    """One input other than the stimulus."""

    name: str
    values: NDArray  # (bins,) or (repeats, bins)
    kind: str | None = None  # event, showing or parameter; None for a plain covariate
    labels: list[str] | None = None  # of categories, whose codes the values are
    varies: bool = True  # if not, it is set aside until a model or another session asks for it


class Source(NamedTuple):
    """What a recording keeps of the one that it was cut from. None where it is not cut."""

    totals: NDArray | None = None  # (bins, cells) of the whole, by which a drift knows it
    elapsed: NDArray | None = None  # the time in the whole, at each of this one's bins
    population: NDArray | None = None  # the counts of all cells, where this is one of them
    place: int = 0  # of this cell in the population


class Arrays:
    """The base of `Recording`. It checks nothing, and knows no form of input."""

    stimulus: Any  # what a model reads: the frames, moved by the gaze
    screen: Any  # the frames as they were shown
    stimulus_names: list[str] | None = None  # of its columns, or of the axes of its frames
    gaze: NDArray | None = None  # (frames, axes), as the tracker gave it
    named_gaze: list[float]  # the offsets and then the scales that the user gave, if any
    fitted_gaze: list[list[float]]  # the offsets and the scales that a fit has found, if any
    counts: NDArray  # (bins, cells) or (repeats, bins, cells), with 0 where not `known`
    known: NDArray  # shaped like the counts
    unmasked: NDArray  # (bins,): not masked by the user, the clock or a missing covariate
    allowed: NDArray  # (bins,): not masked by the user or the clock
    finite: NDArray  # (frames,): without NaN, which also marks a gaze off the screen
    covariates: NDArray  # (bins, k) or (repeats, bins, k): all inputs but the stimulus
    covariate_names: list[str]
    covariate_kinds: dict[str, str]  # event, showing or parameter; plain covariates have none
    categories: dict[str, list[str]]  # the labels of the columns that hold codes
    constants: list[Column]  # parameters, and values of events, that do not vary here
    picture_onsets: NDArray | None = None  # (frames,): where a showing of a picture begins
    stand_in: Any = None  # the layer that made its stimulus of its covariates, for a network
    target: Any = None  # what its response is, if it comes from `for_decoding`
    start: float  # the time of the first frame
    dt: float
    trial_starts: NDArray
    cell_names: list[str]
    split: Split | None
    pixel_size: float
    pixel_unit: str
    name: str
    simulated: bool
    images: bool
    spiking: bool
    upsample: int
    channels: int | None  # the axis of colours, counted from the end
    frequencies: NDArray | None
    source: Source = Source()
    cache: dict[object, Any]  # what was computed from the stimulus; its cells' recordings share it
    _seen: NDArray | None = None  # (bins,): where statistics may come from; None for everywhere

    @property
    def has_stimulus(self) -> bool:
        return self.space != (0,)

    @property
    def has_real_stimulus(self) -> bool:
        """Whether it has a stimulus that is more than a stand-in for its other inputs."""
        return self.has_stimulus and not self.stand_in

    @property
    def frames(self) -> int:
        return len(self.stimulus)

    @property
    def bins(self) -> int:
        return self.frames * self.upsample

    @property
    def cells(self) -> int:
        return self.counts.shape[-1]

    @property
    def repeats(self) -> int:
        """The size of the counts' axis of repeats. Repeats laid end to end count as trials."""
        return len(self.counts) if self.counts.ndim == 3 else 1

    @property
    def response(self) -> NDArray:
        """The counts or the response, with NaN where nothing was recorded."""
        return self.counts if self.known.all() else np.where(self.known, self.counts, np.nan)

    @cached_property
    def active(self) -> NDArray[np.bool_]:
        """(cells,): whether each has a spike, or a response that varies, in the recorded bins."""
        seen = True if self._seen is None else self._seen
        if self.spiking:
            return np.asarray(self.totals.any(0, where=(self.recorded & seen)[:, None]))
        known = self.known & (self.usable & seen)[:, None]
        each = (self.counts[..., cell][known[..., cell]] for cell in range(self.cells))
        return np.array([len(values) and np.ptp(values) for values in each]) > 0

    @property
    def neighbours(self) -> NDArray:
        """The other cells' counts, in a recording from `cell`."""
        if self.source.population is None:
            return self.counts[..., :0]
        return np.delete(self.source.population, self.source.place, axis=-1)

    @property
    def neighbour_count(self) -> int:
        return 0 if self.source.population is None else self.source.population.shape[-1] - 1

    @property
    def space(self) -> tuple[int, ...]:
        return self.stimulus.shape[1:]

    @property
    def bin_width(self) -> float:
        return self.dt / self.upsample

    @property
    def trials(self) -> Spans:
        return np.array(list(pairwise([*self.trial_starts, self.frames])))

    @property
    def totals(self) -> NDArray:
        """(bins, cells): the counts, summed over repeats."""
        return self._pooled[0] if self.counts.ndim == 3 else self.counts

    @property
    def showings(self) -> NDArray:
        """(bins, cells): in how many repeats each was recorded."""
        return self._pooled[1] if self.counts.ndim == 3 else self.known

    @property
    def mean_counts(self) -> NDArray:
        """(bins, cells): the mean over repeats, or the cell's overall mean where it has none."""
        if self.counts.ndim == 2 and self.known.all():
            return self.counts
        seen = slice(None) if self._seen is None else self._seen
        overall = self.totals[seen].sum(0) / self.showings[seen].sum(0).clip(min=1)
        return np.where(self.showings, self.totals / self.showings.clip(min=1), overall)

    @cached_property
    def _pooled(self) -> tuple[NDArray, NDArray]:
        return self.counts.sum(0, dtype=self.counts.dtype), self.known.sum(0, dtype=np.int32)

    @cached_property
    def usable(self) -> NDArray[np.bool_]:
        """(bins,): where the stimulus and the covariates are known and not masked."""
        return self.unmasked & self.finite.repeat(self.upsample)

    @cached_property
    def valid(self) -> NDArray[np.bool_]:
        """(bins,): the usable bins in which every cell was recorded."""
        return self.usable & self.showings.all(1)

    @cached_property
    def recorded(self) -> NDArray[np.bool_]:
        """(bins,): the usable bins in which any cell was recorded."""
        return self.usable & self.showings.any(1)

    @property
    def elapsed(self) -> NDArray:
        """Seconds at each bin, (bins,) or (repeats, bins). Repeats are taken to follow in turn."""
        if self.source.elapsed is not None:
            return self.source.elapsed
        return self.bin_width * np.arange(self.repeats * self.bins).reshape(self.counts.shape[:-1])

    @property
    def original(self) -> NDArray:
        """The `totals` of the whole recording that this one was cut from, or else of this one."""
        return self.totals if self.source.totals is None else self.source.totals

    def original_bins(self, stretch: NDArray) -> tuple[int, int]:
        """Return where this (start, stop) of its bins lies in the `original`."""
        start = round(self.elapsed.ravel()[stretch[0]] / self.bin_width) % len(self.original)
        return start, start + int(stretch[1] - stretch[0])

    def checksums(self, start: int, stop: int) -> list[int]:
        """Return a checksum of each cell's response in these bins of the `original`."""
        each = self.original[start:stop].astype(np.float32).T
        return [zlib.crc32(cell.tobytes()) for cell in each]

    def replace(self, **changes: Any) -> Self:
        """Return a shallow copy with these attributes. Nothing is checked."""
        other = copy.copy(self)
        if changes.keys() & {"counts", "known", "unmasked", "finite", "_seen"}:
            for name in (*_CACHED, "_pooled") if "counts" in changes else _CACHED:
                vars(other).pop(name, None)
        vars(other).update(changes)
        return other

    def under(self, split: Split) -> Self:
        """Return the recording with this split."""
        return self.replace(split=split)

    def seen_within(self, spans: Spans) -> Self:
        """Return the recording with `mean_counts` and `active` resting on these frames alone."""
        return self.replace(_seen=self.frame_mask(spans).repeat(self.upsample))

    @property
    def seen(self) -> NDArray[np.bool_]:
        """(bins,): the recorded ones of the spans that `seen_within` has named, if it has."""
        return self.recorded & (False if self._seen is None else self._seen)

    def bins_of(self, frames: NDArray) -> NDArray:
        return (frames[:, None] * self.upsample + np.arange(self.upsample)).ravel()

    def unbroken(self, spans: Spans) -> Spans:
        """Return the spans, cut at trial starts and round frames with NaN."""
        inside = self.frame_mask(spans) & self.finite
        starts = inside & ~np.append(False, inside[:-1])
        starts[self.trial_starts] = inside[self.trial_starts]
        stops = inside & np.append(~inside[1:] | starts[1:], True)
        return np.stack([np.flatnonzero(starts), np.flatnonzero(stops) + 1], 1)

    def frame_mask(self, spans: Spans) -> NDArray[np.bool_]:
        inside = np.zeros(self.frames, bool)
        for start, stop in np.asarray(spans).tolist():
            inside[start:stop] = True
        return inside

    def mask(
        self, spans: Spans, memory: int, onsets: bool = False, ahead: int = 0
    ) -> NDArray[np.bool_]:
        """(bins,): the recorded bins of the spans that follow `memory` unbroken frames of them.

        With `onsets`, those at the start of a trial count too. `ahead` unbroken frames must follow.
        """
        spans = self.unbroken(spans)
        at_once = onsets & np.isin(spans[:, 0], self.trial_starts)
        if self.picture_onsets is not None:  # held-out pictures make spans too short to warm up in
            at_once |= self.picture_onsets[spans[:, 0]]
        spans[:, 0] += np.where(at_once, 0, memory)
        spans[:, 1] = (spans[:, 1] - ahead).clip(min=0)
        return self.frame_mask(spans).repeat(self.upsample) & self.recorded
