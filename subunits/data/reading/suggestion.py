"""The options that would probably read a user's files as a recording."""

import itertools
import math
import re
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np

from subunits.data import checks
from subunits.data.reading.files import read
from subunits.data.reading.formats.variables import Variables, failing_as_damaged
from subunits.data.reading.options import BLANK
from subunits.data.reading.spike_lists import cell_columns
from subunits.data.recording import Recording
from subunits.errors import InputError

Options = dict[str, Any]

_MOST_GUESSES = 48
_STILL = 0.3  # the correlation of successive frames, below which they are separate pictures
_LEVELS = 16
_SIGNS = {
    "stimulus": r"^stimulus$|stim(?!.*(t(i?me?s)|dt))|movie|^x$|^s$|^table$|^array$",
    "counts": r"count|per_fr|binned|psth|^rho$|^y$|^r$|resp|^spikes$",
    "spike_times": r"sp(i?ke?|_?t)",
    "response": r"resp|dff|df_?f|fluor|calcium|trace|volt|^vm?$|^f$|rates?$|psth|^y$|^r$",
    "response_times": r"(resp|trace|calcium|imag|scan|volt).*_t(i?me?s|imestamps)?$",
    "response_dt": r"(resp|trace|calcium|imag|scan|volt).*dt$",
    "times": r"^(time|t_|t$)|^array$|^column_0$",  # enough in a file of spikes alone
    "dt": r"(^|[._])dt|dt$",
    "frame_rate": r"(frame|refresh)_?rate|^fps$",
    "frame_times": r"frame_?t|stim_?t(i?me?s)|onset|^f_?times",
}


def suggest(file: Variables, spikes: Variables | None, decimal: str | None) -> tuple[Options, str]:
    """Likely options, and what reading with them gave. `spikes` is their file, if another."""
    given: Options = {"path": file.path} | ({"spikes_path": spikes.path} if spikes else {})
    given |= {"decimal": decimal} if decimal else {}
    failed: list[tuple[Options, str]] = []
    for guess in itertools.islice(_guesses(file, spikes), _MOST_GUESSES):
        options = given | guess | _colour(file, guess.get("stimulus", "stimulus"))
        timeless = BLANK in (guess.get("dt"), guess.get("response_dt"))
        step = "sample" if "response_dt" in guess else "frame"
        told = f"Give a {step}'s duration in seconds for {BLANK}."
        if "response" in guess and spikes:
            options["response_path"] = options.pop("spikes_path")
        if timeless and guess.keys() & {
            "spike_times",
            "response_dt",
        }:  # times cannot be tried without a clock
            return options, told
        tried: Options = options | ({"dt": 1.0} if timeless else {})
        try:
            with warnings.catch_warnings(record=True, action="always") as caught:
                rec = read(**tried)
        except InputError as error:
            failed.append((options, f"It needs more: {error}"))
        else:
            if _are_stills(rec):
                options = {k: v for k, v in options.items() if v != BLANK or rec.spiking}
                note = "These seem to be still pictures. For a movie, leave out data.images."
                return options | {"images": "true"}, f"{note} {told * (BLANK in options.values())}"
            found = "\n".join([repr(rec), *(f"Warning: {w.message}" for w in caught)])
            return options, told if timeless else found
    if not spikes and not _stimuli(file, tables=False) and (own := _responses(file, alone=True)):
        what, key = (
            ("responses", "response_path") if "response" in own[0] else ("spikes", "spikes_path")
        )
        options = given | {"path": BLANK, key: file.path} | own[0] | {"dt": BLANK}
        return (
            options,
            f"These seem to be {what} alone. Run: subunits-inspect STIMULUS {what.upper()}",
        )
    return failed[:2][-1]  # the first guess that names variables, if there was one


def _colour(file: Variables, name: str) -> Options:
    shape = file[name].shape if name in file and "channels" not in file[name].facts else ()
    side = "last" if shape[3:] == (3,) else "first" if len(shape) == 4 and shape[1] == 3 else None
    return {"channels": side} if side else {}


