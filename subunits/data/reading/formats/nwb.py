"""Neurodata Without Borders, through pynwb."""

import warnings
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from numpy.typing import NDArray

from subunits.data.movie import Movie
from subunits.data.reading.formats.hdf5 import stored_movie
from subunits.data.reading.formats.variables import Variable, Variables
from subunits.errors import InputError


def is_nwb(path: Path) -> bool:
    with h5py.File(path, "r") as file:
        return "nwb_version" in file.attrs


def read(path: Path) -> Variables:
    """Units become `spike_times`. A file's only stimulus is also named `stimulus`.

    Its only RoiResponseSeries is also named `response`.
    """
    try:
        import pynwb
    except ImportError:
        raise InputError(
            f"{path} is an NWB file, which needs pynwb. Install it with: pip install pynwb"
        ) from None
    variables = Variables(path, "NWB")
    with warnings.catch_warnings(action="ignore"), pynwb.NWBHDF5IO(path, "r") as io:
        file = io.read()
        intervals = {"trials": _intervals(file.trials), "invalid": _intervals(file.invalid_times)}
        groups = {"stimulus": file.stimulus, "acquisition": file.acquisition}
        groups |= dict(_nested("processing", file.processing))
        traces = []
        for group, members in groups.items():
            for name, series in members.items():
                if isinstance(series, pynwb.TimeSeries) and series.data.size:
                    variable = variables.add(f"{group}.{name}", _frames(path, series))
                    times = _times(path, series)
                    variable.facts = {"frame_times": times, "time_axis": "first", **intervals}
                    if isinstance(series, pynwb.ophys.RoiResponseSeries):
                        ids = np.asarray(series.rois.table.id[:])[series.rois.data[:]]
                        variable.facts["cell_names"] = [str(each) for each in ids]
                        traces.append(variable)
        if len(traces) == 1:
            variables.add("response", traces[0])
        if len(shown := variables.matches("stimulus.*")) == 1:
            variables.add("stimulus", variables[shown[0]])
        if file.units is not None and "spike_times" in file.units:
            variables.add("spike_times", _units(file.units))
    return variables


def _nested(name: str, members: Mapping[str, Any]) -> Iterator[tuple[str, Mapping[str, Any]]]:
    """These members and those of each container among them, under dotted names."""
    yield name, members
    for own, member in members.items():
        if not hasattr(member, "data"):
            yield from _nested(f"{name}.{own}", {child.name: child for child in member.children})


def _intervals(table: Any) -> NDArray | None:
    if table is None:
        return None
    return np.stack([table["start_time"].data[:], table["stop_time"].data[:]], 1)


def _times(path: Path, series: Any) -> Callable[[], NDArray]:
    """Made only when asked for, as the frames are: a file may hold hours of raw voltages."""
    if series.timestamps is not None:
        stored = stored_movie(path, series.timestamps)
        return lambda: stored()[:]
    start, count, rate = series.starting_time, len(series.data), series.rate
    return lambda: start + np.arange(count) / rate


def _frames(path: Path, series: Any) -> Variable:
    """In the series's own unit. An IndexSeries gives the images that it points to."""
    if (shown := getattr(series, "indexed_timeseries", None)) is not None:
        stack = _frames(path, shown)
    elif (images := getattr(series, "indexed_images", None)) is not None:
        stack = _images(path, images)
    else:
        stored, scaling = stored_movie(path, series.data), (series.conversion, series.offset)
        dtype = series.data.dtype if scaling == (1, 0) else np.dtype(float)
        return Variable(series.data.shape, dtype, lambda: stored().scaled(*map(float, scaling)))
    order = series.data[:]
    return Variable((len(order), *stack.shape[1:]), stack.dtype, lambda: stack.source().take(order))


def _images(path: Path, images: Any) -> Variable:
    if images.order_of_images is not None:
        ordered = [image.data[:] for image in images.order_of_images.data[:]]
        return Variable.of(Movie.of(np.stack(ordered)))
    problem = f"The images {images.name} in {path} have no order_of_images."

    def refuse() -> Movie:
        raise InputError(problem)

    return Variable((1,), np.dtype(float), refuse)


def _units(units: Any) -> Variable:
    rows, names = range(len(units)), [str(name) for name in units.id[:]]
    facts: dict[str, Any] = {"cell_names": names, "spike_lists": "cells", "observed": None}
    if "obs_intervals" in units:
        facts["observed"] = [np.reshape(units["obs_intervals"][row], (-1, 2)) for row in rows]
    if "quality" in units:
        facts["cell_labels"] = dict(zip(names, map(str, units["quality"][:]), strict=True))
    return Variable.listing([Variable.of(units["spike_times"][row]) for row in rows], **facts)
