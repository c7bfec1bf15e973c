"""Options that might read a user's files: proposed by names, and kept only if the values agree."""

import itertools
import math
import re
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import numpy as np
from numpy.typing import NDArray

from subunits.data import filler, naming
from subunits.data.plausibility import SLOW
from subunits.errors import InputError
from subunits.io.formats.variables import Variables, failing_as_damaged
from subunits.io.reading.options import BLANK

Options = dict[str, Any]

_PEEKED = 2**24  # values
_SIGNS = {
    "stimulus": r"^stimulus$|stim(?!.*(t(i?me?s)|dt))|movie|^x$|^s$|^table$|^array$",
    "counts": r"count|per_fr|binned|psth|^rho$|^y$|^r$|resp|^spikes$",
    "spike_times": r"sp(i?ke?|_?t)",
    "response": r"resp|dff|df_?f|fluor|calcium|trace|volt|^vm?$|^f$|rates?$|psth|^y$|^r$",
    "response_times": r"(resp|trace|calcium|imag|scan|volt).*_t(i?me?s|imestamps)?$",
    "response_dt": r"(resp|trace|calcium|imag|scan|volt).*dt$",
    "dt": r"(^|[._])dt|dt$",
    "frame_rate": r"(frame|refresh)_?rate|^fps$",
    "frame_times": r"frame_?t|stim_?t(i?me?s)|onset|^f_?times",
}


def guesses(file: Variables, spikes: Variables | None) -> Iterator[Options]:
    yield {}
    shown = stimuli(file, tables=bool(spikes))
    answers = responses(spikes or file, alone=bool(spikes))
    for stimulus in shown:
        frames = set(_first(file, stimulus).shape)

        def fits(option: Options, frames: set[int] = frames) -> bool:
            name = option.get("counts") or option.get("response")
            return bool(name and frames & set(_first(spikes or file, name).shape))

        clocks = _clocks(file, stimulus)
        # Times cannot always be tried, so what has a value for each frame goes before them.
        for answer in sorted(answers, key=lambda o: "counts" not in o and not fits(o)):
            own = answer.get("counts") or answer.get("response") or answer["spike_times"]
            if own == stimulus and not spikes:
                continue
            array = str(stimulus).partition(".*.")
            trials = {"spike_lists": "trials"} if array[1] and str(own).startswith(array[0]) else {}
            blank = [{"dt": BLANK}] if "spike_times" not in answer or not clocks else []
            yield from ({"stimulus": stimulus} | answer | trials | c for c in [*clocks, *blank])


def _first(file: Variables, name: Any) -> Any:
    return file[file.matches(name[0] if isinstance(name, list) else name)[0]]


def _values(file: Variables, name: str) -> NDArray | None:
    """Of an array that is small enough to look at."""
    variable = file[name]
    if (
        not variable.is_list
        and variable.dtype.kind in "biuf"
        and math.prod(variable.shape) < _PEEKED
    ):
        with suppress(InputError), failing_as_damaged(file.path):
            return np.asarray(variable.load(), np.float64).squeeze()
    return None


def _is_clock(file: Variables, name: str) -> bool:
    values = _values(file, name) if sum(n > 1 for n in file[name].shape) == 1 else None
    return values is not None and len(values) > 2 and bool((np.diff(values) > 0).all())


def _could_be_times(file: Variables, name: str) -> bool:
    """Lists that mostly rise; rows of (cell, time); or a padded matrix. Waveforms are none."""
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
    """A pattern for all of a struct array's elements, or all the numbered siblings."""
    for pattern in (
        re.sub(r"\.\d+\.", ".*.", name, count=1),
        re.sub(r"(?<=\D)\d[\d_]*[a-z]?$", "*", name),
    ):
        found = file.matches(pattern) if pattern != name and "[" not in name else []
        if found[1:] and len({re.sub(r"\d[\d_]*[a-z]?", "", each) for each in found}) == 1:
            return pattern
    return name


def _named(file: Variables, key: str, check: Any = None) -> list[str]:
    names = [n for n in file.outline() if re.search(_SIGNS[key], n.rpartition(".")[2], re.I)]
    single = key in ("dt", "frame_rate", "response_dt")
    names = [n for n in names if file[n].is_list or (math.prod(file[n].shape) == 1) == single]
    # Top-level and short names first: the rest are usually settings, or a second recording.
    names.sort(key=lambda n: (n.count("."), n.lower() != key, len(n)))
    checked = (name for name in names if check is None or check(file, name))
    if single:
        return list(itertools.islice(checked, 2))
    return list(dict.fromkeys(_whole(file, n) for n in itertools.islice(checked, 4)))[:2]


