"""The keys that might read a file, by the names, shapes and values of its variables."""

import itertools
import math
import re
from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import Any

import numpy as np
from numpy.typing import NDArray

from subunits.data import filler, foreign, naming
from subunits.data.plausibility import SLOW
from subunits.errors import InputError
from subunits.io.formats.variables import Variable, Variables
from subunits.io.reading.source import BLANK, as_list
from subunits.io.reading.spikes import parting_keys
from subunits.io.reading.tables import columns_of

Options = dict[str, Any]
Guesses = Iterator[Options]

PEEKED = 2**24  # values of a variable, at most
_BIN = 0.01  # s, for spike times that no frames put in bins
_TABLES = ("intervals.", "templates.")  # of NWB, which only go with showings
_NAMES = {
    "stimulus": r"^stimulus$|stim(?!.*(t(i?me?s)|dt))|movie|^(bars|noise|flicker|x|s|array)$",
    "counts": r"count|per_fr|binned|psth|^rho$|^y$|^r$|resp|^spikes$",
    "spike_times": r"sp(i?ke?|_?t)",
    "response": r"resp|dff|df_?f|fluor|calcium|trace|volt|^vm?$|^f$|rates?$|psth|^y$|^r$",
    "response_times": r"(resp|trace|calcium|imag|scan|volt).*_t(i?me?s|imestamps)?$",
    "response_dt": r"(resp|trace|calcium|imag|scan|volt).*dt$",
    "events": r"lick|reward|cue|press|poke|saccade|puff|event",
    "covariates": r"pos|speed|vel|head|direction|angle|pupil|running|wheel|^xy?$|^y$",
    "dt": r"(^|[._])dt|dt$",
    "frame_rate": r"(frame|refresh)_?rate|^fps$",
    "frame_times": r"frame_?t|stim_?t(i?me?s)|onset|^f_?times",
}


def guesses(file: Variables, spikes: Variables | None) -> Guesses:
    """Yield sets of keys, the likeliest first. `spikes` is their file, if it is another."""
    yield {}
    candidates, holder = responses(spikes or file, alone=bool(spikes)), spikes or file
    tables_first = file.kind == "text" or not stimuli(file)
    yield from _without_frames(file, candidates, _showings(file) if tables_first else [])
    for stimulus in stimuli(file) or (_columns(file) if spikes else []):
        shown, (array, by_trial, _) = _first(file, stimulus), str(stimulus).partition(".*.")
        clocks = _clocks(file, shown)
        # Spike times cannot always be tried, so what has a value for each frame goes first.
        for keys in sorted(candidates, key=lambda keys: not _is_binned(holder, keys, shown)):
            name = next(iter(keys.values()))
            trials = {"spike_lists": "trials"} if by_trial and str(name).startswith(array) else {}
            blank = [{"dt": BLANK}] if "spike_times" not in keys or not clocks else []
            if name != stimulus or spikes:
                yield from ({"stimulus": stimulus} | keys | trials | x for x in clocks + blank)
    inputs = [] if tables_first else _showings(file)
    if spikes and file.kind == "text" and naming.with_role(file, "time", "start"):
        inputs.append({"events": "table"})
    yield from _without_frames(file, candidates, inputs + _behaviour(file, candidates))


def stimuli(file: Variables) -> list[Any]:
    return _named(file, "stimulus", lambda variable: not _is_clock(variable))


