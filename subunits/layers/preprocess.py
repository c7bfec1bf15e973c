"""From a raw stimulus to the standardised one that filters see."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, Self

import numpy as np
import torch
from numpy.typing import ArrayLike, NDArray
from torch import Tensor

from subunits.data.checks import chunks, runs, without_channels
from subunits.data.recording import Recording, Spans
from subunits.errors import InputError
from subunits.layers.base import CARRIED, Layer

_CACHED_VALUES = 2**17
_RATE_TOLERANCE = 0.01  # clocks of two sessions never agree exactly

# Columns are unlike if two of them differ by this much in one of four statistics. The bands of
# a spectrogram of natural sounds, in dB, stay well within each.
_CLEAR_DIFFERENCES = (
    math.log(2),  # log standard deviation
    0.17,  # tails, mean |z|: 1 for binary values, 0.8 for Gaussian ones, and 0.2 for 1% of ones
    0.4,  # skew, mean z|z|: 0 for symmetric values, and 0.47 for exponential ones
    0.3,  # correlation with the frame before
)
_STRETCHES = 16  # of the frames, whose scatter measures the sampling noise
_STANDARD_ERRORS = 5  # so many, since the pair that differs most is picked from all the columns


class Preprocess(Layer):
    """s = (stimulus[crop] − mean) / scale, and the shape and timing that a model expects.

    `crop` is (start, stop) for each spatial axis. There is one mean for each pixel, but one scale
    for all, so that smooth filters stay smooth. Copies of a model share it, so it never changes.

    What is not known, as before a trial, is taken as the mean. With `nan_blanks` it is NaN, for
    a layer that fits its own value there. Squares of `block` pixels are averaged. `channels` is the
    axis of a frame that holds colours, counted from the end.

    Columns that are unlike things, such as a sound's envelope beside word onsets, are each divided
    by their entry of `column_scales` as well.
    """

    carried = ("mean", "scale", "crop", "dt")

    def __init__(
        self,
        space: Sequence[int],
        dt: float,
        upsample: int = 1,
        mean: ArrayLike = 0.0,
        scale: float = 1.0,
        crop: Sequence[Sequence[int]] | None = None,
        nan_blanks: bool = False,
        channels: int | None = None,
        block: int = 1,
        column_scales: ArrayLike | None = None,
    ) -> None:
        super().__init__()
        self.space, self.dt, self.upsample = tuple(space), dt, upsample
        self.crop = [(0, size) for size in space] if crop is None else [tuple(c) for c in crop]
        self.channels, self.block = channels, block
        self.blocks = [1 if axis == channels else block for axis in range(-len(self.space), 0)]
        self.shape = tuple((b - a) // n for (a, b), n in zip(self.crop, self.blocks, strict=True))
        self.pixels, self.nan_blanks = math.prod(self.shape), nan_blanks
        self.blank = math.nan if nan_blanks else 0.0
        # Float64, outside torch: a large offset must be removed before rounding to float32.
        self.mean, self.scale = np.asarray(mean, np.float64), float(scale)
        self.column_scales: NDArray | None = None
        if column_scales is not None:
            self.column_scales = own = np.asarray(column_scales, np.float64)
            if own.shape != self.shape or not (np.isfinite(own) & (own > 0)).all():
                raise InputError(
                    f"column_scales is {own.tolist()}. Give a positive number for each column of "
                    f"the crop, in the shape {self.shape}, or None."
                )

    @classmethod
    def measure(
        cls,
        rec: Recording,
        spans: Spans | None = None,
        crop: Sequence[Sequence[int]] | None = None,
        block: int = 1,
    ) -> Self:
        """Take the mean and scale from these frames of a recording; by default from all."""
        bare = cls(rec.space, rec.dt, rec.upsample, crop=crop, channels=rec.channels, block=block)
        spans = rec.unbroken(rec.trials if spans is None else spans)
        joined = runs(rec.frame_mask(spans)) if rec.images else spans
        parts = [part for span in joined for part in chunks(rec.stimulus, *span)]
        frames = int(np.diff(spans).sum())
        if not frames:
            raise InputError("Every training frame of the stimulus holds NaN or infinity.")
        # Offsets from the first frame are exactly zero for a constant stimulus.
        read = partial(bare.read, rec.stimulus)
        first = read(spans[0, 0]).astype(np.float64)
        mean = first + sum((read(part) - first).sum(0) for part in parts) / frames
        power = sum(np.square(read(part) - mean).sum() for part in parts)
        if not power > 0:
            raise InputError(
                "The stimulus is constant over the training frames, so no filter can be found. "
                "Check that it is the right variable, with time as its first axis."
            )
        scale, column_scales = (power / frames / mean.size) ** 0.5, None
        if sum(size > 1 for size in rec.space) == 1 and rec.channels is None and block == 1:
            column_scales = _column_scales(read, np.flatnonzero(rec.frame_mask(spans)), mean, scale)
        return bare.rebuilt(mean=mean, scale=scale, column_scales=column_scales)

    @property
    def unlike(self) -> bool:
        """Whether the columns are unlike things, each with a scale of its own."""
        return self.column_scales is not None

    @property
    def scales(self) -> Any:
        """What the stimulus is divided by: `scale`, or for unlike columns an array of `shape`."""
        return self.scale if self.column_scales is None else self.scale * self.column_scales

    @property
    def bin_width(self) -> float:
        return self.dt / self.upsample

    @property
    def region(self) -> tuple[Any, ...]:
        return tuple(slice(*limits) for limits in self.crop)

    @property
    def extent(self) -> tuple[int, ...]:
        """`shape` without the colours."""
        return without_channels(self.shape, self.channels)

    def shrink(self, values: Any) -> Any:
        """From an array or a tensor (..., *crop) to (..., *shape)."""
        if self.block == 1:
            return values
        split = [size for pair in zip(self.shape, self.blocks, strict=True) for size in pair]
        values = values.reshape(*values.shape[: -len(self.shape)], *split)
        return values.mean(tuple(range(-1, -len(split), -2)))

    def read(self, stimulus: Any, frames: Any) -> NDArray:
        return self.shrink(stimulus[(frames, *self.region)])

    def forward(self, stimulus: Any, frames: NDArray) -> Tensor:
        """(pixels, len(frames)). Frame −1, and any NaN, is a blank."""
        step = max(1, _CACHED_VALUES // self.pixels)
        out = torch.zeros(self.pixels, len(frames), dtype=torch.float32, device="cpu")
        raw = self.read(stimulus, np.where(frames < 0, frames.max(initial=0), frames))
        for part in (slice(n, n + step) for n in range(0, len(frames), step)):
            values = (raw[part] - self.mean) / self.scales
            out.numpy()[:, part] = values.reshape(len(values), -1).T
        out.numpy()[:, frames < 0] = self.blank
        return out.nan_to_num_(*[self.blank] * 3)

    def standardise(self, stimulus: Tensor, like: Tensor) -> Tensor:
        """The same for a tensor (..., frames, *space), with gradients: (..., frames, pixels)."""
        x = stimulus[(..., *self.region)]
        x = self.shrink(x.to(torch.promote_types(x.dtype, like.dtype)))
        # In two parts, since one float32 would lose the digits of a large offset.
        coarse = self.mean.astype(np.float32)
        x = x - x.new_tensor(coarse) - x.new_tensor(self.mean - coarse)
        x = x / (x.new_tensor(self.scales) if self.unlike else self.scale)
        x = x.to(like.dtype).nan_to_num(*[self.blank] * 3)
        return x.reshape(*x.shape[: x.ndim - len(self.space)], self.pixels)

    def arguments(self) -> dict[str, Any]:
        arguments = super().arguments()
        if not self.unlike:
            arguments.pop("column_scales", None)  # so that releases without it can open the file
        return arguments

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        if self.column_scales is not None:
            # They follow `scale` in its entry, so that every state dict has the same keys.
            both = np.append(self.scale, self.column_scales)
            destination[f"{prefix}{CARRIED}scale"] = torch.from_numpy(both)

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *rest: Any) -> None:  # type: ignore[override]
        given = state.get(f"{prefix}{CARRIED}scale")
        if given is not None and given.ndim == 0:
            self.column_scales = None  # `adopt` is not called where `scale` is the same
        super()._load_from_state_dict(state, prefix, *rest)

    def adopt(self, name: str, value: NDArray) -> bool:
        if name == "dt":
            return abs(value / self.dt - 1) <= _RATE_TOLERANCE
        if name == "crop":
            limits = [(int(start), int(stop)) for start, stop in value]
            fits = np.array_equal(np.diff(limits), np.diff(self.crop))
            if not (fits and (value[:, 1] <= self.space).all()):
                return False
            self.crop = limits  # type: ignore[assignment]
        elif name == "mean":
            self.mean = value.copy()
        elif value.ndim == 0:
            self.scale = float(value)
        elif value.size == 1 + self.pixels:
            self.scale, self.column_scales = float(value[0]), value[1:].reshape(self.shape).copy()
        else:
            return False
        return True

    def unscale(self, filters: Tensor) -> NDArray:
        """Filters (n, lags, *shape) in the units of the stimulus as given, still over the crop.

        A convolutional kernel that is smaller than the crop meets many columns, so it is divided
        by `scale` alone.
        """
        values = filters.detach().cpu().numpy()
        return values / (self.scales if values.shape[2:] == self.shape else self.scale)

    def restore(self, filters: Tensor) -> NDArray:
        """Filters (n, lags, *shape) in the units and the whole space of the stimulus as given."""
        whole = np.zeros((*filters.shape[:2], *self.space))
        values = filters.detach().cpu().numpy() / self.scales
        for axis, block in enumerate(self.blocks if self.block > 1 else (), 2):
            values = np.repeat(values / block, block, axis)
        whole[(..., *self.region)] = values
        return whole

    def check(self, rec: Recording) -> None:
        if rec.space != self.space:
            raise InputError(
                f"The model takes frames of shape {self.space}, but the recording's are "
                f"{rec.space}. Crop or resample the stimulus to match, or fit a new model."
            )
        if abs(rec.dt / self.dt - 1) > _RATE_TOLERANCE:
            raise InputError(
                f"The model takes frames of {self.dt:g} s, but the recording's last {rec.dt:g} s. "
                "Resample the stimulus to the model's frame rate, or fit a new model."
            )
        if rec.upsample != self.upsample:
            raise InputError(
                f"The model has {self.upsample} bins in a frame, but the recording has "
                f"{rec.upsample}. Bin the spikes with upsample={self.upsample}."
            )

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        return self  # copies of a model then share their prepared blocks


def _column_scales(
    read: Callable[[Any], NDArray], frames: NDArray, mean: NDArray, scale: float
) -> NDArray | None:
    """Each column's standard deviation over `scale`, or None if the columns are alike."""
    if len(frames) < 2 * _STRETCHES:
        return None
    stretches = np.array_split(frames, _STRETCHES)
    moments = np.stack([_moments(read, stretch, mean) for stretch in stretches], 1)
    spread = np.sqrt(np.average(moments[0], 0, [len(stretch) for stretch in stretches]))
    # A column that varies only in its last digit is constant, and must not be blown up.
    kind = read(frames[0]).dtype
    rounding = np.finfo(kind if kind.kind == "f" else np.float64).eps * np.abs(mean.ravel())
    varies = spread > rounding
    if varies.sum() < 2:
        return None
    statistics = _statistics(moments[..., varies], spread[varies])
    if not any(map(_differ, statistics, _CLEAR_DIFFERENCES)):
        return None
    return np.where(varies, spread / scale, 1.0).reshape(mean.shape)


