"""A recording from a user's files."""

import os
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from subunits.data import checks, combine, foreign, showings
from subunits.data.movie import Movie, settled
from subunits.data.recording import Recording
from subunits.errors import InputError
from subunits.io.reading import tables, trials, unframed
from subunits.io.reading.responses import read_sampled
from subunits.io.reading.source import RESPONSES, Source, as_list
from subunits.io.reading.spikes import read_spikes
from subunits.io.reading.stimuli import Stimuli, column_names, frequencies, oriented, read_stimuli
from subunits.io.reading.trials import Showing
from subunits.settings import Settings, defaults, override

PathLike = str | os.PathLike[str]
Keys = dict[str, Any]  # some arguments of a Recording
_OTHER_FILES = ("spikes_path", "response_path")


def read(path: PathLike | Sequence[PathLike], **options: Any) -> Recording:
    """Read a recording from files.

    Args:
        path: The file or folder, or a list with one for each stimulus.
        **options: The keys of `data=file`, which docs/files.md lists. Most name a variable or give
            its value. A variable with the key's name is found unasked.

    Returns:
        The recording, with its separate test recording if `test` names one.

    >>> import tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     np.savez(f"{folder}/cell.npz", stim=[0.2, -1.0, 0.5], ms=[12, 17, 25])
    ...     keys = {"stimulus": "stim", "spike_times": "ms", "time_unit": "ms"}
    ...     rec = read(f"{folder}/cell.npz", dt=0.01, **keys)
    >>> rec.counts[:, 0].tolist()
    [0, 2, 1]
    """
    paths = [str(path)] if isinstance(path, str | os.PathLike) else [*map(str, path)]
    settings = settings_of({key: _plain(key, v) for key, v in options.items()} | {"path": paths})
    rec = _read(Source(settings))
    usual = Settings(defaults("data", "file").test)
    test = override(usual, settings.test or {}, "data.test", group="data")
    named = {key: value for key, value in test.items() if value is not None}
    if not named:
        return rec
    if "path" in named and not named.keys() & {*RESPONSES, *_OTHER_FILES}:
        named |= dict.fromkeys(_OTHER_FILES)  # or the training spikes would be read again
    for alternatives in (RESPONSES, _OTHER_FILES):
        if named.keys() & alternatives:
            named = dict.fromkeys(alternatives) | named
    return combine.with_test(rec, _read(Source(Settings(settings | named))))


def read_config(config: Mapping[str, Any]) -> Recording:
    """Read the recording that the keys of `data=file` describe."""
    options = {key: value for key, value in config.items() if key != "name"}
    if (path := options.pop("path", None)) is None:
        raise InputError("data=file needs data.path, the file to read.")
    return read(path if isinstance(path, list) else str(path), **options)


def read_stimulus(source: Source, cells: int, spiking: bool) -> Recording:
    """Read a stimulus alone, and give it an empty response of so many cells."""
    if unframed.has_frames(source):
        stimuli, inputs = oriented(source, read_stimuli(source, source.stimuli())), None
    else:
        stimuli, _, inputs = _without_frames(source, None)
    shown = trials.lay_out(source, stimuli)
    empty = np.full((len(shown.stimulus) * shown.upsample, cells), not spiking, np.int8)
    return _recording(source, shown, {"counts" if spiking else "response": empty}, inputs)


def settings_of(options: Mapping[str, Any]) -> Settings:
    """Return every key of `data=file`, with these checked and in place."""
    return override(defaults("data", "file"), options, "data", group="data")


def _plain(key: str, value: Any) -> Any:
    """Convert an object with a unit or a clock to what the keys take."""
    if key in ("events", "presentations", "test") and isinstance(value, Mapping):
        return {name: str(x) if isinstance(x, os.PathLike) else x for name, x in value.items()}
    if isinstance(value, os.PathLike):
        return str(value)
    if key in ("observed", "invalid_times", "frame_times") and foreign.is_table_of_intervals(value):
        return foreign.intervals(value, key)
    if key in ("dt", "frame_times", "spike_times", "time_offset", "response_dt", "response_times"):
        value = foreign.seconds(value, key)
    elif key in ("stimulus", "counts", "response") and foreign.signal(value, key).times is not None:
        raise InputError(f"{key} has a clock of its own. Give it to subunits.Recording.")
    return list(value) if isinstance(value, tuple) else value


def _read(source: Source) -> Recording:
    if not unframed.has_frames(source):
        stimuli, given, inputs = _without_frames(source, _response(source, _kind(source)))
        shown, response = given.arrange(source, stimuli)
        return _recording(source, shown, response, inputs)
    stored, kind = source.stimuli(), _kind(source)
    timeless = source.options.images and kind == "response" and not source.has("dt", "frame_times")
    stimuli = read_stimuli(source, stored, timed=not timeless)
    given = _response(source, kind)

    def plausible(frames: int) -> bool:
        if stimuli.frame_times is not None:
            return frames % max(len(stimuli.frame_times), 1) == 0
        return given.suits(stimuli, frames) or bool(kind == "spike_times" and source.options.trim)

    shown, response = given.arrange(source, oriented(source, stimuli, plausible))
    return _recording(source, shown, response, None)


