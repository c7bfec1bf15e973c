"""Neurodata Without Borders, through pynwb."""

import warnings
from collections.abc import Callable, Iterator, Mapping
from functools import cache, partial
from pathlib import Path, PurePosixPath
from typing import Any

import numpy as np
from numpy.typing import NDArray

from subunits.data import naming
from subunits.data.movie import Movie
from subunits.errors import InputError, optional_import, warn
from subunits.io.formats import pictures
from subunits.io.formats.hdf5 import stored_movie
from subunits.io.formats.imaging import rejected_regions
from subunits.io.formats.variables import Variable, Variables


def read(path: Path) -> Variables:
    """Read the series and the tables of units.

    The main units are `spike_times`. A file's only stimulus is also named `stimulus`, and its only
    RoiResponseSeries `response`.
    """
    pynwb = optional_import("pynwb", f"The NWB file {path}")
    variables = Variables(path, "NWB")
    with warnings.catch_warnings(action="ignore"), pynwb.NWBHDF5IO(path, "r") as io:
        file = io.read()
        intervals = {"trials": file.trials, "invalid_times": file.invalid_times}
        variables.facts = {key: _intervals(t) for key, t in intervals.items() if t is not None}
        variables.facts["zero"] = file.timestamps_reference_time
        events = getattr(file, "events", None) or {}
        groups = {"stimulus": file.stimulus, "intervals": file.intervals, "events": events}
        groups |= dict(_nested("acquisition", file.acquisition))
        for name, template in file.stimulus_template.items():
            if isinstance(template, pynwb.base.Images):
                variables.add(f"templates.{name}", _images(path, template))
            elif template.data.size:
                variables.add(f"templates.{name}", _values(path, template))
        groups |= dict(_nested("processing", file.processing))
        members = {f"{g}.{n}": m for g, group in groups.items() for n, m in group.items()}
        traces, tables = [], {}
        for name, member in members.items():
            if isinstance(member, pynwb.TimeSeries):
                variable = _series(variables, name, member, file)
                if variable and isinstance(member, pynwb.ophys.RoiResponseSeries):
                    variable.facts |= _regions(member.rois)
                    traces.append(variable)
            elif isinstance(member, pynwb.misc.Units) and "spike_times" in member:
                tables[name] = variables.add(f"{name}.spike_times", _units(member))
            elif hasattr(member, "colnames") and member.data_type != "PlaneSegmentation":
                _add_columns(variables, name, member)
            elif name not in groups:
                variables.skip(name, f"an NWB {type(member).__name__}, which has no frame times")
        if len(traces) == 1:
            variables.add("response", traces[0])
        if len(shown := variables.matches("stimulus.*")) == 1:
            variables.add("stimulus", variables[shown[0]])
        if file.units is not None and "spike_times" in file.units:
            variables.add("spike_times", _units(file.units)).facts["other_units"] = list(tables)
        elif len(tables) == 1:
            variables.add("spike_times", *tables.values())
    return variables


def _column(table: Any, name: str) -> NDArray:
    return np.asarray(table[name].data[:])


def _add_columns(variables: Variables, name: str, table: Any) -> None:
    """Add the columns that have one number or word in each row."""
    for key in table.colnames:
        data = table[key].data
        if hasattr(table[key], "target") or len(data.shape) > 1 or not hasattr(data, "dtype"):
            continue
        if getattr(data.dtype, "kind", "") in ("b", "i", "u", "f"):
            variables.add(f"{name}.{key}", Variable.of(data[:]))
        elif len(data) and isinstance(data[0], str | bytes):
            variables.add_text(f"{name}.{key}", [*map(naming.as_name, data[:])])


def _regions(rois: Any) -> dict[str, Any]:
    table, rows = rois.table, rois.data[:]
    rejected = rejected_regions(table.colnames, lambda name: _column(table, name)[rows], len(rows))
    names = [str(each) for each in np.asarray(table.id[:])[rows]]
    return {"cell_names": names} | ({"rejected": rejected} if rejected else {})


def _series(variables: Variables, name: str, series: Any, file: Any) -> Variable | None:
    path = variables.path
    if getattr(series, "external_file", None) is not None and not series.data.size:
        variable = _external(path, series)
    elif series.data.size:
        variable = _frames(path, series)
    else:
        variables.skip(name, "an empty series", "Name another.")
        return None
    times = _times(path, series, variable)
    variable.facts |= {"frame_times": times, "time_axis": "first"}
    variable.facts["series"] = {"continuity": series.continuity, "unit": series.unit}
    if name.startswith("stimulus.") and len(shown := _presentations(file, series)):
        variable.facts["presentations"] = shown
    return variables.add(name, variable)


def _presentations(file: Any, series: Any) -> NDArray:
    """Return (start, stop) of each row of an interval table that refers to this series."""
    rows = [np.zeros((0, 2))]
    for name, table in file.intervals.items():
        # Reading each reference is slow, and a table is of one stimulus as a rule.
        first = table["timeseries"][:1] if name != "invalid_times" and "timeseries" in table else []
        if any(reference.timeseries is series for row in first for reference in row):
            rows.append(_intervals(table))
    return np.concatenate(rows)


