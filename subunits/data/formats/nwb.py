"""Neurodata Without Borders, through pynwb."""

import warnings
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from numpy.typing import NDArray

from subunits.data.formats.hdf5 import stored_movie
from subunits.data.formats.variables import Variable, Variables
from subunits.data.movie import Movie
from subunits.errors import InputError


def is_nwb(path: Path) -> bool:
    with h5py.File(path, "r") as file:
        return "nwb_version" in file.attrs


def read(path: Path) -> Variables:
    """Units become `spike_times`. A file's only stimulus is also named `stimulus`."""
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
        for group, members in groups.items():
            for name, series in members.items():
                if isinstance(series, pynwb.TimeSeries) and series.data.size:
                    movie = _frames(path, series)
                    facts = {"frame_times": _times(series), "time_axis": "first", **intervals}
                    variables.add(f"{group}.{name}", Variable.of(movie, **facts))
        if len(shown := variables.matches("stimulus.*")) == 1:
            variables.add("stimulus", variables[shown[0]])
        if file.units is not None and "spike_times" in file.units:
            variables.add("spike_times", _units(file.units))
    return variables


def _intervals(table: Any) -> NDArray | None:
    if table is None:
        return None
    return np.stack([table["start_time"].data[:], table["stop_time"].data[:]], 1)


def _times(series: Any) -> NDArray:
    if series.timestamps is not None:
        return series.timestamps[:]
    return series.starting_time + np.arange(len(series.data)) / series.rate


def _frames(path: Path, series: Any) -> Movie:
    """In the series's own unit. An IndexSeries gives the images that it points to."""
    if (stack := getattr(series, "indexed_timeseries", None)) is not None:
        return _frames(path, stack).take(series.data[:])
    if (images := getattr(series, "indexed_images", None)) is not None:
        if images.order_of_images is None:
            raise InputError(f"The images of {series.name} in {path} have no order_of_images.")
        stacked = np.stack([image.data[:] for image in images.order_of_images.data[:]])
        return Movie.of(stacked).take(series.data[:])
    return stored_movie(path, series.data).scaled(float(series.conversion), float(series.offset))


def _units(units: Any) -> Variable:
    rows, names = range(len(units)), [str(name) for name in units.id[:]]
    facts: dict[str, Any] = {"cell_names": names, "spike_lists": "cells", "observed": None}
    if "obs_intervals" in units:
        facts["observed"] = [np.reshape(units["obs_intervals"][row], (-1, 2)) for row in rows]
    if "quality" in units:
        facts["cell_labels"] = dict(zip(names, map(str, units["quality"][:]), strict=True))
    return Variable.listing([Variable.of(units["spike_times"][row]) for row in rows], **facts)
