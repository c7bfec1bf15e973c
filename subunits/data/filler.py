"""Padding: values that only fill an array up, and are not data."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from subunits.data import checks
from subunits.data.arrays import Arrays
from subunits.data.repeats import repeat_groups
from subunits.errors import warn

_SURE = 20  # spikes: where so many are expected, having none is not chance


def _run(values: NDArray) -> int:
    """Count the values at the start that equal the first, if that is 0 or less."""
    return int(np.argmax(np.append(values != values[0], True))) if values[0] <= 0 else 0


def _unpadded(times: NDArray, in_matrix: bool) -> NDArray:
    times = times[np.isfinite(times)]
    if not len(times):
        return times
    if (run := _run(times[::-1])) > 1 or (run and in_matrix and _rising(times[:-1], times[-1])):
        return times[:-run]
    # Two spikes may share the first bin's time, if others share later ones.
    run = _run(times)
    shared = np.unique(times[run:], return_counts=True)[1].max(initial=1) if run > 2 else run
    return times[run:] if run > 2 * shared else times


def _rising(times: NDArray, above: float = -np.inf) -> bool:
    return bool(len(times) and times[-1] > above and (np.diff(times) >= 0).all())


def rises(times: NDArray) -> bool:
    """Whether a padded line of a matrix could be a list of times."""
    kept = _unpadded(times.astype(np.float64), True)
    return not len(kept) or (_rising(kept) and 2 * len(np.unique(kept)) > len(kept))


def without_padding(lists: Sequence[Any]) -> list[NDArray]:
    """Lists of times, without the NaN, zeros or negative marks that make them equally long."""
    flat = [checks.flat(times, "spike_times") for times in lists]
    in_matrix = len(flat) > 1 and len(set(map(len, flat))) == 1
    kept = [_unpadded(times, in_matrix) for times in flat]
    finite = [np.isfinite(times) for times in flat]
    if marks := sum(int(flags.sum()) - len(k) for flags, k in zip(finite, kept, strict=True)):
        warn(f"{marks} zeros or negative marks pad the spike times, and are left out.")
    if holes := sum(int((~np.trim_zeros(flags)).sum()) for flags in finite):
        warn(f"{holes} spike times are NaN or infinite, and are left out.")
    for times in kept:
        marked = np.flatnonzero(times[1:-1] == -1)
        if len(marked) > 1 and (times[marked] > 0).any():
            warn("The spike times hold −1. If it ends each trial, set data.trial_separator=-1.")
    return kept


def without_zero_ends(values: NDArray) -> NDArray:
    """Return the response (..., samples, cells) with NaN for zeros that only pad a trace."""
    ends = np.argwhere(values[..., -1, :] == 0) if values.shape[-2] >= _SURE else ()
    found, padded = values, 0
    for *repeat, cell in ends:
        trace = values[(*repeat, slice(None), cell)]
        run = _run(trace[::-1])
        rest = trace[:-run][np.isfinite(trace[:-run])]
        if len(rest) >= _SURE and rest.all() and (run > 2 or np.abs(rest).min() > np.ptp(rest) / 2):
            found = found if padded else values.astype(np.float64)
            found[(*repeat, slice(-run, None), cell)], padded = np.nan, padded + 1
    if padded:
        warn(f"{padded} trace(s) end in zeros, and have no other. Those are masked as padding.")
    return found


def empty_repeats(rec: Arrays) -> Any:
    """Mark the showings of a stimulus that are only zeros, where its others are far from it.

    Returns a mask that broadcasts against the counts.
    """
    starts = rec.trial_starts[: 1 if rec.images else None] * rec.upsample
    repeats, cells = rec.repeats, rec.cells
    if repeats * len(starts) == 1:
        return np.False_
    counts, known = (x.reshape(repeats, -1, cells) for x in (rec.counts, rec.known))
    # A trial at a time, since reduceat would copy all the counts into a wider type.
    totals = np.stack([np.abs(trial).sum(1) for trial in np.split(counts, starts, 1)[1:]], 1)
    recorded = np.logical_or.reduceat(known, starts, 1)
    if totals[recorded].all():
        return np.False_
    empty = np.zeros(totals.shape, bool)
    for group in repeat_groups(rec, rec.trials[: len(starts)]):
        trials = np.searchsorted(rec.trial_starts, group[:, 0])
        sums, seen = (each[:, trials].reshape(-1, cells) for each in (totals, recorded))
        empty[:, trials] = _empty_showings(sums, seen, rec.spiking).reshape(repeats, -1, cells)
    if not empty.any():
        return np.False_
    warn(
        f"{empty.any(2).sum()} repeat(s) are empty in {empty.any((0, 1)).sum()} cell(s), "
        "though the others are far from it. They are taken as padding, and are masked."
    )
    return np.repeat(empty, np.diff(starts, append=rec.bins), 1).reshape(rec.known.shape)


def _empty_showings(totals: NDArray, known: NDArray, spiking: bool) -> NDArray[np.bool_]:
    """(showings, cells): those that are all zero, though the stimulus's other showings are not.

    `totals` are each one's sum of absolute values, and `known` whether it was recorded.
    """
    empty = known & (totals == 0)
    least = np.where(totals > 0, totals, np.inf).min(0)
    if not spiking:
        return empty & np.isfinite(least)
    found = empty & np.isfinite(least) & (least >= _SURE)
    # Unused slots come last, and are empty for every cell.
    together = totals.sum(1)
    used = np.trim_zeros(together, "b")
    if len(used) and used.min() * min(len(together) - len(used), 4) >= _SURE:
        found[len(used) :] = empty[len(used) :]
    return found
