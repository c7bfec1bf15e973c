"""Stimuli as files hold them, to (frames, *space) with a clock. A sound becomes a spectrogram."""

import re
from typing import Any

import numpy as np
from numpy.typing import NDArray

from subunits import limits
from subunits.data import checks, foreign, listed, naming, plausibility
from subunits.data.movie import Movie
from subunits.errors import InputError, warn
from subunits.io.formats.variables import Variables
from subunits.io.reading.source import RESPONSES, Source, as_list, side_by_side
from subunits.io.reading.trials import Screen

_SAME_RATE = 0.002  # the relative difference below which two rates agree
_FLOOR = 1e-8  # of a full-scale tone's power: −80 dB
_LOWEST = 200.0  # Hz, unless the user names the range


def stored(source: Source) -> list[Any]:
    """Return one stimulus, or one for each file or each element of a cell array."""
    given = "stimulus" if source.options.stimulus is None else source.options.stimulus
    if not isinstance(given, str | list):
        source.facts["stimulus_names"] = foreign.signal(given, "stimulus").names
        return [given]
    each = [_of_file(source, as_list(given), file) for file in source.files]
    each = listed.in_one_order(each, "stimulus", "files")
    source.facts["stimulus_names"] = each[0].names
    return [piece for signal in each for piece in as_list(signal.values)]


def _of_file(source: Source, names: list[Any], file: Variables) -> foreign.Signal:
    """Several variables are columns, unless they are movies or lie beside each trial's spikes."""
    found = source.locate("stimulus", names, [file])
    values = [source.load("stimulus", variable, lazily=len(found) == 1) for variable in found]
    if len(found) == 1:
        return foreign.Signal(values[0], names=found[0].facts.get("columns"))
    array = re.match(r".*?\.(?=\d+\.)", found[0].name)
    responses = (str(source.options[key]).strip("['") for key in RESPONSES)
    by_trial = array and any(name.startswith(array[0]) for name in responses)
    if by_trial or any(np.squeeze(stimulus).ndim > 1 for stimulus in values):
        return foreign.Signal(values)
    return foreign.Signal(side_by_side(values, found), names=[each.name for each in found])


def timed(source: Source, pieces: list[Any], kind: str) -> Screen:
    """Find the clock of these stored stimuli, which `oriented` then turns into frames."""
    given = source.value("upsample")
    longest = sum(max(getattr(piece, "shape", None) or [1]) for piece in pieces)
    upsample = checks.upsample(1 if given is None else given, longest)
    if source.options.images and kind == "response" and not source.has("dt", "frame_times"):
        return Screen(pieces, upsample)
    if source.choose("dt", "frame_times") == "dt":
        return Screen(pieces, upsample, dt=_dt(source))
    return Screen(pieces, upsample, frame_times=frame_times(source))


def _dt(source: Source) -> float:
    if "frame_times" in source.facts:
        raise InputError("The stimulus has frame times of its own, so leave data.dt unset.")
    given = source.value("dt")
    repeated = isinstance(given, np.ndarray) and given.size and (given == given.flat[0]).all()
    dt = checks.positive(given.flat[0] if repeated else given, "dt")
    stated = source.facts.get("dt", dt)
    if abs(stated / dt - 1) > _SAME_RATE and not source.options.images:
        warn(f"The stimulus's file gives a step of {stated:g} s, but data.dt={dt:g} is used.")
    return dt


