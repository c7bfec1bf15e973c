"""The trials, and the time that counts, by what every one of the files says."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from subunits.data import binning, checks, filler, foreign
from subunits.data.clock import Clock
from subunits.errors import InputError, warn
from subunits.io.reading.options import Source
from subunits.io.reading.spike_lists import per_second


def by_time(values: Any, frames: int, upsample: float) -> Any:
    """With time first, where only the other axis has the right length."""
    right = (frames, frames * upsample)
    flipped = type(values) is np.ndarray and values.ndim == 2 and len(values) not in right
    return values.T if flipped and values.shape[1] in right else values


def _tables(source: Source, fact: str, key: str | None = None) -> list[NDArray]:
    """Intervals on the stimulus's clock, from each file's own facts and from variables."""
    found = [(file, file.facts.get(fact), 1.0) for file in source.every]
    if key:
        for file, value in source.from_each(key):
            found.append((file, value, per_second(source, "time_unit")))  # type: ignore[arg-type]
    tables = []
    for file, rows, scale in found:
        if rows is not None:
            name = f"{key or fact} in {file.path}" if file is not None else str(key)
            if isinstance(rows, list) and np.ndim(rows[0] if rows else 0) > 1:
                raise InputError(f"{name} must be (start, stop) rows that hold for all cells.")
            tables.append(filler.usable_intervals(rows, name) / scale - source.offset(file))
    return tables


def trials_and_mask(source: Source, clock: Clock, starts: Any) -> tuple[Any, NDArray[np.bool_]]:
    """`starts` are those that the user named, if any. The mask is of bins."""
    frames = len(clock.onsets)
    usable, own = np.ones(frames * clock.upsample, bool), []
    for trials in filter(len, _tables(source, "trials")):
        usable &= binning.covered(trials, *clock.grid)
        own.append(clock.frames_at(trials[:, 0]))
    for observed in _tables(source, "(none)", "observed"):
        usable &= binning.covered(observed, *clock.grid)
    for invalid in _tables(source, "invalid", "invalid_times"):
        usable &= ~binning.touched(invalid, *clock.grid)
    if not usable.any():
        raise InputError(
            "The trials, observed and invalid times in the files leave no bin of the stimulus, "
            f"which starts at {clock.onsets[0]:g} s. If the clocks differ, set data.time_offset."
        )
    if not usable.all() and source.spike_file is not source.files[0]:
        warn(f"{(~usable).sum()} bins lie outside the trials, or in invalid_times, and are masked.")
    for _, valid in source.from_each("valid"):
        signal = foreign.signal(by_time(valid, frames, clock.upsample), "valid")
        flags = checks.numeric(clock.binned(signal, "valid"), "valid").squeeze()
        flags = np.repeat(flags, clock.upsample) if flags.shape == (frames,) else flags
        checks.one_row_a_bin(np.atleast_1d(flags), "valid", frames, clock.upsample)
        if flags.ndim > 1 or not (signal.times is not None or np.isin(flags, (0, 1)).all()):
            raise InputError("valid must hold one true or false for each bin or frame.")
        usable &= flags > 0.99
    if own and starts is None:
        starts = np.unique(np.concatenate([[0], *own]))
    return starts, usable


def with_ends(source: Source, onsets: NDArray | None) -> NDArray | None:
    """The frames' onsets, and their ends where a table has a row for each frame."""
    rows = source.facts.get("presentations")
    if onsets is None or rows is None or len(rows) != len(onsets):
        return onsets
    rows = rows[np.argsort(rows[:, 0])]
    return np.column_stack([onsets, onsets + rows[:, 1] - rows[:, 0]])
