"""A recording from a user's files."""

import os
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from subunits.data import checks, combine, foreign
from subunits.data.movie import settled
from subunits.data.recording import Recording
from subunits.errors import InputError
from subunits.io.reading import signals, stimuli, tables, unframed
from subunits.io.reading.responses import Blank, Sampled
from subunits.io.reading.source import RESPONSES, Source
from subunits.io.reading.spikes import Spikes
from subunits.settings import Settings, defaults, override

PathLike = str | os.PathLike[str]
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
    keys: Any = {key: _plain(key, value) for key, value in options.items()} | {"path": paths}
    rec, usual = recording(Source(keys)), Settings(defaults("data", "file").test)
    test = override(usual, keys.get("test") or {}, "data.test", group="data")
    if not (named := {key: value for key, value in test.items() if value is not None}):
        return rec
    if "path" in named and not named.keys() & {*RESPONSES, *_OTHER_FILES}:
        named |= dict.fromkeys(_OTHER_FILES)  # or the training spikes would be read again
    for alternatives in (RESPONSES, _OTHER_FILES):
        if named.keys() & alternatives:
            named = dict.fromkeys(alternatives) | named
    return combine.with_test(rec, recording(Source(keys | named)))


def read_config(config: Mapping[str, Any]) -> Recording:
    """Read the recording that the keys of `data=file` describe."""
    options = {key: value for key, value in config.items() if key != "name"}
    if (path := options.pop("path", None)) is None:
        raise InputError("data=file needs data.path, the file to read.")
    return read(path if isinstance(path, list) else str(path), **options)


def _plain(key: str, value: Any) -> Any:
    """Convert an object with a unit or a clock to what the keys take."""
    if key in ("covariates", "events", "presentations", "test") and isinstance(value, Mapping):
        return {name: _text(item) for name, item in value.items()}
    if key in ("observed", "invalid_times", "frame_times") and foreign.is_table_of_intervals(value):
        return foreign.intervals(value, key)
    if key in ("dt", "frame_times", "spike_times", "time_offset", "response_dt", "response_times"):
        value = foreign.seconds(value, key)
    elif key in ("stimulus", "counts", "response") and foreign.signal(value, key).times is not None:
        raise InputError(f"{key} has a clock of its own. Give it to subunits.Recording.")
    return [*map(_text, value)] if isinstance(value, list | tuple) else _text(value)


def _text(value: Any) -> Any:
    return str(value) if isinstance(value, os.PathLike) else value


def recording(source: Source, blank: Blank | None = None) -> Recording:
    """Read the inputs, with the files' response or else with a `blank` one."""
    options = source.options
    stored = stimuli.stored(source) if unframed.has_frames(source) else None
    given = blank or _response(source)
    if stored is None:
        screen, shown = unframed.read(source, given)
    else:
        screen = stimuli.oriented(source, stimuli.timed(source, stored, given.kind), given)
    screen, response = given.arrange(screen)
    clock, (movie,) = screen.clock(), screen.pieces
    source.latest = clock.end
    starts, valid = signals.trials_and_mask(source, screen)
    if stored is None:
        shown["frame_times"] = clock.onsets
    else:
        frames = foreign.Signal(settled(movie), names=stimuli.column_names(source, movie.shape[1:]))
        shown = {"stimulus": frames, "events": tables.named_events(source), "dt": screen.dt}
        shown["frame_times"] = stimuli.with_ends(source, screen.frame_times)
    size, gaze_scale = source.value("pixel_size"), options.gaze_scale
    if size is not None:
        size = checks.positive(size, "pixel_size") * (options.downsample or 1)
    elif options.downsample:  # the gaze is in the pixels of the file
        gaze_scale = np.divide(gaze_scale or 1, options.downsample)
    rec = Recording(
        **shown,
        **response,
        upsample=screen.upsample,
        trial_starts=starts,
        covariates=signals.covariates(source, clock, given.repeats),
        gaze=signals.read(source, "gaze", clock),
        gaze_offset=options.gaze_offset,
        gaze_scale=gaze_scale,
        valid=valid,
        pixel_size=size,
        pixel_unit=options.pixel_unit or "µm",
        name=source.files[0].path.name,
        images=bool(options.images),
        channels=source.setting("channels"),
        frequencies=stimuli.frequencies(source, movie.shape[1:]),
    )
    return combine.coarsened(rec, options.downsample_time or 1)


def _response(source: Source) -> Spikes | Sampled:
    """Read `response` if that is asked for or if there are no spikes, and otherwise the spikes."""
    keys: Any = ("counts", "spike_times")
    if source.options.response is not None:
        keys = RESPONSES
    elif source.options.response_path or (not source.has(*keys) and source.has("response")):
        keys = ("response",)
    kind = source.choose(*keys)
    return Spikes(source) if kind == "spike_times" else Sampled(source, kind)
