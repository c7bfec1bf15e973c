"""The options of `data=file`, and the variables that they name."""

import re
from pathlib import Path
from typing import Any

import numpy as np

from subunits.data import checks, naming
from subunits.data.foreign import Signal
from subunits.errors import InputError, warn
from subunits.io.formats import open_file
from subunits.io.formats.variables import Variable, Variables, failing_as_damaged
from subunits.io.reading import joining
from subunits.settings import Settings

BLANK = "???"  # Hydra's mark for a value that the user has yet to give
_SLACK = 0.1  # of a step
_SPIKE_KEYS = ("counts", "spike_times", "spike_cells", "spike_trials", "response")
_UNIT_KEYS = {
    "spike_times": "time_unit",
    "response_times": "time_unit",
    "frame_times": "frame_time_unit",
}


class Source:
    """Finds each option's value: as given, in a variable, or among what the format itself says."""

    def __init__(self, options: Settings) -> None:
        self.options, self.facts = options, dict[str, Any]()
        paths = options.path if isinstance(options.path, list) else [options.path]
        if not paths:
            raise InputError("data.path must name a file.")
        self.files = [self._open(path) for path in paths]
        if options.spikes_path and options.response_path:
            raise InputError("Give one of data.spikes_path and data.response_path.")
        other = options.spikes_path or options.response_path
        self.spike_file = self._open(other) if other else self.files[0]
        self.every = [*self.files, self.spike_file] if other else self.files
        zeros = {file.facts["zero"] for file in self.every if "zero" in file.facts}
        if len(zeros) > 1 and options.time_offset is None:
            warn(
                f"The files' clocks start {(max(zeros) - min(zeros)).total_seconds():g} s apart, "
                "but are taken as one. data.time_offset shifts the response's."
            )
        self.used: dict[str, list[str]] = {}  # the variables that each key took
        self._rows: dict[str, int | None] = {}  # of the table of text that held them

    def _open(self, path: Any) -> Variables:
        return open_file(Path(str(path)).expanduser(), self.options.delimiter, self.options.decimal)

    def has(self, *keys: str) -> bool:
        """Whether one of these is given, or is there under its own name."""
        return any(self.setting(key) is not None or self._find(key, key) for key in keys)

    def choose(self, *keys: str) -> str:
        """Which of these alternatives is given, or else is there under its own name."""
        given = [key for key in keys if self.options[key] is not None]
        found = given or [key for key in keys if key in self.facts or self._find(key, key)]
        file = self._files_for(keys[0])[0]
        settings = " or ".join(f"data.{key}" for key in keys)
        if len(found) > 1:
            raise InputError(f"{file.path} has both {' and '.join(keys)}. Choose with {settings}.")
        if not found:
            other = (
                ", or data.spikes_path"
                if keys[0] in _SPIKE_KEYS and (not self.options.spikes_path)
                else ""
            )
            other += (
                ". For a signal that is not spikes, set data.response"
                if keys[0] == "counts"
                else ""
            )
            raise InputError(
                f"{file.path} has no {' or '.join(keys)}. {file.holds()} Set {settings}{other}."
            )
        return found[0]

    def setting(self, key: str) -> Any:
        """An option that is never a variable's name."""
        return self.facts.get(key) if self.options.get(key) is None else self.options[key]

    def value(self, key: str, columns: bool = True) -> Any:
        """None if there is none. Several variables become columns, or else a list."""
        given = self.setting(key)
        names = given if isinstance(given, list) else [key if given is None else given]
        if not (names and all(isinstance(name, str) for name in names)):
            return given
        if given is None and not self._find(key, key):
            return None
        value = self._load(key, names, self._files_for(key), columns)
        self._compare(key)
        return value

    def value_of(self, key: str, given: Any) -> Any:
        """One of several values of a key: as given, or in the variable of that name."""
        if not isinstance(given, str):
            return given
        value = self._load(key, [given], self._files_for(key), True)
        self._compare(key)
        return value

    def filled(self, key: str, columns: list[Any], samples: int) -> list[Any]:
        """Columns of text that should have so many samples. Empty cells at their ends are gaps."""
        rows = self._rows.get(key)
        if rows is None or any(np.ndim(own) != 1 for own in columns):
            return columns
        if samples != max(map(len, columns)) and samples != rows:
            return columns
        return [np.append(own, np.full(samples - len(own), np.nan)) for own in columns]

    def variables(self, key: str) -> list[Variable] | None:
        """Those that the key names, not yet loaded. None if it names none."""
        given = self.setting(key)
        names = given if isinstance(given, list) else [key if given is None else given]
        named = names and all(isinstance(name, str) for name in names)
        if not named or (given is None and not self._find(key, key)):
            return None
        return [file.get_any(name) for file, name in self._all(key, names, self._files_for(key))]

    def from_each(self, key: str) -> list[tuple[Variables | None, Any]]:
        """A key's value in each file that has it. The file is None for a value that was given."""
        given = self.options[key]
        if given is not None and not isinstance(given, str):
            return [(None, self.value(key))]
        files = [file for file in self.every if self._find(key, given or key, [file])]
        return [
            (file, self._load(key, [given or key], [file], True))
            for file in files or (self.every[:1] if given else [])
        ]

    def offset(self, file: Variables | None) -> float:
        """Seconds to subtract from that file's times, unless they are the frames' own."""
        given = self.value("time_offset")
        shift = checks.vector(0 if given is None else given, "time_offset")
        if len(shift) != 1:
            raise InputError(f"time_offset must be one number, but it has {len(shift)}.")
        shows = any(file is own for own in self.files) and "frame_times" in self.facts
        return 0.0 if shows else float(shift[0])

    def _compare(self, key: str) -> None:
        """Another file may have the same variable, and then must not pass unmentioned."""
        names = self.used[key]
        holders = [file for file in self.every if all(name in file for name in names)]
        apart = key in _SPIKE_KEYS and self.spike_file is not self.files[0]
        if len(names) != 1 or apart:
            return
        for file in holders[1:]:
            with failing_as_damaged(file.path):
                first, own = (each[names[0]].load() for each in (holders[0], file))
            if isinstance(own, list) or not np.array_equal(first, own):
                told = f"{file.path} has another {names[0]} than {holders[0].path}"
                if key in _SPIKE_KEYS:
                    raise InputError(
                        f"{told}, but spikes are read from one file. Put all in data.spikes_path, "
                        "or make one file the test set with data.test.path."
                    )
                warn(f"{told}, whose {names[0]} is used.")

    def stimuli(self) -> list[Any]:
        """One stimulus, or one for each file or each element of a cell array."""
        given = "stimulus" if self.options.stimulus is None else self.options.stimulus
        if not isinstance(given, str | list):
            return [given]
        names = given if isinstance(given, list) else [given]
        each = [self._load("stimulus", names, [file], True) for file in self.files]
        return [
            piece for value in each for piece in (value if isinstance(value, list) else [value])
        ]

    def _files_for(self, key: str) -> list[Variables]:
        return [self.spike_file] if key in _SPIKE_KEYS else [self.files[0], self.spike_file]

    def _find(
        self, key: str, name: str, files: list[Variables] | None = None
    ) -> list[tuple[Variables, str]]:
        for file in files or self._files_for(key):
            found = [name] if name in file.texts and key == "spike_cells" else file.matches(name)
            if (
                not found
                and name == key
                and key in ("stimulus", "counts", "spike_times", "response")
            ):
                found = file.matches(f"{key}_[0-9]*")
                alone = key == "stimulus" or (key == "response" and self.options.response_path)
                found = found or (["array"] if alone and "array" in file else [])
            if found:
                return [(file, each) for each in found]
        return []

    def _all(
        self, key: str, names: list[Any], files: list[Variables]
    ) -> list[tuple[Variables, str]]:
        found = []
        for name in map(str, names):
            if name == BLANK:
                raise InputError(f"data.{key} is still {BLANK}. Put its value there.")
            unread = files[0].why_not(name)
            if not (matches := self._find(key, name, files)):
                missing = f"no {key}" if name == key else f"no variable {name!r} for {key}"
                if unread:
                    raise InputError(f"{files[0].path} cannot give {key}: {unread}")
                raise InputError(
                    f"{files[0].path} has {missing}. {files[0].holds()} Set data.{key}."
                )
            if unread and name not in (own for _, own in matches):
                warn(f"Not all that {name!r} names is read: {unread}")
            found += matches
        self.used[key] = [name for _, name in found]
        return found

    def _load(self, key: str, names: list[Any], files: list[Variables], columns: bool) -> Any:
        found = self._all(key, names, files)
        file, named = found[0][0], [(name, own[name]) for own, name in found]
        join = {
            "stimulus": joining.blocks,
            "response": lambda each: joining.blocks(each) or joining.planes(each),
            "spike_times": joining.units,
        }
        with failing_as_damaged(file.path):
            if named[1:] and key in join and (whole := join[key](dict(named))):
                named = [(named[0][0], whole)]
            values = [self._read(key, *each, file, alone=not named[1:]) for each in named]
        if len(named) == 1:
            return values[0]
        own = [name for name, _ in named]
        if key == "stimulus" and (
            self._by_trial(own) or max(np.squeeze(v).ndim for v in values) > 1
        ):
            return values  # movies are shown in turn, where columns are shown together
        if key in _SPIKE_KEYS:
            self.facts["cell_names"] = _short(own)
        if key in ("counts", "response", "response_times") and (
            self.options.spike_lists == "trials" or key == "response_times"
        ):
            return values
        signals = [value for value in values if isinstance(value, Signal)]
        if signals and any(not np.array_equal(signals[0].times, v.times) for v in signals):  # type: ignore[arg-type]
            raise InputError(f"The variables for {key} are sampled at different times: {own}.")
        values = [value.values if isinstance(value, Signal) else value for value in values]
        unequal = columns and len({len(np.atleast_1d(value)) for value in values}) > 1
        rows = columns and all(np.shape(value)[:1] == (1,) for value in values)  # as MATLAB's are
        if not columns or ((unequal or rows) and key in ("counts", "response")):
            return values
        if unequal:
            raise InputError(f"The variables for {key} differ in length: {own}.")
        stacked = np.column_stack(values)
        return signals[0]._replace(values=stacked) if signals else stacked

    def _by_trial(self, names: list[str]) -> bool:
        """Whether they are fields of a struct array whose elements hold the spikes too."""
        array = re.match(r".*?\.(?=\d+\.)", names[0])
        spikes = (self.options[key] for key in ("counts", "spike_times", "response"))
        return bool(array) and any(str(own).strip("['").startswith(array[0]) for own in spikes)  # type: ignore[index]

    def _read(self, key: str, name: str, variable: Variable, file: Variables, alone: bool) -> Any:
        facts = variable.known()
        unit = facts.pop("unit", None) or naming.unit_in(name)
        self._rows[key] = facts.pop("rows", None)
        if key == "spike_times" and self.options.spike_lists:
            variable = variable.nested(by_column=self.options.spike_lists == "cells")
        value = variable.load(lazily=key == "stimulus" and alone)
        if key in ("covariates", "valid", "gaze") and "frame_times" in facts:
            return Signal(value, facts["frame_times"] - self.offset(file))
        if unit and key in _UNIT_KEYS:
            self._note_unit(_UNIT_KEYS[key], unit, name)
        elif unit in naming.PER_SECOND and key in ("dt", "response_dt", "time_offset"):
            value = value / naming.PER_SECOND[unit]
        self._note(key, name, facts, file, max(variable.shape, default=1))
        return value

    def _note_unit(self, key: str, unit: str, name: str) -> None:
        named = self.options[key]
        if named and named.replace("µ", "u") != unit:
            warn(f"{name} says that it is in {unit}, but data.{key}={named} is used.")
        elif self.facts.setdefault(key, unit) != unit:
            raise InputError(f"{name} is in {unit}, but other times are in {self.facts[key]}.")

    def _note(
        self, key: str, name: str, facts: dict[str, Any], file: Variables, samples: int
    ) -> None:
        headers = facts.get("columns", []) if key in ("counts", "response") else []
        if not all(re.fullmatch(r"column_\d+", own) for own in headers):
            numbers = {"cell": np.arange(len(headers))}  # which find the cells too
            self.facts |= {"cell_names": headers, "cell_columns": numbers}
        if key == "counts" and facts.get("time_axis"):
            self.facts["response_axis"] = facts["time_axis"]
        if key == "response":  # which may have a clock of its own
            own = {
                "frame_times": "response_times",
                "dt": "response_dt",
                "time_axis": "response_axis",
            }
            self.facts |= {own.get(k, k): fact for k, fact in facts.items() if fact is not None}
            return
        for clock in facts.keys() & self.facts.keys() & {"dt", "frame_times"}:
            own, other = facts[clock], self.facts[clock]
            # Steps add up, so it is the last samples that must still agree.
            slack = own / samples if clock == "dt" else np.diff(own).min(initial=np.inf)
            if np.shape(own) != np.shape(other) or not np.allclose(own, other, 0, _SLACK * slack):
                rates = f", at {1 / own:g} and {1 / other:g} Hz" if clock == "dt" else ""
                raise InputError(
                    f"{name} in {file.path} is not sampled at the same times as the stimulus"
                    f"{rates}. Resample it, or leave it out."
                )
        if key in ("stimulus", "spike_times"):
            self.facts |= {k: v for k, v in facts.items() if k != "columns" or key != "stimulus"}


def _short(names: list[str]) -> list[str]:
    """The number that each ends in, if that tells them all apart."""
    numbers = [re.sub(r".*_(?=\d+$)", "", name) for name in names]
    return numbers if len(set(numbers)) == len(names) else names
