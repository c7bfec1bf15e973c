"""Values that could be data, but far more likely are something else."""

import re
from typing import Any

import numpy as np
from numpy.typing import NDArray

from subunits.data import checks
from subunits.errors import InputError, warn

SLOW = 2.0  # s a frame
_ENOUGH = 20  # values, to judge by
_FASTEST = 1000  # spikes/s, on average
_COARSE = 0.1  # of a bin
_BLURRED = 0.2  # of a frame: rounding then looks like a gap
_LEVELS = 10  # values: a signal with fewer is a state or a count, which has no artefacts
_BLINK = 1.0  # s, at most
_MARKS = (-1, -99, -999, -9999, -32768, 9999, 65535, 1e8)  # that devices write for no value


def check_counts(values: NDArray, width: float) -> None:
    """Refuse or warn of counts (..., bins, cells) that look like rates in Hz."""
    rows = values.reshape(-1, values.shape[-1])
    if rows.max(initial=0) < 2:
        return None
    fired, single = np.count_nonzero(rows, 0), (rows == 1).any(0)
    for cell in np.flatnonzero((fired >= _ENOUGH) & ~single):
        column = rows[:, cell]
        factor, least = int(np.gcd.reduce(column)), column[column > 0].min()
        remedy = "If they are rates in Hz, multiply them by the bin's width, or give response=."
        if factor > 2 and abs(factor * width - 1) < 0.01:
            raise InputError(f"All counts are multiples of {factor}, which is 1 / dt. {remedy}")
        if factor > 1:
            return warn(f"All counts of cell {cell} are multiples of {factor}. {remedy}")
        if len(column) - fired[cell] >= _ENOUGH and least > 2:
            return warn(f"Counts of cell {cell} jump from 0 to {least} or more. {remedy}")
    if len(rows) >= _ENOUGH and (rate := rows.mean(0).max() / width) > _FASTEST:
        warn(f"A cell's counts make {rate:.0f} spikes/s. Check dt, and that they are not in Hz.")
    return None


def check_columns(values: Any, name: str) -> None:
    """Warn of a column that looks like a table's times or row numbers."""
    if values.ndim == 2 and values.shape[1] > 1 and len(values) >= _ENOUGH:
        head = np.asarray(values[: 100 * _ENOUGH], np.float64)
        steps = np.diff(head, axis=0)
        rising = (steps > 0).all(0)
        if rising.any() and not rising.all():
            warn(
                f"Column {np.argmax(rising)} of {name} only rises, like a time or an index. If it "
                "is one, leave it out."
            )


def without_artefacts(values: NDArray, step: float, name: str, headers: Any = None) -> NDArray:
    """Return (samples, columns), `step` seconds apart, with NaN for blinks and wild samples."""
    values = values.astype(np.float64)
    for n, column in enumerate(values.T):
        label = f"{name}[{headers[n] if headers else n}]" if values.shape[1] > 1 else name
        found = {"blinks or lost samples": _blinks(column, step, label), "outliers": _wild(column)}
        for what, wrong in found.items():
            if wrong.any():
                first = np.argmax(wrong)
                warn(
                    f"{wrong.sum()} sample(s) of {label} lie far from all others, such as "
                    f"{column[first]:g} at sample {first}. They are taken as {what}, and masked. "
                    "If they are real, clip them to the range of the others."
                )
                column[wrong] = np.nan
    return values


def _blinks(values: NDArray, step: float, name: str) -> NDArray[np.bool_]:
    """Mark zeros in a signal that never comes near zero, if they are brief or it is a pupil."""
    zero = values == 0
    rest = values[np.isfinite(values) & ~zero]
    if not zero.any() or len(np.unique(rest)) < _LEVELS:
        return np.zeros_like(zero)
    least, lower, upper = np.percentile(rest * np.sign(rest.mean()), [5, 25, 75])
    if re.search(r"pupil(?!.*(|_)[xy])", name, re.I):
        return zero & (least > (upper - lower) / 2)
    brief = zero.mean() < 0.25 and np.median(np.diff(checks.runs(zero))) * step < _BLINK
    return zero & (brief and least > 1.5 * (upper - lower))


def _wild(values: NDArray) -> NDArray[np.bool_]:
    """Mark samples that an empty stretch parts from all others, unless they are the signal.

    Each distinct value counts once, so that a signal which is mostly zero is judged by the rest.
    """
    known = values[np.isfinite(values)]
    if len(levels := np.unique(known)) < _LEVELS:
        return np.zeros(len(values), bool)
    low, middle, high = np.percentile(levels, [10, 50, 90], method="nearest")
    apart = np.sort(np.abs(levels - middle))
    gaps = apart[1:][(apart[1:] > 6 * (high - low)) & (apart[1:] > 3 * apart[:-1])]
    far = (np.abs(values - middle) >= gaps.min(initial=np.inf)) & (values != 0)
    # Many pulses are the signal, as of a laser, unless they are single samples on a smooth trace.
    runs = np.diff(checks.runs(far))
    smooth = 0 < np.median(np.abs(np.diff(known))) < (high - low) / 8
    rare = len(runs) <= 3 and runs.sum() <= max(3, 0.005 * len(values))
    if rare or (smooth and far.mean() < 0.01 and np.median(runs) <= 2):
        return far
    return far & np.isin(values, _MARKS)


def grain(times: Any) -> float:
    """The step between float32 numbers near the latest time, if the times ever had that type."""
    values = np.asarray(times).ravel()
    values = values[np.isfinite(values)] if values.dtype.kind == "f" else values[:0]
    if not len(values):
        return 0.0
    if values.dtype.itemsize < 8:
        return float(np.spacing(np.abs(values).max()))
    steps = np.diff(np.unique(values))
    # Exact fractions such as n / 64 fit in float32 too, but are evenly spaced.
    rounded = len(steps) >= _ENOUGH and (steps == np.median(steps)).mean() < 0.95
    single = values.astype(np.float32)
    return grain(single) if rounded and (single == values).all() else 0.0


def precision(step: float, width: float, name: str, frame: float = np.inf) -> None:
    """Refuse or warn of times whose `grain`, given as `step`, is coarse beside a bin's `width`."""
    problem = f"{name} have the precision of float32, which is {1e3 * step:.2g} ms at their end"
    remedy = "Take them from their source again, as float64 or as sample numbers."
    if step > _BLURRED * frame:
        raise InputError(f"{problem}: too coarse to tell gaps. Give dt instead. Or: {remedy}")
    if step > _COARSE * width:
        warn(f"{problem}, so some fall in the wrong bin of {1e3 * width:.2g} ms. {remedy}")
