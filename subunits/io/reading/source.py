"""The keys of `data=file`, and the variables that they name."""

from collections import defaultdict
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from subunits.data import checks, naming
from subunits.errors import InputError, warn
from subunits.io.formats import open_file
from subunits.io.formats.variables import Variable, Variables
from subunits.io.reading.joining import joined
from subunits.settings import defaults, override

Files = list[Variables] | None  # where to look; None for where the key's variables usually are

BLANK = "???"  # Hydra's mark for a value that the user has yet to give
RESPONSES = ("counts", "spike_times", "response")
_SPIKE_KEYS = (*RESPONSES, "spike_cells", "spike_trials")  # read from the spikes' file alone
_BY_FRAME = ("stimulus", "frame_times", "counts", "response", "covariates", "valid", "gaze")
_WORDS = ("spike_cells", "covariates", "events", "presentations")  # may name variables of text
_SLACK = 0.1  # of a step, by which two clocks may differ
_OF_RESPONSE = {"frame_times": "response_times", "dt": "response_dt", "time_axis": "response_axis"}


def as_list(value: Any) -> list[Any]:
    return value if isinstance(value, list) else [value]


def are_names(value: Any) -> bool:
    return all(isinstance(name, str) for name in as_list(value))


def side_by_side(columns: list[Any], found: list[Variable]) -> NDArray:
    """Make the values of these variables the columns of one array."""
    if len({len(np.atleast_1d(column)) for column in columns}) > 1:
        raise InputError(f"The variables {[each.name for each in found]} differ in length.")
    return np.column_stack(columns)


def filled(columns: list[Any], variable: Variable, samples: int) -> list[Any]:
    """Pad columns of text with NaN, where their table has a row for each of `samples`."""
    is_text = "rows" in variable.facts and all(np.ndim(column) == 1 for column in columns)
    if not is_text or samples not in (variable.facts["rows"], max(map(len, columns))):
        return columns
    return [np.append(column, np.full(samples - len(column), np.nan)) for column in columns]