def responses(file: Variables, alone: bool) -> list[Options]:
    """Return candidates for the response. `alone` says that the stimulus is in another file."""
    if "spike_times" in file and (file.path.is_dir() or file.kind == "NWB"):
        return [{"spike_times": "spike_times"}]
    if tables := [name for name in file if "cell_columns" in file[name].facts]:
        return [{"spike_times": tables}]
    array, sampled = ["array"] if alone and "array" in file else [], alone and _is_sampled(file)
    found: list[Options] = [{"counts": name} for name in _named(file, "counts") + array]
    names = _named(file, "spike_times", _could_be_times)
    for name in names or (_unnamed_times(file) if alone and not sampled else []):
        times, values = {"spike_times": name}, _values(file[name]) if name in file else None
        if values is not None and values.ndim == 1:
            times |= parting_keys(file, values, [])
        if name != "cluster_class":  # wave_clus writes ms
            found.append(times)
        if not _first(file, name).unit:
            found.append(times | {"time_unit": "ms"})
    clocks = [{key: n} for key in ("response_times", "response_dt") for n in _named(file, key)]
    clocks += [{"response_times": timed_columns(file)[0]}] if sampled else []
    for name in _named(file, "response", lambda x: not _suits(x.name, "response_times")) + array:
        blank = [] if "frame_times" in _first(file, name).facts else [{"response_dt": BLANK}]
        found += [{"response": name} | clock for clock in [*clocks, {}, *blank]]
    return found


def timed_columns(file: Variables) -> tuple[str, list[str]]:
    """Return a table's column of times and its columns of values, unless it numbers cells."""
    columns = list(columns_of(file, "table"))
    clocks = naming.with_role(columns, "time") or [n for n in columns if n == "column_0"]
    if len(clocks) != 1 or naming.with_role(columns, "cell", "site", "trial"):
        return "", []
    return clocks[0], [name for name in columns if name != clocks[0] and not naming.role(name)]


def is_covariate(file: Variables) -> bool:
    columns = (name for name in timed_columns(file)[1] if not _suits(name, "covariates"))
    others = (_suits(name, "stimulus", "counts", "spike_times", "response") for name in columns)
    return _is_sampled(file) and not any(others)


def _is_sampled(file: Variables) -> bool:
    """Whether a table's rows are samples of a signal, by its steady times or by its names."""
    clock, columns = timed_columns(file)
    if columns and _is_clock(file[clock]):
        steps = np.diff(file[clock].load())
        if np.mean(np.abs(steps / np.median(steps) - 1) < 0.25) > 0.8:
            return True
    return any(_suits(name, "covariates", "response") for name in columns)


def _suits(name: str, *keys: str) -> bool:
    return any(re.search(_NAMES[key], name.rpartition(".")[2], re.I) for key in keys)


def _named(file: Variables, key: str, check: Callable[[Variable], bool] = bool) -> list[str]:
    """Return up to two variables or patterns whose names suit this key."""
    single = key in ("dt", "frame_rate", "response_dt")
    names = [n for n in file.outline() if _suits(n, key) and not n.startswith(_TABLES)]
    names = [n for n in names if file[n].is_list or (file[n].size == 1) == single]
    # Top-level and short names first: the rest are usually settings, or a second recording.
    names.sort(key=lambda n: (n.count("."), n.lower() != key, len(n)))
    best = itertools.islice((name for name in names if check(file[name])), 4)
    return list(dict.fromkeys(name if single else _whole(file, name) for name in best))[:2]


def _whole(file: Variables, name: str) -> str:
    """Return a pattern for all of a struct array's elements, or all the numbered siblings."""
    elements = re.sub(r"\.\d+\.", ".*.", name, count=1)
    for pattern in (elements, re.sub(r"(?<=\D)\d[\d_]*[a-z]?$", "*", name)):
        found = file.matches(pattern) if pattern != name and "[" not in name else []
        if found[1:] and len({re.sub(r"\d[\d_]*[a-z]?", "", each) for each in found}) == 1:
            return pattern
    return name


def _first(file: Variables, names: Any) -> Variable:
    return file[file.matches(as_list(names)[0])[0]]


def _values(variable: Variable) -> NDArray | None:
    """Return an array of numbers, if it is small enough to look at."""
    if variable.dtype.kind in "biuf" and variable.size < PEEKED:
        with suppress(InputError):
            return np.asarray(variable.load(), np.float64).squeeze()
    return None


def _is_clock(variable: Variable) -> bool:
    values = _values(variable) if sum(n > 1 for n in variable.shape) == 1 else None
    return values is not None and len(values) > 2 and bool((np.diff(values) > 0).all())


