"""A response on a clock of its own, brought to the stimulus's bins."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from subunits import limits
from subunits.data import binning, checks, filler, plausibility
from subunits.errors import InputError

_GAP = 1.5  # samples further apart than this many usual intervals have a gap between them


def in_bins(
    response: Any,
    times: Any,
    onsets: NDArray,
    durations: NDArray,
    upsample: int,
    name: str = "response",
) -> NDArray:
    """From (..., samples, cells) to (..., bins, cells), with NaN where nothing was recorded.

    Samples that are denser than the bins are averaged. Sparser ones are interpolated linearly.
    """
    values, given = checks.numeric(response, name), times
    times = checks.vector(given, "response_times")
    values = values[:, None] if values.ndim == 1 else values
    if values.ndim not in (2, 3) or values.shape[-2] != len(times):
        raise InputError(
            f"There are {len(times)} response_times, so response must be ({len(times)}, cells) or "
            f"(repeats, {len(times)}, cells), but it is {values.shape}."
        )
    if len(times) > 1 and (usual := np.ptp(times) / (len(times) - 1)):
        plausibility.precision(plausibility.grain(given), durations[0], "response_times", usual)
    if len(times) < 2 or (np.diff(times) <= 0).any():
        raise InputError(f"The times of {name} must rise, and be two or more.")
    if name == "response":
        binning.check_samples(times, onsets[0], onsets[-1] + durations[-1])
        values = filler.without_zero_ends(values)
    limits.require_memory(
        16 * values.size / len(times) * len(onsets) * upsample, f"The binned {name}"
    )
    step, width = np.median(np.diff(times)), durations / upsample
    columns = np.moveaxis(values, -2, -1).reshape(-1, len(times))
    if step * _GAP < np.median(width):
        place = binning.bins_at(times, onsets, durations, upsample)
        each = [_averaged(column, place, len(onsets) * upsample) for column in columns]
    else:
        middles = (onsets[:, None] + width[:, None] * (np.arange(upsample) + 0.5)).ravel()
        each = [_interpolated(column, times, middles, step) for column in columns]
    if np.isnan(each).all():
        raise InputError(
            f"The {name}_times run from {times[0]:g} to {times[-1]:g}, but the stimulus runs from "
            f"{onsets[0]:g} to {onsets[-1] + durations[-1]:g} s. Give seconds, on one clock."
        )
    return np.moveaxis(np.reshape(each, (*values.shape[:-2], values.shape[-1], -1)), -1, -2)


def _averaged(values: NDArray, place: NDArray, bins: int) -> NDArray:
    used = (place >= 0) & ~np.isnan(values)
    total, count = (np.bincount(place[used], weights, bins) for weights in (values[used], None))
    return np.where(count, total / count.clip(min=1), np.nan)


def _interpolated(values: NDArray, times: NDArray, middles: NDArray, step: float) -> NDArray:
    later = np.searchsorted(times, middles).clip(1, len(times) - 1)
    before, after = middles - times[later - 1], times[later] - middles
    between = (before >= 0) & (after >= 0) & (before + after < _GAP * step)
    nearest = np.where(np.abs(before) < np.abs(after), later - 1, later)
    near = np.abs(times[nearest] - middles) < 0.501 * step
    return np.where(
        between, np.interp(middles, times, values), np.where(near, values[nearest], np.nan)
    )