class Source:
    """Finds each key's value: as given, in a variable, or among what the format itself says.

    Attributes:
        options: Every key of `data=file`.
        files: The stimulus's files.
        spike_file: The file of the spikes or the response, which may be the first of `files`.
        facts: What the variables that were loaded so far say, such as their unit or their clock.
        used: The variables that each key took.
        latest: The recording's last time in seconds, as far as it is known.
    """

    def __init__(self, keys: Mapping[str, Any]) -> None:
        self.options = options = override(defaults("data", "file"), keys, "data", group="data")
        self.facts, self.used = dict[str, Any](), defaultdict[str, list[Variable]](list)
        if not options.path:
            raise InputError("data.path must name a file.")
        if options.spikes_path and options.response_path:
            raise InputError("Give one of data.spikes_path and data.response_path.")
        other, self.latest = options.spikes_path or options.response_path, 0.0
        self.files = [self.open(path) for path in as_list(options.path)]
        self.all_files = [*self.files, self.open(other)] if other else self.files
        self.spike_file, self.spikes_apart = self.all_files[-1 if other else 0], bool(other)
        zeros = {file.facts["zero"] for file in self.all_files if "zero" in file.facts}
        if len(zeros) > 1 and options.time_offset is None:
            warn(
                f"The files' clocks start {(max(zeros) - min(zeros)).total_seconds():g} s apart, "
                "but are taken as one. data.time_offset shifts the response's."
            )

    def open(self, path: Any) -> Variables:
        return open_file(Path(str(path)).expanduser(), self.options.delimiter, self.options.decimal)

    def has(self, *keys: str) -> bool:
        """Whether one of these keys is given, or is a variable's name."""
        return any(self.setting(key) is not None or self.find(key, key) for key in keys)

    def choose(self, *keys: str) -> str:
        """Return which of these alternatives is given, or else is a variable's name."""
        found = [key for key in keys if self.options[key] is not None] or [*filter(self.has, keys)]
        if len(found) == 1:
            return found[0]
        file, remedy = self._files_for(keys[0])[0], " or ".join(f"data.{key}" for key in keys)
        if found:
            raise InputError(f"{file.path} has both {' and '.join(keys)}. Choose with {remedy}.")
        if keys[0] in RESPONSES and not self.options.spikes_path:
            remedy += ", or data.spikes_path"
        if keys[0] == "counts":
            remedy += ". For a signal that is not spikes, set data.response"
        raise InputError(f"{file.path} has no {' or '.join(keys)}. {file.holds()} Set {remedy}.")

    def setting(self, key: str) -> Any:
        """Return a key as it is given, or as the format states it. No variable is loaded."""
        return self.facts.get(key) if self.options.get(key) is None else self.options[key]

    def variables(self, key: str, files: Files = None) -> list[Variable]:
        """Return those that a key names, or that have its name. None if it gives a plain value."""
        if (given := self.setting(key)) is None:
            given = [key] if self.find(key, key, files) else []
        return self.locate(key, as_list(given) if are_names(given) else [], files)

    def value(self, key: str, files: Files = None) -> Any:
        """Return a key's value, or None. Several variables become columns, or else a list."""
        if not (found := self.variables(key, files)):
            return self.setting(key)
        values = [self.load(key, variable) for variable in found]
        if len(values) == 1:
            return values[0]
        return values if key in (*RESPONSES, "response_times") else side_by_side(values, found)

    def files_with(self, key: str) -> list[Files]:
        """Return each file that has the variable of a mask, alone in a list. None for a value."""
        given = self.options[key]
        if not isinstance(given, str | None):
            return [None]
        found = [file for file in self.all_files if self.find(key, given or key, [file])]
        return [[file] for file in found or (self.files[:1] if given else [])]

    def find(self, key: str, name: str, files: Files = None) -> list[Variable]:
        """Return the variables that fit a name or a pattern, in the first file that has any."""
        for file in files or self._files_for(key):
            found = [name] if name in file.texts and key in _WORDS else file.matches(name)
            if not found and name == key and key in ("stimulus", *RESPONSES):
                alone = key == "stimulus" or (key == "response" and self.options.response_path)
                found = file.matches(f"{key}_[0-9]*")
                found = found or (["array"] if alone and "array" in file else [])
            if found:
                return [*map(file.get_any, found)]
        return []

    def locate(self, key: str, names: list[Any], files: Files = None) -> list[Variable]:
        """As `find`, but each name must fit. Variables that are parts of a whole are joined."""
        found, first = list[Variable](), (files or self._files_for(key))[0]
        for name in map(str, names):
            if name == BLANK:
                raise InputError(f"data.{key} is still {BLANK}. Put its value there.")
            matches, unread = self.find(key, name, files), first.why_not(name)
            if unread and not matches:
                raise InputError(f"{first.path} cannot give {key}: {unread}")
            if not matches:
                missing = f"no {key}" if name == key else f"no variable {name!r} for {key}"
                raise InputError(f"{first.path} has {missing}. {first.holds()} Set data.{key}.")
            if unread and name != matches[0].name:
                warn(f"Not all that {name!r} names is read: {unread}")
            found += matches
        if len(found) == 1 and not files and not (key in _SPIKE_KEYS and self.spikes_apart):
            self._compare_files(key, found[0].name)
        self.used[key] = joined(key, found) if len(found) > 1 else found
        return self.used[key]

    def load(self, key: str, variable: Variable, lazily: bool = False) -> Any:
        """Load a variable for a key, and note what the format says about it."""
        facts, unit, file = variable.known_facts(), variable.unit, variable.file
        by = self.options.spike_lists if key == "spike_times" else None
        value = (variable.nested(by_column=by == "cells") if by else variable).load(lazily)
        if "rows" in facts and key in _BY_FRAME:
            value = self._in_rows_of_frames(value, file)
        if unit and key in ("spike_times", "response_times", "frame_times"):
            self._note_unit("frame_time_unit" if key == "frame_times" else "time_unit", variable)
        elif unit in naming.PER_SECOND and key in ("dt", "response_dt", "time_offset"):
            value = value / naming.PER_SECOND[unit]
        if key != "response":  # which may have a clock of its own
            self._check_clock(variable, facts)
        if key in ("counts", "response"):
            self.facts |= {_OF_RESPONSE.get(k, k): v for k, v in facts.items() if v is not None}
        elif key in ("stimulus", "spike_times"):
            self.facts |= facts
        return value

    def offset(self, file: Variables | None = None) -> float:
        """Return the seconds to subtract from a file's times, unless the frames share its clock."""
        given = self.value("time_offset")
        shift = checks.vector(0 if given is None else given, "time_offset")
        if len(shift) != 1:
            raise InputError(f"time_offset must be one number, but it has {len(shift)}.")
        has_frames = any(file is other for other in self.files) and "frame_times" in self.facts
        return 0.0 if has_frames else float(shift[0])

    def per_second(self, unit: str | None) -> float:
        """Return how many of a unit make a second. Without a unit, times are seconds."""
        if unit != "samples":
            return naming.PER_SECOND[unit or "s"]
        if (rate := self.value("sampling_rate")) is None:
            raise InputError("Times in samples need data.sampling_rate, in Hz.")
        return checks.positive(rate, "sampling_rate")

    def unit_in(self, file: Variables, times: Any, *keys: str) -> str | None:
        """Return the unit of a file's times that state none, if one of the `keys` names a unit.

        A key speaks only for the file of the spikes or of the frames. Elsewhere the times may as
        well be seconds, so their range decides.
        """
        key = next((key for key in keys if self.options[key]), None)
        if key is None or file.kind == "NWB":
            return None
        named = self.options[key]
        if named == "s" or file is (self.spike_file if key == "time_unit" else self.files[0]):
            return named
        whose = "spikes" if key == "time_unit" else "frames"
        doubt = (
            f"The times in {file.path} state no unit, and data.{key} applies only to the file of "
            f"the {whose}."
        )
        remedy = "State it in their name or header, as in time_s or time_ms."
        if not self.latest:
            raise InputError(f"{doubt} {remedy}")
        last = np.fmax.reduce(np.ravel(times), initial=0)
        unit = named if last > self.latest * np.sqrt(self.per_second(named)) else "s"
        warn(f"{doubt} They run to {last:g}, and are taken as {unit}. {remedy}")
        return unit

    def _files_for(self, key: str) -> list[Variables]:
        return [self.spike_file] if key in _SPIKE_KEYS else [self.files[0], self.spike_file]

    def _compare_files(self, key: str, name: str) -> None:
        """Warn if another file has a variable of the same name with other values."""
        spikes = () if key == "spike_times" else self.used["spike_times"]  # which may be `time` too
        holders = [file for file in self.all_files if name in file and file[name] not in spikes]
        for file in holders[1:]:
            first, other = holders[0][name].load(), file[name].load()
            if isinstance(other, list) or not np.array_equal(first, other):
                conflict = f"{file.path} has another {name} than {holders[0].path}"
                if key in _SPIKE_KEYS:
                    raise InputError(
                        f"{conflict}, but spikes are read from one file. Put all in "
                        "data.spikes_path, or make one file the test set with data.test.path."
                    )
                warn(f"{conflict}, whose {name} is used.")

    def _in_rows_of_frames(self, column: Any, file: Variables) -> Any:
        """Leave out the rows of a table that have no frame time, such as those of key presses."""
        given = self.options.frame_times if self.options.frame_times is not None else "frame_times"
        names = [x for name in as_list(given)[:1] if are_names(name) for x in file.matches(name)]
        times = file[names[0]].load() if names else np.zeros(0)
        if times.dtype.kind != "f" or not (spare := np.flatnonzero(np.isnan(times))).size:
            return column
        warn(f"{len(spare)} row(s) of {file.path} have no {names[0]}, and are skipped.")
        return np.delete(column[: len(times)], spare[spare < len(column)], 0)

    def _note_unit(self, key: str, variable: Variable) -> None:
        named, name, unit = self.options[key], variable.name, variable.unit
        if named and named.replace("µ", "u") != unit:
            warn(f"{name} says that it is in {unit}, but data.{key}={named} is used.")
        elif self.facts.setdefault(key, unit) != unit:
            raise InputError(f"{name} is in {unit}, but other times are in {self.facts[key]}.")

    def _check_clock(self, variable: Variable, facts: dict[str, Any]) -> None:
        for key in facts.keys() & self.facts.keys() & {"dt", "frame_times"}:
            clock, shown, samples = facts[key], self.facts[key], max(variable.shape, default=1)
            # Steps add up, so it is the last samples that must still agree.
            step = clock / samples if key == "dt" else np.diff(clock).min(initial=np.inf)
            alike = np.shape(clock) == np.shape(shown)
            if not (alike and np.allclose(clock, shown, 0, _SLACK * step)):
                rates = f", at {1 / clock:g} and {1 / shown:g} Hz" if key == "dt" else ""
                raise InputError(
                    f"{variable.name} in {variable.file.path} is not sampled at the same times as "
                    f"the stimulus{rates}. Resample it, or leave it out."
                )
