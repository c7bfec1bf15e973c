"""The steps that turn the arguments of a Recording into its attributes."""

from types import SimpleNamespace as Given

import numpy as np
from numpy.typing import NDArray

from subunits import limits
from subunits.data import binning, checks, epochs, events, extent, foreign, intake, listed, showings
from subunits.data.arrays import Arrays
from subunits.data.clock import Clock
from subunits.data.covariates import attributes, named_columns
from subunits.data.gaze import as_seen, by_frame, calibration
from subunits.data.movie import Movie, settled
from subunits.data.plausibility import SLOW, check_columns, check_counts
from subunits.data.trains import trains
from subunits.errors import InputError, warn


def fill(rec: Arrays, given: Given) -> None:
    """Check the arguments in `given`, and set the attributes. Steps put the arguments in form."""
    rec.name, rec.simulated, rec.cache = given.name, given.simulated, {}
    rec.pixel_size, rec.pixel_unit = intake.pixels(given.pixel_size, given.pixel_unit)
    if sum(each is not None for each in (given.counts, given.spike_times, given.response)) != 1:
        raise InputError("Give the spikes once: as counts or as spike_times; or give response.")
    rec.images, rec.spiking = bool(given.images), given.response is None
    if rec.spiking and given.response_times is not None:
        raise InputError("response_times are the times of a response, but none is given.")
    given.dt = None if given.dt is None else checks.duration(given.dt, "dt")
    given.word = "counts" if rec.spiking else "response"
    given.answer = given.counts if rec.spiking else given.response
    _read_tables(given)
    has_trials = _join_trials(given)
    clock, starts = _set_screen(rec, given)
    for key in ("covariates", "valid", "gaze") if has_trials else ():
        setattr(given, key, listed.on_one_clock(getattr(given, key), key, clock.of_trials(starts)))

    # Inputs come on the `clock`. The recording is on `held`, which repeats some of those `frames`.
    held, frames = _hold_frames(rec, given, clock, starts)
    rec.unmasked = (rec.unmasked & intake.valid_bins(given.valid, clock))[rec.bins_of(frames)]
    _set_response(rec, given, held, np.searchsorted(frames, starts))
    _set_inputs(rec, given, clock, held, rec.bins_of(frames))
    rec.named_gaze, rec.fitted_gaze = [], []
    if given.gaze is not None:
        _set_gaze(rec, given, clock, frames)
    rec.split = None if given.split is None else intake.split(given.split, frames)
    intake.mask_unknown(rec)


def _read_tables(given: Given) -> None:
    """Read the events and the showings. With showings, the stimulus holds their pictures."""
    given.covariates, given.events = events.among(given.covariates, given.events)
    given.pictures = None
    if given.presentations is not None:
        if given.images:
            raise InputError("presentations puts the pictures on a clock, so leave images out.")
        given.pictures, given.stimulus = given.stimulus, None
        given.presentations = showings.of_table(given.presentations, given.pictures is not None)
    elif given.stimulus is None:
        if not given.events and (given.covariates is None or not len(given.covariates)):
            raise InputError("Give an input: a stimulus, covariates, events or presentations.")
        given.stimulus = listed.no_stimulus(given.answer, given.upsample)


def _join_trials(given: Given) -> bool:
    """Join a stimulus that is a list of trials, with its times. Returns whether it was one."""
    trials = epochs.as_trials(given.stimulus, given.response, given.dt)
    timed = given.response_times is not None
    if given.images or not listed.stimulus_has_trials(trials, given.answer, timed, given.upsample):
        return False
    signals = listed.in_one_order(trials, "stimulus")
    frames = listed.joined([signal.values for signal in signals], "stimulus")
    given.stimulus = foreign.Signal(frames, names=signals[0].names)
    given.trial_starts = np.cumsum([0, *map(len, trials[:-1])])
    if len(listed.lengths_in(given.frame_times)) == len(trials):
        given.frame_times = listed.joined(given.frame_times, "frame_times")
    if timed and not listed.lengths_in(given.response_times):
        given.response_times = [given.response_times] * len(trials)
    return True


def _make_frames(given: Given) -> Clock:
    """Return a clock where no stimulus gives one, and put pictures or empty frames on it."""
    table, bins = given.presentations, (given.dt, checks.upsample(given.upsample, 1))
    if given.spike_times is None or given.frame_times is not None:
        clock = extent.of_response(given.answer, given.response_times, given.frame_times, *bins)
    else:
        inputs = given.covariates, given.events, table and table.intervals
        clock, given.spike_times = extent.of_spikes(
            given.spike_times, *bins, inputs, given.observed
        )
    given.stimulus = np.zeros((clock.frames, 0), np.float32)
    if given.pictures is not None:
        given.stimulus = showings.on_screen(table, given.pictures, clock)
    return clock


