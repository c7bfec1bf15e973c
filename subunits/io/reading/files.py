"""A recording from a user's files."""

import os
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from subunits.data import binning, checks, combine, foreign, plausibility
from subunits.data.movie import Movie, settled
from subunits.data.recording import Recording
from subunits.data.trains import Trains
from subunits.errors import InputError, warn
from subunits.io.reading import responses
from subunits.io.reading.cells import pick_cells
from subunits.io.reading.masks import by_time, trials_and_mask, with_ends
from subunits.io.reading.options import Source
from subunits.io.reading.responses import Sampled
from subunits.io.reading.sound import band_edges, spectrogram
from subunits.io.reading.spike_lists import Spikes, per_second, read_spikes
from subunits.io.reading.stimuli import orient
from subunits.io.reading.trials import Showing, arrange
from subunits.settings import Settings, defaults, override

_SAME_RATE = 0.002
PathLike = str | os.PathLike[str]
_RESPONSES, _OTHER_FILES = ("counts", "spike_times", "response"), ("spikes_path", "response_path")


def read(path: PathLike | Sequence[PathLike], **options: Any) -> Recording:
    """Read a recording. `options` are the `data.` keys of `data=file`, which docs/files.md lists.

    Most name a variable or give its value. A variable with the option's own name is found unasked.

    >>> import tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     np.savez(f"{folder}/cell.npz", stim=[0.2, -1.0, 0.5], ms=[12, 17, 25])
    ...     keys = {"stimulus": "stim", "spike_times": "ms", "time_unit": "ms"}
    ...     rec = read(f"{folder}/cell.npz", dt=0.01, **keys)
    >>> rec.counts[:, 0].tolist()
    [0, 2, 1]
    """
    paths = [str(path)] if isinstance(path, str | os.PathLike) else [*map(str, path)]
    usual = defaults("data", "file")
    plain = {key: _plain(key, value) for key, value in options.items()}
    settings = override(usual, {**plain, "path": paths}, "data", group="data")
    rec = _read(settings)
    test = override(Settings(usual.test), settings.test or {}, "data.test", group="data")
    named = {key: value for key, value in test.items() if value is not None}
    if not named:
        return rec
    if "path" in named and not named.keys() & {*_RESPONSES, *_OTHER_FILES}:
        named |= dict.fromkeys(_OTHER_FILES)  # or the training spikes would be read again
    for alternatives in (_RESPONSES, _OTHER_FILES):
        if named.keys() & set(alternatives):
            named = dict.fromkeys(alternatives) | named
    return combine.with_test(rec, _read(Settings(settings | named)))


def read_config(config: Mapping[str, Any]) -> Recording:
    """The recording that the keys of `data=file` describe."""
    options = {key: value for key, value in config.items() if key != "name"}
    if (path := options.pop("path", None)) is None:
        raise InputError("data=file needs data.path, the file to read.")
    return read(path if isinstance(path, list) else str(path), **options)


def _plain(key: str, value: Any) -> Any:
    """An object with a unit or a clock, as the options take it."""
    if key in ("observed", "invalid_times", "frame_times") and foreign.is_table_of_intervals(value):
        return foreign.intervals(value, key)
    if key in ("dt", "frame_times", "spike_times", "time_offset", "response_dt", "response_times"):
        value = foreign.seconds(value, key)
    elif key in ("stimulus", "counts", "response") and foreign.signal(value, key).times is not None:
        raise InputError(f"{key} has a clock of its own. Give it to subunits.Recording.")
    return list(value) if isinstance(value, tuple) else value


def read_stimulus(settings: Settings, cells: int, spiking: bool) -> Recording:
    """A stimulus alone, with a response of so many cells that holds nothing."""
    source = Source(settings)
    stored = source.stimuli()
    upsample = _upsample(source, stored)
    dt, frame_times = _clock(source)
    pieces, dt = _pieces(source, stored, dt, lambda frames: False)
    shown = Showing.of(source, pieces, dt, frame_times)
    empty = np.full((len(shown.stimulus) * upsample, cells), not spiking, np.int8)
    return _recording(source, shown, upsample, {"counts" if spiking else "response": empty}, None)


def _upsample(source: Source, stored: list[Any]) -> int:
    given = source.value("upsample")
    longest = sum(max(getattr(own, "shape", None) or [1]) for own in stored)
    return checks.upsample(1 if given is None else given, longest)


