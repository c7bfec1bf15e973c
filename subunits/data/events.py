"""Events, such as licks and rewards, counted in each bin."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from subunits.data import binning, checks, covariates, foreign, naming, sampling
from subunits.data.arrays import Column
from subunits.data.clock import Clock
from subunits.errors import InputError, warn

# The events of one name: a DataFrame of time, and perhaps label and value, for each trial or
# repeat; or just one, on the recording's clock.
Events = list[Any]

_MANY = 100  # values, to tell counts from times by


def by_name(given: Any) -> dict[str, Events]:
    """Take the events out of a dict or a DataFrame."""
    if foreign.kind(given) == "DataFrame":
        given = kinds_in(given, "events")
    if not isinstance(given, Mapping | None):
        raise InputError('events must have names, as in events={"lick": times}.')
    return {
        str(name): [_rows(trial, f"the events {name}") for trial in _trials(value)]
        for name, value in (given or {}).items()
    }


def kinds_in(table: Any, name: str) -> dict[str, Any]:
    """Split a table that has a column for each kind of event, or a word in each row."""
    timed = [key for key in table if naming.mentions_time(key) and naming.role(key) != "stop"]
    if timed[1:] or not naming.with_role(table, "time", "start"):
        used = timed if timed[1:] else [key for key in table if not naming.is_bookkeeping(key)]
        warn_of_unused(table, used, "the events")
        return {key: table[key] for key in used}
    rows = _rows(table, "the events")
    if "label" not in rows:
        return {name: rows}
    return {label: group.drop(columns="label") for label, group in rows.groupby("label")}


def among(given: Any, events: Any) -> tuple[Any, dict[str, Events]]:
    """Move the covariates that only mark moments to the events, and return both."""
    found = by_name(events)
    named = given if isinstance(given, Mapping) else {covariates.usual_names(1)[0]: given}
    signals = {name: foreign.signal(named[name], "covariates") for name in named}
    marks = {
        name: (signal.times, np.ravel(signal.values) * 1.0)
        for name, signal in signals.items()
        if sampling.are_events(signal) and name not in found
    }
    rest = {name: named[name] for name in named if name not in marks} if marks else given
    return rest, by_name(marks) | found


def _trials(value: Any) -> list[Any]:
    listed = isinstance(value, list) or getattr(value, "dtype", None) == np.dtype(object)
    return list(value) if listed and len(value) and all(map(_is_list, value)) else [value]


def _is_list(value: Any) -> bool:
    is_sized = hasattr(value, "__len__") and not isinstance(value, str | bytes)
    return is_sized and getattr(value, "ndim", 1) > 0


def _rows(value: Any, name: str) -> Any:
    """Return a DataFrame with a row for each event."""
    import pandas as pd

    times, *marks = _columns(value, name)
    times = foreign.seconds(times, name)
    if covariates.are_words(times):
        raise InputError(f"{name} have words in place of times. Give a tuple: (times, labels).")
    times = checks.flat(times, name)
    if times.size > _MANY and (times % 1 == 0).all() and np.mean(times == 0) > 0.1:
        raise InputError(f"{name} are whole and often 0, like counts. Give those as covariates.")
    rows = pd.DataFrame({"time": times})
    for mark in marks if len(rows) else ():
        if len(mark) != len(rows):
            raise InputError(f"{name} have {len(rows)} times, but {len(mark)} labels or values.")
        if covariates.are_words(mark):
            rows["label"] = [word or "unlabelled" for word in covariates.spelt_alike(mark).tolist()]
        else:
            rows["value"] = checks.numeric(mark, f"The values of {name}").ravel()
    return rows[np.isfinite(rows["time"])]  # a table of trials has NaN where a trial had none


def _columns(value: Any, name: str) -> tuple[Any, ...]:
    """Return the times, and then the labels or values that come with them."""
    kind = foreign.kind(value)
    if isinstance(value, tuple) and len(value) == 2 and all(map(_is_list, value)):
        return value
    if kind in ("Event", "Epoch"):
        return (value.times, value.labels) if any(value.labels) else (value.times,)
    if kind == "Tsd":
        return value.t, value.values
    if kind == "Series" and _is_clock(value.index, name):
        return value.index, value
    if kind == "IntervalSet":
        return (value.start,)
    return _of_table(value, name) if isinstance(value, Mapping) or kind == "DataFrame" else (value,)


def _is_clock(index: Any, name: str) -> bool:
    named = naming.role(index.name) in ("time", "start")
    return named or index.dtype.kind == "f" or foreign.times(index, name) is not None


def _of_table(table: Any, name: str) -> tuple[Any, ...]:
    if not isinstance(table, Mapping) and _is_clock(table.index, name):
        table = table.reset_index(names=table.index.name or "time")
    keys = list(table)
    clocks = naming.with_role(keys, "time", "start") or [*filter(naming.mentions_time, keys)]
    if not clocks and len(keys) != 1:
        raise InputError(f"{name} need a column called time or onset, but have {keys}.")
    clock = (clocks or keys)[0]
    others = [key for key in keys if key not in (clock, *clocks) and not naming.is_bookkeeping(key)]
    words = [key for key in others if covariates.are_words(table[key])]
    used = words[:1] + [key for key in others if key not in words][:1]
    warn_of_unused(table, [clock, *used], name)
    return foreign.column_in_seconds(table, clock), *(table[key] for key in used)


def warn_of_unused(table: Any, used: list[Any], name: str) -> None:
    if unused := [str(key) for key in table if key not in used]:
        warn(f"Of {name}, these columns are not used: {', '.join(unused)}.")


def counted(events: Events, name: str, clock: Clock, starts: NDArray, repeats: int) -> list[Column]:
    """Return the count in each bin, for each label, and the sum of the values if there are any.

    `starts` are the first frames of the trials.
    """
    import pandas as pd

    rows, place = pd.concat(events), _bins(events, name, clock, starts, repeats)
    shape = (repeats, clock.bins) if len(events) == repeats > 1 else (clock.bins,)

    def total(weights: Any) -> NDArray:
        weights = np.broadcast_to(weights, place.shape)[place >= 0].astype(np.float64)
        return np.bincount(place[place >= 0], weights, np.prod(shape)).reshape(shape)

    found = [Column(name, total(1), "event")]
    if not len(rows):
        warn(f"There are no events {name}, so no effect of them can be told.")
    elif "label" in rows:
        labels = rows["label"].fillna("unlabelled")
        found = [Column(f"{name}[{x}]", total(labels == x), "event") for x in sorted(set(labels))]
    if "value" in rows and (values := rows["value"]).count():
        sums = total(values.fillna(values.mean()))
        found.append(Column(f"{name}[value]", sums, "event", varies=values.nunique() > 1))
        if lacking := values.isna().sum():
            warn(f"{lacking} event(s) {name} have no value, and are given the mean of the others.")
    return found


def _bins(events: Events, name: str, clock: Clock, starts: NDArray, repeats: int) -> NDArray:
    """Return each event's bin, counted through the repeats, or −1 outside the recording."""
    times = np.concatenate([rows["time"] for rows in events])
    trial = np.repeat(np.arange(len(events)), [*map(len, events)])
    if len(events) in (1, repeats):
        place = clock.bins_at(times)
        place = np.where(place < 0, -1, place + trial * clock.bins)
    elif len(events) == len(starts):
        times = times + clock.onsets[starts][trial]
        place = clock.bins_at(times)
        place[np.searchsorted(starts * clock.upsample, place, "right") - 1 != trial] = -1
    else:
        raise InputError(
            f"The events {name} are {len(events)} lists, but there are {len(starts)} trial(s) and "
            f"{repeats} repeat(s). Give one list of times, or one for each trial or repeat."
        )
    binning.check_events(times, place >= 0, f"The events {name}", clock)
    return place
