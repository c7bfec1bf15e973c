"""Objects that know a clock or a unit: of pynapple, neo, quantities, pint, pandas, xarray and MNE.

None of those libraries is imported.
"""

import datetime
import re
from collections.abc import Mapping
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from subunits.data import labels, naming
from subunits.data.movie import Movie
from subunits.errors import InputError, warn

_CLOSE = 0.01  # of a step
_SIGNALS = "^Tsd|Signal$|ImageSequence|^Raw|^Epochs|^Evoked"  # classes with a value for each time


class Signal(NamedTuple):
    """Values along time, with what their object knows."""

    values: Any
    times: NDArray | None = None
    delay: float = 0.0  # of each time after its bin's onset: pynapple gives a bin its centre
    epochs: NDArray | None = None  # (n, 2)
    names: list[str] | None = None  # of the columns; for frames with several axes, of those
    unitless: bool = False  # the times may be in ms, or count frames
    continuity: str | None = None  # in NWB's words: step for a state, instantaneous for events
    unit: str | None = None  # of the values

    @property
    def step(self) -> float:
        if self.times is None or len(self.times) < 2:
            return 0.0
        return float(np.nanmedian(np.diff(self.times)))

    def steps_by(self, width: float) -> bool:
        return abs(self.step / width - 1) < _CLOSE

    def beside(self, width: float | None) -> "Signal":
        """Interpret times that have no unit by the bin `width` that the user named."""
        if self.times is None or not self.unitless or not width or self.steps_by(width):
            return self
        if self.steps_by(1e3 * width):
            return self._replace(times=self.times / 1e3)
        return self._replace(times=None) if self.step == 1 else self

    def by_time_column(self) -> "Signal":
        """Make a table's column of rising times its clock."""
        names, clocks = list(self.names or ()), naming.with_role(self.names or (), "time")
        if self.times is not None or not clocks or np.shape(self.values)[1:] in ((), (1,)):
            return self
        place, unit = names.index(clocks[0]), naming.unit_in(clocks[0])
        times = seconds(self.values[:, place].tolist(), clocks[0])
        if np.asarray(times).dtype.kind not in "fiu" or unit == "samples":
            return self
        times = np.divide(times, naming.PER_SECOND[unit or "s"])
        names.pop(place)
        return Signal(np.delete(self.values, place, 1), times, names=names, unitless=not unit)

    def in_order(self, names: labels.Names) -> "Signal":
        """Put the columns in the order of `names`, if they have those names."""
        if not (order := labels.order(names, self.names)) or np.ndim(self.values) != 2:
            return self
        return self._replace(values=np.take(self.values, order, 1), names=list(names or ()))


def in_sequence(times: NDArray) -> NDArray[np.bool_]:
    """Mark the times that are known, and no earlier than any before them."""
    known = np.where(np.isinf(times), np.nan, times)
    return known >= np.fmax.accumulate(known)


def library(value: Any) -> str:
    return type(value).__module__.partition(".")[0]


def kind(value: Any) -> str:
    return type(value).__name__


def is_list(value: Any) -> bool:
    """Whether it is a list, a tuple, or an array or a column that holds Python's objects."""
    return isinstance(value, list | tuple) or getattr(value, "dtype", None) == np.dtype(object)


def plain(value: Any) -> NDArray:
    """Convert to an array. pandas's nullable numbers become floats, with NaN where missing."""
    array = np.asarray(value)
    if array.dtype == object and library(value) == "pandas":
        types = value.dtypes if kind(value) == "DataFrame" else [value.dtype]
        if all(dtype.kind in "biuf" for dtype in types):
            return value.to_numpy(np.float64, na_value=np.nan)
    return array


def is_categorical(value: Any) -> bool:
    return str(getattr(value, "dtype", "")) == "category"


def covariate(column: Any) -> NDArray:
    """Convert a column of pandas to an array. Categories become words, even if they are numbers."""
    return np.array([*map(naming.as_name, column)]) if is_categorical(column) else plain(column)


def has_unit(value: Any) -> bool:
    return hasattr(value, "rescale") or library(value) in ("pint", "astropy")


def unit_of(value: Any) -> str | None:
    """The unit that a quantity, or the attributes of a table or a DataArray, state."""
    if hasattr(value, "rescale"):
        return str(value.dimensionality)
    if has_unit(value):
        return str(getattr(value, "units", None) or value.unit)
    attributes = getattr(value, "attrs", {})
    return attributes.get("units", attributes.get("unit"))


def in_unit(value: Any, unit: str, name: str) -> Any:
    try:
        if hasattr(value, "rescale"):
            return value.magnitude * float(value.units.rescale(unit))
        converted = value.to(unit)
    except (ValueError, TypeError):
        given = getattr(value, "dimensionality", None) or value.unit
        raise InputError(f"{name} must be in {unit} or the like, but it is in {given}.") from None
    return converted.magnitude if hasattr(converted, "magnitude") else converted.value