def frame_times(source: Source) -> NDArray:
    given = checks.numeric(source.value("frame_times"), "frame_times")
    scale = source.per_second(source.setting("frame_time_unit"))
    if given.ndim == 2 and given.shape[1] == 2 < len(given):  # onsets and ends
        if any(naming.role(x.name) == "duration" for x in source.used["frame_times"][-1:]):
            given = given.cumsum(1)
        given, source.facts["presentations"] = given[:, 0], given / scale
    times = checks.vector(given, "frame_times") / scale
    if len(times) > 1 and (usual := np.ptp(times) / (len(times) - 1)):  # a unit would hide float32
        grain = plausibility.grain(given) / scale
        plausibility.precision(grain, np.inf if scale == 1 else usual, "frame_times", usual)
    step = np.median(np.diff(times)) if len(times) > 1 else 0
    if step > plausibility.SLOW and not source.setting("frame_time_unit"):
        warn(
            f"Frames are {step:g} s apart. If the times are in milliseconds, "
            "set data.frame_time_unit=ms and data.time_unit=ms; if not, data.frame_time_unit=s."
        )
    return times


def with_ends(source: Source, onsets: NDArray | None) -> NDArray | None:
    """Add the frames' ends to their onsets, if a table of (start, stop) has a row for each."""
    rows = source.facts.get("presentations", ())
    if onsets is None or len(rows) != len(onsets):
        return onsets
    return np.column_stack([onsets, onsets + np.diff(rows[np.argsort(rows[:, 0])])[:, 0]])


def oriented(source: Source, screen: Screen, response: Any) -> Screen:
    """Put time first, crop and average as asked, and make spectrograms of sounds."""
    pieces = [_cropped(source, _time_first(source, x, screen, response)) for x in screen.pieces]
    dt, bands, step = screen.dt, source.options.bands, source.options.step
    if not (bands or step):
        return screen._replace(pieces=pieces)
    if not (bands and step and dt):
        raise InputError("A spectrogram needs data.bands, data.step and evenly spaced samples.")
    edges = _band_edges(dt, bands, source.options.frequencies)
    source.facts["centres"] = edges[1:-1]
    pieces = [Movie.of(spectrogram(piece[:].squeeze(), dt, edges, step)) for piece in pieces]
    return screen._replace(pieces=pieces, dt=step)


def _time_first(source: Source, values: Any, screen: Screen, response: Any) -> Movie:
    if not getattr(values, "shape", None):
        raise InputError("stimulus must be (frames, *space), not a number or a list of lists.")
    movie = Movie.of(checks.numeric_view(values, "stimulus"))
    axes = [axis for axis, size in enumerate(movie.shape) if size != 1]
    if not axes or 0 in movie.shape or movie.dtype.kind not in "biuf":
        raise InputError(f"stimulus must be (frames, *space), not {movie.shape} of {movie.dtype}.")
    where = source.setting("time_axis")
    if where is None and source.options.images and source.has("trial_stimuli"):
        needed = np.max(source.value("trial_stimuli")) + 1
        where = "last" if movie.shape[0] != needed == movie.shape[-1] else "first"
    if where is None and len(axes) > 1:
        ends = movie.shape[axes[0]], movie.shape[axes[-1]]
        if screen.frame_times is None:
            first, last = ((response.suits(screen, size), size) for size in ends)
        else:
            first, last = ((size % max(len(screen.frame_times), 1) == 0, size) for size in ends)
        if first[0] and last[0]:
            raise InputError(
                f"The stimulus has shape {movie.shape}, and time could be its first or its last "
                "axis. Set data.time_axis=first or data.time_axis=last."
            )
        # Where neither fits, the longer one gives the more useful error later.
        where = "last" if last > first else "first"
    order = [axes[-1], *axes[:-1]] if where == "last" else axes
    as_stored = order == list(range(movie.ndim)) or "frame_times" in source.facts
    return movie if as_stored else movie.transpose(order)


def _cropped(source: Source, movie: Movie) -> Movie:
    space, named = movie.shape[1:], source.setting("channels")
    block = source.options.downsample or 1
    channels = checks.channel_axis(named, space, False) if named else None
    region = checks.crop(source.options.crop or [[0, size] for size in space], space, channels)
    sides = checks.without_channels([stop - start for start, stop in region], channels)
    if block > min(sides, default=1):
        raise InputError(
            f"downsample={block} averages pixels, but frames are {space}. To average frames, set "
            "data.downsample_time."
        )
    return movie.crop(region, block, channels)


