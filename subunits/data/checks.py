"""Checks on the arrays that a user brings."""

from collections.abc import Iterator, Sequence
from numbers import Real
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from subunits import limits
from subunits.data import foreign
from subunits.data.movie import Movie
from subunits.errors import InputError, warn
from subunits.limits import CHUNK_VALUES

T = TypeVar("T")

_BYTES_A_BIN = 16
_TRIM = "Trim them to the same stretch of time."


def numeric(value: Any, name: str) -> NDArray:
    """Real numbers in C order and this machine's byte order, so that no result depends on those."""
    array = np.asarray(numeric_view(value, name))
    return np.require(array, array.dtype.newbyteorder("="), ["C", "A"])


def numeric_view(value: Any, name: str) -> Any:
    """Real numbers as they lie in memory or on disk, for an array that may be too large to copy."""
    if isinstance(value, Movie):
        return value
    if isinstance(value, np.ma.MaskedArray):
        value = np.ma.filled(value.astype(np.float64), np.nan)
    elif hasattr(value, "detach"):  # a torch tensor
        value = value.detach().cpu().numpy()
    try:
        array = foreign.plain(value)
    except ValueError:
        raise InputError(f"{name} must be one array, but its rows differ in length.") from None
    if array.dtype.kind == "U" and array.size:
        texts = array.ravel()[:1000].tolist()
        example = next((text for text in texts if not text.replace(".", "", 1).isdigit()), texts[0])
        raise InputError(f"{name} must hold real numbers, but has text such as {example!r}.")
    if array.dtype.kind not in "biuf":
        raise InputError(f"{name} must hold real numbers, but its type is {array.dtype}.")
    return array


def flat(value: Any, name: str) -> NDArray:
    """A row, a column or a list, as float64."""
    array = numeric(value, name)
    if sum(size > 1 for size in array.shape) > 1:
        raise InputError(f"{name} must be a list of numbers, but its shape is {array.shape}.")
    return array.ravel().astype(np.float64)


def vector(value: Any, name: str) -> NDArray:
    """The same, and finite."""
    if not np.isfinite(array := flat(value, name)).all():
        raise InputError(f"{name} holds NaN or infinity. Remove those entries.")
    return array


def intervals(given: Any, name: str) -> NDArray:
    """Return (start, stop) rows, without those that hold NaN or end before they start."""
    rows = numeric(given, name).astype(np.float64)
    rows = rows.T if rows.ndim == 2 and len(rows) == 2 != rows.shape[1] else rows
    if rows.size % 2 or (rows.ndim == 2 and rows.shape[1] > 2 and len(rows) > 1):
        raise InputError(f"{name} must be (start, stop) pairs, but it is {rows.shape}.")
    rows = rows.reshape(-1, 2)
    if not (good := rows[:, 0] <= rows[:, 1]).all():
        row = int(np.argmin(good))
        warn(
            f"{(~good).sum()} row(s) of {name} are left out, since they hold NaN or end before "
            f"they start: row {row} runs from {rows[row, 0]:g} to {rows[row, 1]:g}."
        )
    return rows[good]


def positive(value: Any, name: str) -> float:
    if hasattr(value, "units") or isinstance(value, np.timedelta64):
        raise InputError(f"{name} must be a plain number, but it is {value!r}.")
    if isinstance(value, np.ndarray) and value.size == 1:
        value = value.flat[0]
    if isinstance(value, np.float32):  # 0.001 was meant, and not 0.00100000005
        value = float(str(value))
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 < float(value) < np.inf:
        raise InputError(f"{name} must be one positive number, but it is {value!r}.")
    return float(value)


def duration(value: Any, name: str) -> float:
    """Return a positive number of seconds, from a number, a quantity or a timedelta."""
    return positive(foreign.seconds(value, name), name)


def upsample(value: Any, frames: int) -> int:
    if (count := positive(value, "upsample")) % 1:
        raise InputError(f"upsample must be a whole number of bins, but it is {value}.")
    limits.require_memory(_BYTES_A_BIN * frames * count, f"With upsample={count:g}, the bins")
    return int(count)