def _pieces(
    source: Source, stored: list[Any], dt: float | None, plausible: Callable[[int], bool]
) -> tuple[list[Movie], float | None]:
    """Each stimulus with time first, or its spectrogram; and a frame's duration."""
    settings, pieces = source.options, [orient(source, each, plausible) for each in stored]
    if not (settings.bands or settings.step):
        return pieces, dt
    if not (settings.bands and settings.step and dt):
        raise InputError("A spectrogram needs data.bands, data.step and evenly spaced samples.")
    sound = (dt, settings.bands, settings.step, settings.frequencies)
    source.facts["centres"] = band_edges(dt, settings.bands, settings.frequencies)[1:-1]
    return [Movie.of(spectrogram(piece[:].squeeze(), *sound)) for piece in pieces], settings.step


def _read(settings: Settings) -> Recording:
    source = Source(settings)
    stored, kind = source.stimuli(), _kind(source)
    upsample = _upsample(source, stored)
    timeless = settings.images and kind == "response" and not source.has("dt", "frame_times")
    dt, frame_times = (None, None) if timeless else _clock(source)
    given = read_spikes(source) if kind == "spike_times" else responses.read_binned(source, kind)
    pieces, dt = _pieces(source, stored, dt, _plausible(source, given, dt, frame_times, upsample))
    if isinstance(given, Spikes):
        shown, spikes = arrange(source, pieces, dt, frame_times, given)
        chosen, names = pick_cells(source, spikes.names)
        response = _times(source, spikes, shown, chosen, upsample)
    else:
        shown, values, times = responses.arrange(source, pieces, dt, frame_times, given, upsample)
        by_trial = isinstance(values, list)
        cells = (values[0] if by_trial else values).shape[-1]
        names = source.facts.get("cell_names", [])
        names = names if len(names) == cells else [str(n) for n in range(cells)]
        chosen, names = pick_cells(source, names)
        if chosen != list(range(cells)):
            values = [y[:, chosen] for y in values] if by_trial else values[..., chosen]
        response = {kind: values, "response_times": times}
    return _recording(source, shown, upsample, response, names)


def _recording(
    source: Source, shown: Showing, upsample: int, response: dict[str, Any], names: list[str] | None
) -> Recording:
    settings = source.options
    starts, valid = trials_and_mask(source, shown.clock(upsample), shown.trial_starts)
    if (size := source.value("pixel_size")) is not None:
        size = checks.positive(size, "pixel_size") * (settings.downsample or 1)
    binned = response.get("counts", response.get("response"))
    repeats = len(binned) if isinstance(binned, np.ndarray) and binned.ndim == 3 else 1
    gaze_scale = settings.gaze_scale
    if settings.downsample and not size:  # the gaze is in the pixels of the file
        gaze_scale = np.divide(gaze_scale or 1, settings.downsample)
    rec = Recording(
        settled(shown.stimulus),
        **response,
        dt=shown.dt,
        frame_times=with_ends(source, shown.frame_times),
        upsample=upsample,
        trial_starts=starts,
        covariates=_covariates(source, len(shown.stimulus), upsample, repeats),
        gaze=by_time(source.value("gaze"), len(shown.stimulus), upsample),
        gaze_offset=settings.gaze_offset,
        gaze_scale=gaze_scale,
        valid=valid,
        pixel_size=size,
        pixel_unit=settings.pixel_unit or "µm",
        cell_names=names,
        name=source.files[0].path.name,
        images=bool(settings.images),
        channels=source.setting("channels"),
        frequencies=_frequencies(source, shown.stimulus.shape[1:]),
    )
    return combine.coarsened(rec, settings.downsample_time or 1)


def _covariates(source: Source, frames: int, upsample: int, repeats: int) -> Any:
    """Each variable under its own name, or under that which a dictionary gives it."""

    def turned(value: Any) -> Any:
        if isinstance(value, np.ndarray):
            (value,) = source.filled("covariates", [value], frames * upsample)
        by_repeat = repeats > 1 and np.shape(value)[:1] == (repeats,)
        return value if by_repeat else by_time(value, frames, upsample)

    given = source.options.covariates
    names = [given] if isinstance(given, str) else given
    if isinstance(names, list) and all(isinstance(name, str) for name in names):
        given = {name: name for name in names}
    if not isinstance(given, Mapping):
        return turned(source.value("covariates"))
    return {name: turned(source.value_of("covariates", own)) for name, own in given.items()}


