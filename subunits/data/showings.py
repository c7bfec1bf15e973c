"""A table with a row for each showing of a picture, a grating or a tone."""

import re
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from subunits.data import binning, checks, covariates, events, foreign, naming
from subunits.data.arrays import Column
from subunits.data.clock import Clock
from subunits.data.movie import Movie
from subunits.errors import InputError, warn

_OVERLAP = 0.01  # of a showing: less is rounding
_FEW = 20  # different words, which are always categories
_INDEX = [  # the names of a picture's index, the surest first
    rf"({word})s?[ _]?(id|idx|index|no|nr|num|number)?"
    for word in ("picture|image|img|pic|template", "stim|stimulus", "frame", "index|idx")
]


class Showings(NamedTuple):
    """The showings, in the order of their onsets."""

    intervals: NDArray  # (showings, 2), in seconds
    parameters: dict[str, Any]
    pictures: NDArray | None = None  # the index of each one's picture; negative for none


def of_table(table: Any, has_pictures: bool) -> Showings:
    """Check a DataFrame, a dict of columns or an NWB table, and sort its rows."""
    if isinstance(table, Showings):  # from a reader
        return table
    table = _as_frame(table)
    if not foreign.is_table_of_intervals(table):
        raise InputError(
            "presentations needs a column called onset, and one called end or duration. It has "
            f"{', '.join(table)}. Rename or add them."
        )
    intervals = checks.numeric(foreign.intervals(table, "presentations"), "presentations") * 1.0
    rows = np.flatnonzero(~np.isnan(intervals[:, 0]))
    rows = rows[np.argsort(intervals[rows, 0], kind="stable")]
    _check(intervals, rows)
    others = table.drop(columns=foreign.ends(table)).iloc[rows]
    found = {name: x for name in others if (x := _parameter(others[name])) is not None}
    picture = _index_column(found) if has_pictures else None
    index = None if picture is None else np.nan_to_num(found.pop(picture), nan=-1)
    found |= {
        name: foreign.covariate(column)
        for name, column in others.items()
        if foreign.is_categorical(column) and name != picture
    }
    parameters = {name: x for name, x in found.items() if not naming.is_bookkeeping(name)}
    events.warn_of_unused(others, [picture, *parameters], "presentations")
    return Showings(intervals[rows], parameters, index)


def _as_frame(table: Any) -> Any:
    """Return a DataFrame, with quantities as seconds or radians."""
    import pandas as pd

    table = table.to_dataframe() if hasattr(table, "to_dataframe") else table
    if isinstance(table, pd.DataFrame):
        return table.rename(columns=str)
    if not isinstance(table, Mapping):
        raise InputError(
            "presentations must be a table with a row for each showing, such as a DataFrame or a "
            f"dict of columns, but it is a {foreign.kind(table)}."
        )
    columns = {str(key): covariates.in_radians(table[key]) for key in table}
    for key in naming.with_role(table, *naming.TIMING):
        del columns[key]
        columns[naming.without_unit(key)] = foreign.column_in_seconds(table, key)
    try:
        values = np.broadcast_arrays(*map(np.atleast_1d, columns.values()))
        kinds = {key: "category" for key in columns if foreign.is_categorical(columns[key])}
        return pd.DataFrame(dict(zip(columns, values, strict=True))).astype(kinds)
    except ValueError:
        raise InputError(
            f"The columns of presentations ({', '.join(columns)}) must each have one value, or "
            "one for each showing."
        ) from None


def _index_column(columns: dict[str, NDArray]) -> str | None:
    """Return the column whose name best says that it holds the index of a picture."""
    numeric = [name for name, values in columns.items() if values.dtype.kind == "f"]
    fitting = (x for spelt in _INDEX for x in numeric if re.fullmatch(spelt, x, re.I))
    return next(fitting, None)


def _check(intervals: NDArray, rows: NDArray) -> None:
    if not len(rows):
        raise InputError("presentations has no row with an onset.")
    if lacking := len(intervals) - len(rows):
        warn(f"{lacking} row(s) of presentations have no onset, and are left out.")
    onsets, ends = intervals[rows].T
    if (wrong := ~((ends > onsets) & np.isfinite(ends - onsets))).any():
        n = int(np.argmax(wrong))
        raise InputError(
            f"Each showing must end after its onset, but row {rows[n]} of presentations runs from "
            f"{onsets[n]:g} to {ends[n]:g} s. If a column holds durations, call it duration."
        )
    if (wrong := ends[:-1] - onsets[1:] > _OVERLAP * (ends - onsets)[:-1]).any():
        n = int(np.argmax(wrong))
        raise InputError(
            f"{wrong.sum()} showing(s) of presentations overlap the next: row {rows[n]} ends at "
            f"{ends[n]:g} s, and row {rows[n + 1]} begins at {onsets[n + 1]:g} s. Check the unit "
            "of the ends or durations. Give things that are shown together as events."
        )


