"""Objects of other libraries, as the arguments of a Recording. None of those is imported."""

from typing import Any

import numpy as np

from subunits.data.movie import Movie


def _from(library: str, value: Any) -> bool:
    return type(value).__module__.partition(".")[0] == library


def stimulus_of(value: Any) -> tuple[Any, Any, Any]:
    """The frames, and where the object knows them, their times and the trials' first frames."""
    if _from("pynapple", value):
        starts = np.searchsorted(value.t, value.time_support.start)
        return value.values, value.t, np.unique(starts[starts < len(value)])
    return Movie.of(value) if _from("h5py", value) and value.shape else value, None, None


def response_of(value: Any, times: Any) -> tuple[Any, Any]:
    """The values, and their times: as given, or else as the object knows them."""
    if not _from("pynapple", value):
        return value, times
    return value.values, value.t if times is None else times


def spikes_of(value: Any) -> tuple[Any, Any, Any]:
    """The times, and where the object knows them, the observed intervals and the cells' names."""
    if not _from("pynapple", value):
        return value, None, None
    names = list(value.keys()) if type(value).__name__ == "TsGroup" else None
    times = [value.t] if names is None else [value[name].t for name in names]
    support, every = np.asarray(value.time_support.values), np.concatenate(times)
    # Unless it was set, a time support only runs from the first spike to the last.
    return times, None if np.isin(support, every).all() else support, names
