"""A stimulus and the responses that it drove."""

import copy
import zlib
from collections.abc import Callable, Sequence
from functools import cached_property
from itertools import pairwise
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from subunits.data import checks, filler, foreign, intake, plausibility, responses, trial_lists
from subunits.data.clock import Clock
from subunits.data.covariates import by_bin, named_columns, remark_on
from subunits.data.gaze import Gaze, calibration
from subunits.data.movie import Movie, settled
from subunits.data.repeats import repeat_groups
from subunits.errors import InputError, NotApplicable, warn

Spans = NDArray[np.int64]  # (stretches, 2): first frame, and the frame after the last
ANY_LIKELIHOOD = "ln, gqm, nim, gnm, cbsm, conv and network"


class Split(NamedTuple):
    """The stretches of frames that train a model, choose among models, and test the winner."""

    train: Spans
    val: Spans
    test: Spans


class Recording:
    """A stimulus and the spikes, or other responses, of one cell or many. Times are seconds.

    Args:
        stimulus: (frames, *space), in any units. Frames with NaN are masked. It may be a list of
            trials, and so may all else that runs along time.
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

    >>> rec = Recording([0.2, -1.0, 0.5], spike_times=[0.012, 0.017, 0.025], dt=0.01)
    >>> rec.counts[:, 0].tolist()
    [0, 2, 1]
    """

    stimulus: Any
    upsample: int
    channels: int | None

    def __init__(
        self,
        stimulus: Any,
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
    ) -> None:
        self.name, self.simulated = name, simulated
        self.pixel_size, self.pixel_unit = intake.pixels(pixel_size, pixel_unit)
        if sum(each is not None for each in (counts, spike_times, response)) != 1:
            raise InputError("Give the spikes once: as counts or as spike_times; or give response.")
        self.images, self.spiking = bool(images), response is None
        word, given = ("counts", counts) if self.spiking else ("response", response)
        timed = response_times is not None
        lengths = None if images else trial_lists.of_stimulus(stimulus, given, timed, upsample)
        if lengths:
            beside = {"covariates": covariates, "valid": valid, "gaze": gaze, "times": frame_times}
            covariates, valid, gaze, frame_times = (
                trial_lists.end_to_end(own, len(lengths), key) for key, own in beside.items()
            )
            stimulus = trial_lists.joined(stimulus, "stimulus")
            trial_starts = np.cumsum([0, *lengths[:-1]])
            if timed and not trial_lists.lengths_in(response_times):
                response_times = [response_times] * len(lengths)  # type: ignore[assignment]
        shown, answer = foreign.signal(stimulus, "stimulus"), foreign.signal(given, word)
        self._set_stimulus(shown.values, upsample, channels, frequencies)

        if images and not (self.spiking or timed) and dt is frame_times is shown.times is None:
            dt = 1.0
        binned = foreign.Signal(None) if timed else answer
        clock = Clock.settle(shown, binned, dt, frame_times, self.upsample)
        self.dt = clock.dt
        if self.dt > plausibility.SLOW and not self.images:
            warn(f"Each frame lasts {self.dt:g} s. If that is in ms or Hz, give it in seconds.")
        starts, inside = intake.trials(trial_starts, clock, [shown.epochs, binned.epochs])
        usable = inside & intake.valid_bins(valid, clock) & clock.on_show()
        # A frame can be held only where the response says what happened meanwhile.
        free = spike_times is not None or timed or not clock.is_that_of(answer)
        held, frames = clock.holding(starts) if free and not images else (clock, None)
        if frames is not None:
            starts = np.searchsorted(frames, starts)
        self._set_response(
            responses.in_bins(answer, spike_times, response_times, held, starts, word),
            held,
            observed,
        )
        if counts is not None:
            plausibility.counts(self.counts, self.bin_width)
        self.trial_starts = np.union1d(starts, np.arange(self.frames) if images else held.gaps)
        if not images:
            held.remark(starts)
        own_names = self.cell_names if cell_names is None else cell_names
        self.cell_names: list[str] = intake.cell_names(own_names, self.counts, word)

        further = {} if covariates is None else covariates
        self.covariates, self.covariate_names = named_columns(further, clock, self.repeats)
        remark_on(self.covariates, self.covariate_names)
        self.gaze: NDArray | None = None  # the tracker's values
        if gaze is not None:
            self.gaze = by_bin(gaze, "gaze", clock).reshape(self.frames, self.upsample, -1).mean(1)
        self.split = None if split is None else Split(*intake.split(split, self.frames))
        self.usable = usable
        if frames is not None:
            self._hold(frames)
        self.screen = self.stimulus  # as it was shown
        self.named_gaze: list[float] = []  # the offsets and then the scales that the user gave
        self.fitted_gaze: list[list[float]] = []  # the offsets and the scales that a fit has found
        if self.gaze is not None:
            given = calibration(gaze_offset, gaze_scale, self.gaze.shape[1])
            self.stimulus = self._moved(*given)
            if gaze_offset is not None or gaze_scale is not None:
                self.named_gaze = np.concatenate(given).tolist()
        self._original: NDArray | None = None  # the `totals` of the recording that it was cut from
        self._among: tuple[NDArray, int] | None = None  # all cells' counts, and this one's place
        self._seen: NDArray | None = None  # the bins from which statistics may come; None for all
        self._elapsed: NDArray | None = None
        self.digests: dict[object, Any] = {}  # what is known of the stimulus's repeats
        self._mask_unknown()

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
        """Along the first axis of the counts. Repeats laid end to end are trials."""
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
        return np.delete(*self._among, axis=-1) if self._among else self.counts[..., :0]

    @property
    def neighbour_count(self) -> int:
        return self._among[0].shape[-1] - 1 if self._among else 0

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
        """(bins, cells): over repeats. Where a cell was not recorded, its overall mean."""
        if self.counts.ndim == 2 and self.known.all():
            return self.counts
        seen = slice(None) if self._seen is None else self._seen
        overall = self.totals[seen].sum(0) / self.showings[seen].sum(0).clip(min=1)
        return np.where(self.showings, self.totals / self.showings.clip(min=1), overall)

    @cached_property
    def _pooled(self) -> tuple[NDArray, NDArray]:
        return self.counts.sum(0, dtype=self.counts.dtype), self.known.sum(0, dtype=np.int32)

    @cached_property
    def valid(self) -> NDArray[np.bool_]:
        """(bins,): where stimulus, counts and covariates are all known and not masked."""
        return self.usable & self.showings.all(1)

    @cached_property
    def recorded(self) -> NDArray[np.bool_]:
        """(bins,): the same, but where the count of any one cell is known."""
        return self.usable & self.showings.any(1)

    def _copy(self) -> Self:
        other = copy.copy(self)
        for derived in ("valid", "recorded", "active", "_pooled"):
            vars(other).pop(derived, None)
        return other

    @property
    def elapsed(self) -> NDArray:
        """Seconds at each bin, (bins,) or (repeats, bins). Repeats are taken to follow in turn."""
        if self._elapsed is not None:
            return self._elapsed
        return self.bin_width * np.arange(self.repeats * self.bins).reshape(self.counts.shape[:-1])

    def seen_within(self, spans: Spans) -> Self:
        """The same, but what fills a gap and which cells are `active` rest on these frames."""
        other = copy.copy(self)
        vars(other).pop("active", None)
        other._seen = self.frame_mask(spans).repeat(self.upsample)
        return other

    def without_noise(self) -> Self:
        """With all that may differ between repeats at its mean, so it tells of no one repeat."""
        other = self.without_clock()
        other.covariates = np.full((self.bins, len(self.covariate_names)), np.nan)
        if self._among:
            mean = self._among[0].reshape(-1, self._among[0].shape[-1]).mean(0)
            other._among = np.broadcast_to(mean, (self.bins, len(mean))), self._among[1]
        return other

    def without_clock(self) -> Self:
        """With an unknown time at each bin, so that a drift stays at its mean level."""
        other = copy.copy(self)
        other._elapsed = np.full(self.bins, np.nan)
        return other

    @property
    def original(self) -> NDArray:
        """The `totals` of the recording that this one was cut from, or else its own."""
        return self.totals if self._original is None else self._original

    def original_bins(self, stretch: NDArray) -> tuple[int, int]:
        """Where this (start, stop) of its own bins lies in the `original`."""
        start = round(self.elapsed.ravel()[stretch[0]] / self.bin_width) % len(self.original)
        return start, start + int(stretch[1] - stretch[0])

    def checksums(self, start: int, stop: int) -> list[int]:
        """Of each cell's response in these bins of the `original`."""
        each = self.original[start:stop].astype(np.float32).T
        return [zlib.crc32(cell.tobytes()) for cell in each]

    def with_gaze(self, offset: ArrayLike, scale: ArrayLike) -> Self:
        """Under a calibration that a fit has found."""
        assert self.gaze is not None
        found = [values.tolist() for values in calibration(offset, scale, self.gaze.shape[1])]
        if found == self.fitted_gaze:
            return self
        # Its cells' recordings share `digests`, so the frames are moved once for them all.
        if self.digests.get("moved", [None])[0] != found:
            moved = self._moved(*found)
            self.digests["moved"] = found, moved, checks.finite_frames(moved), {}
        other = self._copy()
        other.fitted_gaze, other.stimulus, other._finite, other.digests = self.digests["moved"]
        other.usable = self._unmasked & other._finite.repeat(self.upsample)
        return other

    def _moved(self, offset: Any, scale: Any) -> Any:
        positions = (self.gaze - np.array(offset)) * scale / self.pixel_size
        return Gaze.checked(self.screen, positions, self.channels).frames()

    def under(self, split: Split) -> Self:
        """The same, with this split as its own."""
        other = copy.copy(self)
        other.split = split
        return other

    def with_response(self, values: NDArray) -> Self:
        """With these (bins, cells) in place of its response and all its repeats."""
        other = self._copy()
        other.known = self.showings > 0
        other.counts, other._original = values * other.known, self.original
        if self.counts.ndim == 3:
            other._elapsed = self.elapsed.mean(0)
            other.covariates = (
                self.covariates.mean(0) if self.covariates.ndim == 3 else self.covariates
            )
        return other

    def cell(self, index: int | slice | Sequence[int]) -> Self:
        """Of one cell, or of a list or a slice of them. For one, the others remain for coupling."""
        rows = checks.cells(index, self.cells)
        if self.cells == len(rows) == 1:
            return self
        some = self._copy()
        some.counts, some.known = self.counts[..., rows], self.known[..., rows]
        some.cell_names = [self.cell_names[row] for row in rows]
        some._original = None if self._original is None else self._original[:, rows]
        if len(rows) == 1:
            some._among = (self.counts, rows[0])
        return some

    def excerpt(self, spans: Spans) -> "Recording":
        """A copy of these spans alone, each a trial."""
        spans = self.unbroken(spans)
        frames = np.concatenate([np.arange(*span) for span in spans])
        bins = np.concatenate([np.arange(*span) for span in spans * self.upsample])
        on_disk = isinstance(self.stimulus, Movie)
        part = self._taken(frames, bins, lambda counts: counts[..., bins, :])
        part.stimulus = self.stimulus.take(frames) if on_disk else self.stimulus[frames]
        part.screen = part.stimulus if self.gaze is None else part.screen
        part.trial_starts = np.append(0, np.diff(spans).cumsum()[:-1])
        return part

    def end_to_end(self, repeats: int | None = None) -> "Recording":
        """With its repeats, or the first so many, as trials in turn. The stimulus is not copied."""
        if self.counts.ndim == 2:
            return self
        count = min(repeats or self.repeats, self.repeats)
        frames, bins = (np.tile(np.arange(size), count) for size in (self.frames, self.bins))
        whole = self._taken(frames, bins, lambda counts: counts[:count].reshape(len(bins), -1))
        whole.stimulus = Movie.of(self.stimulus).take(frames) if count > 1 else self.stimulus
        whole.screen = whole.stimulus if self.gaze is None else whole.screen
        whole.trial_starts = (self.frames * np.arange(count)[:, None] + self.trial_starts).ravel()
        return whole

    def _taken(self, frames: NDArray, bins: NDArray, take: Callable[[NDArray], NDArray]) -> Self:
        part = self._copy()
        part.counts, part.known = take(self.counts), take(self.known)
        part._among = self._among and (take(self._among[0]), self._among[1])
        by_repeat = self.covariates.ndim == 3
        part.covariates = take(self.covariates) if by_repeat else self.covariates[bins]
        timed = np.broadcast_to(self.elapsed, self.counts.shape[:-1])[..., None]
        part._elapsed, part._seen, part._original = take(timed)[..., 0], None, self.original
        if self.gaze is not None:
            part.gaze, part.screen = self.gaze[frames], Movie.of(self.screen).take(frames)
        part.usable, part._unmasked = self.usable[bins], self._unmasked[bins]
        part._finite, part.split, part.digests = self._finite[frames], None, {}
        return part

    def unbroken(self, spans: Spans) -> Spans:
        """The spans, cut at trial starts and round frames with NaN."""
        inside = self.frame_mask(spans) & self._finite
        starts = inside & ~np.append(False, inside[:-1])
        starts[self.trial_starts] = inside[self.trial_starts]
        stops = inside & np.append(~inside[1:] | starts[1:], True)
        return np.stack([np.flatnonzero(starts), np.flatnonzero(stops) + 1], 1)

    def frame_mask(self, spans: Spans) -> NDArray[np.bool_]:
        inside = np.zeros(self.frames, bool)
        for start, stop in np.asarray(spans).tolist():
            inside[start:stop] = True
        return inside

    def mask(self, spans: Spans, memory: int, onsets: bool = False) -> NDArray[np.bool_]:
        """(bins,): the recorded bins of the spans that follow `memory` unbroken frames of them.

        With `onsets`, those at the start of a trial count too.
        """
        spans = self.unbroken(spans)
        spans[:, 0] += np.where(onsets & np.isin(spans[:, 0], self.trial_starts), 0, memory)
        scored = self.frame_mask(spans)
        return np.repeat(scored, self.upsample) & self.recorded

    def __repr__(self) -> str:
        total, trials, known = self.counts.sum(), len(self.trial_starts), self.showings.sum() or 1
        level = f"{total} spikes, {total / known / self.bin_width:.3g} spikes/s"
        timing = f"{self.frames * self.dt:.4g} s at {1 / self.dt:.4g} frames/s"
        repeats = f"up to {self.repeats} repeats, " if self.repeats > 1 else ""
        shape = " × ".join(map(str, self.space)) or "full field"
        shape += " in colour" if self.channels is not None else ""
        shown = f"{timing}, stimulus {shape}, {trials} trial{('s' if trials > 1 else '')}"
        return (
            f"{self.name}{' (simulated)' if self.simulated else ''}: "
            f"{f'{self.frames} pictures of {shape}' if self.images else shown}, "
            f"{repeats}{self.cells} cell{('s' if self.cells > 1 else '')}, "
            f"{level if self.spiking else f'a mean response of {total / known:.3g}'}, "
            f"{int((~self.recorded).sum())} of {self.bins} bins masked"
        )

    def _set_stimulus(self, values: Any, upsample: int, channels: Any, frequencies: Any) -> None:
        on_disk = isinstance(values, Movie)
        self.stimulus = values if on_disk else checks.numeric(values, "stimulus")
        if self.stimulus.ndim == 0 or len(self.stimulus) < 2 or 0 in self.stimulus.shape:
            raise InputError(f"stimulus must be (frames, *space), but is {self.stimulus.shape}.")
        plausibility.columns(self.stimulus, "the stimulus")
        self.upsample = checks.upsample(upsample, self.frames)
        self.channels = checks.channel_axis(channels, self.space, self.images)
        self.frequencies = checks.frequencies(frequencies, self.space)
        if self.images and self.upsample > 1:
            raise InputError("With images, each picture has one response, so leave upsample at 1.")

    def _set_response(self, binned: responses.Binned, clock: Clock, observed: Any) -> None:
        values, self.cell_names = binned.values, binned.names  # type: ignore[assignment]
        self.counts: NDArray = (checks.whole_counts if self.spiking else checks.real_values)(values)
        self.known = np.ascontiguousarray(np.isfinite(values))  # shaped like the counts
        for intervals in (binned.observed, observed):
            if intervals is not None:
                self.known &= responses.observed(intervals, self.cells, clock)
                self.counts *= self.known

    def _hold(self, frames: NDArray) -> None:
        """Lay what was given by frame out as the screen showed it."""
        warn(
            f"{len(frames) - self.frames} frame(s) seem to have been dropped. The frame before "
            f"each is held, which makes {len(frames)}. To cut there instead, give trial_starts."
        )
        bins = (frames[:, None] * self.upsample + np.arange(self.upsample)).ravel()
        self.stimulus = settled(Movie.of(self.stimulus).take(frames))
        self.covariates, self.usable = self.covariates[..., bins, :], self.usable[bins]
        self.gaze = None if self.gaze is None else self.gaze[frames]
        self.split = self.split and Split(*(np.searchsorted(frames, own) for own in self.split))

    def _mask_unknown(self) -> None:
        def groups() -> list[NDArray]:
            spans = [self.trials[:1]] if self.images else repeat_groups(self, self.trials)
            return [own[:, 0] * self.upsample for own in spans]

        shape = (self.repeats, self.bins, self.cells)
        starts = self.trial_starts[: 1 if self.images else None] * self.upsample
        arrays = self.counts.reshape(shape), self.known.reshape(shape)
        if (empty := filler.empty_repeats(*arrays, starts, groups, self.spiking)) is not None:
            self.known &= ~empty.reshape(self.known.shape)
        self._finite = checks.finite_frames(self.stimulus)
        word = "counts" if self.spiking else "responses"
        has_covariates = np.isfinite(self.covariates).all(-1)
        if has_covariates.ndim == 2:  # a repeat that lacks one is masked alone
            self.known &= has_covariates[..., None]
            self.counts, has_covariates = self.counts * self.known, has_covariates.any(0)
        self._unmasked = self.usable & has_covariates  # but for the frames, which a gaze may move
        self.usable = self._unmasked & self._finite.repeat(self.upsample)
        whose = " in some cell" if self.cells > 1 else ""
        for known, what in [
            (self._finite, "stimulus frames hold NaN or infinity. They and the bins they reach"),
            (has_covariates, "bins have NaN or infinity among their covariates and"),
            (self.showings.all(1), f"bins have NaN {word}{whose}, or were not observed, and"),
        ]:
            if not known.all():
                warn(f"{(~known).sum()} {what} are masked.")


def require_spikes(rec: Recording, what: str) -> None:
    if not rec.spiking:
        raise NotApplicable(
            f"{what} needs spikes, but the recording has a continuous response. The models "
            f"{ANY_LIKELIHOOD} take that."
        )


def require_recording(rec: object) -> None:
    if not isinstance(rec, Recording):
        raise InputError(f"Give the data as a subunits.Recording, not {type(rec).__name__}.")
