"""Lists that hold an array for each trial."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from subunits.data import checks
from subunits.errors import InputError, warn


def lengths_in(value: Any) -> list[int] | None:
    """Of the arrays in a list of several. None for anything else."""
    listed = isinstance(value, list | tuple) or getattr(value, "dtype", None) == np.dtype(object)
    if not (listed and getattr(value, "ndim", 1) == 1 and len(value) > 1):
        return None
    return [*map(len, value)] if all(getattr(own, "ndim", 0) for own in value) else None


def of_stimulus(stimulus: Any, answer: Any, timed: bool, upsample: int) -> list[int] | None:
    """The frames in each trial, if the stimulus is a list of trials and not one of frames.

    `answer` are the counts or the response, and `timed` says that those have their own clock.
    """
    frames, samples = lengths_in(stimulus), lengths_in(answer)
    if not frames:
        return None
    if len(set(frames)) > 1:
        return frames
    if not samples or len(samples) != len(frames):
        return None
    if not timed and samples != [count * upsample for count in frames]:
        return None
    if frames[0] > len(frames):
        return frames
    warn(
        f"The two lists are taken as {len(frames)} frames. If they are trials, lay them end to "
        "end, and give trial_starts."
    )
    return None


def joined(trials: Sequence[Any], name: str) -> NDArray:
    arrays = [checks.numeric(own, name) for own in trials]
    if len(shapes := {own.shape[1:] for own in arrays}) > 1:
        raise InputError(
            f"The trials of {name} must have time first, and be alike in their other axes. They "
            f"have {' and '.join(map(str, sorted(shapes)[:3]))}."
        )
    return np.concatenate(arrays)


def end_to_end(value: Any, trials: int, name: str) -> Any:
    """As it is, unless it has an array for each of so many trials. A dictionary may hold such."""
    if isinstance(value, Mapping):
        return {key: end_to_end(own, trials, name) for key, own in value.items()}
    return joined(value, name) if len(lengths_in(value) or ()) == trials else value