def _parameter(column: Any) -> NDArray | None:
    """Return a column as numbers or words, or None if its cells hold anything else."""
    import pandas as pd

    values = foreign.plain(column)
    if values.dtype.kind in "biuf":
        return values.astype(np.float64)
    if values.dtype.kind != "O" or not all(map(pd.api.types.is_scalar, values)):
        return None
    words = covariates.spelt_alike(values)
    numbers = pd.to_numeric(np.char.replace(words, ",", "."), errors="coerce").astype(np.float64)
    others = words[np.isnan(numbers) & (words != "")]
    if len(others) >= np.isfinite(numbers).sum():
        return words if len(set(words)) <= max(_FEW, len(words) / 2) else None  # or they name rows
    if len(others):  # such as "blank" among orientations
        warn(f"{len(others)} value(s) of {column.name}, such as {others[0]}, are taken as NaN.")
    return numbers


def columns(showings: Showings, clock: Clock) -> list[Column]:
    """Return the share of each bin that is on show, and each parameter while it is."""
    share = clock.overlap(showings.intervals).round(6)
    onsets, ends = showings.intervals.T
    inside = (ends > clock.start) & (onsets < clock.end)
    binning.check_events(onsets, inside, "The showings of presentations", clock)
    row = _nearest(showings, clock)
    found = [Column("showing", share, "showing")]
    for name, values in showings.parameters.items():
        words = None
        if covariates.are_words(values):
            values, words = covariates.encoded(values)
        varies = len(np.unique(values[np.isfinite(values)])) > 1
        held = np.where(share > 0, values[row], np.nan)
        found.append(Column(name, held, "parameter", words, varies))
    return found


def on_screen(showings: Showings, pictures: Any, clock: Clock) -> Movie:
    """Return the frames: each picture while it was shown, and the pictures' mean grey between."""
    pictures = checks.numeric_view(foreign.signal(pictures, "stimulus").values, "stimulus")
    if not pictures.ndim or 0 in pictures.shape:
        raise InputError(f"stimulus must be (pictures, *space), but is {pictures.shape}.")
    index = _checked_index(showings, len(pictures))
    row = _shown_in(showings, clock)
    inside = clock.bins_at(showings.intervals.mean(1)) >= 0
    if missed := len(np.setdiff1d(np.flatnonzero(inside)[1:-1], row)):
        raise InputError(
            f"{missed} showing(s) of presentations are too brief for frames of {clock.dt:g} s. "
            f"The shortest lasts {np.diff(showings.intervals).min():g} s. Shorten dt."
        )
    parts = (pictures[part] for part in checks.chunks(pictures, 0, len(pictures)))
    total, count = np.sum([(np.nansum(x, dtype=float), (x == x).sum()) for x in parts], 0)
    blank = np.full((1, *pictures.shape[1:]), total / count, np.float32)
    shown = np.where((row < 0) | (index[row] < 0), len(pictures), index[row])
    return Movie.joined(Movie.of(pictures), Movie.of(blank)).take(shown)


def first_frames(showings: Showings, clock: Clock) -> NDArray[np.bool_]:
    """Return, for each frame, whether a showing begins with it."""
    row = _shown_in(showings, clock)
    return (row >= 0) & (row != np.append(-1, row[:-1]))


def _checked_index(showings: Showings, count: int) -> NDArray:
    index, rows = showings.pictures, len(showings.intervals)
    if index is None and rows != count:
        raise InputError(
            f"presentations has {rows} rows for {count} pictures, and no column with their index. "
            "Call that column picture, or leave the stimulus out."
        )
    if index is None:
        return np.arange(rows)
    if (wrong := (index % 1 != 0) | (index >= count) | (index < -1)).any():
        remedy = "Give the index of each picture in the stimulus, or −1 for a blank."
        if index.max() == count and not (index == 0).any():
            remedy = "It seems to count from 1. Subtract 1."
        raise InputError(
            f"presentations has the picture index {index[wrong][0]:g}, but the {count} pictures "
            f"run from 0 to {count - 1}. {remedy}"
        )
    if index[index >= 0].min(initial=count) == 1:
        warn("presentations never shows picture 0. If its index counts from 1, subtract 1.")
    return index.astype(np.int64)


def _shown_in(showings: Showings, clock: Clock) -> NDArray:
    """Return the showing that fills at least half of each frame, or −1."""
    share = clock.by_frame.overlap(showings.intervals)
    return np.where(share.round(6) >= 0.5, _nearest(showings, clock.by_frame), -1)


def _nearest(showings: Showings, clock: Clock) -> NDArray:
    """Return the showing that is nearest to the middle of each bin."""
    onsets, ends = showings.intervals.T
    return np.searchsorted((ends[:-1] + onsets[1:]) / 2, clock.middles, "right")