def _moments(read: Callable[[Any], NDArray], frames: NDArray, mean: NDArray) -> NDArray:
    """(6, columns): the means of x², |x|, x|x|, x(t) x(t − 1), x and its sign, about `mean`."""
    sums = np.zeros((6, mean.size))
    step = max(_CACHED_VALUES // mean.size, 256)  # long, since no product spans two steps
    for first in range(0, len(frames), step):
        x = (read(frames[first : first + step]) - mean).reshape(-1, mean.size)
        size = np.abs(x)
        sums[0] += np.einsum("tc,tc->c", x, x)
        sums[1] += size.sum(0)
        sums[2] += np.einsum("tc,tc->c", x, size)
        sums[3] += np.einsum("tc,tc->c", x[1:], x[:-1])
        sums[4] += x.sum(0)
        sums[5] += np.sign(x).sum(0)
    return sums / len(frames)


def _statistics(moments: NDArray, spread: NDArray) -> list[NDArray]:
    """Those of `_CLEAR_DIFFERENCES`, each (stretches, columns).

    A stretch may hold no event of a sparse column, so it cannot be standardised by itself. It is
    standardised by the whole, and then corrected to first order for its own mean and variance.
    """
    excess, offset, sign = moments[0] / spread**2 - 1, moments[4] / spread, moments[5].mean(0)
    tails, skew, memory = moments[1] / spread, moments[2] / spread**2, moments[3] / spread**2
    return [
        np.log(spread) + excess / 2,
        tails - tails.mean(0) * excess / 2 - sign * offset,
        skew - skew.mean(0) * excess - 2 * tails.mean(0) * offset,
        memory - memory.mean(0) * excess,
    ]


def _differ(values: NDArray, clear: float) -> bool:
    """Whether any column of (stretches, columns) is clearly and surely off the highest or lowest.

    Differences are taken within each stretch, where a loud sound raises all the bands at once.
    """
    overall = values.mean(0)
    gaps = np.hstack(
        [values[:, [overall.argmax()]] - values, values - values[:, [overall.argmin()]]]
    )
    errors = gaps.std(0, ddof=1) / math.sqrt(len(gaps))
    return bool((gaps.mean(0) > np.maximum(clear, _STANDARD_ERRORS * errors)).any())