def _are_stills(rec: Recording) -> bool:
    """Photographs are smooth in space, as noise is not, yet each is unlike the one before."""
    if len(checks.without_channels(rec.space, rec.channels)) != 2 or rec.upsample > 1:
        return False
    x = rec.stimulus[: min(rec.frames, 64)].astype(np.float32)
    x = x - x.mean(0)
    across = 2 if rec.channels == -1 else -1
    in_time, in_space = ((x * np.roll(x, 1, axis)).mean() for axis in (0, across))
    alike = _STILL * np.square(x).mean()
    # Checkers are as smooth, but have few levels.
    return bool(in_time < alike < in_space and len(np.unique(rec.stimulus[0])) > _LEVELS)


def _named(file: Variables, key: str) -> list[str]:
    names = [n for n in file.outline() if re.search(_SIGNS[key], n.rpartition(".")[2], re.I)]
    single = key in ("dt", "frame_rate", "response_dt")
    names = [n for n in names if file[n].is_list or (math.prod(file[n].shape) == 1) == single]
    # Top-level and short names first: the rest are usually settings, or a second recording.
    return sorted(names, key=lambda n: (n.count("."), n.lower() != key, len(n)))[:2]


def _guesses(file: Variables, spikes: Variables | None) -> Iterator[Options]:
    yield {}
    clocks, responses = _clocks(file), _responses(spikes or file, alone=bool(spikes))
    stimuli = _stimuli(file, tables=bool(spikes))
    frames = {max(file[name].shape[:1], default=0) for name in stimuli}

    def fits(option: Options) -> bool:
        name = option.get("counts") or option.get("response")
        return bool(name and frames & set((spikes or file)[name].shape))

    # Times cannot always be tried, so what has a value for each frame goes before them.
    responses.sort(key=lambda option: "counts" not in option and not fits(option))
    for name, response in itertools.product(stimuli, responses):
        blank = [{"dt": BLANK}] * ("spike_times" not in response or not clocks)
        yield from ({"stimulus": name} | response | clock for clock in [*clocks, *blank])


def _stimuli(file: Variables, tables: bool) -> list[str]:
    """A text file's whole table is a stimulus only if the spikes are elsewhere."""
    return [name for name in _named(file, "stimulus") if tables or name != "table"]


def _responses(file: Variables, alone: bool) -> list[Options]:
    if file.path.is_dir() and "spike_times" in file:
        return [{"spike_times": "spike_times"}]
    found: list[Options] = [{"counts": name} for name in _named(file, "counts")]
    found += [{"counts": "array"}] * (alone and "array" in file)
    for name in _named(file, "spike_times") or _named(file, "times") * alone:
        owners = cell_columns(file, math.prod(file[name].shape))
        times = {"spike_times": name} | ({"spike_cells": owners[0]} if owners else {})
        in_ms = times | {"time_unit": "ms"}
        found += [in_ms] if re.search(r"[\W_]ms\b", name, re.I) else [times, in_ms]
    signals = [
        n for n in _named(file, "response") if not re.search(_SIGNS["response_times"], n, re.I)
    ]
    clocks: list[Options] = [
        {k: n} for k in ("response_times", "response_dt") for n in _named(file, k)
    ]
    for name in signals + ["array"] * (alone and "array" in file):
        own = [*clocks, {}] + [{"response_dt": BLANK}] * ("frame_times" not in file[name].facts)
        found += [{"response": name} | clock for clock in own]
    return found


def _clocks(file: Variables) -> list[Options]:
    found: list[Options] = [{k: n} for k in ("dt", "frame_times") for n in _named(file, k)]
    for name in _named(file, "frame_rate"):
        with failing_as_damaged(file.path):
            rate = file[name].load().item() if file[name].dtype.kind in "iuf" else 0
        found += [{"dt": 1 / rate}] if 0 < rate < math.inf else []
    own = any(file[n].facts.keys() & {"dt", "frame_times"} for n in _named(file, "stimulus"))
    return [{}] if own else found