def columns(value: Any, name: str) -> NDArray:
    array = numeric(value, name)
    if array.ndim not in (1, 2) or not array.size:
        raise InputError(f"{name} must be (bins,) or (bins, columns), but is {array.shape}.")
    return array.reshape(len(array), -1)


def responses(value: Any, name: str, frames: int, upsample: int) -> NDArray:
    """(bins, cells), or (repeats, bins, cells)."""
    array, bins = numeric(value, name), frames * upsample
    if array.ndim > 3:
        raise InputError(f"{name} must be (repeats, bins, cells) at most, but is {array.shape}.")
    if array.ndim < 3 or not array.size:
        one_row_a_bin(array := columns(array, name), name, frames, upsample)
    elif array.shape[1] != bins and bins in array.shape:
        time = array.shape.index(bins)
        first, last = (axis for axis in range(3) if axis != time)
        raise InputError(
            f"{name} must be (repeats, bins, cells), but is {array.shape}, with its {bins} bins "
            f"on axis {time}. If that is {array.shape[first]} repeats of {array.shape[last]} "
            f"cells, give {name}.transpose({first}, {time}, {last}); if the reverse, "
            f"{name}.transpose({last}, {time}, {first})."
        )
    else:
        one_row_a_bin(array[0], name, frames, upsample)
    return array


def one_row_a_bin(
    array: NDArray, name: str, frames: int, upsample: int, remedy: str = _TRIM
) -> None:
    bins = frames * upsample
    if len(array) == bins:
        return
    if array.ndim == 2 and array.shape[1] == bins:
        remedy = f"Time must be the first axis: transpose {name}."
        if name in ("counts", "response"):
            remedy += " If its rows are one cell's repeats, add a last axis."
    elif name == "counts" and len(array) > 10 and (array[1:] > array[:-1]).mean() > 0.9:
        remedy = "They rise like times. If they are, give them as spike_times."
    elif len(array) % frames == 0:
        remedy = f"If each frame has that many bins, set upsample={len(array) // frames}."
    raise InputError(
        f"{name} has {len(array)} bins, but the recording has {frames} frames, which with "
        f"upsample={upsample} make {bins}. {remedy}"
    )


def whole_counts(counts: NDArray) -> NDArray[np.int32]:
    """Counts as integers, with NaN as 0."""
    if counts.ndim == 3:  # a repeat at a time, to spare memory
        whole = np.empty(counts.shape, np.int32)
        for target, repeat in zip(whole, counts, strict=True):
            target[:] = whole_counts(repeat)
        return whole
    known = np.where(np.isnan(counts), 0, counts) if counts.dtype.kind == "f" else counts
    problems = [(known < 0, "is negative"), (known > 2**24, "is too large for a count")]
    if known.dtype.kind == "f":
        problems.append((known != np.round(known), "is fractional"))
    for wrong, what in problems:
        if wrong.any():
            where = np.argwhere(wrong)[0]
            raise InputError(
                f"counts {what} in bin {where[0]}: {counts[tuple(where)]:g}. Give the whole number "
                "of spikes in each bin, and NaN where nothing was recorded. Give a rate, an "
                "average or any other signal as response=."
            )
    return known.astype(np.int32)


def real_values(response: NDArray) -> NDArray[np.float64]:
    """Return the response as float64, with 0 for NaN."""
    if np.isinf(response).any():
        raise InputError("response holds infinity. Mark what was not recorded with NaN.")
    return np.nan_to_num(response.astype(np.float64), copy=False)


def cells(index: Any, count: int, from_end: bool = False) -> list[int]:
    """List the cells that a number, slice, list or mask picks. With `from_end`, −1 is the last."""
    rows = np.atleast_1d(np.arange(count)[index] if isinstance(index, slice) else index)
    rows = np.flatnonzero(rows) if rows.dtype == bool and len(rows) == count else rows
    whole = rows.ndim == 1 and len(rows) and rows.dtype.kind in "iu"
    if not (whole and (rows < count).all() and (rows >= -count * from_end).all()):
        raise InputError(f"There is no cell {index}: cells run from 0 to {count - 1}.")
    return (rows % count).tolist()