def _stated_unit(value: Any) -> str | None:
    if library(value) not in ("pandas", "xarray"):
        return None
    return naming.unit_called(unit_of(value)) or naming.unit_in(getattr(value, "name", None))


def seconds(value: Any, name: str, unit: str | None = None) -> Any:
    """Convert times to plain seconds. Dates count from 1970. `unit` is that of a bare array."""
    if has_unit(value):
        return in_unit(value, "s", name)
    if isinstance(value, datetime.timedelta):
        return value.total_seconds()
    if isinstance(value, datetime.datetime):
        return (value if value.tzinfo else value.replace(tzinfo=datetime.UTC)).timestamp()
    if isinstance(value, list | tuple):
        bare = not value or type(value[0]) in (int, float, np.float64)
        return value if bare else [seconds(item, name) for item in value]
    if kind(value) == "Ts":
        return value.t
    unit = _stated_unit(value) or unit
    if library(value) in ("pandas", "xarray") or kind(value) in ("Tsd", "TsIndex"):
        value = plain(value.values)
    if (dated := getattr(getattr(value, "dtype", None), "kind", "")) in ("m", "M"):
        return (value - np.datetime64(0, "s") if dated == "M" else value) / np.timedelta64(1, "s")
    if dated == "O" and any(isinstance(time, str) for time in np.ravel(value)):
        raise InputError(f"{name} must hold times, but has text. Convert it to numbers.")
    if unit == "samples":
        raise InputError(f"{name} is in samples. Divide it by the sampling rate.")
    return value / naming.PER_SECOND[unit] if unit else value


def column_in_seconds(table: Any, key: Any) -> Any:
    """Convert a column of times, whose unit may stand in its header."""
    column, name, unit = table[key], str(key), naming.unit_in(key)
    is_bare = unit and times(column, name) is None
    return seconds(np.ravel(column), name, unit) if is_bare else seconds(column, name)


def is_table_of_intervals(value: Any) -> bool:
    if kind(value) == "DataFrame":
        return bool(ends(value))
    return kind(value) in ("IntervalSet", "Epoch")


def ends(table: Any) -> list[Any]:
    """Return the columns of a table's onsets and of its ends or durations, if it has both."""
    first = naming.with_role(table, "start", "time")
    last = naming.with_role(table, "stop", "duration")
    return [first[0], last[0]] if first and last else []


def intervals(value: Any, name: str) -> Any:
    """(start, stop) rows in seconds, or a list of such."""
    if kind(value) == "IntervalSet":
        return np.asarray(value.values)
    if kind(value) == "Epoch":
        starts = seconds(value.times, name)
        return np.stack([starts, starts + seconds(value.durations, name)], 1)
    if is_table_of_intervals(value):
        first, last = (seconds(value[column], name) for column in ends(value))
        lasts = naming.role(ends(value)[1]) == "duration"
        return np.stack([first, first + last if lasts else last], 1)
    if isinstance(value, Mapping):
        raise InputError(f"{name} must be (start, stop) pairs, or a list of such for each cell.")
    if is_list(value):
        return [intervals(item, name) for item in value]
    return seconds(value, name)


def times(value: Any, name: str) -> NDArray | None:
    """The seconds that an object holds, or None for bare numbers."""
    dated = getattr(getattr(value, "dtype", None), "kind", "") in ("m", "M")
    known = has_unit(value) or dated or kind(value) == "Ts" or _stated_unit(value)
    listed = isinstance(value, list | tuple) and value and times(value[0], name) is not None
    return np.asarray(seconds(value, name)) if known or listed else None


def signal(value: Any, name: str) -> Signal:
    """Take the values, times and names out of any object. `name` is the argument that held it."""
    if isinstance(value, Signal):
        return value
    if name == "counts" and has_unit(value):
        in_unit(value, "dimensionless", "counts, unlike a rate given as response=,")
    if name == "covariates" and kind(value) in ("Ts", "Event", "SpikeTrain"):
        moments = seconds(value if kind(value) == "Ts" else value.times, name)
        return Signal(np.ones(len(moments)), moments, continuity="instantaneous")
    if library(value) in ("pynapple", "neo", "mne") and not re.search(_SIGNALS, kind(value)):
        raise InputError(
            f"{name} needs a value for each time, but it is a {kind(value)}. Give the times of "
            "spikes as spike_times."
        )
    readers = {"pynapple": _pynapple, "pandas": _pandas, "xarray": _xarray, "neo": _neo}
    if reader := (readers | {"mne": _mne}).get(library(value)):
        found = reader(value, name)
        return found if found.times is None or len(found.times) > 1 else Signal(found.values)
    if kind(value) == "BinnedSpikeTrain":
        return Signal(value.to_array().T, seconds(value.bin_edges, name)[:-1])
    return Signal(Movie.of(value) if library(value) == "h5py" and value.shape else value)


