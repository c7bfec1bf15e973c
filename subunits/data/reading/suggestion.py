"""The options that would probably read a user's files as a recording."""

import itertools
import math
import re
import warnings
from collections.abc import Iterator
from typing import Any

from subunits.data.reading.files import read
from subunits.data.reading.formats.variables import Variables, failing_as_damaged
from subunits.data.reading.options import BLANK
from subunits.data.reading.spike_lists import cell_columns
from subunits.errors import InputError

Options = dict[str, Any]

_MOST_GUESSES = 32
_SIGNS = {
    "stimulus": r"^stimulus$|stim(?!.*(t(i?me?s)|dt))|movie|^x$|^s$|^table$|^array$",
    "counts": r"count|per_fr|binned|psth|^rho$|^y$|^r$|resp|^spikes$",
    "spike_times": r"sp(i?ke?|_?t)",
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
        options, timeless = given | guess, guess.get("dt") == BLANK
        told = f"Give a frame's duration in seconds for {BLANK}."
        if timeless and "spike_times" in guess:  # times cannot be tried without a clock
            return options, told
        tried: Options = options | ({"dt": 1.0} if timeless else {})
        try:
            with warnings.catch_warnings(record=True, action="always") as caught:
                rec = read(**tried)
        except InputError as error:
            failed.append((options, f"It needs more: {error}"))
        else:
            found = "\n".join([repr(rec), *(f"Warning: {w.message}" for w in caught)])
            return options, told if timeless else found
    if not spikes and not _stimuli(file, tables=False) and (own := _responses(file, alone=True)):
        options = given | {"path": BLANK, "spikes_path": file.path} | own[0] | {"dt": BLANK}
        return options, "These seem to be spikes alone. Run: subunits-inspect STIMULUS SPIKES"
    return failed[:2][-1]  # the first guess that names variables, if there was one


def _named(file: Variables, key: str) -> list[str]:
    names = [n for n in file.outline() if re.search(_SIGNS[key], n.rpartition(".")[2], re.I)]
    single = key in ("dt", "frame_rate")
    names = [n for n in names if file[n].is_list or (math.prod(file[n].shape) == 1) == single]
    # Top-level and short names first: the rest are usually settings, or a second recording.
    return sorted(names, key=lambda n: (n.count("."), n.lower() != key, len(n)))[:2]


def _guesses(file: Variables, spikes: Variables | None) -> Iterator[Options]:
    yield {}
    clocks, responses = _clocks(file), _responses(spikes or file, alone=bool(spikes))
    for name, response in itertools.product(_stimuli(file, tables=bool(spikes)), responses):
        blank = [{"dt": BLANK}] * ("counts" in response or not clocks)
        yield from ({"stimulus": name} | response | clock for clock in [*clocks, *blank])


def _stimuli(file: Variables, tables: bool) -> list[str]:
    """A text file's whole table is a stimulus only if the spikes are elsewhere."""
    return [name for name in _named(file, "stimulus") if tables or name != "table"]


def _responses(file: Variables, alone: bool) -> list[Options]:
    if file.path.is_dir():
        return [{"spike_times": "spike_times"}]
    found: list[Options] = [{"counts": name} for name in _named(file, "counts")]
    found += [{"counts": "array"}] * (alone and "array" in file)
    for name in _named(file, "spike_times") or _named(file, "times") * alone:
        owners = cell_columns(file, math.prod(file[name].shape))
        times = {"spike_times": name} | ({"spike_cells": owners[0]} if owners else {})
        in_ms = times | {"time_unit": "ms"}
        found += [in_ms] if re.search(r"[\W_]ms\b", name, re.I) else [times, in_ms]
    return found


def _clocks(file: Variables) -> list[Options]:
    found: list[Options] = [{k: n} for k in ("dt", "frame_times") for n in _named(file, k)]
    for name in _named(file, "frame_rate"):
        with failing_as_damaged(file.path):
            rate = file[name].load().item() if file[name].dtype.kind in "iuf" else 0
        found += [{"dt": 1 / rate}] if 0 < rate < math.inf else []
    own = any(file[n].facts.keys() & {"dt", "frame_times"} for n in _named(file, "stimulus"))
    return [{}] if own else found
