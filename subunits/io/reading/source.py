"""The keys of `data=file`, and the variables that they name."""

import re
from pathlib import Path
from typing import Any

import numpy as np

from subunits.data import checks, foreign, labels, naming
from subunits.data.foreign import Signal
from subunits.errors import InputError, warn
from subunits.io.formats import open_file
from subunits.io.formats.variables import Variable, Variables, failing_as_damaged
from subunits.io.reading.joining import joined
from subunits.settings import Settings

BLANK = "???"  # Hydra's mark for a value that the user has yet to give
RESPONSES = ("counts", "spike_times", "response")
_SPIKE_KEYS = (*RESPONSES, "spike_cells", "spike_trials")  # read from the spikes' file alone
_BY_FRAME = ("stimulus", "frame_times", "counts", "response", "covariates", "valid", "gaze")
_WORDS = ("spike_cells", "covariates", "events", "presentations")  # may name variables of text
_SLACK = 0.1  # of a step, by which two clocks may differ
_OF_RESPONSE = {"frame_times": "response_times", "dt": "response_dt", "time_axis": "response_axis"}


def as_list(value: Any) -> list[Any]:
    return value if isinstance(value, list) else [value]


class Source:
    """Finds each key's value: as given, in a variable, or among what the format itself says.

    Attributes:
        files: The stimulus's files.
        spike_file: The file of the spikes or the response, which may be the first of `files`.
        facts: What the variables that were loaded so far say, such as their unit or their clock.
        used: The names of the variables that each key took.
        latest: The recording's last time in seconds, as far as it is known.
    """

    def __init__(self, options: Settings) -> None:
        self.options, self.facts, self.used = options, dict[str, Any](), dict[str, list[str]]()
        self.latest = 0.0
        self._table_rows: dict[str, int | None] = {}
        other = options.spikes_path or options.response_path
        if not (paths := as_list(options.path)):
            raise InputError("data.path must name a file.")
        if options.spikes_path and options.response_path:
            raise InputError("Give one of data.spikes_path and data.response_path.")
        self.all_files = [
            open_file(Path(str(path)).expanduser(), options.delimiter, options.decimal)
            for path in ([*paths, other] if other else paths)
        ]
        self.files, self.spikes_apart = self.all_files[: len(paths)], bool(other)
        self.spike_file = self.all_files[-1 if other else 0]
        zeros = {file.facts["zero"] for file in self.all_files if "zero" in file.facts}
        if len(zeros) > 1 and options.time_offset is None:
            warn(
                f"The files' clocks start {(max(zeros) - min(zeros)).total_seconds():g} s apart, "
                "but are taken as one. data.time_offset shifts the response's."
            )

    def has(self, *keys: str) -> bool:
        """Whether one of these keys is given, or is a variable's name."""
        return any(self.setting(key) is not None or self._find(key, key) for key in keys)

    def choose(self, *keys: str) -> str:
        """Return which of these alternatives is given, or else is a variable's name."""
        given = [key for key in keys if self.options[key] is not None]
        found = given or [key for key in keys if key in self.facts or self._find(key, key)]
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

    def names(self, key: str) -> list[str]:
        """Return the names or patterns that a key stands for, if it is no plain value."""
        if (given := self.setting(key)) is None:
            return [key] if self._find(key, key) else []
        return as_list(given) if all(isinstance(name, str) for name in as_list(given)) else []

    def value(self, key: str, names: list[str] | None = None) -> Any:
        """Return a key's value, or None. `names` replace the variables that the key names."""
        if not (names := names or self.names(key)):
            return self.setting(key)
        value = self._load(key, names, self._files_for(key))
        self._compare_files(key)
        return value

    def from_each_file(self, key: str) -> list[tuple[Variables | None, Any]]:
        """Return a key's value in each file that has it. A value that was given has no file."""
        given = self.options[key]
        if given is not None and not isinstance(given, str):
            return [(None, self.value(key))]
        files = [file for file in self.all_files if self._find(key, given or key, [file])]
        files = self.files[:1] if given and not files else files
        return [(file, self._load(key, [given or key], [file])) for file in files]

    def stimuli(self) -> list[Any]:
        """Return one stimulus, or one for each file or each element of a cell array."""
        given = "stimulus" if self.options.stimulus is None else self.options.stimulus
        if not isinstance(given, str | list):
            self.facts["stimulus_names"] = foreign.signal(given, "stimulus").names
            return [given]
        loaded: list[Signal] = []
        for file in self.files:
            self.facts["stimulus_names"] = None
            value = self._load("stimulus", as_list(given), [file])
            loaded.append(Signal(value, names=self.facts["stimulus_names"]))
            loaded[-1] = loaded[-1].in_order(loaded[0].names)
            whose = f"The columns of {self.files[0].path} and {file.path}"
            labels.require_same(loaded[0].names, loaded[-1].names, whose)
        self.facts["stimulus_names"] = loaded[0].names
        return [piece for signal in loaded for piece in as_list(signal.values)]

    def filled(self, key: str, columns: list[Any], samples: int) -> list[Any]:
        """Pad columns of text with NaN, where their table has a row for each of `samples`."""
        rows = self._table_rows.get(key)
        is_text = rows is not None and all(np.ndim(column) == 1 for column in columns)
        if not is_text or samples not in (rows, max(map(len, columns))):
            return columns
        return [np.append(column, np.full(samples - len(column), np.nan)) for column in columns]

    def offset(self, file: Variables | None = None) -> float:
        """Return the seconds to subtract from a file's times, unless the frames share its clock."""
        given = self.value("time_offset")
        shift = checks.vector(0 if given is None else given, "time_offset")
        if len(shift) != 1:
            raise InputError(f"time_offset must be one number, but it has {len(shift)}.")
        has_frames = any(file is other for other in self.files) and "frame_times" in self.facts
        return 0.0 if has_frames else float(shift[0])

    def per_second(self, key: str = "time_unit") -> float:
        """Return how many of the unit that this key names make a second."""
        return self.in_a_second(self.setting(key) or "s", key)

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
        doubt = f"The times in {file.path} state no unit, and data.{key} is for another file's."
        remedy = "State it in their name or header, as in time_s or time_ms."
        if not self.latest:
            raise InputError(f"{doubt} {remedy}")
        last = np.fmax.reduce(np.ravel(times), initial=0)
        unit = named if last > self.latest * np.sqrt(self.in_a_second(named, key)) else "s"
        warn(f"{doubt} They run to {last:g}, and are taken as {unit}. {remedy}")
        return unit

    def in_a_second(self, unit: str, name: str) -> float:
        if unit != "samples":
            return naming.PER_SECOND[unit]
        if (rate := self.value("sampling_rate")) is None:
            raise InputError(f"{name}=samples needs data.sampling_rate, in Hz.")
        return checks.positive(rate, "sampling_rate")

    def cell_names(self, cells: int) -> list[str]:
        """Return the file's names for so many cells, or else their positions."""
        names = self.facts.get("cell_names", [])
        return names if len(names) == cells else [str(n) for n in range(cells)]

    def locate(
        self, key: str, names: list[Any], files: list[Variables] | None = None
    ) -> list[tuple[Variables, str]]:
        """Return the file and the name of each variable that fits. Every name must fit one."""
        found, first = [], (files or self._files_for(key))[0]
        for name in map(str, names):
            if name == BLANK:
                raise InputError(f"data.{key} is still {BLANK}. Put its value there.")
            matches, unread = self._find(key, name, files), first.why_not(name)
            if unread and not matches:
                raise InputError(f"{first.path} cannot give {key}: {unread}")
            if not matches:
                missing = f"no {key}" if name == key else f"no variable {name!r} for {key}"
                raise InputError(f"{first.path} has {missing}. {first.holds()} Set data.{key}.")
            if unread and name not in (match for _, match in matches):
                warn(f"Not all that {name!r} names is read: {unread}")
            found += matches
        self.used[key] = [name for _, name in found]
        return found

    def _files_for(self, key: str) -> list[Variables]:
        return [self.spike_file] if key in _SPIKE_KEYS else [self.files[0], self.spike_file]

    def _find(
        self, key: str, name: str, files: list[Variables] | None = None
    ) -> list[tuple[Variables, str]]:
        for file in files or self._files_for(key):
            found = [name] if name in file.texts and key in _WORDS else file.matches(name)
            if not found and name == key and key in ("stimulus", *RESPONSES):
                alone = key == "stimulus" or (key == "response" and self.options.response_path)
                found = file.matches(f"{key}_[0-9]*")
                found = found or (["array"] if alone and "array" in file else [])
            if found:
                return [(file, match) for match in found]
        return []

    def _compare_files(self, key: str) -> None:
        """Warn if another file has a variable of the same name with other values."""
        name, *more = self.used[key]
        if more or (key in _SPIKE_KEYS and self.spikes_apart):
            return
        holders = [file for file in self.all_files if name in file]
        for file in holders[1:]:
            with failing_as_damaged(file.path):
                first, other = holders[0][name].load(), file[name].load()
            if isinstance(other, list) or not np.array_equal(first, other):
                conflict = f"{file.path} has another {name} than {holders[0].path}"
                if key in _SPIKE_KEYS:
                    raise InputError(
                        f"{conflict}, but spikes are read from one file. Put all in "
                        "data.spikes_path, or make one file the test set with data.test.path."
                    )
                warn(f"{conflict}, whose {name} is used.")

    def _load(self, key: str, names: list[Any], files: list[Variables]) -> Any:
        found = self.locate(key, names, files)
        file, named = found[0][0], [(name, holder.get_any(name)) for holder, name in found]
        with failing_as_damaged(file.path):
            if len(named) > 1 and (whole := joined(key, dict(named))):
                named = [(named[0][0], whole)]
            lazily = key == "stimulus" and len(named) == 1
            values = [self._read(key, name, variable, file, lazily) for name, variable in named]
        return values[0] if len(named) == 1 else self._combine(key, self.used[key], values)

    def _combine(self, key: str, names: list[str], values: list[Any]) -> Any:
        """Make several variables the columns of one array, or leave them a list."""
        if key in _SPIKE_KEYS:
            numbers = [re.sub(r".*_(?=\d+$)", "", name) for name in names]
            self.facts["cell_names"] = numbers if len(set(numbers)) == len(names) else names
        in_turn = key == "stimulus" and self._in_turn(values)
        if in_turn or key in ("spike_times", "response_times"):
            return values
        if signals := [value for value in values if isinstance(value, Signal)]:
            if not all(np.array_equal(signals[0].times, signal.times) for signal in signals):  # type: ignore[arg-type]
                raise InputError(f"The variables for {key} have different times: {names}.")
            values = [value.values if isinstance(value, Signal) else value for value in values]
        if key in RESPONSES and self.options.spike_lists == "trials":
            return values
        lengths = {len(np.atleast_1d(value)) for value in values}
        are_rows = all(np.shape(value)[:1] == (1,) for value in values)  # as MATLAB's often are
        if key in RESPONSES and (len(lengths) > 1 or are_rows):
            return values
        if len(lengths) > 1:
            raise InputError(f"The variables for {key} differ in length: {names}.")
        if key == "stimulus":
            self.facts["stimulus_names"] = names
        stacked = np.column_stack(values)
        if key == "gaze":  # whose axes go by their names
            return [*signals, Signal(None)][0]._replace(values=stacked, names=names)
        return signals[0]._replace(values=stacked) if signals else stacked

    def _in_turn(self, stimuli: list[Any]) -> bool:
        """Whether these are movies, or fields of a struct array that holds the spikes too."""
        array = re.match(r".*?\.(?=\d+\.)", self.used["stimulus"][0])
        responses = (str(self.options[key]).strip("['") for key in RESPONSES)
        if array and any(name.startswith(array[0]) for name in responses):
            return True
        return any(np.squeeze(stimulus).ndim > 1 for stimulus in stimuli)

    def _read(self, key: str, name: str, variable: Variable, file: Variables, lazily: bool) -> Any:
        """Load a variable, and note what the format says about it."""
        facts = variable.known_facts()
        unit, headers = facts.pop("unit", None) or naming.unit_in(name), facts.pop("columns", [])
        self._table_rows[key] = facts.pop("rows", None)
        if key == "spike_times" and self.options.spike_lists:
            variable = variable.nested(by_column=self.options.spike_lists == "cells")
        value = variable.load(lazily)
        if self._table_rows[key] and key in _BY_FRAME:
            value = self._in_rows_of_frames(value, file)
        if key in ("covariates", "valid", "gaze") and "frame_times" in facts:
            times = facts["frame_times"] - self.offset(file)
            return Signal(value, times, names=headers, **facts.get("series", {}))
        if key in ("covariates", "gaze") and len(headers) > 1:
            return Signal(value, names=headers)
        if unit and key in ("spike_times", "response_times", "frame_times"):
            self._note_unit("frame_time_unit" if key == "frame_times" else "time_unit", unit, name)
        elif unit in naming.PER_SECOND and key in ("dt", "response_dt", "time_offset"):
            value = value / naming.PER_SECOND[unit]
        if key == "spike_times" and headers:
            self.facts["columns"] = headers
        elif key == "stimulus":
            self.facts["stimulus_names"] = headers
        elif key in RESPONSES and not all(re.fullmatch(r"column_\d+", each) for each in headers):
            self.facts |= {"cell_names": headers, "cell_columns": {"cell": np.arange(len(headers))}}
        if key == "counts" and facts.get("time_axis"):
            self.facts["response_axis"] = facts["time_axis"]
        if key == "response":  # which may have a clock of its own
            self.facts |= {_OF_RESPONSE.get(k, k): v for k, v in facts.items() if v is not None}
        else:
            self._check_clock(f"{name} in {file.path}", facts, max(variable.shape, default=1))
        if key in ("stimulus", "spike_times"):
            self.facts |= facts
        return value

    def _in_rows_of_frames(self, column: Any, file: Variables) -> Any:
        """Leave out the rows of a table that have no frame time, such as those of key presses."""
        names = [match for name in self.names("frame_times")[:1] for match in file.matches(name)]
        times = file[names[0]].load() if names else np.zeros(0)
        if times.dtype.kind != "f" or not (spare := np.flatnonzero(np.isnan(times))).size:
            return column
        warn(f"{len(spare)} row(s) of {file.path} have no {names[0]}, and are skipped.")
        return np.delete(column[: len(times)], spare[spare < len(column)], 0)

    def _note_unit(self, key: str, unit: str, name: str) -> None:
        named = self.options[key]
        if named and named.replace("µ", "u") != unit:
            warn(f"{name} says that it is in {unit}, but data.{key}={named} is used.")
        elif self.facts.setdefault(key, unit) != unit:
            raise InputError(f"{name} is in {unit}, but other times are in {self.facts[key]}.")

    def _check_clock(self, name: str, facts: dict[str, Any], samples: int) -> None:
        for key in facts.keys() & self.facts.keys() & {"dt", "frame_times"}:
            clock, shown = facts[key], self.facts[key]
            # Steps add up, so it is the last samples that must still agree.
            step = clock / samples if key == "dt" else np.diff(clock).min(initial=np.inf)
            alike = np.shape(clock) == np.shape(shown)
            if not (alike and np.allclose(clock, shown, 0, _SLACK * step)):
                rates = f", at {1 / clock:g} and {1 / shown:g} Hz" if key == "dt" else ""
                raise InputError(
                    f"{name} is not sampled at the same times as the stimulus{rates}. Resample "
                    "it, or leave it out."
                )
