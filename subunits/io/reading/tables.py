"""Events and tables of showings, from the variables or the files that their keys name."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from subunits.data import events, naming
from subunits.errors import InputError
from subunits.io.formats import open_file
from subunits.io.formats.variables import Variables, failing_as_damaged
from subunits.io.reading.source import Source, as_list

_UNITS = ("frame_time_unit", "time_unit")


def columns_of(file: Variables, table: str) -> dict[str, str]:
    """Return the variable of each column of an NWB table, a struct, or a text file's `table`."""
    if file.kind == "text":
        return {name: name for name in file if name != "table"} if table == "table" else {}
    names = (name for name in (*file.outline(), *file.texts) if name.startswith(f"{table}."))
    return {name.removeprefix(f"{table}."): name for name in names}


def presentations(source: Source) -> Any:
    """Return the table of showings, with the columns that `parameters` picks, or None."""
    given, picked = source.options.presentations, source.options.parameters
    if isinstance(given, str):
        table = _table(source, "presentations", given)
        if table is None:
            raise InputError(
                f"presentations={given} is no file, and no table in {source.files[0].path}. "
                f"{source.files[0].holds()}"
            )
    elif isinstance(given, Mapping | list):
        named = given if isinstance(given, Mapping) else {x.rpartition(".")[2]: x for x in given}
        table = {column: x for column, x in named.items() if not isinstance(x, str)}
        names = {column: x for column, x in named.items() if isinstance(x, str)}
        found = {column: source.locate("presentations", [x])[0] for column, x in names.items()}
        table = _columns(source, found) | table
    else:
        table = given
    if table is None or picked is None:
        return table
    headers = {str(column).casefold(): column for column in table}
    if lacking := [name for name in as_list(picked) if str(name).casefold() not in headers]:
        raise InputError(f"presentations has no column {lacking[0]}, but {', '.join(table)}.")
    kept = naming.with_role(table, *naming.TIMING)
    kept += [headers[str(name).casefold()] for name in as_list(picked)]
    return {column: table[column] for column in kept}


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
    if (
        any(file.matches(name) for file in source.all_files)
        or not Path(name).expanduser().is_file()
    ):
        return None
    import pandas as pd

    table = _table(source, "covariates", name) or {}
    if len(times := naming.with_role(table, "time")) != 1 or len(table) < 2:
        raise InputError(
            f"Covariates in a file of their own need one column of times beside their values, but "
            f"{name} has {', '.join(table)}. Call that column time."
        )
    return pd.DataFrame(table).set_index(times[0])


def _kinds(source: Source, name: str) -> dict[str, Any]:
    """Read each kind of event in a table, or in the variables that a name or a pattern finds."""
    if (table := _table(source, "events", name)) is None:
        return {match: _events(source, match) for _, match in source.locate("events", [name])}
    path = source.files[0].path if name == "table" else Path(name)
    return events.kinds_in(table, path.stem if path.is_file() else name)


def _events(source: Source, value: Any) -> Any:
    """Read a table, a variable of times, or a list of that and one of labels or values."""
    if not all(isinstance(name, str) for name in as_list(value)) or not len(value):
        return value
    first, *marks = as_list(value)
    if not marks and (table := _table(source, "events", first)) is not None:
        return table
    file, name = source.locate("events", [first])[0]
    variable, offset = file.get_any(name), _offset(source, "events", file)
    with failing_as_damaged(file.path):
        if "frame_times" in (facts := variable.known_facts()):  # an NWB series
            return facts["frame_times"] - offset, _values(file, name)
        if variable.is_list:
            trials = [np.ravel(trial) for trial in variable.load()]
            unit = file.unit_of(name) or source.unit_in(file, np.hstack([0, *trials]), *_UNITS)
            return [trial / source.in_a_second(unit or "s", name) for trial in trials]
    times = _columns(source, {"time": (file, name)}, offset)["time"]
    return (times, _values(*source.locate("events", marks)[0])) if marks else times


def _table(source: Source, key: str, name: str) -> dict[str, Any] | None:
    """Read a table that one of the files holds, or that is a file of its own."""
    holders = [(file, columns_of(file, name)) for file in source.all_files]
    path = Path(name).expanduser()
    if not any(columns or file.matches(name) for file, columns in holders) and path.is_file():
        file = open_file(path, source.options.delimiter, source.options.decimal)
        whole = [column for column in (*file.outline(), *file.texts) if column != "table"]
        holders = [(file, dict(zip(whole, whole, strict=True)))]
    for file, columns in holders:
        if columns and not (name in file and file[name].is_list):
            found = {header: (file, x) for header, x in columns.items()}
            return _columns(source, found, _offset(source, key, file))
    return None


def _columns(
    source: Source, found: dict[str, tuple[Variables, str]], offset: float = 0
) -> dict[str, NDArray]:
    """Load the variable of each header. Times become seconds, and lose their header's unit."""
    timed = [x for x in found if naming.role(x) in naming.TIMING or naming.mentions_time(x)]
    values = {header: _values(*found[header], numbers=header in timed) for header in found}
    units = {header: Variables.unit_of(*found[header]) for header in timed}
    usual = None
    if bare := [header for header in timed if not units[header]]:
        times = np.concatenate([values[header] for header in bare], None)
        usual = source.unit_in(found[bare[0]][0], times, *_UNITS)
    for header in timed:
        seconds = values[header] / source.in_a_second(units[header] or usual or "s", header)
        values[header] = seconds if naming.role(header) == "duration" else seconds - offset
    return {naming.without_unit(x) if x in timed else x: values[x] for x in found}


def _values(file: Variables, name: str, numbers: bool = False) -> NDArray:
    """Load a column. One of text gets a value for each row of its table."""
    variable = file.get_any(name)
    with failing_as_damaged(file.path):
        if "spelling" in variable.facts and not numbers and variable.facts["has_words"]:
            values = variable.facts["spelling"]()
        else:
            values = np.atleast_1d(np.squeeze(variable.load()))
    if numbers and values.dtype.kind not in "iuf":
        raise InputError(f"{name} in {file.path} must hold times, but it holds text.")
    lacking = variable.facts.get("rows", len(values)) - len(values)
    filler = np.full(lacking, "" if values.dtype.kind == "U" else np.nan)
    return np.append(values, filler) if lacking else values


def _offset(source: Source, key: str, file: Variables) -> float:
    """Events in the file of the spikes are on their clock, where the other inputs have another."""
    beside_spikes = key == "events" and source.spikes_apart and file is source.spike_file
    return source.offset(file) if beside_spikes else 0.0