def _external(path: Path, series: Any) -> Variable:
    """Read video or pictures that lie in the file's folder or below. Nothing else is opened."""
    names = [naming.as_name(name) for name in series.external_file[:]]
    folder = path.resolve().parent

    @cache
    def decoded() -> Variable:
        places = []
        for name in names:
            stated = PurePosixPath(name.replace("\\", "/"))
            tried = ((folder / each).resolve() for each in (stated, stated.name))
            found = [p for p in tried if p.is_relative_to(folder) and p.is_file()]
            if not found:
                raise InputError(
                    f"The frames of {series.name} in {path} are in the external file {name}. Put "
                    f"that in {folder}."
                )
            places.append(found[0])
        return pictures.read_in_turn(places)

    count = len(series.timestamps) if series.timestamps is not None else 2
    facts = {"external": True, "channels": lambda: decoded().facts.get("channels")}
    scaling = float(series.conversion), float(series.offset)
    return Variable(
        (count,), np.dtype("u1"), lambda: Movie.of(decoded().source()).scaled(*scaling), facts
    )


def _nested(name: str, members: Mapping[str, Any]) -> Iterator[tuple[str, Mapping[str, Any]]]:
    """Yield these members and those of each container among them, under dotted names."""
    yield name, members
    for key, member in members.items():
        if not (hasattr(member, "data") or hasattr(member, "colnames")):
            yield from _nested(f"{name}.{key}", {child.name: child for child in member.children})


def _intervals(table: Any) -> NDArray:
    return np.stack([table["start_time"].data[:], table["stop_time"].data[:]], 1)


def _times(path: Path, series: Any, frames: Variable) -> Callable[[], NDArray]:
    """Return a function for the times, since a file may hold hours of raw voltages."""
    if series.timestamps is not None:
        stored = stored_movie(path, series.timestamps)
        return lambda: stored()[:]
    start, rate = series.starting_time, series.rate
    count = frames.shape[0] if len(series.data) else 0  # an external movie must be decoded for it
    return lambda: start + np.arange(count or len(frames.source())) / rate


def _frames(path: Path, series: Any) -> Variable:
    """Return the values in the series's unit. An IndexSeries gives the images that it points to."""
    if (shown := getattr(series, "indexed_timeseries", None)) is not None:
        stack = _frames(path, shown) if shown.data.size else _external(path, shown)
    elif (images := getattr(series, "indexed_images", None)) is not None:
        stack = _images(path, images)
    else:
        return _values(path, series)
    order = series.data[:]
    load = partial(_indexed, stack, order, series.name)
    return Variable((len(order), *stack.shape[1:]), stack.dtype, load, stack.facts.copy())


def _values(path: Path, series: Any) -> Variable:
    stored, shape = stored_movie(path, series.data), series.data.shape
    gain, offset = float(series.conversion), float(series.offset)
    if (each := getattr(series, "channel_conversion", None)) is not None:
        gains = gain * np.reshape(each[:], (-1, *[1] * (len(shape) - 2)))
        return Variable(shape, np.dtype(float), lambda: np.asarray(stored()) * gains + offset)
    # Against the specification, some tools store (regions, time).
    count = len(series.rois.data) if hasattr(series, "rois") else None
    axes = [1, 0] if len(shape) == 2 and shape[0] == count != shape[1] else range(len(shape))
    dtype = series.data.dtype if (gain, offset) == (1, 0) else np.dtype(float)
    turned = tuple(shape[axis] for axis in axes)
    return Variable(turned, dtype, lambda: stored().transpose(axes).scaled(gain, offset))


def _indexed(stack: Variable, order: NDArray, name: str) -> Movie:
    """Put the pictures in order. An index such as −1 is a blank of unknown brightness."""
    shown = stack.source()
    if order.min() > 0 and order.max() == len(shown):
        raise InputError(
            f"The indices of {name} run from {order.min()} to {order.max()}, for {len(shown)} "
            "pictures. They seem to count from 1, but must count from 0. Subtract 1."
        )
    blank = ~np.isin(order, np.arange(len(shown)))
    if blank.any():
        warn(
            f"{blank.sum()} indices of {name}, such as {order[blank][0]}, point to no picture. "
            "They are taken as blanks, and masked."
        )
        unknown = np.full((1, *shown.shape[1:]), np.nan, np.float32)
        shown = Movie.joined(shown, Movie.of(unknown))
    return shown.take(np.where(blank, len(shown) - 1, order).astype(np.int64))


def _images(path: Path, images: Any) -> Variable:
    if images.order_of_images is not None:
        stored = [stored_movie(path, image.data) for image in images.order_of_images.data[:]]
        first = images.order_of_images.data[0].data
        shape = (len(stored), *first.shape)
        return Variable(shape, first.dtype, lambda: Movie.of(np.stack([x()[:] for x in stored])))
    return Variable.refusing(f"The images {images.name} in {path} have no order_of_images.")


def _units(units: Any) -> Variable:
    rows, names = range(len(units)), [str(name) for name in units.id[:]]
    facts: dict[str, Any] = {"cell_names": names, "spike_lists": "cells", "observed": None}
    if "obs_intervals" in units:
        facts["observed"] = [np.reshape(units["obs_intervals"][row], (-1, 2)) for row in rows]
    plain = [n for n in units.colnames if type(units[n]).__name__ == "VectorData"]
    columns = {name: _column(units, name) for name in naming.with_role(plain, "cell", "label")}
    facts["cell_columns"] = {name: column for name, column in columns.items() if column.ndim == 1}
    return Variable.listing([Variable.of(units["spike_times"][row]) for row in rows], **facts)
