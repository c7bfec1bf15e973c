"""A recording's trials, mask, split and pixels, from whichever form they are given in."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from subunits.data import checks, filler, foreign
from subunits.data.clock import Clock
from subunits.data.covariates import by_bin
from subunits.errors import InputError, warn


def pixels(size: Any, unit: str) -> tuple[float, str]:
    if foreign.has_unit(size):
        own = getattr(size, "dimensionality", None) if hasattr(size, "rescale") else None
        unit = str(own or getattr(size, "units", None) or size.unit)
        size = foreign.in_unit(size, unit, "pixel_size")
    return (1.0, "pixels") if size is None else (checks.positive(size, "pixel_size"), str(unit))


def trials(given: Any, clock: Clock, epochs: list[Any]) -> tuple[NDArray, NDArray[np.bool_]]:
    """The first frames of those that are named, and the bins that lie in a trial."""
    inside = np.ones(clock.bins, bool)
    if foreign.is_table_of_intervals(given):
        rows = filler.usable_intervals(foreign.intervals(given, "trial_starts"), "trial_starts")
        given, inside = clock.frames_at(rows[:, 0]), clock.covered(rows, "trial_starts")
    elif (times := foreign.times(given, "trial_starts")) is not None:
        given = clock.frames_at(checks.vector(times, "trial_starts"))
    elif given is None:
        own = [clock.frames_at(each[1:, 0]) for each in epochs if each is not None]
        given = np.unique(np.concatenate([[0], *own]))
    elif _frame_indices(given, clock.frames)[:1].tolist() == [1]:
        warn("trial_starts begin at 1, but frames count from 0. Subtract 1.")
    return np.union1d(_frame_indices(given, clock.frames), 0), inside


def _frame_indices(trial_starts: Any, frames: int) -> NDArray[np.int64]:
    starts = checks.vector(trial_starts, "trial_starts")
    wrong = (starts % 1 != 0) | (np.diff(starts, prepend=-1) <= 0) | (starts >= frames)
    if wrong.any():
        raise InputError(
            f"trial_starts must be rising frame indices from 0 to {frames - 1}, "
            f"but holds {starts[wrong][0]:g} at position {np.argmax(wrong)}."
        )
    return starts.astype(np.int64)


def valid_bins(valid: Any, clock: Clock) -> NDArray[np.bool_]:
    if valid is None:
        return np.ones(clock.bins, bool)
    if foreign.is_table_of_intervals(valid):
        return clock.covered(foreign.intervals(valid, "valid"), "valid")
    flags = by_bin(valid, "valid", clock)
    if foreign.signal(valid, "valid").times is not None:
        flags = flags > 0.99  # between two samples, both must be true
    if flags.shape[1] != 1 or not np.isin(flags, (0, 1)).all():
        raise InputError("valid must hold one true or false for each bin or frame.")
    return flags[:, 0].astype(bool)


def split(given: Any, frames: int) -> list[NDArray[np.int64]]:
    if any(map(foreign.is_table_of_intervals, given)):
        raise InputError("split must hold (start, stop) frames, and not times.")
    parts = [np.asarray(part, np.int64).reshape(-1, 2) for part in given]
    every = np.concatenate(parts)
    edges = every[np.argsort(every[:, 0])].ravel()
    if (np.diff(edges, prepend=0, append=frames) < 0).any():
        raise InputError(
            f"split must hold (start, stop) frames from 0 to {frames} that do not overlap."
        )
    return parts


def cell_names(given: Any, counts: NDArray, word: str) -> list[str]:
    cells = counts.shape[-1]
    names = [str(name) for name in (range(cells) if given is None else given)]
    if len(names) != cells:
        order = f" The axes of {word} must be (repeats, bins, cells)." if counts.ndim == 3 else ""
        raise InputError(f"There are {len(names)} cell_names for {cells} cells.{order}")
    return names
