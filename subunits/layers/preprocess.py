"""From a raw stimulus to the standardised one that filters see."""

import math
from collections.abc import Sequence
from functools import partial
from typing import Any, Self

import numpy as np
import torch
from numpy.typing import ArrayLike, NDArray
from torch import Tensor

from subunits.data.checks import chunks, runs, without_channels
from subunits.data.recording import Recording, Spans
from subunits.errors import InputError
from subunits.layers.base import Layer

_CACHED_VALUES = 2**17
_RATE_TOLERANCE = 0.01  # clocks of two sessions never agree exactly


class Preprocess(Layer):
    """s = (stimulus[crop] − mean) / scale, and the shape and timing that a model expects.

    `crop` is (start, stop) for each spatial axis. There is one mean for each pixel, but one scale
    for all, so that smooth filters stay smooth. Copies of a model share it, so it never changes.

    What is not known, as before a trial, is taken as the mean. With `nan_blanks` it is NaN, for
    a layer that fits its own value there. Squares of `block` pixels are averaged. `channels` is the
    axis of a frame that holds colours, counted from the end.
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
        return bare.rebuilt(mean=mean, scale=(power / frames / mean.size) ** 0.5)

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
            values = (raw[part] - self.mean) / self.scale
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
        x = (x / self.scale).to(like.dtype).nan_to_num(*[self.blank] * 3)
        return x.reshape(*x.shape[: x.ndim - len(self.space)], self.pixels)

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
        else:
            self.scale = float(value)
        return True

    def restore(self, filters: Tensor) -> NDArray:
        """Filters (n, lags, *shape) in the units and the whole space of the stimulus as given."""
        whole = np.zeros((*filters.shape[:2], *self.space))
        values = filters.detach().cpu().numpy() / self.scale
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
