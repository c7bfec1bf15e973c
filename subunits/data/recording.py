"""A stimulus and the responses that it drove, and the recordings that are cut from one."""

from collections.abc import Callable, Sequence
from types import SimpleNamespace
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from subunits.data import building, checks, labels, matching
from subunits.data.arrays import Arrays, Source, Spans, Split
from subunits.data.covariates import stem
from subunits.data.gaze import as_seen, calibration
from subunits.data.movie import Movie
from subunits.errors import InputError, NotApplicable

ANY_LIKELIHOOD = "ln, gqm, nim, gnm, cbsm, conv and network"


class Recording(Arrays):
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
        building.fill(self, SimpleNamespace(**locals()))
        if not self.has_stimulus and self.repeats > 1:  # nothing is repeated, so they are trials
            self.__dict__ = vars(self.end_to_end().replace(source=Source()))

    def showing(self, frames: NDArray | None, stand_in: Any = None) -> Self:
        """Return the recording with no stimulus, or with the frames that a `stand_in` has made."""
        frames = np.zeros((self.frames, 0), np.float32) if frames is None else frames
        bare = dict.fromkeys(["stimulus_names", "gaze", "channels", "frequencies"])
        return self.replace(stimulus=frames, screen=frames, stand_in=stand_in, cache={}, **bare)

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
            frames = as_seen(self, *found)
            moved = {"stimulus": frames, "finite": checks.finite_frames(frames), "cache": {}}
            moved = self.cache["moved"] = moved | {"fitted_gaze": found}
        return self.replace(**moved)

    def with_response(self, values: NDArray) -> Self:
        """Return the recording with these (bins, cells) in place of all repeats of its response."""
        known, source = self.showings > 0, self.source._replace(totals=self.original)
        if self.counts.ndim == 3:
            source = source._replace(elapsed=self.elapsed.mean(0))
        inputs = self.covariates.mean(0) if self.covariates.ndim == 3 else self.covariates
        return self.replace(counts=values * known, known=known, covariates=inputs, source=source)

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

        constants = [x._replace(values=taken(x.values[..., None])[..., 0]) for x in self.constants]
        return self.replace(
            stimulus=stimulus,
            screen=stimulus if self.screen is self.stimulus else Movie.of(self.screen).take(frames),
            gaze=None if self.gaze is None else self.gaze[frames],
            counts=take(self.counts),
            known=take(self.known),
            covariates=taken(self.covariates),
            constants=constants,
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

    def __repr__(self) -> str:
        scored = self.known & self.recorded[:, None]
        total, known = self.counts.sum(where=scored), np.count_nonzero(scored) or 1
        trials = len(self.trial_starts)
        level = f"{total} spikes, {total / known / self.bin_width:.3g} spikes/s"
        timing = f"{self.frames * self.dt:.4g} s at {1 / self.dt:.4g} frames/s"
        repeats = f"up to {self.repeats} repeats, " if self.repeats > 1 else ""
        shape = " × ".join(map(str, self.space)) or "full field"
        shape += f" value{'s' if self.space != (1,) else ''}" if len(self.space) == 1 else ""
        shape += " in colour" if self.channels is not None else ""
        stimulus = f"stimulus of {shape}" if len(self.space) == 1 else f"stimulus {shape}"
        inputs = [stimulus if self.has_stimulus else "no stimulus"]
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