def _frequencies(source: Source, space: tuple[int, ...]) -> Any:
    """Of the bands that are kept. A variable that was not asked for counts only if it suits."""
    settings = source.options
    if "centres" in source.facts:
        return (
            source.facts["centres"] if space == (settings.bands,) and settings.bands > 1 else None
        )
    if (given := source.value("frequencies")) is None:
        return None
    try:
        values, block = checks.vector(given, "frequencies"), settings.downsample or 1
        if isinstance(settings.frequencies, list) and len(values) == 2 and values.min() > 0:
            return np.geomspace(values[0], values[1], space[0] if space else 2)
        values = values[slice(*np.ravel(settings.crop)[:2])] if settings.crop else values
        pooled = values[: len(values) // block * block].reshape(-1, block).mean(1)
        return checks.frequencies(pooled, space)
    except InputError:
        if settings.frequencies is not None:
            raise
        return None


def _kind(source: Source) -> str:
    """A response is read if it is asked for, or if there are no spikes."""
    settings, spikes = source.options, ("counts", "spike_times")
    if settings.response is not None:
        return source.choose(*_RESPONSES)
    if settings.response_path or (not source.has(*spikes) and source.has("response")):
        return source.choose("response")
    return source.choose(*spikes)


def _clock(source: Source) -> tuple[float | None, NDArray | None]:
    if source.choose("dt", "frame_times") == "dt":
        if "frame_times" in source.facts:
            raise InputError("The stimulus has frame times of its own, so leave data.dt unset.")
        dt = source.value("dt")
        repeated = isinstance(dt, np.ndarray) and dt.size and (dt == dt.flat[0]).all()
        dt = checks.positive(dt.flat[0] if repeated else dt, "dt")
        if (
            abs((own := source.facts.get("dt", dt)) / dt - 1) > _SAME_RATE
            and not source.options.images
        ):
            warn(f"The stimulus's file gives a step of {own:g} s, but data.dt={dt:g} is used.")
        return dt, None
    given = checks.numeric(source.value("frame_times"), "frame_times")
    scale = per_second(source, "frame_time_unit")
    if given.ndim == 2 and given.shape[1] == 2 < len(given):  # onsets and ends
        given, source.facts["presentations"] = given[:, 0], given / scale
    times = checks.vector(given, "frame_times") / scale
    if len(times) > 1 and (usual := np.ptp(times) / (len(times) - 1)):  # a unit would hide float32
        plausibility.precision(
            plausibility.grain(given) / scale, np.inf if scale == 1 else usual, "frame_times", usual
        )
    step = np.median(np.diff(times)) if len(times) > 1 else 0
    if step > plausibility.SLOW and not source.setting("frame_time_unit"):
        warn(
            f"Frames are {step:g} s apart. If the times are in milliseconds, "
            "set data.frame_time_unit=ms and data.time_unit=ms; if not, data.frame_time_unit=s."
        )
    return None, times


def _plausible(
    source: Source,
    spikes: Spikes | Sampled,
    dt: float | None,
    frame_times: NDArray | None,
    upsample: int,
) -> Callable[[int], bool]:
    if frame_times is not None:
        return lambda frames: frames % max(len(frame_times), 1) == 0
    if isinstance(spikes, Sampled):
        return spikes.suits(dt, upsample)
    trims = bool(source.setting("trim"))
    return lambda frames: frames * (dt or 0) > 0.9 * spikes.latest or trims


def _times(
    source: Source, spikes: Spikes, shown: Showing, chosen: list[int], upsample: int
) -> dict[str, Any]:
    times = [shown.on_one_clock(spikes.times[cell], spikes.by_trial) for cell in chosen]
    # An NWB file has one clock, so spikes outside its own stimulus are no mistake.
    if source.setting("trim") or {"frame_times", "observed"} <= source.facts.keys():
        times = binning.trimmed(times, *shown.clock().holding([])[0].grid[:2])
    plausibility.precision(spikes.grain, shown.clock(upsample).width, "spike_times")
    own = source.facts.get("observed")
    observed = own and [own[cell] - source.offset(None) for cell in chosen]
    return {"spike_times": Trains(times), "observed": observed}