def _could_be_times(variable: Variable) -> bool:
    """Whether it holds lists that mostly rise, rows of (cell, time), or a padded matrix."""
    if (values := _values(variable)) is None:
        return variable.is_list or sum(n > 1 for n in variable.shape) == 1
    if values.shape[1:] not in ((), (2,)):
        return values.ndim == 2 and any(all(map(filler.rises, x)) for x in (values, values.T))
    for column in np.atleast_2d(values.T):
        steps = np.diff(column[np.isfinite(column) & (column != 0)])
        unsorted = (column >= 0).all() and len(np.unique(column)) > 0.9 * len(column)
        if not len(steps) or (steps > 0).mean() > 0.6 or unsorted:
            return True
    return False


def _is_binned(file: Variables, keys: Options, shown: Variable) -> bool:
    if "response" in keys:
        return not set(shown.shape).isdisjoint(_first(file, keys["response"]).shape)
    return "counts" in keys


def _columns(file: Variables) -> list[Any]:
    """Return the columns of a text file that are no clock, as one candidate for the stimulus."""
    numbers = [x for x in columns_of(file, "table").values() if x.dtype.kind == "f"]
    clocks = ("time", "start", "stop", "trial")
    found = [x.name for x in numbers if naming.role(x.name) not in clocks and not _is_clock(x)]
    if len(found) < 2:
        return found
    return ["table" if found == file["table"].facts.get("columns") else found]


def _unnamed_times(file: Variables) -> list[str]:
    """Return whatever looks like times, in a file that holds only spikes."""
    others = ["table", *naming.with_role(file, "cell", "site", "trial", "index")]
    names = [n for n in file.outline() if n not in others and (file[n].is_list or file[n].size > 1)]
    if timed := [name for name in naming.with_role(names, "time") if _could_be_times(file[name])]:
        return [_whole(file, timed[0])]
    names = [name for name in names[:200] if _could_be_times(file[name])]
    if "table" in file and (len(names) > 1 or file["table"].shape[1] == 2):
        return ["table"]
    return list(dict.fromkeys(_whole(file, name) for name in names))[:2]


def _clocks(file: Variables, shown: Variable) -> list[Options]:
    if shown.facts.keys() & {"dt", "frame_times"}:
        return [{}]
    found: list[Options] = [{k: n} for k in ("dt", "frame_times") for n in _named(file, k)]
    rates = (_values(file[name]) for name in _named(file, "frame_rate"))
    found += [{"dt": 1 / float(x)} for x in rates if x is not None and 0 < x < math.inf]
    columns = [n for n in file if n.startswith("column_")]
    for times in map(file.get_any, naming.with_role(file.outline(), "time", "start") + columns):
        if times.size in shown.shape and _is_clock(times):
            step = np.median(np.diff(times.load().ravel()))
            unit = {"frame_time_unit": "ms"} if step > SLOW and not times.unit else {}
            if step != 1 or times.unit:
                found.append({"frame_times": times.name} | unit)
    return found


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
            found.append((table == "intervals.trials", -columns[ends[0]].size, table))
    stacks = [name for name in file.outline() if file[name].shape[2:]]
    pictures = [name for name in stacks if re.search(r"^templates\.|stim|pictures|images", name)]
    shown: list[Options] = [*({"stimulus": name} for name in pictures[:2]), {}]
    return [{"presentations": table} | each for *_, table in sorted(found) for each in shown]


def _behaviour(file: Variables, responses: list[Options]) -> list[Options]:
    """Return the variables whose names say that they are events or movement, if there are any."""
    taken = {str(name) for keys in responses for name in keys.values()}
    found: Options = {}
    for name in (n for n in file.outline() if n not in taken and file[n].dtype.kind != "U"):
        short = re.sub(r"\W", "_", name.rpartition(".")[2])
        is_series = "frame_times" in file[name].facts
        if _suits(short, "events") and (is_series or _could_be_times(file[name])):
            found.setdefault("events", {})[short] = name
        elif _suits(short, "covariates") and not naming.mentions_time(short):
            found.setdefault("covariates", {})[short] = name
    return [found] if found else []