def stimuli(file: Variables, tables: bool) -> list[Any]:
    """A text file's other columns are a stimulus only if the spikes are elsewhere."""
    found: list[Any] = _named(file, "stimulus", lambda f, n: n != "table" and not _is_clock(f, n))
    if tables and file.kind == "text" and not found:
        numbers = [n for n in file if n != "table" and file[n].dtype.kind == "f"]
        roles = naming.with_role(numbers, "time", "start", "stop", "trial")
        own = [name for name in numbers if name not in roles and not _is_clock(file, name)]
        whole = "table" in file and own == file["table"].facts["columns"]
        if len(own) > 1:
            return ["table" if whole else own]
        return own
    return found


def responses(file: Variables, alone: bool) -> list[Options]:
    if "spike_times" in file and (file.path.is_dir() or file.kind == "NWB"):
        return [{"spike_times": "spike_times"}]
    if tables := [name for name in file if "cell_columns" in file[name].facts]:
        return [{"spike_times": tables}]
    found: list[Options] = [{"counts": name} for name in _named(file, "counts")]
    if alone and "array" in file:
        found.append({"counts": "array"})
    names = _named(file, "spike_times", _could_be_times)
    if alone and not names:
        names = _unnamed_times(file)
    for name in names:
        times = {"spike_times": name} | _owners(file, name)
        stated = _first(file, name).facts.get("unit") or naming.unit_in(name)
        in_ms = times | {"time_unit": "ms"}
        if name == "cluster_class":  # wave_clus writes ms
            found.append(in_ms)
        else:
            found += [times] if stated else [times, in_ms]
    signals = [
        n for n in _named(file, "response") if not re.search(_SIGNS["response_times"], n, re.I)
    ]
    clocks: list[Options] = [
        {k: n} for k in ("response_times", "response_dt") for n in _named(file, k)
    ]
    for name in signals + (["array"] if alone and "array" in file else []):
        timed = "frame_times" in _first(file, name).facts
        found += [
            {"response": name} | c
            for c in [*clocks, {}] + ([{"response_dt": BLANK}] if not timed else [])
        ]
    return found


def _unnamed_times(file: Variables) -> list[str]:
    """In a file of spikes alone, whatever looks like times may be."""
    others = naming.with_role(file, "cell", "site", "trial", "index")
    names = [n for n in file.outline() if n not in others and n != "table"]
    names = [n for n in names if file[n].is_list or math.prod(file[n].shape) > 1]
    if timed := [name for name in naming.with_role(names, "time") if _could_be_times(file, name)]:
        return [_whole(file, timed[0])]
    names = [name for name in names[:200] if _could_be_times(file, name)]
    if "table" in file and (len(names) > 1 or file["table"].shape[1] == 2):
        return ["table"]
    return list(dict.fromkeys(_whole(file, name) for name in names))[:2]


def _owners(file: Variables, name: str) -> Options:
    """Every column that parts the spikes further than the others do."""
    if name not in file or file[name].is_list:
        return {}
    size, columns, cells = math.prod(file[name].shape), dict[str, NDArray](), 1
    with failing_as_damaged(file.path):
        for other in file.beside(size, "cell", "site"):
            more = columns | {other: file.get_any(other).names()}
            if (count := len(naming.owners(list(more.values()))[0])) > cells:
                columns, cells = more, count
    owners = sorted(columns, key=lambda own: naming.role(own) != "site")
    found: Options = {"spike_cells": owners if owners[1:] else owners[0]} if owners else {}
    times = _values(file, name)
    if times is not None:
        for other in file.beside(size, "trial")[:1]:
            order = np.lexsort((times, file.get_any(other).names()))  # type: ignore[arg-type]
            if (np.diff(times[order]) < 0).any():
                found["spike_trials"] = other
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
        if math.prod(file[name].shape) in shown.shape and _is_clock(file, name):
            step = np.median(np.diff(file[name].load().ravel()))
            stated = file[name].facts.get("unit") or naming.unit_in(name)
            unit = {"frame_time_unit": "ms"} if step > SLOW and not stated else {}
            if step != 1 or stated:
                found.append({"frame_times": name} | unit)
    return found
