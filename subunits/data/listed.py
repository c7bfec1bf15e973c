"""Arguments that are lists with an item for each trial, laid end to end."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from subunits.data import checks, covariates, foreign, labels
from subunits.data.clock import Clock
from subunits.data.foreign import Signal
from subunits.errors import InputError, warn


def lengths_in(value: Any) -> list[int]:
    """Return the lengths of a list of several arrays, or none for anything else."""
    if not (foreign.is_list(value) and getattr(value, "ndim", 1) == 1 and len(value) > 1):
        return []
    return [*map(len, value)] if all(getattr(item, "ndim", 0) for item in value) else []


def no_stimulus(answer: Any, upsample: int) -> list[NDArray] | None:
    """Return empty frames for each trial, if the response is a list of trials."""
    lengths = lengths_in(answer)
    if len(set(lengths)) < 2 and max(lengths, default=0) <= len(lengths) * upsample:
        return None
    return [np.zeros((length // upsample, 0), np.float32) for length in lengths]


def stimulus_has_trials(stimulus: Any, answer: Any, timed: bool, upsample: int) -> bool:
    """Whether the stimulus is a list of trials, and not one of frames.

    `answer` are the counts or the response, and `timed` says that those have their own clock.
    """
    frames, samples = lengths_in(stimulus), lengths_in(answer)
    if len(set(frames)) > 1 or hasattr(answer, "drop_log"):  # MNE's epochs
        return bool(frames)
    alike = len(samples) == len(frames) if timed else samples == [n * upsample for n in frames]
    if not (frames and alike):
        return False
    if frames[0] <= len(frames):
        warn(
            f"The two lists are taken as {len(frames)} frames. If they are trials, lay them end to "
            "end, and give trial_starts."
        )
    return frames[0] > len(frames)


def response_has_trials(values: Any, times: Any, clock: Clock, starts: NDArray) -> bool:
    """Whether the response is a list with an array for each of the trials at `starts`."""
    lengths, timed = lengths_in(values), lengths_in(times)
    if max(timed, default=0) < 2:
        return times is None and len(lengths) == len(starts) and sum(lengths) == clock.bins
    if not len(lengths) == len(timed) == len(starts):
        raise InputError(
            f"response_times has the times of {len(timed)} trials, but response has "
            f"{len(lengths) or 1} arrays, and the frames make {len(starts)} trials."
        )
    return True


def joined(trials: Sequence[Any], name: str) -> NDArray:
    if all(np.ndim(trial) == 1 and covariates.are_words(trial) for trial in trials):
        return np.concatenate(trials)
    arrays = [checks.numeric(trial, name) for trial in trials]
    if len(shapes := {array.shape[1:] for array in arrays}) > 1:
        raise InputError(
            f"The trials of {name} must have time first, and be alike in their other axes. They "
            f"have {' and '.join(map(str, sorted(shapes)[:3]))}."
        )
    return np.concatenate(arrays)


def in_one_order(trials: Sequence[Any], name: str, parts: str = "trials") -> list[Signal]:
    """Return the trials with their columns in the first one's order."""
    signals = [foreign.signal(trial, name) for trial in trials]
    signals = [signal.in_order(signals[0].names) for signal in signals]
    for signal in signals:
        by_position = name not in ("stimulus", "covariates") or len(signal.names or ()) < 2
        labels.require_same(signals[0].names, signal.names, f"The {parts} of {name}", by_position)
    return signals


def on_one_clock(value: Any, name: str, clocks: list[Clock], label: str | None = None) -> Any:
    """Join covariates, a gaze or a mask that has an item for each trial. Any other stays as it is.

    Unless each item has a row for each bin or frame, its times count from its trial's start.
    """
    if isinstance(value, Mapping):
        return {key: on_one_clock(value[key], name, clocks, f"{name}[{key}]") for key in value}
    if len(lengths_in(value)) != len(clocks):
        return value
    label, each = label or name, in_one_order(value, name)
    signals = [clock.timing(signal) for signal, clock in zip(each, clocks, strict=True)]
    if all(map(Clock.has_rows_of, clocks, signals)):
        return Signal(joined([signal.values for signal in signals], label), names=signals[0].names)
    if name == "valid" or any(covariates.are_words(signal.values) for signal in signals):
        raise InputError(
            f"The trials of {label} have times of their own, which serve only for measurements. "
            "Give it a value for each bin or frame."
        )
    rows = [covariates.by_bin(x, name, c, label) for x, c in zip(signals, clocks, strict=True)]
    return Signal(joined(rows, label), names=signals[0].names)
