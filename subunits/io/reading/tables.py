"""Events, showings and covariates that are tables: in the files, or in a file of their own."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from subunits.data import events, naming
from subunits.errors import InputError
from subunits.io.formats.variables import Variable, Variables
from subunits.io.reading.source import Source, are_names, as_list

_UNITS = ("frame_time_unit", "time_unit")


def columns_of(file: Variables, table: str) -> dict[str, Variable]:
    """Return the columns of an NWB table, a struct, or a text file's `table`, by their headers."""
    if file.kind == "text":
        return {name: file[name] for name in file if name != "table" == table}
    names = (name for name in (*file.outline(), *file.texts) if name.startswith(f"{table}."))
    return {name.removeprefix(f"{table}."): file.get_any(name) for name in names}


def presentations(source: Source) -> Any:
    """Return the table of showings, with the columns that `parameters` picks, or None."""
    table, picked, file = source.options.presentations, source.options.parameters, source.files[0]
    if isinstance(name := table, str):
        if (table := _table(source, "presentations", name)) is None:
            missing = f"presentations={name} is no file, and no table in {file.path}."
            raise InputError(f"{missing} {file.holds()}")
    elif isinstance(table, Mapping | list):
        table = table if isinstance(table, Mapping) else {x.rpartition(".")[2]: x for x in table}
        named = {header: x for header, x in table.items() if isinstance(x, str)}
        found = {header: source.locate("presentations", [x])[0] for header, x in named.items()}
        table = _loaded(source, found) | {k: x for k, x in table.items() if k not in named}
    if table is None or picked is None:
        return table
    headers = {str(column).casefold(): column for column in table}
    if lacking := [name for name in as_list(picked) if str(name).casefold() not in headers]:
        raise InputError(f"presentations has no column {lacking[0]}, but {', '.join(table)}.")
    kept = [headers[str(name).casefold()] for name in as_list(picked)]
    return {column: table[column] for column in naming.with_role(table, *naming.TIMING) + kept}


def named_events(source: Source) -> dict[str, events.Events]:
    """Return the events under their variables' names, or under those that a dictionary gives."""
    given = source.options.events
    if isinstance(given, Mapping):
        given = {name: _events(source, value) for name, value in given.items()}
    elif isinstance(given, str | list):
        given = {k: v for name in as_list(given) for k, v in _kinds(source, str(name)).items()}
    return events.by_name(given)


def timed_table(source: Source, name: str) -> Any:
    """Read covariates that are a file of their own, indexed by its times. None for a variable."""
    if not _is_file(source, name):
        return None
    import pandas as pd

    table = _table(source, "covariates", name) or {}
    if len(times := naming.with_role(table, "time")) != 1 or len(table) < 2:
        raise InputError(
            f"Covariates in a file of their own need one column of times beside their values, but "
            f"{name} has {', '.join(table)}. Call that column time."
        )
    return pd.DataFrame(table).set_index(times[0])


def _is_file(source: Source, name: str) -> bool:
    is_held = any(file.matches(name) or columns_of(file, name) for file in source.all_files)
    return not is_held and Path(name).expanduser().is_file()


def _kinds(source: Source, name: str) -> dict[str, Any]:
    """Read each kind of event in a table, or in the variables that a name or a pattern finds."""
    if (table := _table(source, "events", name)) is None:
        return {x.name: _events(source, x.name) for x in source.locate("events", [name])}
    path = source.files[0].path if name == "table" else Path(name)
    return events.kinds_in(table, path.stem if path.is_file() else name)


def _events(source: Source, value: Any) -> Any:
    """Read a table, a variable of times, or a list of that and one of labels or values."""
    if not are_names(value) or not len(value):
        return value
    first, *marks = as_list(value)
    if not marks and (table := _table(source, "events", first)) is not None:
        return table
    variable = source.locate("events", [first])[0]
    offset = _offset(source, "events", variable.file)
    if "frame_times" in variable.facts:  # an NWB series
        return variable.known_facts()["frame_times"] - offset, _values(variable)
    if variable.is_list:
        trials = [np.ravel(trial) for trial in variable.load()]
        unit = variable.unit or source.unit_in(variable.file, np.hstack([0, *trials]), *_UNITS)
        return [trial / source.per_second(unit) for trial in trials]
    times = _loaded(source, {"time": variable}, offset)["time"]
    return (times, _values(source.locate("events", marks)[0])) if marks else times


def _table(source: Source, key: str, name: str) -> dict[str, Any] | None:
    """Read a table that one of the files holds, or that is a file of its own."""
    if _is_file(source, name):
        file = source.open(name)
        names = (column for column in (*file.outline(), *file.texts) if column != "table")
        return _loaded(source, {column: file.get_any(column) for column in names})
    for file in source.all_files:
        if (columns := columns_of(file, name)) and not (name in file and file[name].is_list):
            return _loaded(source, columns, _offset(source, key, file))
    return None


def _loaded(source: Source, columns: dict[str, Variable], offset: float = 0) -> dict[str, NDArray]:
    """Load the columns. Times become seconds, and lose their header's unit."""
    timed = [x for x in columns if naming.role(x) in naming.TIMING or naming.mentions_time(x)]
    values, usual = {x: _values(columns[x], are_times=x in timed) for x in columns}, None
    if bare := [header for header in timed if not columns[header].unit]:
        times = np.concatenate([values[header] for header in bare], None)
        usual = source.unit_in(columns[bare[0]].file, times, *_UNITS)
    for header in timed:
        seconds = values[header] / source.per_second(columns[header].unit or usual)
        values[header] = seconds if naming.role(header) == "duration" else seconds - offset
    return {naming.without_unit(x) if x in timed else x: values[x] for x in columns}


def _values(variable: Variable, are_times: bool = False) -> NDArray:
    """Load a column. One of text gets a value for each row of its table."""
    if variable.facts.get("has_words") and not are_times:
        values = variable.facts["spelling"].astype(str)
    else:
        values = np.atleast_1d(np.squeeze(variable.load()))
    if are_times and values.dtype.kind not in "iuf":
        raise InputError(f"{variable.name} in {variable.file.path} must hold times, but has text.")
    lacking = variable.facts.get("rows", len(values)) - len(values)
    filler = np.full(lacking, "" if values.dtype.kind == "U" else np.nan)
    return np.append(values, filler) if lacking else values


def _offset(source: Source, key: str, file: Variables) -> float:
    """Events in the file of the spikes are on their clock, where the other inputs have another."""
    beside_spikes = key == "events" and source.spikes_apart and file is source.spike_file
    return source.offset(file) if beside_spikes else 0.0
