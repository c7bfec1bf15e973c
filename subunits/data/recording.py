"""A stimulus and the responses that it drove."""

import copy
from collections.abc import Callable, Sequence
from functools import cached_property
from itertools import pairwise
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from subunits.data import checks, filler, foreign, plausibility, responses
from subunits.data.clock import Clock
from subunits.data.covariates import by_bin, named_columns, remark_on
from subunits.data.gaze import Gaze
from subunits.data.movie import Movie
from subunits.data.repeats import mask_empty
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
        stimulus: (frames, *space), in any units. Frames with NaN are masked.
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
            new trial.
        upsample: bins in each frame.
        trial_starts: the first frame of each trial. Nothing carries over between trials.
        covariates: further inputs by name, such as {"speed": x}, each with a value for each bin or
            frame, or (repeats, bins). Without names, (bins, k) or (repeats, bins, k).
        gaze: (frames, 2), where the eye looks: x and y from the middle of the frame, in the unit
            of `pixel_size`. Each frame is moved to the eye's own coordinates.
        gaze_offset, gaze_scale: the gaze is taken as (gaze − offset) × scale.
        valid: (bins,) or (frames,), false where a bin must be neither fitted nor scored.
        observed: (start, stop) times outside which spikes were not recorded; or such intervals
            for each cell, in a list.
        split: fixed training, validation and test frames, in place of the automatic split.
        pixel_size, pixel_unit: a pixel's width, such as 30 "µm" or 0.1 "deg".
        frequencies: for a spectrogram, the centre of each band in Hz.
        cell_names, name, simulated: how output describes the data.
    """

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
        gaze_offset: ArrayLike = 0.0,
        gaze_scale: ArrayLike = 1.0,
    ) -> None:
        self.name, self.simulated = name, simulated
        self._set_pixels(pixel_size, pixel_unit)
        shown = foreign.signal(stimulus, "stimulus")
        on_disk = isinstance(shown.values, Movie)
        self.stimulus: Any = shown.values if on_disk else checks.numeric(shown.values, "stimulus")
        if self.stimulus.ndim == 0 or len(self.stimulus) < 2 or 0 in self.stimulus.shape:
            raise InputError(f"stimulus must be (frames, *space), but is {self.stimulus.shape}.")
        plausibility.columns(self.stimulus, "the stimulus")
        if checks.positive(upsample, "upsample") % 1:
            raise InputError(f"upsample must be a whole number of bins, but it is {upsample}.")
        self.upsample = int(upsample)
        self.images, self.spiking = bool(images), response is None
        self.channels = checks.channel_axis(channels, self.space, self.images)
        self.frequencies = checks.frequencies(frequencies, self.space)
        if images and upsample > 1:
            raise InputError("With images, each picture has one response, so leave upsample at 1.")
        if sum(each is not None for each in (counts, spike_times, response)) != 1:
            raise InputError("Give the spikes once: as counts or as spike_times; or give response.")

        word = "counts" if self.spiking else "response"
        answer = foreign.signal(counts if self.spiking else response, word)
        untimed = all(each is None for each in (dt, frame_times, response_times, shown.times))
        dt = 1.0 if untimed and images and not self.spiking else dt
        binned = answer if response_times is None else foreign.Signal(None)
        clock = Clock.settle(shown, binned, dt, frame_times, self.upsample)
        self.dt = clock.dt
        inside = self._set_trials(trial_starts, clock, [shown.epochs, binned.epochs])
        given, own = responses.in_bins(answer, spike_times, response_times, clock, word)
        self.counts: NDArray = (checks.whole_counts if self.spiking else checks.real_values)(given)
        if counts is not None:
            plausibility.counts(self.counts, self.bin_width)
        self._among: tuple[NDArray, int] | None = None  # all cells' counts, and this one's place

        self._seen: NDArray | None = None  # the bins from which statistics may come; None for all
        self._elapsed: NDArray | None = None
        sizes = (clock, self.frames, self.upsample)
        further = {} if covariates is None else covariates
        self.covariates, self.covariate_names = named_columns(further, *sizes, self.repeats)
        remark_on(self.covariates, self.covariate_names)
        self.screen, self.gaze = (
            self.stimulus,
            None,
        )  # the stimulus as shown, and the tracker's values
        if gaze is not None:
            self.gaze = by_bin(gaze, "gaze", *sizes).reshape(self.frames, self.upsample, -1).mean(1)
            self._follow_gaze(gaze_offset, gaze_scale)
        self.known = np.ascontiguousarray(np.isfinite(given))  # shaped like the counts
        self.digests: dict[object, Any] = {}  # what is known of the stimulus's repeats
        for intervals in (own.observed, observed):
            if intervals is not None:
                self.known &= responses.observed(intervals, self.cells, clock)
                self.counts *= self.known
        mask_empty(self)
        names = own.names if cell_names is None else cell_names
        self.cell_names = [str(name) for name in (range(self.cells) if names is None else names)]
        if len(self.cell_names) != self.cells:
            order = (
                f" The axes of {word} must be (repeats, bins, cells)." if given.ndim == 3 else ""
            )
            raise InputError(
                f"There are {len(self.cell_names)} cell_names for {self.cells} cells.{order}"
            )
        self._set_mask(valid, clock)
        self.usable &= inside & clock.on_show()
        self.split = None if split is None else self._checked_split(split)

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
            return np.asarray(self.totals[self.recorded & seen].any(0))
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
        other = copy.copy(self)
        other.covariates = np.full((self.bins, len(self.covariate_names)), np.nan)
        other._elapsed = np.full(self.bins, np.nan)
        if self._among:
            mean = self._among[0].reshape(-1, self._among[0].shape[-1]).mean(0)
            other._among = np.broadcast_to(mean, (self.bins, len(mean))), self._among[1]
        return other

    def with_gaze(self, offset: ArrayLike, scale: ArrayLike) -> Self:
        """Under another `gaze_offset` and `gaze_scale`."""
        other = self._copy()
        other._follow_gaze(offset, scale)
        other._finite, other.digests = checks.finite_frames(other.stimulus), {}
        other.usable = self.usable & other._finite.repeat(self.upsample)
        return other

    def _follow_gaze(self, offset: ArrayLike, scale: ArrayLike) -> None:
        assert self.gaze is not None
        given = {"gaze_offset": offset, "gaze_scale": scale}
        offset, scale = (checks.vector(value, name) for name, value in given.items())
        if {len(offset), len(scale)} - {1, self.gaze.shape[1]}:
            raise InputError("gaze_offset and gaze_scale take one number, or one for each axis.")
        self.gaze_scale = scale
        positions = (self.gaze - offset) * scale / self.pixel_size
        self.stimulus = Gaze.checked(self.screen, positions, self.channels).frames()

    def under(self, split: Split) -> Self:
        """The same, with this split as its own."""
        other = copy.copy(self)
        other.split = split
        return other

    def with_response(self, values: NDArray) -> Self:
        """With these (bins, cells) in place of its response and all its repeats."""
        other = self._copy()
        other.known = self.showings > 0
        other.counts = values * other.known
        if self.counts.ndim == 3:
            other._elapsed = self.elapsed.mean(0)
            other.covariates = (
                self.covariates.mean(0) if self.covariates.ndim == 3 else self.covariates
            )
        return other

    def cell(self, index: int | slice | Sequence[int]) -> Self:
        """Of one cell, or of a list or a slice of them. For one, the others remain for coupling."""
        rows = checks.cells(index, self.cells)
        if rows[1:]:
            some = self._copy()
            some.counts, some.known = self.counts[..., rows], self.known[..., rows]
            some.cell_names = [self.cell_names[row] for row in rows]
            return some
        index = rows[0]
        if self.cells == 1:
            return self
        single = self._copy()
        single.counts, single.known = self.counts[..., [index]], self.known[..., [index]]
        single._among, single.cell_names = (self.counts, index), [self.cell_names[index]]
        return single

    def excerpt(self, spans: Spans) -> "Recording":
        """A copy of these spans alone, each a trial."""
        spans = self.unbroken(spans)
        frames = np.concatenate([np.arange(*span) for span in spans])
        bins = np.concatenate([np.arange(*span) for span in spans * self.upsample])
        on_disk = isinstance(self.stimulus, Movie)
        part = self._taken(frames, bins, lambda counts: counts[..., bins, :])
        part.stimulus = self.stimulus.take(frames) if on_disk else self.stimulus[frames]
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
        whole.trial_starts = (self.frames * np.arange(count)[:, None] + self.trial_starts).ravel()
        return whole

    def _taken(self, frames: NDArray, bins: NDArray, take: Callable[[NDArray], NDArray]) -> Self:
        part = self._copy()
        part.counts, part.known = take(self.counts), take(self.known)
        part._among = self._among and (take(self._among[0]), self._among[1])
        by_repeat = self.covariates.ndim == 3
        part.covariates = take(self.covariates) if by_repeat else self.covariates[bins]
        timed = np.broadcast_to(self.elapsed, self.counts.shape[:-1])[..., None]
        part._elapsed, part._seen, part.gaze = take(timed)[..., 0], None, None
        part.usable = self.usable[bins]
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

    def mask(self, spans: Spans, reach: int, onsets: bool = False) -> NDArray[np.bool_]:
        """(bins,): the recorded bins of the spans that follow `reach` unbroken frames of them.

        With `onsets`, those at the start of a trial count too.
        """
        spans = self.unbroken(spans)
        spans[:, 0] += np.where(onsets & np.isin(spans[:, 0], self.trial_starts), 0, reach)
        scored = self.frame_mask(spans)
        return np.repeat(scored, self.upsample) & self.recorded

    def __repr__(self) -> str:
        total, trials, known = self.counts.sum(), len(self.trial_starts), self.showings.sum() or 1
        level = f"{total} spikes, {total / known / self.bin_width:.3g} spikes/s"
        timing = f"{self.frames * self.dt:.4g} s at {1 / self.dt:.4g} frames/s"
        repeats = f"up to {self.repeats} repeats, " if self.repeats > 1 else ""
        shape = " × ".join(map(str, self.space)) or "full field"
        shape += " in colour" * (self.channels is not None)
        shown = f"{timing}, stimulus {shape}, {trials} trial{'s' * (trials > 1)}"
        return (
            f"{self.name}{' (simulated)' if self.simulated else ''}: "
            f"{f'{self.frames} pictures of {shape}' if self.images else shown}, "
            f"{repeats}{self.cells} cell{'s' * (self.cells > 1)}, "
            f"{level if self.spiking else f'a mean response of {total / known:.3g}'}, "
            f"{int((~self.valid).sum())} of {self.bins} bins masked"
        )

    def _set_pixels(self, size: Any, unit: str) -> None:
        if foreign.has_unit(size):
            own = getattr(size, "dimensionality", None) if hasattr(size, "rescale") else None
            unit = str(own or getattr(size, "units", None) or size.unit)
            size = foreign.in_unit(size, unit, "pixel_size")
        self.pixel_size = 1.0 if size is None else checks.positive(size, "pixel_size")
        self.pixel_unit = "pixels" if size is None else str(unit)

    def _set_trials(self, given: Any, clock: Clock, epochs: list[Any]) -> NDArray[np.bool_]:
        """Returns the bins that lie in a trial."""
        inside = np.ones(self.bins, bool)
        if foreign.is_table_of_intervals(given):
            rows = filler.usable_intervals(foreign.intervals(given, "trial_starts"), "trial_starts")
            given, inside = clock.frames_at(rows[:, 0]), clock.covered(rows, "trial_starts")
        elif (times := foreign.times(given, "trial_starts")) is not None:
            given = clock.frames_at(checks.vector(times, "trial_starts"))
        elif given is None:
            own = [clock.frames_at(each[1:, 0]) for each in epochs if each is not None]
            given = np.unique(np.concatenate([[0], *own]))
        elif self._frame_indices(given)[:1].tolist() == [1]:
            warn("trial_starts begin at 1, but frames count from 0. Subtract 1.")
        gaps = np.arange(self.frames) if self.images else clock.gaps
        self.trial_starts = np.union1d(self._frame_indices(given), [0, *gaps])
        if self.dt > plausibility.SLOW and not self.images:
            warn(f"Each frame lasts {self.dt:g} s. If that is in ms or Hz, give it in seconds.")
        return inside

    def _frame_indices(self, trial_starts: Any) -> NDArray[np.int64]:
        starts = checks.vector(trial_starts, "trial_starts")
        wrong = (starts % 1 != 0) | (np.diff(starts, prepend=-1) <= 0) | (starts >= self.frames)
        if wrong.any():
            raise InputError(
                f"trial_starts must be rising frame indices from 0 to {self.frames - 1}, "
                f"but holds {starts[wrong][0]:g} at position {np.argmax(wrong)}."
            )
        return starts.astype(np.int64)

    def _set_mask(self, valid: Any, clock: Clock) -> None:
        self._finite = checks.finite_frames(self.stimulus)
        word = "counts" if self.spiking else "responses"
        has_covariates = np.isfinite(self.covariates).all(-1)
        if has_covariates.ndim == 2:  # a repeat that lacks one is masked alone
            self.known &= has_covariates[..., None]
            self.counts, has_covariates = self.counts * self.known, has_covariates.any(0)
        self.usable = np.repeat(self._finite, self.upsample) & has_covariates
        for known, what in [
            (self._finite, "stimulus frames hold NaN or infinity. They and the bins they reach"),
            (has_covariates, "bins have NaN or infinity among their covariates and"),
            (self.showings.all(1), f"bins have NaN {word}, or were not observed, and"),
        ]:
            if not known.all():
                warn(f"{(~known).sum()} {what} are masked.")
        if foreign.is_table_of_intervals(valid):
            self.usable &= clock.covered(foreign.intervals(valid, "valid"), "valid")
        elif valid is not None:
            flags = by_bin(valid, "valid", clock, self.frames, self.upsample)
            if foreign.signal(valid, "valid").times is not None:
                flags = flags > 0.99  # between two samples, both must be true
            if flags.shape[1] != 1 or not np.isin(flags, (0, 1)).all():
                raise InputError("valid must hold one true or false for each bin or frame.")
            self.usable &= flags[:, 0].astype(bool)

    def _checked_split(self, split: Split) -> Split:
        if any(map(foreign.is_table_of_intervals, split)):
            raise InputError("split must hold (start, stop) frames, and not times.")
        parts = Split(*(np.asarray(part, np.int64).reshape(-1, 2) for part in split))
        every = np.concatenate(parts)
        edges = every[np.argsort(every[:, 0])].ravel()
        if (np.diff(edges, prepend=0, append=self.frames) < 0).any():
            raise InputError(
                f"split must hold (start, stop) frames from 0 to {self.frames} that do not overlap."
            )
        return parts


def require_spikes(rec: Recording, what: str) -> None:
    if not rec.spiking:
        raise NotApplicable(
            f"{what} needs spikes, but the recording has a continuous response. The models "
            f"{ANY_LIKELIHOOD} take that."
        )


def require_recording(rec: object) -> None:
    if not isinstance(rec, Recording):
        raise InputError(f"Give the data as a subunits.Recording, not {type(rec).__name__}.")
