"""The arguments of a Recording, from whichever form they are given in."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from subunits.data import checks, filler, foreign, listed, sampling
from subunits.data.arrays import Arrays, Split
from subunits.data.clock import Clock
from subunits.data.covariates import by_bin
from subunits.data.foreign import Signal
from subunits.errors import InputError, warn


def mask_unknown(rec: Arrays) -> None:
    """Mask empty repeats, and frames and covariates with NaN, and say how much is masked."""
    rec.known &= ~filler.empty_repeats(rec)
    rec.finite = checks.finite_frames(rec.stimulus)
    needed = [rec.covariate_kinds.get(name) != "parameter" for name in rec.covariate_names]
    has_covariates = np.isfinite(rec.covariates).all(-1, where=np.array(needed, bool))
    if has_covariates.ndim == 2:  # a repeat that lacks one is masked alone
        rec.known &= has_covariates[..., None]
        rec.counts, has_covariates = rec.counts * rec.known, has_covariates.any(0)
    rec.allowed, rec.unmasked = rec.unmasked, rec.unmasked & has_covariates
    word = "counts" if rec.spiking else "responses"
    whose = " in some cell" if rec.cells > 1 else ""
    for known, what in [
        (rec.finite, "stimulus frames hold NaN or infinity. They and the bins they reach"),
        (has_covariates, f"bins have a gap or NaN among their covariates ({lacking(rec)}) and"),
        (rec.showings.all(1), f"bins have NaN {word}{whose}, or were not observed, and"),
    ]:
        if not known.all():
            warn(f"{(~known).sum()} {what} are masked.")


def lacking(rec: Arrays) -> str:
    """Name the covariates whose NaNs mask bins, those with the most first."""
    counts = (~np.isfinite(rec.covariates)).sum(tuple(range(rec.covariates.ndim - 1)))
    names = [rec.covariate_names[n] for n in np.argsort(-counts, kind="stable") if counts[n]]
    return ", ".join([name for name in names if rec.covariate_kinds.get(name) != "parameter"][:5])


def pixels(size: Any, unit: str) -> tuple[float, str]:
    if foreign.has_unit(size):
        unit = str(foreign.unit_of(size))
        size = foreign.in_unit(size, unit, "pixel_size")
    return (1.0, "pixels") if size is None else (checks.positive(size, "pixel_size"), str(unit))


def trials(given: Any, clock: Clock, epochs: list[Any]) -> tuple[NDArray, NDArray[np.bool_]]:
    """Return the first frame of each trial, and a mask of the bins that lie in a trial."""
    inside = np.ones(clock.bins, bool)
    if foreign.is_table_of_intervals(given):
        rows = checks.intervals(foreign.intervals(given, "trial_starts"), "trial_starts")
        given, inside = clock.frames_at(rows[:, 0]), clock.covered(rows, "trial_starts")
    elif (times := foreign.times(given, "trial_starts")) is not None:
        given = clock.frames_at(checks.vector(times, "trial_starts"))
    elif given is None:
        later = [clock.frames_at(each[1:, 0]) for each in epochs if each is not None]
        given = np.unique(np.concatenate([[0], *later]))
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


def split(given: Any, frames: NDArray) -> Split:
    """Check a split, and move it to the recording's frames, which are these of the given ones."""
    if any(map(foreign.is_table_of_intervals, given)):
        raise InputError("split must hold (start, stop) frames, and not times.")
    parts, count = [np.asarray(part, np.int64).reshape(-1, 2) for part in given], frames[-1] + 1
    every = np.concatenate(parts)
    if (np.diff(every[np.argsort(every[:, 0])].ravel(), prepend=0, append=count) < 0).any():
        raise InputError(f"split must hold frames from 0 to {count}, in spans that do not overlap.")
    return Split(*map(frames.searchsorted, parts))


def response_in_bins(answer: Signal, times: Any, clock: Clock, starts: NDArray, word: str) -> Any:
    """Return counts or a response as (..., bins, cells). `starts` are the trials' first frames."""
    times = None if times is None else foreign.seconds(times, "response_times")
    if not listed.response_has_trials(answer.values, times, clock, starts):
        return _of_one_clock(answer, times, clock, word)
    times = [None] * len(starts) if times is None else times
    signals = listed.in_one_order(answer.values, word)
    each = zip(signals, times, clock.of_trials(starts), strict=True)
    return listed.joined([_of_one_clock(*trial, word) for trial in each], word)


def _of_one_clock(answer: Signal, times: Any, clock: Clock, word: str) -> NDArray:
    if times is not None:
        if answer.times is not None and not np.array_equal(answer.times, times):
            warn("The response has other times than response_times. response_times are used.")
        return sampling.resampled(Signal(answer.values, times), word, clock)
    values = sampling.binned(answer, word, clock)
    values = checks.responses(values, word, clock.frames, clock.upsample)
    return values if word == "counts" else filler.without_zero_ends(values)


def observed(given: Any, cells: int, clock: Clock) -> NDArray[np.bool_]:
    """Return a mask (bins, cells or 1), from intervals for all cells or a list for each."""
    each = foreign.intervals(given, "observed")
    if not isinstance(each, list | np.ndarray):
        raise InputError("observed must be (start, stop) pairs, or such pairs for each cell.")
    if not any(cell is None or np.ndim(cell) > 1 for cell in each):
        return clock.covered(each, "observed")[:, None]
    if len(each) != cells:
        raise InputError(f"observed has intervals for {len(each)} cells, but there are {cells}.")
    always = np.ones(clock.bins, bool)
    return np.stack([always if x is None else clock.covered(x, "observed") for x in each], 1)