def column_names(source: Source, space: tuple[int, ...]) -> list[str] | None:
    """Return the names of the columns that are kept. Those that are averaged share one."""
    options, names = source.options, source.facts.get("stimulus_names") or []
    names = names[slice(*np.ravel(options.crop)[:2])] if options.crop else names
    block = options.downsample or 1
    firsts = range(0, len(names) - block + 1, block)
    names = ["+".join(sorted(names[n : n + block])) for n in firsts]
    return names if space == (len(names),) and not options.bands else None


def frequencies(source: Source, space: tuple[int, ...]) -> Any:
    """Return the centres of the bands that are kept. A variable found unasked may be ignored."""
    options = source.options
    if "centres" in source.facts:
        return source.facts["centres"] if space == (options.bands,) != (1,) else None
    if (given := source.value("frequencies")) is None:
        return None
    try:
        values, block = checks.vector(given, "frequencies"), options.downsample or 1
        if isinstance(options.frequencies, list) and len(values) == 2 and values.min() > 0:
            return np.geomspace(values[0], values[1], space[0] if space else 2)
        values = values[slice(*np.ravel(options.crop)[:2])] if options.crop else values
        pooled = values[: len(values) // block * block].reshape(-1, block).mean(1)
        return checks.frequencies(pooled, space)
    except InputError:
        if options.frequencies is not None:
            raise
        return None


def _band_edges(dt: float, bands: int, given: Any) -> NDArray:
    """Return the bands' centres in Hz, with the lowest and the highest edge at the ends."""
    ends = given or [_LOWEST, 0.45 / dt]
    if not (isinstance(ends, list) and len(ends) == 2 and 0 < ends[0] < ends[1] <= 0.5 / dt):
        raise InputError(f"frequencies must be [low, high] up to {0.5 / dt:g} Hz: {given}.")
    limits.require_memory(8.0 * bands**2, f"The filters of {bands} bands")
    return np.geomspace(ends[0], ends[1], bands + 2)


def spectrogram(wave: NDArray, dt: float, edges: NDArray, step: float) -> NDArray:
    """Compute the power in triangular bands. A frame's Hann window holds no later sound.

    Args:
        wave: One channel of sound.
        dt: Seconds between its samples.
        edges: Frequencies in Hz. Each but the first and the last is the centre of a band, which
            ends at its two neighbours.
        step: Seconds between frames.

    Returns:
        (frames, bands) in dB.
    """
    from scipy import fft, signal  # slow to import

    if step < dt or wave.ndim != 1:
        raise InputError(
            f"A spectrogram needs one channel, and a step of at least one sample ({dt:g} s). "
            "Pick a channel with data.crop=[0,1], or lengthen data.step."
        )
    if 2 * step > len(wave) * dt:
        raise InputError(f"step={step:g} s leaves under two frames of sound. It is in seconds.")
    bands, length = len(edges) - 2, round(max(2 * step, 2 / edges[0]) / dt)
    size = fft.next_fast_len(max(length, round(2 / (edges[1] - edges[0]) / dt)))
    limits.require_memory(8 * bands * (size + 2 * len(wave) * dt / step), "The spectrogram")
    hertz, window = fft.rfftfreq(size, dt), signal.get_window("hann", length)
    weights = np.array([np.interp(hertz, edges[n : n + 3], [0, 1, 0]) for n in range(bands)])
    weights *= 4 / size / np.square(window).sum()
    ends = np.rint(np.arange(1, int(len(wave) * dt / step + 1e-9) + 1) * step / dt).astype(int)
    windows = np.lib.stride_tricks.sliding_window_view(np.pad(wave, (length, 0)), length)
    power = [
        np.square(np.abs(fft.rfft(windows[some] * window, size))) @ weights.T
        for some in np.array_split(ends, 1 + len(ends) * size // limits.CHUNK_VALUES)
    ]
    return 10 * np.log10(np.concatenate(power) + _FLOOR)
