"""The frames of a recording whose files hold none: it has no stimulus, or a table of showings."""

import re
from typing import Any

import numpy as np

from subunits.data import binning, checks, showings
from subunits.data.clock import Clock
from subunits.data.movie import Movie
from subunits.errors import InputError, warn
from subunits.io.reading import signals, stimuli, tables
from subunits.io.reading.source import Source
from subunits.io.reading.trials import Screen

_NEARLY_ALL = 0.99
_STIMULUS = r"(stim|stimulus|movie|pictures|images)$|templates\."


def has_frames(source: Source) -> bool:
    """Whether the stimulus fills every frame, or else is missing with nothing in its place."""
    if source.options.presentations is not None or _is_left_out(source):
        return False
    has_others = source.options.events is not None or source.has("covariates")
    return source.has("stimulus") or not has_others


def _is_left_out(source: Source) -> bool:
    return isinstance(source.options.stimulus, list) and not source.options.stimulus


def read(source: Source, response: Any) -> tuple[Screen, dict[str, Any]]:
    """Return empty frames for the time that was recorded, and the inputs for `Recording`."""
    pictures, upsample = _pictures(source), checks.upsample(source.value("upsample") or 1, 1)
    has_times = source.options.dt is None and source.has("frame_times")
    clock = Clock.of_onsets(stimuli.frame_times(source), upsample) if has_times else None
    source.latest = clock.end if clock else response.latest
    table, events = tables.presentations(source), tables.named_events(source)
    if table is not None:
        table = showings.of_table(table, pictures is not None)
    if clock is None:
        dt = None if (dt := source.value("dt")) is None else checks.duration(dt, "dt")
        covariates = signals.covariates(source, Clock.regular(0, 1, 1), 1)
        clock = response.clock(dt, upsample, (covariates, events, table and table.intervals))
    _keep_time_between_trials(source, response, clock)
    timing = {"frame_times": clock.onsets} if has_times or clock.start else {"dt": clock.dt}
    screen = Screen([Movie.of(np.zeros((clock.frames, 0), np.float32))], upsample, **timing)
    return screen, {"stimulus": pictures, "events": events, "presentations": table}


def _pictures(source: Source) -> Movie | None:
    """Return the pictures to which a table of showings points, if there are any."""
    file, is_named = source.files[0], source.options.stimulus is not None
    is_there = is_named or (source.has("stimulus") and file.kind not in ("NWB", "text"))
    if source.options.presentations is None or not is_there or _is_left_out(source):
        name = next((x for x in file.outline() if re.match(_STIMULUS, x, re.I)), None)
        if name and not is_named:
            warn(f"{name} is not used. Set data.stimulus={name}, or data.stimulus=[] for none.")
        return None
    stored = stimuli.stored(source)
    if len(stored) > 1:  # a picture in each file or cell
        stored, source.facts["time_axis"] = [np.stack([*map(np.squeeze, stored)])], "first"
    shape: Any = getattr(stored[0], "shape", ())
    is_unclear = file.kind.startswith("MATLAB") and len(set(shape[:3])) == 3
    if is_unclear and not source.setting("time_axis"):
        raise InputError(
            f"The pictures have shape {shape}, and could run along the first or the last axis. "
            "Set data.time_axis=first or data.time_axis=last."
        )
    is_last = len(shape) > 2 and shape[0] == shape[1] != shape[2]
    source.facts.setdefault("time_axis", "last" if is_last else "first")
    found = stimuli.oriented(source, Screen(stored), None).pieces[0]
    for key in ("frame_times", "dt", "presentations"):  # the table says when they were shown
        source.facts.pop(key, None)
    return found


def _keep_time_between_trials(source: Source, response: Any, clock: Clock) -> None:
    """Ignore a file's trials, since inputs are known between them too, unless spikes are not."""
    for file in (file for file in source.all_files if "trials" in file.facts):
        if response.kind == "spike_times":
            inside = clock.touched(file.facts["trials"] - source.offset(file))
            counts = binning.bin_spikes(np.concatenate([*map(np.hstack, response.times)]), clock)
            if counts[inside].sum() > _NEARLY_ALL * counts.sum() and inside.mean() < 0.9:
                continue
        del file.facts["trials"]
