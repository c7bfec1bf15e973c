"""A stimulus and the responses that it drove."""

import copy
import zlib
from collections.abc import Callable, Sequence
from functools import cached_property
from itertools import pairwise
from types import SimpleNamespace
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from subunits.data import building, checks, labels, matching
from subunits.data.covariates import Column, stem
from subunits.data.gaze import as_seen, calibration
from subunits.data.movie import Movie
from subunits.errors import InputError, NotApplicable

Spans = NDArray[np.int64]  # (stretches, 2): first frame, and the frame after the last
ANY_LIKELIHOOD = "ln, gqm, nim, gnm, cbsm, conv and network"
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


class Source(NamedTuple):
    """What a recording keeps of the one that it was cut from. None where it is not cut."""

    totals: NDArray | None = None  # (bins, cells) of the whole, by which a drift knows it
    elapsed: NDArray | None = None  # the time in the whole, at each of this one's bins
    population: NDArray | None = None  # the counts of all cells, where this is one of them
    place: int = 0  # of this cell in the population


class Recording:
    """A stimulus and the spikes, or other responses, of one cell or many. Times are seconds.

    Args:
        stimulus: (frames, *space), in any units. Frames with NaN are masked. It may be a list of
            trials, and so may all else that runs along time. A table's columns keep their names.
            Leave it out if the inputs are covariates, events or presentations alone.
        counts: (bins,), (bins, cells) or (repeats, bins, cells), with bins = frames × upsample.
            NaN marks what was not recorded.
        spike_times: in place of counts, one array of times or a list with one for each cell.
            The first frame is at time 0, unless `frame_times` says otherwise.
        response: in place of counts, any real values, shaped as counts are: calcium, voltage or
            mean rates. `rec.counts` then holds them too, with 0 for NaN.
        response_times: for a response on a clock of its own, the time of each sample.
        images: each frame is a still picture, and a trial of its own.
        channels: the axis of a frame that holds colours: "first" or "last".
        dt: one frame's duration.
        frame_times: in place of `dt`, each frame's onset, or its (onset, end). A gap starts a
            new trial. Through a few dropped frames, the one before is held.
        upsample: bins in each frame.
        trial_starts: the first frame of each trial. Nothing carries over between trials.
        covariates: further inputs by name, such as {"speed": x}, each with a value for each bin or
            frame, or (repeats, bins). Without names, (bins, k) or (repeats, bins, k).
            Words, and pandas's categorical columns, are categories.
        events: times by name, such as {"lick": times}, or (times, labels) or (times, values).
        presentations: a table with a row for each showing: its onset, its end or duration, and
            its parameters or the index of its picture in `stimulus`.
        gaze: (frames, 2), where the eye looks: x and y from the middle of the frame, in the unit
            of `pixel_size`. Each frame is moved to the eye's own coordinates.
        gaze_offset, gaze_scale: the gaze is taken as (gaze − offset) × scale. Name neither
            to leave them to a model that has fitted them.
        valid: (bins,) or (frames,), false where a bin must be neither fitted nor scored.
        observed: (start, stop) times outside which spikes were not recorded; or such intervals
            for each cell, in a list.
        split: fixed training, validation and test frames, in place of the automatic split.
        pixel_size, pixel_unit: a pixel's width, such as 30 "µm" or 0.1 "deg".
        frequencies: for a spectrogram, the centre of each band in Hz.
        cell_names, name, simulated: how output describes the data.

    Attributes:
        stimulus: the frames that a model reads, (frames, *space).
        counts: the spikes or the response, (bins, cells) or (repeats, bins, cells).
        response: the same, with NaN where nothing was recorded.
        frames, bins, cells, repeats: the number of each.
        space: the shape of a frame.
        has_stimulus: false where the only inputs are covariates, events or presentations.
        dt, bin_width: the seconds in a frame, and in a bin.
        trials: the (start, stop) frames of each trial.
        valid: (bins,), true where the inputs are known and every cell was recorded.

    >>> rec = Recording([0.2, -1.0, 0.5], spike_times=[0.012, 0.017, 0.025], dt=0.01)
    >>> rec.counts[:, 0].tolist()
    [0, 2, 1]
    """

    stimulus: Any  # what a model reads: the frames, moved by the gaze
    screen: Any  # the frames as they were shown
    stimulus_names: list[str] | None = None  # of its columns, or of the axes of its frames
    gaze: NDArray | None  # (frames, axes), as the tracker gave it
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
    source: Source
    cache: dict[object, Any]  # what was computed from the stimulus; its cells' recordings share it
    _seen: NDArray | None = None  # (bins,): where statistics may come from; None for everywhere

    def __init__(
        self,
        stimulus: Any = None,
        counts: ArrayLike | None = None,
        *,
        spike_times: Any = None,
        dt: float | None = None,
        frame_times: ArrayLike | None = None,
        upsample: int = 1,
        trial_starts: ArrayLike | None = None,
        covariates: Any = None,
        valid: ArrayLike | None = None,
        observed: Any = None,
        split: Split | None = None,
        pixel_size: float | None = None,
        pixel_unit: str = "µm",
        cell_names: Sequence[Any] | None = None,
        name: str = "recording",
        simulated: bool = False,
        response: ArrayLike | None = None,
        response_times: ArrayLike | None = None,
        images: bool = False,
        channels: str | None = None,
        frequencies: ArrayLike | None = None,
        gaze: Any = None,
        gaze_offset: ArrayLike | None = None,
        gaze_scale: ArrayLike | None = None,
        events: Any = None,
        presentations: Any = None,
    ) -> None:
        given = SimpleNamespace(**locals())
        self.source, self.cache = Source(), {}
        self.split = None if split is None else Split(*split)
        building.fill(self, given)
        if not self.has_stimulus and self.repeats > 1:  # nothing is repeated, so they are trials
            self.__dict__ = vars(self.end_to_end().replace(source=Source()))

    @property
    def seen(self) -> NDArray[np.bool_]:
        """(bins,): the recorded ones of the spans that `seen_within` has named, if it has."""
        return self.recorded & (False if self._seen is None else self._seen)

    def showing(self, frames: NDArray | None, stand_in: Any = None) -> Self:
        """Return the recording with no stimulus, or with the frames that a `stand_in` has made."""
        frames = np.zeros((self.frames, 0), np.float32) if frames is None else frames
        bare = dict.fromkeys(["stimulus_names", "gaze", "channels", "frequencies"])
        return self.replace(stimulus=frames, screen=frames, stand_in=stand_in, cache={}, **bare)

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

    def without_clock(self) -> Self:
        """Return the recording with unknown times, so that a drift stays at its mean level."""
        return self.replace(source=self.source._replace(elapsed=np.full(self.bins, np.nan)))

    def without_noise(self) -> Self:
        """Return the recording with time, covariates and neighbours at their means."""
        source = self.without_clock().source
        if source.population is not None:
            mean = source.population.reshape(-1, source.population.shape[-1]).mean(0)
            source = source._replace(population=np.broadcast_to(mean, (self.bins, len(mean))))
        unknown = np.full((self.bins, len(self.covariate_names)), np.nan)
        return self.replace(source=source, covariates=unknown)

    def in_order(self, stimulus: labels.Names, covariates: labels.Names = None) -> Self:
        """Return the recording with its columns in this order, where they have these names.

        A label of events that it lacks gets a column of zeros. Labels that are not named go.
        """
        changes = matching.in_order(self, covariates)
        order = labels.order(stimulus, self.stimulus_names)
        if order and len(self.space) == 1 and self.screen is self.stimulus:  # no gaze moves them
            if (key := ("columns", *order)) not in self.cache:  # once for all its cells
                frames = np.asarray(self.screen).take(order, 1)
                self.cache[key] = {"stimulus": frames, "screen": frames, "cache": {}}
            bands = None if self.frequencies is None else self.frequencies[order]
            changes.update(self.cache[key], stimulus_names=list(stimulus or ()), frequencies=bands)
        return self.replace(**changes) if changes else self

    def with_gaze(self, offset: ArrayLike, scale: ArrayLike) -> Self:
        """Return the recording under a calibration of the tracker that a fit has found."""
        assert self.gaze is not None
        found = [values.tolist() for values in calibration(offset, scale, self.gaze.shape[1])]
        if found == self.fitted_gaze:
            return self
        moved = self.cache.get("moved")  # so that the frames are moved once for all its cells
        if moved is None or moved["fitted_gaze"] != found:
            frames = self.moved(*found)
            moved = {"stimulus": frames, "finite": checks.finite_frames(frames), "cache": {}}
            moved = self.cache["moved"] = moved | {"fitted_gaze": found}
        return self.replace(**moved)

    def moved(self, offset: Any, scale: Any) -> Any:
        """Return the frames as the eye saw them, under this calibration of the tracker."""
        positions = (self.gaze - np.array(offset)) * scale / self.pixel_size
        return as_seen(self.screen, positions, self.channels)

    def with_response(self, values: NDArray) -> Self:
        """Return the recording with these (bins, cells) in place of all repeats of its response."""
        known, source = self.showings > 0, self.source._replace(totals=self.original)
        if self.counts.ndim == 3:
            source = source._replace(elapsed=self.elapsed.mean(0))
        covariates = self.covariates.mean(0) if self.covariates.ndim == 3 else self.covariates
        return self.replace(
            counts=values * known, known=known, covariates=covariates, source=source
        )

    def cell(self, index: int | slice | Sequence[int]) -> Self:
        """Return the recording of one cell, or of several.

        A single cell keeps the others as its `neighbours`, for coupling.

        Args:
            index: the cell's place, counted from 0; or a list or a slice of places.
        """
        rows, source = checks.cells(index, self.cells), self.source
        if self.cells == len(rows) == 1:
            return self
        if source.totals is not None:
            source = source._replace(totals=source.totals[:, rows])
        if len(rows) == 1:
            source = source._replace(population=self.counts, place=rows[0])
        counts, known = self.counts[..., rows], self.known[..., rows]
        names = [self.cell_names[row] for row in rows]
        return self.replace(counts=counts, known=known, cell_names=names, source=source)

    def for_decoding(
        self, name: str, circular: bool | None = None, categorical: bool = False
    ) -> "Recording":
        """Swap the roles, so that `su.fit` gives a decoder.

        Args:
            name: "stimulus", or a covariate, with all its columns.
            circular: whether it is an angle in radians. By default, if it wraps at 2π.
            categorical: whether its numbers are the codes of categories. Words always are.

        Returns:
            A recording whose stimulus is the cells' responses in each frame, and whose response
            is the named input. It has no other inputs, and its repeats are trials. An angle
            becomes a cosine and a sine, and categories a column each: see `target.values`.

        >>> rec = Recording([0.2, -1.0, 0.5], counts=[0, 2, 1], dt=0.01)
        >>> rec.for_decoding("stimulus").response[:, 0].tolist()
        [0.2, -1.0, 0.5]
        """
        from subunits.data.targets import swapped  # which imports this module

        return swapped(self, name, circular, categorical)

    def excerpt(self, spans: Spans) -> "Recording":
        """Return a copy of some stretches of the recording, with each as a trial.

        Args:
            spans: a (start, stop) of frames for each stretch. The stop is not included.
        """
        spans = self.unbroken(spans)
        frames = np.concatenate([np.arange(*span) for span in spans])
        bins, starts = self.bins_of(frames), np.append(0, np.diff(spans).cumsum()[:-1])
        on_disk = isinstance(self.stimulus, Movie)
        stimulus = self.stimulus.take(frames) if on_disk else self.stimulus[frames]
        return self._taken(stimulus, frames, starts, lambda values: values[..., bins, :])

    def end_to_end(self, repeats: int | None = None) -> "Recording":
        """Return the recording with its repeats laid end to end, as trials.

        Args:
            repeats: how many of the first repeats to keep. By default, all.
        """
        if self.counts.ndim == 2:
            return self
        count = min(repeats or self.repeats, self.repeats)
        frames = np.tile(np.arange(self.frames), count)
        stimulus = Movie.of(self.stimulus).take(frames) if count > 1 else self.stimulus
        stimulus = stimulus if self.has_stimulus else self.stimulus[frames]
        starts = (self.frames * np.arange(count)[:, None] + self.trial_starts).ravel()
        return self._taken(stimulus, frames, starts, lambda x: x[:count].reshape(-1, x.shape[-1]))

    def repeats_in_turn(self) -> "Recording":
        """The same for all its repeats, each under the split that it has, if any."""
        starts = self.frames * np.arange(self.repeats)[:, None, None]
        spans = [(starts + each).reshape(-1, 2) for each in self.split or ()]
        return self.end_to_end().replace(split=Split(*spans) if spans else None)

    def _taken(
        self, stimulus: Any, frames: NDArray, starts: NDArray, take: Callable[[NDArray], NDArray]
    ) -> Self:
        """Return the recording at these frames. `take` picks from arrays shaped like the counts."""
        bins, (_, _, population, place) = self.bins_of(frames), self.source
        elapsed = take(np.broadcast_to(self.elapsed, self.counts.shape[:-1])[..., None])[..., 0]
        population = None if population is None else take(population)

        def taken(values: NDArray) -> NDArray:
            return take(values) if values.ndim == 3 else values[bins]

        return self.replace(
            stimulus=stimulus,
            screen=stimulus if self.screen is self.stimulus else Movie.of(self.screen).take(frames),
            gaze=None if self.gaze is None else self.gaze[frames],
            counts=take(self.counts),
            known=take(self.known),
            covariates=taken(self.covariates),
            constants=[
                x._replace(values=taken(x.values[..., None])[..., 0]) for x in self.constants
            ],
            unmasked=self.unmasked[bins],
            allowed=self.allowed[bins],
            finite=self.finite[frames],
            picture_onsets=None if self.picture_onsets is None else self.picture_onsets[frames],
            trial_starts=starts,
            source=Source(self.original, elapsed, population, place),
            split=None,
            cache={},
            _seen=None,
        )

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

    def __repr__(self) -> str:
        total, trials, known = self.counts.sum(), len(self.trial_starts), self.showings.sum() or 1
        level = f"{total} spikes, {total / known / self.bin_width:.3g} spikes/s"
        timing = f"{self.frames * self.dt:.4g} s at {1 / self.dt:.4g} frames/s"
        repeats = f"up to {self.repeats} repeats, " if self.repeats > 1 else ""
        shape = " × ".join(map(str, self.space)) or "full field"
        shape += " in colour" if self.channels is not None else ""
        inputs = [f"stimulus {shape}" if self.has_stimulus else "no stimulus"]
        if self.covariate_kinds or not self.has_stimulus:
            inputs.append(f"inputs {' '.join(dict.fromkeys(map(stem, self.covariate_names)))}")
        shown = f"{timing}, {', '.join(inputs)}, {trials} trial{('s' if trials > 1 else '')}"
        return (
            f"{self.name}{' (simulated)' if self.simulated else ''}: "
            f"{f'{self.frames} pictures of {shape}' if self.images else shown}, "
            f"{repeats}{self.cells} cell{('s' if self.cells > 1 else '')}, "
            f"{level if self.spiking else f'a mean response of {total / known:.3g}'}, "
            f"{int((~self.recorded).sum())} of {self.bins} bins masked"
        )


def require_spikes(rec: Recording, what: str) -> None:
    if not rec.spiking:
        raise NotApplicable(
            f"{what} needs spikes, but the recording has a continuous response. The models "
            f"{ANY_LIKELIHOOD} take that."
        )


def require_recording(rec: object) -> None:
    if not isinstance(rec, Recording):
        raise InputError(f"Give the data as a subunits.Recording, not {type(rec).__name__}.")
