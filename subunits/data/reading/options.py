"""The options of `data=file`, and the variables that they name."""

import re
from pathlib import Path
from typing import Any

import numpy as np

from subunits.data.reading.formats import open_file
from subunits.data.reading.formats.variables import Variables, failing_as_damaged
from subunits.errors import InputError
from subunits.settings import Settings

BLANK = "???"  # Hydra's mark for a value that the user has yet to give
_SPIKE_KEYS = ("counts", "spike_times", "spike_cells", "spike_trials", "response")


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
            other = ", or data.spikes_path" * (
                keys[0] in _SPIKE_KEYS and not self.options.spikes_path
            )
            other += ". For a signal that is not spikes, set data.response" * (keys[0] == "counts")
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
        return self._load(key, names, self._files_for(key), columns)

    def stimuli(self) -> list[Any]:
        """One stimulus, or one for each file or each element of a cell array."""
        given = "stimulus" if self.options.stimulus is None else self.options.stimulus
        if isinstance(given, np.ndarray):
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
            found = file.matches(name)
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

    def _load(self, key: str, names: list[Any], files: list[Variables], columns: bool) -> Any:
        found = []
        for name in map(str, names):
            if name == BLANK:
                raise InputError(f"data.{key} is still {BLANK}. Put its value there.")
            if not (matches := self._find(key, name, files)):
                missing = f"no {key}" if name == key else f"no variable {name!r} for {key}"
                raise InputError(
                    f"{files[0].path} has {missing}. {files[0].holds()} Set data.{key}."
                )
            found += matches
        values = []
        for file, name in found:
            with failing_as_damaged(file.path):
                self._note(key, name, file)
                variable = file[name]
                if key == "spike_times" and self.options.spike_lists:
                    variable = variable.nested(by_column=self.options.spike_lists == "cells")
                values.append(variable.load(lazily=key == "stimulus" and len(found) == 1))
        if len(found) == 1:
            return values[0]
        if key == "stimulus" and max(np.ndim(np.squeeze(value)) for value in values) > 1:
            return values  # movies are shown in turn, where columns are shown together
        if key in _SPIKE_KEYS:
            self.facts["cell_names"] = [re.sub(r".*_(?=\d+$)", "", name) for _, name in found]
        if columns and len({len(np.atleast_1d(value)) for value in values}) > 1:
            raise InputError(f"The variables for {key} differ in length: {[n for _, n in found]}.")
        return np.column_stack(values) if columns else values

    def _note(self, key: str, name: str, file: Variables) -> None:
        facts = {k: fact() if callable(fact) else fact for k, fact in file[name].facts.items()}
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
            if np.shape(own) != np.shape(other) or not np.allclose(own, other, 0, 1e-6):
                raise InputError(
                    f"{name} in {file.path} is not sampled at the same times as the stimulus. "
                    "Resample it, or leave it out."
                )
        if key in ("stimulus", "spike_times"):
            self.facts |= facts
