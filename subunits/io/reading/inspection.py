"""What a file holds, and the keys that would probably read it as a recording."""

import itertools
import math
import re
import warnings
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import numpy as np
from numpy.typing import NDArray

from subunits.data import checks, filler, foreign, naming
from subunits.data.movie import Movie
from subunits.data.plausibility import SLOW
from subunits.data.recording import Recording
from subunits.errors import InputError
from subunits.io.formats.variables import Variable, Variables, failing_as_damaged
from subunits.io.reading.files import read, settings_of
from subunits.io.reading.source import BLANK, Source, as_list
from subunits.io.reading.spikes import read_spikes, restarting_column
from subunits.io.reading.tables import columns_of

Options = dict[str, Any]
Guesses = Iterator[Options]

_PEEKED = 2**24  # values of a variable, at most
_NAMES = {
    "stimulus": r"^stimulus$|stim(?!.*(t(i?me?s)|dt))|movie|^(bars|noise|flicker|x|s|table|array)$",
    "counts": r"count|per_fr|binned|psth|^rho$|^y$|^r$|resp|^spikes$",
    "spike_times": r"sp(i?ke?|_?t)",
    "response": r"resp|dff|df_?f|fluor|calcium|trace|volt|^vm?$|^f$|rates?$|psth|^y$|^r$",
    "response_times": r"(resp|trace|calcium|imag|scan|volt).*_t(i?me?s|imestamps)?$",
    "response_dt": r"(resp|trace|calcium|imag|scan|volt).*dt$",
    "pictures": r"^templates\.|stim|pictures|images",
    "events": r"lick|reward|cue|press|poke|saccade|puff|event",
    "covariates": r"pos|speed|vel|head|direction|angle|pupil|running|wheel|^xy?$|^y$",
    "dt": r"(^|[._])dt|dt$",
    "frame_rate": r"(frame|refresh)_?rate|^fps$",
    "frame_times": r"frame_?t|stim_?t(i?me?s)|onset|^f_?times",
}
_BIN = 0.01  # s, for spike times that no frames put in bins
_MOST_GUESSES = 48
_STILL = 0.3  # the correlation of successive frames, below which they are separate pictures
_LEVELS = 16  # of brightness: a photograph has more, and a checkerboard fewer


def describe(file: Variables) -> list[tuple[str, ...]]:
    """Return each variable's name, shape, type and range."""
    with failing_as_damaged(file.path):
        rows: list[tuple[str, ...]] = [(name, *_summary(file[name])) for name in file.outline()]
    return rows + [(name, str(text.size), "text", "") for name, text in file.texts.items()]


