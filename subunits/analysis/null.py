"""Null stimuli, which a cell's linear receptive field does not see (Shah et al. 2020)."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import fft

from subunits.data import checks
from subunits.errors import InputError, warn

_ROUNDS = 300
_SETTLED = 1e-4  # of the stimulus's spread, in one round
_NULL, _SAME_VARIANCE = 0.01, 0.05

Projection = Callable[[NDArray], NDArray]


class NullStimulus(NamedTuple):
    """The stimulus, and what is left of each constraint in it, after any rounding."""

    stimulus: NDArray
    response: NDArray  # (cells,): the linear response's root mean square, over its former one
    variance_error: float  # the largest relative change in a pixel's variance
    range_error: float  # the furthest that a value lies outside the limits


def null_stimulus(
    stimulus: ArrayLike,
    fields: ArrayLike,
    limits: tuple[float, float] | None = None,
    keep_variance: bool = True,
    eight_bit: bool = False,
) -> NullStimulus:
    """Find the nearest movie that drives none of the linear fields, by Dykstra's algorithm.

    Args:
        stimulus: (frames, *space).
        fields: (cells, *space) to null each frame, or (cells, lags, *space) to null the movie as
            a whole, played in a loop.
        limits: The lowest and highest values allowed.
        keep_variance: Keep each pixel's variance.
        eight_bit: Round to integers, with the limits at 0 and 255.

    Returns:
        The movie, and how far it misses each constraint.
    """
    movie = checks.numeric(stimulus, "stimulus").astype(np.float64)
    if not (np.isfinite(movie).all() and np.ptp(movie)):
        raise InputError("The stimulus must be finite, and not constant.")
    if eight_bit and limits is None:
        raise InputError("eight_bit needs limits, the values that become 0 and 255.")
    low, high = (-np.inf, np.inf) if limits is None else limits
    if not low <= movie.min() < movie.max() <= high:
        raise InputError(
            f"The stimulus runs from {movie.min():g} to {movie.max():g}, outside limits={limits}."
        )
    grey = movie.mean()
    start = (movie - grey).reshape(len(movie), -1)
    respond, null = _linear_maps(checks.numeric(fields, "fields"), movie.shape)
    spread = start.std(0)

    def rescale(x: NDArray) -> NDArray:
        level = x.mean(0)
        return level + (x - level) * (spread / x.std(0).clip(min=1e-300))

    def clip(x: NDArray) -> NDArray:
        return x.clip(low - grey, high - grey)

    result = _dykstra(start, [rescale, null, clip] if keep_variance else [null, clip]) + grey
    shown = result
    if eight_bit:
        shown = np.rint(255 * (result - low) / (high - low)).astype(np.uint8)
        result = low + shown * ((high - low) / 255)
    after, before = (np.linalg.norm(respond(x), axis=0) for x in (result - grey, start))
    left = after / before.clip(min=1e-300)
    varying = spread > 0
    change = np.abs(result.var(0)[varying] / spread[varying] ** 2 - 1).max(initial=0)
    if left.max() > _NULL or (keep_variance and change > _SAME_VARIANCE):
        warn(
            f"The constraints conflict: {left.max():.1%} of the linear response is left, and "
            f"variances are up to {change:.0%} off. Start from a lower contrast, or widen limits."
        )
    outside = max(0.0, low - result.min(), result.max() - high)
    return NullStimulus(shown.reshape(movie.shape), left, float(change), float(outside))


def _linear_maps(fields: NDArray, shape: tuple[int, ...]) -> tuple[Projection, Projection]:
    """Return functions of a flat movie: the fields' responses, and the projection to none."""
    frames, space = shape[0], shape[1:]
    spatial = fields.shape[1:] == space
    if not (spatial or (fields.shape[2:] == space and fields.shape[1] <= frames)):
        raise InputError(
            f"fields must be (cells, *space) or (cells, lags, *space) for frames of {space}, "
            f"but are {fields.shape}."
        )
    if not np.isfinite(fields).all() or len(fields) >= np.prod(space):
        raise InputError("fields must be finite, and fewer than the pixels of a frame.")
    if spatial:
        a = fields.reshape(len(fields), -1).T.astype(np.float64)
        inverse = np.linalg.pinv(a)
        return (lambda x: x @ a), (lambda x: x - x @ a @ inverse)

    # One small projection for each temporal frequency: (frequencies, cells, pixels).
    spectra = fft.rfft(fields.reshape(*fields.shape[:2], -1), frames, axis=1).swapaxes(0, 1)
    inverses = np.linalg.pinv(spectra)

    def seen(x: NDArray) -> NDArray:
        return spectra @ fft.rfft(x, axis=0)[..., None]

    return (
        lambda x: fft.irfft(seen(x)[..., 0], frames, axis=0),
        lambda x: x - fft.irfft((inverses @ seen(x))[..., 0], frames, axis=0),
    )


def _dykstra(x: NDArray, projections: list[Projection]) -> NDArray:
    corrections, settled = [np.zeros_like(x) for _ in projections], _SETTLED * x.std()
    for _ in range(_ROUNDS):
        moved = 0.0
        for project, correction in zip(projections, corrections, strict=True):
            projected = project(x + correction)
            correction += x - projected
            moved, x = max(moved, np.abs(x - projected).max()), projected
        if moved < settled:
            break
    return x