def _pynapple(value: Any, name: str) -> Signal:
    epochs, t = np.asarray(value.time_support.values), value.t
    names = [*map(naming.as_name, value.columns)] if kind(value) == "TsdFrame" else None
    found = Signal(value.values, t, 0.0, epochs, names)
    if len(t) < 2:
        return found
    first = np.searchsorted(t, epochs[:, 0]).clip(max=len(t) - 1)
    delays = (t[first] - epochs[:, 0])[(t[first] <= epochs[:, 1]) & (t[first] >= epochs[:, 0])]
    centred = np.allclose(delays, found.step / 2, _CLOSE, 0)
    return found._replace(delay=float(np.median(delays))) if centred else found


def _neo(value: Any, name: str) -> Signal:
    names = getattr(value, "array_annotations", {}).get("channel_names")
    listed = None if names is None else [*map(naming.as_name, names)]
    return Signal(value.magnitude, seconds(value.times, name), names=listed)


def _mne(value: Any, name: str) -> Signal:
    """A sample stands for the step that it begins. A response is the channels of brain data."""
    types, bad = value.get_channel_types(), value.info["bads"]
    wanted = set(types)
    if name in ("response", "counts"):
        wanted -= {"stim"}
        with suppress(ValueError):  # if it has none
            wanted = set(value.get_channel_types(only_data_chs=True)) - {"ref_meg"}
    picks = [n for n, key in enumerate(value.ch_names) if types[n] in wanted and key not in bad]
    if not picks:
        raise InputError(f"{name} has only bad channels and stimulus channels.")
    if others := [key for n, key in enumerate(value.ch_names) if n not in picks]:
        warn(f"Channels that are bad, or hold no brain data, are left out: {', '.join(others)}.")
    spans = {"reject_by_annotation": "NaN"} if hasattr(value, "first_time") else {}
    values, half = value.get_data(picks, verbose="error", **spans), 0.5 / value.info["sfreq"]
    middles = getattr(value, "first_time", 0) + value.times + half
    return Signal(values.swapaxes(-1, -2), middles, half, names=[value.ch_names[n] for n in picks])


def _on_clock(values: Any, index: Any, names: Any, name: str) -> Signal:
    """An index is a clock if it has a unit of time, or holds rising fractions or is named so."""
    listed = None if names is None else [*map(naming.as_name, names)]
    if index is not None and _stated_unit(index) != "samples":
        if (stated := times(index, name)) is not None:
            return Signal(values, stated, names=listed)
        bare = plain(index)
        rising = bare.dtype.kind == "f" and (np.diff(bare) > 0).all()
        named = name != "response" and naming.role(index.name) == "time"
        if name not in ("stimulus", "counts") and bare.dtype.kind in ("fiu" if named else "f"):
            rising = in_sequence(bare).mean() > 0.95 and bare[-1] != bare[0]  # a few may stray
        if rising:
            return Signal(values, bare * 1.0, names=listed, unitless=True)
    return Signal(values, names=listed)


def _pandas(value: Any, name: str) -> Signal:
    if kind(value) != "DataFrame":
        values = covariate(value) if name == "covariates" else plain(value)
        return _on_clock(values, value.index if kind(value) == "Series" else None, None, name)
    # Time itself can be a covariate.
    clocks = [] if name in ("covariates", "gaze") else naming.with_role(value.columns, "time")
    if clocks and len(value.columns) > 1 and value[clocks[0]].is_monotonic_increasing:
        value = value.set_index(clocks[0])
    return _on_clock(plain(value), value.index, value.columns, name)


def _xarray(value: Any, name: str) -> Signal:
    """Axes are taken by their names."""
    if kind(value) != "DataArray":
        raise InputError(f"{name} must be one variable of the {kind(value)}.")
    along = {key: coord.dims[0] for key, coord in value.coords.items() if coord.ndim == 1}
    clock = next(iter(naming.with_role(list(along), "time")), None)
    clock = clock or next((key for key in along if value[key].dtype.kind in "mM"), None)
    axes = [along[clock]] if clock else naming.time_axes(value.dims)
    if not axes:
        names = _names(value, name) if name in ("stimulus", "covariates") else None
        return _on_clock(value.values, None, names, name)
    repeats = naming.with_role(value.dims, "trial")[:1]
    if repeats and name not in ("counts", "response"):
        raise InputError(
            f"{name} has the axis {repeats[0]}. Lay its trials end to end and give trial_starts; "
            "or, if they are repeats, give one."
        )
    if value.ndim == 3 and not repeats and name in ("counts", "response"):
        cells = naming.with_role(value.dims, "cell", "site")
        repeats = [axis for axis in value.dims if axis not in (axes[0], *cells)][:1]
    value = value.transpose(*repeats, axes[0], ...)
    if repeats and value.ndim == 2:
        value = value.expand_dims("(cell)", -1)
    return _on_clock(value.values, value[clock] if clock else None, _names(value, name), name)


def _names(value: Any, name: str) -> Any:
    """Those of a DataArray's columns, or of the axes of its frames."""
    if name == "stimulus" and value.ndim > 2:
        return value.dims[1:]
    is_named = value.ndim > 1 and value.dims[-1] in value.coords
    return value[value.dims[-1]].values if is_named else None