def _set_screen(rec: Arrays, given: Given) -> tuple[Clock, NDArray]:
    """Set the frames and their mask. Returns their clock, and the first frame of each trial."""
    given.answer = foreign.signal(given.answer, given.word)
    clock = _make_frames(given) if given.stimulus is None else None
    shown = foreign.signal(given.stimulus, "stimulus")
    _set_frames(rec, given, shown)
    dt, frame_times, timed = given.dt, given.frame_times, given.response_times is not None
    if rec.images and not (rec.spiking or timed) and dt is frame_times is shown.times is None:
        dt = 1.0
    if foreign.library(given.response) == "mne" and clock is None and not timed:
        timing = dt, frame_times, given.trial_starts, rec.upsample
        given.answer, clock = epochs.lined_up(given.response, given.answer, shown, *timing)
    binned = foreign.Signal(None) if timed else given.answer
    clock = clock or Clock.settle(shown, binned, dt, frame_times, rec.upsample)
    rec.dt, rec.start = clock.dt, clock.start
    if rec.dt > SLOW and not rec.images:
        warn(f"Each frame lasts {rec.dt:g} s. If that is in ms or Hz, give it in seconds.")
    starts, inside = intake.trials(given.trial_starts, clock, [shown.epochs, binned.epochs])
    rec.unmasked = inside & clock.on_show()
    return clock, starts


def _set_frames(rec: Arrays, given: Given, shown: foreign.Signal) -> None:
    screen = checks.numeric_view(shown.values, "stimulus")
    if screen.ndim == 0 or len(screen) < 2 or (0 in screen.shape and screen.shape[1:] != (0,)):
        raise InputError(f"stimulus must be (frames, *space), but is {screen.shape}.")
    if isinstance(screen, np.ndarray) and screen.nbytes <= limits.IN_MEMORY_BYTES:
        screen = checks.numeric(screen, "stimulus")
    elif not screen.dtype.isnative:  # too large to copy, so its bytes are swapped as it is read
        screen = Movie.of(screen)
    check_columns(screen, "the stimulus")
    rec.stimulus = rec.screen = screen
    rec.stimulus_names = shown.names if len(shown.names or ()) > 1 else None
    rec.upsample = checks.upsample(given.upsample, rec.frames)
    rec.channels = checks.channel_axis(given.channels, rec.space, rec.images)
    rec.frequencies = checks.frequencies(given.frequencies, rec.space)
    if rec.images and rec.upsample > 1:
        raise InputError("With images, each picture has one response, so leave upsample at 1.")


def _hold_frames(rec: Arrays, given: Given, clock: Clock, starts: NDArray) -> tuple[Clock, NDArray]:
    """Repeat the frames that stayed on the screen, if the response says what happened meanwhile."""
    timed = given.spike_times is not None or given.response_times is not None
    if rec.images or (not timed and clock.is_that_of(given.answer)):
        return clock, np.arange(clock.frames)
    held, frames = clock.holding(starts)
    if dropped := held.frames - clock.frames:
        warn(
            f"{dropped} frame(s) seem to have been dropped. The frame before each is held, which "
            f"makes {held.frames}. To cut there instead, give trial_starts."
        )
        rec.stimulus = rec.screen = settled(Movie.of(rec.screen).take(frames))
    return held, frames


def _set_response(rec: Arrays, given: Given, clock: Clock, starts: NDArray) -> None:
    """Set the response and the trials. What is NaN or was not observed is not `known`."""
    answer, word = given.answer, given.word
    if given.spike_times is None:
        names, observed = answer.names, None
        values = intake.response_in_bins(answer, given.response_times, clock, starts, word)
        check_columns(values, word)
    else:
        cells, names, observed = trains(given.spike_times)
        values = binning.count_spikes(cells, clock)
    rec.counts = (checks.whole_counts if rec.spiking else checks.real_values)(values)
    rec.known = np.ascontiguousarray(np.isfinite(values))
    for intervals in (each for each in (observed, given.observed) if each is not None):
        rec.known &= intake.observed(intervals, rec.cells, clock)
        rec.counts *= rec.known
    if given.counts is not None:
        check_counts(rec.counts, rec.bin_width)
    rec.trial_starts = np.union1d(starts, np.arange(rec.frames) if rec.images else clock.gaps)
    if not rec.images:
        clock.remark(starts)
    names = names if given.cell_names is None else given.cell_names
    rec.cell_names = [str(name) for name in (range(rec.cells) if names is None else names)]
    if len(rec.cell_names) != rec.cells:
        order = f" The axes of {word} must be (repeats, bins, cells)." if values.ndim == 3 else ""
        raise InputError(f"There are {len(names)} cell_names for {rec.cells} cells.{order}")


def _set_inputs(rec: Arrays, given: Given, clock: Clock, held: Clock, bins: NDArray) -> None:
    """Set the columns of covariates, events and showings. `held` has these `bins` of `clock`."""
    columns = named_columns(given.covariates, clock, rec.repeats)
    columns = [column._replace(values=column.values[..., bins]) for column in columns]
    for name, each in given.events.items():
        columns += events.counted(each, name, held, rec.trial_starts, rec.repeats)
    if given.presentations is not None:
        columns += showings.columns(given.presentations, held)
    if given.pictures is not None:
        rec.picture_onsets = showings.first_frames(given.presentations, held)
    vars(rec).update(attributes(columns, held.bins))


def _set_gaze(rec: Arrays, given: Given, clock: Clock, frames: NDArray) -> None:
    positions, offset = by_frame(rec, given.gaze, clock, given.gaze_offset, given.gaze_scale)
    rec.gaze, named = positions[frames], calibration(offset, given.gaze_scale, positions.shape[1])
    rec.stimulus = as_seen(rec, *named)
    if offset is not None or given.gaze_scale is not None:
        rec.named_gaze = np.concatenate(named).tolist()
