"""`fit_gaze`: the scale and the offset of an eye tracker, from the training data."""

import warnings

import numpy as np
from numpy.typing import NDArray

from subunits.analysis.receptive_field import standardised_stas
from subunits.data.recording import Recording, Spans
from subunits.errors import InputError, warn

_FACTORS = (-2, -1, -0.5, 0.5, 1, 2)
_FINER = (1.4, 1.15, 1.05)
_VALUES, _LAGS = 2**24, 16  # of the stimulus that is moved for each trial, and frames
_STANDS_OUT = 3.0  # standard deviations of an STA's noise


def calibrated(rec: Recording, train: Spans) -> Recording:
    """Under the calibration that suits these frames best."""
    assert rec.gaze is not None
    offset = np.nanmedian(rec.gaze[rec.frame_mask(train)], 0)
    scale = _best_scale(rec, train, offset)
    warn(
        f"The tracker was calibrated as gaze_offset={offset.round(3).tolist()} and "
        f"gaze_scale={scale.round(3).tolist()}. The model applies that to any recording that names "
        "no calibration of its own."
    )
    return rec.with_gaze(offset, scale)


def _best_scale(rec: Recording, train: Spans, offset: NDArray) -> NDArray:
    """Under which the STA stands out most. An offset only moves the field, so the median serves."""
    assert rec.gaze is not None
    most = max(_VALUES // int(np.prod(rec.space)), 100 * _LAGS)
    frames = np.flatnonzero(rec.frame_mask(train))[:most]
    spans = rec.unbroken(np.clip(train, 0, frames[-1] + 1))
    some = rec.excerpt(spans)
    some.screen = np.asarray(rec.screen[frames])

    def sharpness(scale: NDArray) -> float:
        try:
            with warnings.catch_warnings(action="ignore"):
                moved = some.with_gaze(offset, scale)
        except InputError:  # the gaze would leave the frame
            return -1
        z = standardised_stas(moved, moved.unbroken(moved.trials), 1 if rec.images else _LAGS)
        return float(np.square((np.abs(z) - _STANDS_OUT).clip(min=0)).sum())

    scale = first = np.abs(rec.named_gaze[len(offset) :] or np.ones(len(offset)))
    for steps in (_FACTORS, _FACTORS, *((1 / step, 1, step) for step in _FINER)):
        for axis in np.eye(len(offset), dtype=bool):
            base = first if steps is _FACTORS else scale
            scale = max((np.where(axis, step * base, scale) for step in steps), key=sharpness)
    if not sharpness(scale) > 0:
        raise InputError(
            "No receptive field stands out under any scale of the gaze. Set fit_gaze=false."
        )
    return scale
