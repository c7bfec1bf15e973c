"""A stimulus as the eye saw it: each frame moved against the gaze."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from subunits.data import checks, foreign, naming
from subunits.data.arrays import Arrays
from subunits.data.clock import Clock
from subunits.data.covariates import by_bin
from subunits.data.movie import Movie, settled
from subunits.errors import InputError, warn

_MOST_LOST = 0.5  # of the frames
_SAMPLED = 64  # frames, for the mean that fills what lay off the screen
_REMEDY = (
    "Give it about the middle of the frame, in pixels or in the unit of pixel_size, or set "
    "gaze_offset and gaze_scale."
)
_AXES = ("x|horizontal|azimuth|col(umn)?", "y|vertical|elevation|row")
_DEGREES = {"(arc)?deg(rees?)?|dva": 1, "rad(ians?)?": 180 / np.pi, "arcmin(utes?)?": 1 / 60}
_METRES = {"m|meter": 1, "cm|centimeter": 1e-2, "mm|millimeter": 1e-3, "[uµ]m|micrometer": 1e-6}


def by_frame(rec: Arrays, given: Any, clock: Clock, offset: Any, scale: Any) -> tuple[NDArray, Any]:
    """Return the gaze (frames, axes) and its offset, with x first, and in the pixels' unit."""
    if isinstance(given, Mapping):
        columns = [by_bin(axis, "gaze", clock) for axis in given.values()]
        signal = foreign.Signal(np.hstack(columns), names=[*map(str, given)])
        given = next(iter(given.values()))
    else:
        signal = clock.timing(foreign.signal(given, "gaze"))
    values, names = checks.columns(signal.values, "gaze"), signal.names or []
    axes = [[n for n, key in enumerate(names) if _word(axis, key)] for axis in _AXES]
    if len(axes[0]) == len(axes[1]) == 1:
        values, names = values[:, axes[0] + axes[1]], [names[n] for n in axes[0] + axes[1]]
    lost = (values == 0).all(1)
    # A measured position is never exactly 0 on both axes, unless it is rounded or held.
    if lost.sum() > 1 and values.shape[1] > 1 and 2 * len(np.unique(values[~lost])) > values.size:
        warn(f"{lost.sum()} samples of the gaze are exactly 0. They are masked, as blinks.")
        values = np.where(lost[:, None], np.nan, values)
    binned = by_bin(signal._replace(values=values, names=names), "gaze", clock)
    factor = _factor(signal.unit or foreign.unit_of(given), names, rec, scale)
    positions = factor * binned.reshape(clock.frames, clock.upsample, -1).mean(1)
    return positions, None if offset is None else factor * checks.vector(offset, "gaze_offset")


def _word(pattern: str, name: str) -> bool:
    """Whether one of the name's words fits the pattern."""
    return any(re.fullmatch(pattern, word) for word in naming.words_in(name.replace("°", " deg")))


def _factor(unit: str | None, names: list[str], rec: Arrays, scale: Any) -> float:
    """Return the factor from the unit that the gaze or its first header states, to the pixel's."""
    stated, pixel = unit or (names[0] if names else ""), rec.pixel_unit
    if _word("px|pix(els?)?", stated):
        return _unless_scaled(rec.pixel_size, scale)
    for sizes in (_DEGREES, _METRES):
        given, wanted = ([sizes[k] for k in sizes if _word(k, x)] for x in (stated, pixel))
        if given and wanted:
            return _unless_scaled(given[0] / wanted[0], scale)
        if given and scale is None:
            raise InputError(
                f"The gaze is in {stated}, but the frames are in {pixel}. Give pixel_size and "
                "pixel_unit, such as 0.1 and deg; or give gaze_scale."
            )
    return 1.0


def _unless_scaled(factor: float, scale: Any) -> float:
    """Return the factor, or 1 if the user's `gaze_scale` is nearer to that factor than to 1."""
    size = np.abs(checks.vector(1 if scale is None else scale, "gaze_scale")).max() or 1
    return 1.0 if abs(np.log(size / factor)) < abs(np.log(size)) else factor


def calibration(offset: Any, scale: Any, axes: int) -> tuple[NDArray, NDArray]:
    """Return an offset and a scale for each axis."""
    offset = checks.vector(0 if offset is None else offset, "gaze_offset")
    scale = checks.vector(1 if scale is None else scale, "gaze_scale")
    if {len(offset), len(scale)} - {1, axes}:
        raise InputError("gaze_offset and gaze_scale take one number, or one for each axis.")
    return offset * np.ones(axes), scale * np.ones(axes)


def as_seen(rec: Arrays, offset: Any, scale: Any) -> Any:
    """Return frames whose pixel p is the screen's at p + gaze, under this calibration.

    A frame whose position is unknown or off the screen is NaN.
    """
    screen, channels = rec.screen, rec.channels
    positions = (rec.gaze - np.array(offset)) * scale / rec.pixel_size
    sides = checks.without_channels(screen.shape[1:], channels)[::-1]
    if positions.shape != (len(screen), len(sides)) or not sides:
        raise InputError(
            f"gaze must be (frames, {len(sides)}) for frames of shape {screen.shape[1:]}, "
            f"with x before y, but it is {positions.shape}. Where it differs between repeats, lay "
            "them end to end as trials."
        )
    outside = (np.abs(positions) > np.divide(sides, 2)).any(1)
    if outside.mean() > _MOST_LOST:
        raise InputError(f"The gaze leaves the frame {outside.mean():.0%} of the time. {_REMEDY}")
    if outside.any():
        warn(f"The gaze leaves the frame in {outside.sum()} frames, which are masked. {_REMEDY}")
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
