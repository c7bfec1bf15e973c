"""One cell of a fitted model, as the subject of an experiment."""

import math
from collections.abc import Iterator
from numbers import Integral
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from subunits.data import checks, foreign
from subunits.data.recording import Recording
from subunits.errors import InputError
from subunits.models import Encoder, Model, raw
from subunits.models.encoder import require_encoder

_VALUES = 2**21  # of stimulus in one pass
_WIDER = 16  # a network has about so many signals for each of those


def model_of(model: Encoder, cell: int) -> tuple[Model, int]:
    """The model that holds this cell, and the cell's place in it."""
    require_encoder(model)
    if not isinstance(cell, Integral) or not 0 <= cell < model.cells:
        raise InputError(f"There is no cell {cell!r}: cells run from 0 to {model.cells - 1}.")
    return model.holding(cell)


class Subject:
    """Stimuli are batches (n, frames, *space), in the raw units. Each item is a trial."""

    def __init__(self, model: Encoder, cell: int) -> None:
        self.model, self.cell = model_of(model, cell)
        own = self.model.preprocess
        self.space, self.dt, self.upsample, self.scale = own.space, own.dt, own.upsample, own.scale
        self.frames = self.model.stimulus_memory + 1  # that the drive reads
        self.field = np.zeros(self.space, bool)
        self.field[own.region] = True
        weights = own.spread(np.ones(own.shape))
        inside = own.spread(np.broadcast_to(own.mean, own.shape)) / weights.clip(min=1e-12)
        self.mean = np.full(self.space, inside.mean())
        self.mean[own.region] = inside
        self.unlike, self.column_scales = own.unlike, np.ones(self.space)
        if own.column_scales is not None:
            self.column_scales[own.region] = own.column_scales
        self.spread = self.scale * self.column_scales  # (*space): what a contrast of 1 is
        self.like = self.model.output.threshold.detach()

    def tensor(self, values: Any) -> Tensor:
        """In double precision where the device has it, since raw units may have a large offset."""
        exact = np.float32 if self.like.device.type == "mps" else np.float64
        return torch.from_numpy(np.array(values, exact)).to(self.like.device)

    def frames_of(self, stimulus: Any) -> Any:
        if isinstance(stimulus, Recording):
            self.model.preprocess.check(stimulus)
            return self.model.preprocess.prepare(stimulus).stimulus
        frames = checks.numeric(foreign.signal(stimulus, "stimulus").values, "stimulus")
        if raw.time_axis(self.model, frames.shape):
            raise InputError(f"Give one stimulus (frames, *space), but it is {frames.shape}.")
        return frames

    def signal(self, name: str, stimuli: Tensor) -> Tensor:
        """(n, bins, k) from the model's method of that name."""
        with raw.without_autocast(self.like):
            inputs, batch = raw.pack(self.model, stimuli, None, None, None)
            return raw.unpack(self.model, getattr(self.model, name)(inputs.stimulus), batch)

    def drive(self, stimuli: Tensor) -> Tensor:
        """(n, bins)."""
        return self.signal("drive", stimuli)[..., self.cell]

    def respond(self, drive: Tensor) -> Tensor:
        """In the units of `predict`, before any indicator and without spike history."""
        model = self.model
        activity = model.output(drive.reshape(1, -1).expand(model.cells, -1).contiguous())
        decoded = model.likelihood.decode(activity.T, model.preprocess.bin_width)
        return decoded[:, self.cell].view_as(drive)

    def last(self, values: Tensor) -> Tensor:
        """(n,): the mean over the last frame's bins."""
        return values[:, -self.upsample :].mean(1)

    def batches(self, count: int, frames: int) -> Iterator[slice]:
        """Of so many stimuli, as many at a time as fit."""
        size = (frames + self.model.warm_up) * max(math.prod(self.space), 16 * self.upsample)
        step = max(1, _VALUES // (size * (_WIDER if self.model.trains_in_minibatches else 1)))
        return (slice(first, first + step) for first in range(0, count, step))

    def white_noise(self, frames: int, seed: int = 0) -> NDArray:
        """Of the fitted stimulus's mean and spread."""
        return self.mean + self.spread * np.random.default_rng(seed).normal(
            size=(frames, *self.space)
        )
