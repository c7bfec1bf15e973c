"""A stimulus as the eye saw it: each frame moved against the gaze."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from subunits.data import checks
from subunits.data.movie import Movie, settled
from subunits.errors import InputError, warn

_MOST_LOST = 0.5  # of the frames
_SAMPLED = 64  # frames, for the mean that fills what lay off the screen


def calibration(offset: Any, scale: Any, axes: int) -> tuple[NDArray, NDArray]:
    """Return an offset and a scale for each axis."""
    offset = checks.vector(0 if offset is None else offset, "gaze_offset")
    scale = checks.vector(1 if scale is None else scale, "gaze_scale")
    if {len(offset), len(scale)} - {1, axes}:
        raise InputError("gaze_offset and gaze_scale take one number, or one for each axis.")
    return offset * np.ones(axes), scale * np.ones(axes)


def as_seen(screen: Any, positions: NDArray, channels: int | None) -> Any:
    """Return frames whose pixel p is the screen's pixel at p + gaze.

    `positions` (frames, axes) are x and then y, in pixels. A frame whose position is unknown or off
    the screen is NaN.
    """
    sides = checks.without_channels(screen.shape[1:], channels)[::-1]
    if positions.shape != (len(screen), len(sides)) or not sides:
        raise InputError(
            f"gaze must be (frames, {len(sides)}) for frames of shape {screen.shape[1:]}, "
            f"with x before y, but it is {positions.shape}. Where it differs between repeats, lay "
            "them end to end as trials."
        )
    outside = (np.abs(positions) > np.divide(sides, 2)).any(1)
    remedy = (
        "Give it about the middle of the frame, in pixels or in the unit of pixel_size, or set "
        "gaze_offset and gaze_scale."
    )
    if outside.mean() > _MOST_LOST:
        raise InputError(f"The gaze leaves the frame {outside.mean():.0%} of the time. {remedy}")
    if outside.any():
        warn(f"The gaze leaves the frame in {outside.sum()} frames, which are masked. {remedy}")
    positions = np.where(outside[:, None], np.nan, positions)
    return settled(Movie.of(_Moved(screen, positions, channels)))


class _Moved:
    """Moves the frames as they are read, by slices."""

    def __init__(self, screen: Any, positions: NDArray, channels: int | None) -> None:
        self.screen, self.positions, self.channels = screen, positions, channels
        self.shape, self.dtype = screen.shape, np.dtype(np.float32)
        some = np.unique(np.linspace(0, len(screen) - 1, _SAMPLED).astype(int))
        self.level = float(np.nanmean(screen[some]))

    def __getitem__(self, key: tuple[slice, ...]) -> NDArray:
        frames = np.array(self.screen[key[0]], np.float32)
        axes = checks.without_channels(range(frames.ndim - 1), self.channels)
        for frame, position in zip(frames, self.positions[key[0]], strict=True):
            shift = np.zeros(frame.ndim)
            shift[list(axes)] = -position[::-1]
            if np.isfinite(shift).all():
                frame[:] = ndimage.shift(frame, shift, None, 1, "grid-constant", self.level)
            else:
                frame[:] = np.nan
        return frames[(slice(None), *key[1:])]