def frequencies(given: Any, space: Sequence[int]) -> NDArray | None:
    """Check the centre frequencies of a spectrogram's bands."""
    if given is None:
        return None
    values = vector(given, "frequencies")
    steps = np.sign(np.diff(values))
    if tuple(space) != values.shape or values.min() <= 0 or abs(steps.sum()) != max(len(steps), 1):
        raise InputError(
            "frequencies must rise or fall, above zero, with one for each band of a stimulus "
            f"(frames, bands). There are {len(values)}, and frames have the shape {tuple(space)}."
        )
    return values


def channel_axis(given: Any, space: Sequence[int], images: bool) -> int | None:
    """The axis of a frame that holds colours, counted from the end."""
    if given is None and len(space) == 3 and (space[-1] in (3, 4) or space[0] == 3):
        side = "last" if space[-1] in (3, 4) else "first"
        message = (
            f"Frames of shape {tuple(space)} look like colour pictures. If they are, set "
            f"channels={side}. If that axis is spatial, set channels=none."
        )
        if images:
            raise InputError(message)
        warn(message)
    if given is None or given == "none":
        return None
    if given not in ("first", "last") or not space:
        raise InputError(
            f"channels must be first, last or none, and name an axis of a frame; but it is "
            f"{given!r}, and frames have the shape {tuple(space)}."
        )
    return -1 if given == "last" else -len(space)


def without_channels(values: Sequence[T], channels: int | None) -> tuple[T, ...]:
    """Drop the colours' entry from values that end in one for each axis of a frame."""
    return tuple(value for axis, value in enumerate(values, -len(values)) if axis != channels)


def chunks(stimulus: Any, start: int, stop: int, least_width: int = 1) -> Iterator[slice]:
    """Yield slices small enough to copy. A frame counts as `least_width` values or more."""
    step = max(1, CHUNK_VALUES // max(int(np.prod(stimulus.shape[1:])), least_width))
    return (slice(first, min(first + step, stop)) for first in range(start, stop, step))


def runs(frames: NDArray[np.bool_]) -> NDArray:
    """(start, stop) of each stretch that is true."""
    return np.flatnonzero(np.diff(frames, prepend=False, append=False)).reshape(-1, 2)


def finite_frames(stimulus: Any) -> NDArray[np.bool_]:
    finite = np.ones(len(stimulus), bool)
    if stimulus.dtype.kind == "f" and 0 not in stimulus.shape:
        for part in chunks(stimulus, 0, len(stimulus)):
            values = stimulus[part]
            finite[part] = np.isfinite(values).reshape(len(values), -1).all(1)
    return finite


def crop(given: Any, space: Sequence[int], channels: int | None = None) -> list[list[int]]:
    """Check a crop, and return [start, stop] for every axis. Colours may be left out."""
    pairs = [given] if len(space) == 1 and given and isinstance(given[0], int) else given
    if channels is not None and len(pairs) == len(space) - 1:
        at = len(space) + channels
        pairs = [*pairs[:at], [0, space[at]], *pairs[at:]]
    fits = len(pairs) == len(space) and all(
        isinstance(pair, list)
        and [type(edge) for edge in pair] == [int, int]
        and 0 <= pair[0] < pair[1] <= size
        for pair, size in zip(pairs, space, strict=True)
    )
    if not fits:
        raise InputError(
            f"crop must be [start, stop] within each axis of frames of shape {tuple(space)}, "
            f"but it is {given}."
        )
    return pairs


def one_time_a_frame(frame_times: NDArray, frames: int) -> None:
    if len(frame_times) != frames:
        raise InputError(
            f"frame_times has {len(frame_times)} entries, but there are {frames} frames. "
            "Give one onset for each frame shown, and remove frames that were dropped."
        )