def _summary(variable: Variable) -> tuple[str, str, str]:
    shape, items = " × ".join(map(str, variable.shape)) or "1", [variable]
    if variable.is_list:
        shape, items = f"list of {shape}", [item for item in variable.source() if not item.is_list]
    kind, ends, note = str(items[0].dtype) if items else "", [], ""
    for item in (item for item in items if item.dtype.kind in "biuf" and item.size):
        try:
            values = item.load(lazily=True)
        except InputError:  # the other variables may still serve
            return shape, kind, "cannot be read"
        if isinstance(values, Movie):
            frames = max(1, _PEEKED // math.prod(values.shape[1:]))
            values, note = values[:frames], (" at its start" if frames < len(values) else "")
        if (known := np.asarray(values)[np.isfinite(values)]).size:
            ends += [float(known.min()), float(known.max())]
    extremes = dict.fromkeys(f"{end:g}" for end in (min(ends), max(ends))) if ends else {}
    return shape, kind, " to ".join(extremes) + note


def suggest(file: Variables, spikes: Variables | None, decimal: str | None) -> tuple[Options, str]:
    """Propose keys of `data=file`, and try them.

    Args:
        file: The stimulus's file.
        spikes: The file of the spikes or the response, if it is another.
        decimal: The decimal mark of text files, if the user named it.

    Returns:
        The first keys that read the files, or else the likeliest, and a report on the attempt.
    """
    given: Options = {"path": file.path} | ({"decimal": decimal} if decimal else {})
    last = spikes or file
    if not _is_covariate(last):
        options, report = _first_that_reads(given, file, spikes)
        for each in (file, spikes) if spikes else [file] * (options["path"] == BLANK):
            if _timed_columns(each)[1] and "presentations" not in options:
                report += f"\nIf {each.path} holds a covariate, give it in data.covariates instead."
        return options, report
    clock, columns = _timed_columns(last)
    note = (
        f"{last.path} holds values at times, and is taken as a covariate. If it is a stimulus, "
        f"run: subunits-inspect {last.path} SPIKES. If it is a response, set data.response_path to "
        f"it, with data.response={columns[0]} data.response_times={clock}."
    )
    given |= {"covariates": [last.path]}
    if not spikes:
        return given | {"path": BLANK}, f"{note}\nGive the file of the spikes for {BLANK}."
    options, report = _first_that_reads(given, file, None)
    return options, f"{note}\n{report}"


def _timed_columns(file: Variables) -> tuple[str, list[str]]:
    """Return a table's column of times and its columns of values, unless it numbers cells."""
    columns = list(columns_of(file, "table"))
    clocks = naming.with_role(columns, "time") or [n for n in columns if n == "column_0"]
    if len(clocks) != 1 or naming.with_role(columns, "cell", "site", "trial"):
        return "", []
    return clocks[0], [name for name in columns if name != clocks[0] and not naming.role(name)]


def _is_sampled(file: Variables) -> bool:
    """Whether a table's rows are samples of a signal, by its names or by its steady times."""
    clock, columns = _timed_columns(file)
    if not columns or not _is_clock(file, clock):
        return bool(columns) and any(_suits(name, "covariates") for name in columns)
    steps = np.diff(file[clock].load())
    steady = np.mean(np.abs(steps / np.median(steps) - 1) < 0.25) > 0.8
    return bool(steady) or any(_suits(name, "covariates", "response") for name in columns)


def _is_covariate(file: Variables) -> bool:
    others = ("stimulus", "counts", "spike_times", "response")
    columns = (name for name in _timed_columns(file)[1] if not _suits(name, "covariates"))
    return _is_sampled(file) and not any(_suits(name, *others) for name in columns)


def _suits(name: str, *keys: str) -> bool:
    return any(re.search(_NAMES[key], name.rpartition(".")[2], re.I) for key in keys)


def _first_that_reads(
    given: Options, file: Variables, spikes: Variables | None
) -> tuple[Options, str]:
    failed: list[tuple[Options, str]] = []
    for guess in itertools.islice(_guesses(file, spikes), _MOST_GUESSES):
        options = given | (_with_path(guess, spikes) if spikes else guess)
        options |= _colour(file, guess.get("stimulus", "stimulus"))
        try:
            return _try(options)
        except InputError as error:
            failed.append((options, f"It needs more: {error}"))
    if not spikes and not _stimuli(file, tables=False) and (found := _responses(file, alone=True)):
        what = "responses" if "response" in found[0] else "spikes"
        advice = f"These seem to be {what} alone. Run: subunits-inspect STIMULUS {what.upper()}"
        return given | {"path": BLANK} | _with_path(found[0], file) | {"dt": BLANK}, advice
    return failed[:2][-1]  # the first guess that names variables, if there was one


def _with_path(keys: Options, file: Variables) -> Options:
    """Add the file that holds the spikes or the response."""
    return {"response_path" if "response" in keys else "spikes_path": file.path} | keys


def _try(options: Options) -> tuple[Options, str]:
    """Read with these keys, as far as that is possible where a clock is still blank."""
    timeless = BLANK in (options.get("dt"), options.get("response_dt"))
    step = "sample" if "response_dt" in options else "frame"
    request = f"Give a {step}'s duration in seconds for {BLANK}."
    if timeless and "response_dt" in options:
        return options, request
    tried: Options = options | ({"dt": 1.0} if timeless else {})
    with warnings.catch_warnings(record=True, action="always") as caught:
        if timeless and "spike_times" in options:
            last = read_spikes(Source(settings_of(options))).latest
            report = f"{request}\nThe last spike is at {last:.4g} s. If not, set data.time_unit."
        elif _are_stills(rec := read(**tried)):
            options = {k: v for k, v in options.items() if v != BLANK or rec.spiking}
            note = "These seem to be still pictures. For a movie, leave out data.images."
            note = f"{note} {request}" if BLANK in options.values() else note
            return options | {"images": "true"}, note
        elif timeless:
            return options, request
        else:
            report = repr(rec)
    return options, "\n".join([report, *(f"Warning: {each.message}" for each in caught)])


def _colour(file: Variables, name: Any) -> Options:
    shape = file[name].shape if str(name) in file and "channels" not in file[name].facts else ()
    if shape[3:] == (3,):
        return {"channels": "last"}
    return {"channels": "first"} if len(shape) == 4 and shape[1] == 3 else {}


def _are_stills(rec: Recording) -> bool:
    """Whether the frames are smooth in space, as noise is not, but each unlike the one before."""
    if len(checks.without_channels(rec.space, rec.channels)) != 2 or rec.upsample > 1:
        return False
    x = rec.stimulus[: min(rec.frames, 64)].astype(np.float32)
    x = x - x.mean(0)
    across = 2 if rec.channels == -1 else -1
    in_time, in_space = ((x * np.roll(x, 1, axis)).mean() for axis in (0, across))
    alike = _STILL * np.square(x).mean()
    return bool(in_time < alike < in_space and len(np.unique(rec.stimulus[0])) > _LEVELS)


def _guesses(file: Variables, spikes: Variables | None) -> Guesses:
    """Yield sets of keys, the likeliest first. `spikes` is their file, if it is another."""
    yield {}
    candidates = _responses(spikes or file, alone=bool(spikes))
    if file.kind == "text" or not _stimuli(file, tables=False):
        yield from _without_frames(file, candidates, _showings(file))
    for stimulus in _stimuli(file, tables=bool(spikes)):
        clocks, sizes = _clocks(file, stimulus), set(_first(file, stimulus).shape)
        array, by_trial, _ = str(stimulus).partition(".*.")
        # Spike times cannot always be tried, so what has a value for each frame goes first.
        for keys in sorted(candidates, key=lambda x: not _is_binned(spikes or file, x, sizes)):
            name = keys.get("counts") or keys.get("response") or keys["spike_times"]
            if name == stimulus and not spikes:
                continue
            trials = {"spike_lists": "trials"} if by_trial and str(name).startswith(array) else {}
            blank = [{"dt": BLANK}] if "spike_times" not in keys or not clocks else []
            yield from ({"stimulus": stimulus} | keys | trials | c for c in [*clocks, *blank])
    yield from _without_frames(file, candidates, _showings(file))
    if spikes and file.kind == "text" and naming.with_role(file, "time", "start"):
        yield from _without_frames(file, candidates, [{"events": "table"}])
    yield from _without_frames(file, candidates, _behaviour(file, candidates))


def _without_frames(file: Variables, responses: list[Options], inputs: list[Options]) -> Guesses:
    stated = [{"dt": name} for name in _named(file, "dt")]
    for each, keys in itertools.product(inputs, responses):
        width = 5 * _BIN if "covariates" in each else _BIN
        usual: Options = {"dt": width if "spike_times" in keys else BLANK}
        yield from (each | keys | clock for clock in [*stated, {}, usual])


def _showings(file: Variables) -> list[Options]:
    """Return the tables that have onsets, ends and more, the longest first."""
    tables = dict.fromkeys(name.rpartition(".")[0] or "table" for name in (*file, *file.texts))
    found = []
    for table in (table for table in tables if table != "intervals.invalid_times"):
        columns = columns_of(file, table)
        if (ends := foreign.ends(columns)) and len(columns) > 2:
            found.append((table == "intervals.trials", -file.get_any(columns[ends[0]]).size, table))
    pictures = [n for n in file.outline() if re.search(_NAMES["pictures"], n) and file[n].shape[2:]]
    stimuli: list[Options] = [*({"stimulus": name} for name in pictures[:2]), {}]
    return [{"presentations": table} | each for *_, table in sorted(found) for each in stimuli]


def _behaviour(file: Variables, responses: list[Options]) -> list[Options]:
    """Return the variables whose names say that they are events or movement, if there are any."""
    taken = {str(name) for keys in responses for name in keys.values()}
    found: dict[str, dict[str, str]] = {}
    for name in (n for n in file.outline() if n not in taken and file[n].dtype.kind != "U"):
        short = re.sub(r"\W", "_", name.rpartition(".")[2])
        is_series = "frame_times" in file[name].facts
        if re.search(_NAMES["events"], short, re.I) and (is_series or _could_be_times(file, name)):
            found.setdefault("events", {})[short] = name
        elif re.search(_NAMES["covariates"], short, re.I) and not naming.mentions_time(short):
            found.setdefault("covariates", {})[short] = name
    return [dict(found)] if found else []


def _is_binned(file: Variables, keys: Options, sizes: set[int]) -> bool:
    if "response" in keys:
        return not sizes.isdisjoint(_first(file, keys["response"]).shape)
    return "counts" in keys


def _first(file: Variables, names: Any) -> Variable:
    return file[file.matches(as_list(names)[0])[0]]


def _values(file: Variables, name: str) -> NDArray | None:
    """Return an array of numbers, if it is small enough to look at."""
    if file[name].dtype.kind in "biuf" and file[name].size < _PEEKED:
        with suppress(InputError), failing_as_damaged(file.path):
            return np.asarray(file[name].load(), np.float64).squeeze()
    return None


def _is_clock(file: Variables, name: str) -> bool:
    values = _values(file, name) if sum(n > 1 for n in file[name].shape) == 1 else None
    return values is not None and len(values) > 2 and bool((np.diff(values) > 0).all())


def _could_be_times(file: Variables, name: str) -> bool:
    """Whether it holds lists that mostly rise, rows of (cell, time), or a padded matrix."""
    if file[name].is_list:
        return True
    values = _values(file, name)
    if values is None or values.ndim > 2:
        return values is None and sum(n > 1 for n in file[name].shape) == 1
    if values.ndim == 2 and values.shape[1] != 2:
        return any(all(map(filler.rises, lines)) for lines in (values, values.T))
    for column in values.T if values.ndim == 2 else [values.ravel()]:
        steps = np.diff(column[np.isfinite(column) & (column != 0)])
        unsorted = (column >= 0).all() and len(np.unique(column)) > 0.9 * len(column)
        if not len(steps) or (steps > 0).mean() > 0.6 or unsorted:
            return True
    return False


def _whole(file: Variables, name: str) -> str:
    """Return a pattern for all of a struct array's elements, or all the numbered siblings."""
    elements = re.sub(r"\.\d+\.", ".*.", name, count=1)
    for pattern in (elements, re.sub(r"(?<=\D)\d[\d_]*[a-z]?$", "*", name)):
        found = file.matches(pattern) if pattern != name and "[" not in name else []
        if found[1:] and len({re.sub(r"\d[\d_]*[a-z]?", "", each) for each in found}) == 1:
            return pattern
    return name


def _named(file: Variables, key: str, check: Any = None) -> list[str]:
    """Return up to two variables or patterns whose names suit this key."""
    names = [n for n in file.outline() if re.search(_NAMES[key], n.rpartition(".")[2], re.I)]
    names = [n for n in names if not n.startswith(("intervals.", "templates."))]
    single = key in ("dt", "frame_rate", "response_dt")
    names = [n for n in names if file[n].is_list or (file[n].size == 1) == single]
    # Top-level and short names first: the rest are usually settings, or a second recording.
    names.sort(key=lambda n: (n.count("."), n.lower() != key, len(n)))
    checked = (name for name in names if check is None or check(file, name))
    if single:
        return list(itertools.islice(checked, 2))
    return list(dict.fromkeys(_whole(file, n) for n in itertools.islice(checked, 4)))[:2]


def _stimuli(file: Variables, tables: bool) -> list[Any]:
    """Return candidates for the stimulus. With `tables`, any columns of text may be one."""
    found: list[Any] = _named(file, "stimulus", lambda f, n: n != "table" and not _is_clock(f, n))
    if tables and file.kind == "text" and not found:
        numbers = [n for n in file if n != "table" and file[n].dtype.kind == "f"]
        roles = naming.with_role(numbers, "time", "start", "stop", "trial")
        found = [name for name in numbers if name not in roles and not _is_clock(file, name)]
        if len(found) > 1:
            return ["table" if found == file["table"].facts.get("columns") else found]
    return found


def _responses(file: Variables, alone: bool) -> list[Options]:
    """Return candidates for the response. `alone` says that the stimulus is in another file."""
    if "spike_times" in file and (file.path.is_dir() or file.kind == "NWB"):
        return [{"spike_times": "spike_times"}]
    if tables := [name for name in file if "cell_columns" in file[name].facts]:
        return [{"spike_times": tables}]
    array = ["array"] if alone and "array" in file else []
    found: list[Options] = [{"counts": name} for name in _named(file, "counts") + array]
    names = _named(file, "spike_times", _could_be_times)
    if alone and not names and not _is_sampled(file):
        names = _unnamed_times(file)
    for name in names:
        times = {"spike_times": name} | _owners(file, name)
        if name != "cluster_class":  # wave_clus writes ms
            found.append(times)
        if not (naming.unit_in(name) or _first(file, name).facts.get("unit")):
            found.append(times | {"time_unit": "ms"})
    clocks = [{key: n} for key in ("response_times", "response_dt") for n in _named(file, key)]
    if alone and _is_sampled(file):
        clocks.append({"response_times": _timed_columns(file)[0]})
    for name in _named(file, "response") + array:
        if not re.search(_NAMES["response_times"], name, re.I):
            blank = [] if "frame_times" in _first(file, name).facts else [{"response_dt": BLANK}]
            found += [{"response": name} | clock for clock in [*clocks, {}, *blank]]
    return found


def _unnamed_times(file: Variables) -> list[str]:
    """Return whatever looks like times, in a file that holds only spikes."""
    others = naming.with_role(file, "cell", "site", "trial", "index")
    names = [n for n in file.outline() if n not in others and n != "table"]
    names = [n for n in names if file[n].is_list or file[n].size > 1]
    if timed := [name for name in naming.with_role(names, "time") if _could_be_times(file, name)]:
        return [_whole(file, timed[0])]
    names = [name for name in names[:200] if _could_be_times(file, name)]
    if "table" in file and (len(names) > 1 or file["table"].shape[1] == 2):
        return ["table"]
    return list(dict.fromkeys(_whole(file, name) for name in names))[:2]


def _owners(file: Variables, name: str) -> Options:
    """Return the keys for the columns that give each spike's cell and trial."""
    if name not in file or file[name].is_list:
        return {}
    size, columns, cells = file[name].size, dict[str, NDArray](), 1
    with failing_as_damaged(file.path):
        for other in file.beside(size, "cell", "site"):
            more = columns | {other: file.get_any(other).names()}
            if (count := len(naming.owners(list(more.values()))[0])) > cells:
                columns, cells = more, count
    owners = sorted(columns, key=lambda column: naming.role(column) != "site")
    found: Options = {"spike_cells": owners if owners[1:] else owners[0]} if owners else {}
    times = _values(file, name)
    if times is not None and times.ndim == 1 and (trials := restarting_column(file, times)):
        found["spike_trials"] = trials
    return found


def _clocks(file: Variables, stimulus: Any) -> list[Options]:
    shown = _first(file, stimulus)
    if shown.facts.keys() & {"dt", "frame_times"}:
        return [{}]
    found: list[Options] = [{k: n} for k in ("dt", "frame_times") for n in _named(file, k)]
    for name in _named(file, "frame_rate"):
        with failing_as_damaged(file.path):
            rate = file[name].load().item() if file[name].dtype.kind in "iuf" else 0
        if 0 < rate < math.inf:
            found.append({"dt": 1 / rate})
    columns = [n for n in file if n.startswith("column_")]
    for name in naming.with_role(file.outline(), "time", "start") + columns:
        if file[name].size in shown.shape and _is_clock(file, name):
            step, stated = np.median(np.diff(file[name].load().ravel())), file.unit_of(name)
            unit = {"frame_time_unit": "ms"} if step > SLOW and not stated else {}
            if step != 1 or stated:
                found.append({"frame_times": name} | unit)
    return found