def _response(source: Source, kind: str) -> Any:
    return read_spikes(source) if kind == "spike_times" else read_sampled(source, kind)


def _without_frames(source: Source, given: Any) -> tuple[Stimuli, Any, Keys]:
    """Return empty frames, the response within them, and the inputs as `Recording` takes them."""
    source.latest = given.latest if given else 0.0
    table, events = tables.presentations(source), tables.named_events(source)
    pictures = unframed.pictures(source)
    if table is not None:
        table = showings.of_table(table, pictures is not None)
    nothing = Showing(Movie.of(np.zeros((0, 0))), 1, None, None, None, 0.0)
    covariates, intervals = _covariates(source, nothing, 1), table and table.intervals
    stimuli, given = unframed.frames(source, given, covariates, events, intervals)
    return stimuli, given, {"stimulus": pictures, "events": events, "presentations": table}


def _kind(source: Source) -> str:
    """Return the key to read. It is `response` if that is asked for, or if there are no spikes."""
    if source.options.response is not None:
        return source.choose(*RESPONSES)
    spikes = ("counts", "spike_times")
    if source.options.response_path or (not source.has(*spikes) and source.has("response")):
        return source.choose("response")
    return source.choose(*spikes)


def _recording(source: Source, shown: Showing, response: Keys, inputs: Keys | None) -> Recording:
    source.latest = shown.clock().end
    options, (starts, valid) = source.options, trials.trials_and_mask(source, shown)
    size, gaze_scale = source.value("pixel_size"), options.gaze_scale
    if size is not None:
        size = checks.positive(size, "pixel_size") * (options.downsample or 1)
    elif options.downsample:  # the gaze is in the pixels of the file
        gaze_scale = np.divide(gaze_scale or 1, options.downsample)
    binned = response.get("counts", response.get("response"))
    repeats = len(binned) if isinstance(binned, np.ndarray) and binned.ndim == 3 else 1
    space = shown.stimulus.shape[1:]
    if inputs is None:  # the stimulus fills every frame
        frames = foreign.Signal(settled(shown.stimulus), names=column_names(source, space))
        inputs = {"stimulus": frames, "events": tables.named_events(source), "dt": shown.dt}
        onsets = _with_ends(shown.frame_times, source.facts.get("presentations"))
    else:
        onsets = shown.clock().onsets
    rec = Recording(
        **inputs,
        **response,
        frame_times=onsets,
        upsample=shown.upsample,
        trial_starts=starts,
        covariates=_covariates(source, shown, repeats),
        gaze=trials.by_time(_signal(source, "gaze", source.names("gaze"), shown), shown),
        gaze_offset=options.gaze_offset,
        gaze_scale=gaze_scale,
        valid=valid,
        pixel_size=size,
        pixel_unit=options.pixel_unit or "µm",
        name=source.files[0].path.name,
        images=bool(options.images),
        channels=source.setting("channels"),
        frequencies=frequencies(source, space),
    )
    return combine.coarsened(rec, options.downsample_time or 1)


def _with_ends(onsets: NDArray | None, rows: NDArray | None) -> NDArray | None:
    """Add the frames' ends to their onsets, if a table of (start, stop) has a row for each."""
    if onsets is None or rows is None or len(rows) != len(onsets):
        return onsets
    rows = rows[np.argsort(rows[:, 0])]
    return np.column_stack([onsets, onsets + rows[:, 1] - rows[:, 0]])


def _signal(source: Source, key: str, names: list[str], shown: Showing) -> Any:
    value = source.value(key, names)
    return trials.with_times(source, key, value, shown) if names else value


def _covariates(source: Source, shown: Showing, repeats: int) -> Any:
    """Return each variable under its name, or under the name that a dictionary gives it."""

    def turned(value: Any) -> Any:
        if isinstance(value, foreign.Signal):
            return value
        if isinstance(value, np.ndarray):
            (value,) = source.filled("covariates", [value], len(shown.stimulus) * shown.upsample)
        by_repeat = repeats > 1 and np.shape(value)[:1] == (repeats,)
        return value if by_repeat else trials.by_time(value, shown)

    def loaded(name: str) -> Any:
        table = tables.timed_table(source, name)
        return turned(_signal(source, "covariates", [name], shown)) if table is None else table

    given, apart = source.options.covariates, {}
    if all(isinstance(name, str) for name in as_list(given)):
        files = {name: tables.timed_table(source, name) for name in as_list(given)}
        apart = {key: x[key] for x in files.values() if x is not None for key in x}
        found = {n: source.locate("covariates", [n]) for n, x in files.items() if x is None}
        given = {n if each[1:] else key: n for key, each in found.items() for _, n in each}
        given = {key: n for key, n in given.items() if key in found or not trials.timed_stem(n)}
    if not isinstance(given, Mapping):
        return turned(_signal(source, "covariates", source.names("covariates"), shown))
    return {
        name: loaded(x) if isinstance(x, str) else turned(x) for name, x in given.items()
    } | apart
