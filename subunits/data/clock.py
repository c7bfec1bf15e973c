"""When each frame was shown, and in which of its half-open bins a time falls."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from subunits.data import checks, foreign, plausibility
from subunits.data.foreign import Signal
from subunits.errors import InputError, warn

_EDGE = 1e-7  # of a bin: a spike on an edge, but for rounding, belongs to the later bin
_GAP = 1.5  # frames further apart than this many usual intervals have a gap between them
_ROUNDING, SLACK = 1e-3, 0.25  # of a bin
_MOST_HELD, _LONGEST_HELD = 4, 0.25  # frames and seconds: a longer interval is a pause
_UNEVEN = 0.05  # of a frame's duration, between the parts of a recording
_USUAL_WINDOW, _COSTLY = 0.5, 0.2  # seconds; and a share of the bins


def subdivided(onsets: NDArray, durations: NDArray, parts: NDArray) -> tuple[NDArray, ...]:
    """With each frame cut into so many equal parts: each part's frame, onset and duration."""
    frames = np.repeat(np.arange(len(onsets)), parts)
    each = (durations / parts)[frames]
    within = np.arange(len(frames)) - frames.searchsorted(frames)
    return frames, onsets[frames] + each * within, each


class Clock(NamedTuple):
    dt: float
    onsets: NDArray
    durations: NDArray
    upsample: int
    gaps: NDArray  # the frames that follow one
    ends: NDArray | None = None  # where frames vanish before the next comes

    @classmethod
    def regular(cls, frames: int, dt: float, upsample: int) -> "Clock":
        edges = np.arange(frames + 1) * dt
        return cls(dt, edges[:-1], np.diff(edges), upsample, np.zeros(0, np.int64))

    @classmethod
    def of_onsets(cls, onsets: NDArray, upsample: int = 1) -> "Clock":
        """Make a clock on which each frame lasts until the next, or as usual before a gap."""
        steps = np.diff(onsets)
        if not len(steps):
            raise InputError("frame_times must give the onsets of two frames or more.")
        if (steps <= 0).any():
            frame = int(np.argmax(steps <= 0)) + 1
            raise InputError(f"frame_times must rise, but frame {frame} is at {onsets[frame]:g}.")
        gaps = steps > _GAP * np.median(steps)
        dt = float(steps[~gaps].mean())
        durations = np.append(np.where(gaps, dt, steps), dt)
        return cls(dt, onsets, durations, upsample, np.flatnonzero(gaps) + 1)

    @classmethod
    def at(cls, frame_times: Any, frames: int, upsample: int) -> "Clock":
        """Make a clock from onsets, or from rows of (onset, end)."""
        given = checks.numeric(foreign.intervals(frame_times, "frame_times"), "frame_times")
        given, ends = given.T if given.shape == (frames, 2) else (given, None)
        onsets = checks.vector(given, "frame_times")
        checks.one_time_a_frame(onsets, frames)
        usual = np.ptp(onsets) / (frames - 1) if (np.diff(onsets) <= 0).any() else None
        usual = usual or float(np.median(np.diff(onsets)))
        plausibility.precision(plausibility.grain(given), usual / upsample, "frame_times", usual)
        return cls.of_onsets(onsets, upsample)._replace(ends=ends)

    @classmethod
    def settle(cls, shown: Signal, answer: Signal, dt: Any, times: Any, upsample: int) -> "Clock":
        """Take the clock from `dt` or the frames' `times`, or else the stimulus or the response."""
        frames = len(shown.values)
        shown, answer = shown.beside(dt), answer.beside(dt and dt / upsample)
        if dt is None and times is not None:
            clock = cls.at(times, frames, upsample)
            if not clock.by_frame.is_that_of(shown):
                warn("The stimulus has other times than frame_times. frame_times are used.")
            return clock
        onsets = np.zeros(0) if answer.times is None else answer.times - answer.delay
        binned = len(onsets) == frames * upsample and (not dt or answer.steps_by(dt / upsample))
        if times is not None or not (dt or binned or shown.times is not None):
            raise InputError("Give the timing once: either as dt or as frame_times.")
        if shown.times is not None:
            if dt and not shown.steps_by(dt):
                raise InputError(
                    f"dt is {dt:g} s, but the stimulus's own times are {shown.step:g} apart. "
                    "Leave dt out, or give the stimulus as a plain array."
                )
            clock = cls.at(shown.times - shown.delay, frames, upsample)
        elif binned:
            if (np.diff(onsets) <= 0).any() and foreign.in_sequence(onsets).mean() > 0.95:
                onsets = np.linspace(onsets[0], onsets[-1], len(onsets))
            clock = cls.at(onsets[::upsample], frames, upsample)
        else:
            return cls.regular(frames, dt, upsample)
        return clock._replace(dt=dt or clock.dt)

    @property
    def by_frame(self) -> "Clock":
        """The same clock with one bin in each frame."""
        return self._replace(upsample=1)

    @property
    def start(self) -> float:
        return float(self.onsets[0])

    @property
    def end(self) -> float:
        return float(self.onsets[-1] + self.durations[-1])

    @property
    def middles(self) -> NDArray:
        """The time of each bin's middle."""
        within = (np.arange(self.upsample) + 0.5) / self.upsample
        return (self.onsets[:, None] + self.durations[:, None] * within).ravel()

    @property
    def frames(self) -> int:
        return len(self.onsets)

    @property
    def bins(self) -> int:
        return self.frames * self.upsample

    def of_trials(self, starts: Any) -> list["Clock"]:
        """Return a clock for each trial that starts at these frames, with its start as time 0."""
        each = zip(*(np.split(x, starts[1:]) for x in (self.onsets, self.durations)), strict=True)
        return [Clock(self.dt, t - t[0], steps, self.upsample, self.gaps[:0]) for t, steps in each]

    def is_that_of(self, signal: Signal) -> bool:
        """Whether the signal has just a value for each of its bins."""
        times = signal.beside(self.width).times
        return times is None or self.holds(times)

    def holding(self, starts: Any) -> tuple["Clock", NDArray]:
        """Return a clock with a frame for each missed refresh, and the frame that each shows.

        No frame is held across the start of a trial.
        """
        steps = np.diff(self.onsets)[self.gaps - 1]
        brief = (steps < (_MOST_HELD + 0.5) * self.dt) & (steps <= _LONGEST_HELD)
        held = self.gaps[brief & ~np.isin(self.gaps, starts)] - 1
        if self.ends is not None:
            held = held[self.ends[held] > self.onsets[held + 1] - SLACK * self.dt]
        if not len(held):
            return self, np.arange(self.frames)
        durations = self.durations.copy()
        durations[held] = self.onsets[held + 1] - self.onsets[held]
        showings = np.ones(self.frames, np.int64)
        showings[held] = np.rint(durations[held] / self.dt).clip(min=1)
        frames, onsets, durations = subdivided(self.onsets, durations, showings)
        gaps = np.searchsorted(frames, np.setdiff1d(self.gaps, held + 1))
        return Clock(self.dt, onsets, durations, self.upsample, gaps), frames

    def remark(self, starts: NDArray) -> None:
        """Warn if the rate changes, or if gaps other than the trials' `starts` cost many bins."""
        parts = [x.mean() for x in np.array_split(self.durations, 1 + min(self.frames // 50, 9))]
        if np.ptp(parts) > _UNEVEN * self.dt:
            warn(
                f"The frame rate changes between {1 / max(parts):.4g} and {1 / min(parts):.4g} a "
                "second. Responses keep their frames, but filters take those as equally long."
            )
        cuts, memory = np.setdiff1d(self.gaps, starts), round(_USUAL_WINDOW / self.dt)
        lost = int(np.diff(cuts, append=self.frames).clip(max=memory).sum()) * self.upsample
        if lost > _COSTLY * self.bins:
            warn(
                f"{len(cuts)} gaps in the frame times each start a trial. With a window of "
                f"{_USUAL_WINDOW:g} s, that leaves {lost} of {self.bins} bins unscored. If frames "
                "were dropped, give spike times or a response with its own times, to hold them."
            )

    @property
    def width(self) -> float:
        return self.dt / self.upsample

    def compared_with(self, times: NDArray, name: str) -> str:
        """Give the range of these times and that of the frames, for a message."""
        return (
            f"{name} run from {times.min():g} to {times.max():g}, but the recording runs from "
            f"{self.start:g} to {self.end:g} s"
        )

    def bins_at(self, times: NDArray) -> NDArray:
        """Return each time's bin, or −1 outside every frame."""
        nudged = times + _EDGE * self.durations.min() / self.upsample
        frame = np.searchsorted(self.onsets, nudged, side="right") - 1
        phase = np.where(frame < 0, 1, (nudged - self.onsets[frame]) / self.durations[frame])
        within = (phase.clip(max=1) * self.upsample).astype(np.int64)
        return np.where(phase < 1, frame * self.upsample + within, -1)

    def holds(self, times: NDArray) -> bool:
        """Whether there is one of these times for each bin. They may mark onsets or centres."""
        return np.array_equal(self.bins_at(times + SLACK * self.width), np.arange(self.bins))

    def frames_at(self, times: NDArray) -> NDArray:
        """The first frame from each time on."""
        first = np.searchsorted(self.onsets + self.durations / 2, times)
        return np.unique(first[first < len(self.onsets)])

    def overlap(self, intervals: NDArray) -> NDArray:
        """Return the share of each bin that lies inside the intervals (n, 2)."""
        if not len(intervals):
            return np.zeros(self.bins)
        intervals = intervals.clip(self.start, self.end)  # an end may be infinite
        starts, stops = intervals[np.argsort(intervals[:, 0])].T
        stops = np.maximum.accumulate(stops)
        starts = np.maximum(starts, np.append(-np.inf, stops[:-1]))
        total = np.cumsum(stops - starts)
        knots = np.stack([starts, stops], 1).ravel()
        inside = np.stack([total - (stops - starts), total], 1).ravel()
        within = np.linspace(0, 1, self.upsample + 1)
        edges = self.onsets[:, None] + self.durations[:, None] * within
        return (np.diff(np.interp(edges, knots, inside)) / np.diff(edges)).ravel()

    def covered(self, intervals: Any, name: str) -> NDArray[np.bool_]:
        """(bins,): whether each lies wholly inside the intervals."""
        return self.overlap(checks.intervals(intervals, name)) > 1 - _ROUNDING

    def touched(self, intervals: NDArray) -> NDArray[np.bool_]:
        """(bins,): whether any of each lies inside the intervals."""
        return self.overlap(intervals) > _ROUNDING

    def on_show(self) -> NDArray[np.bool_]:
        """(bins,): false after the end of a flash. A frame's first bin always counts."""
        shown = np.ones((len(self.onsets), self.upsample), bool)
        if self.ends is not None:
            share = (self.ends - self.onsets) / self.durations
            shown[:, 1:] = ~(share[:, None] < (np.arange(1, self.upsample) + 0.5) / self.upsample)
            if brief := int((share < 1 - SLACK).sum()):
                outcome = f"The {(~shown).sum()} bins in the blanks are masked."
                if shown.all():
                    outcome = "Each bin spans a flash and its blank; upsample would part them."
                warn(f"{brief} frames end before the next begins. {outcome}")
        return shown.ravel()

    def fits(self, signal: Signal) -> bool:
        """Whether the signal has as many samples as there are frames or bins."""
        return signal.times is None or len(signal.times) in (self.frames, self.bins)

    def timing(self, signal: Signal) -> Signal:
        """Make a table's column of times its clock, unless the rows are the bins or the frames."""
        timed = signal.by_time_column()
        return signal if timed is signal or self.has_rows_of(timed) else timed

    def has_rows_of(self, signal: Signal) -> bool:
        """Whether its samples are the bins or frames: as many, and not at another likely rate."""
        if signal.times is None or not self.fits(signal):
            return signal.times is None
        width = self.dt * self.frames / len(signal.times)
        ratios = signal.step / width / np.array([1, 1e3] if signal.unitless else [1])
        other = signal.step != 1 and any(0.01 < abs(np.log(x)) < 2 for x in ratios if x > 0)
        return not other or foreign.in_sequence(signal.times).mean() < 0.95
