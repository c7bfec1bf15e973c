"""Adaptation in front of the filters, with ON and OFF outputs."""

import math
from collections.abc import Sequence
from typing import Self

import torch
from torch import Tensor, nn

from subunits.kernels.convolution import convolve
from subunits.layers.base import CoreLayer, with_rows
from subunits.layers.bases import count_lags


class Adaptation(CoreLayer):
    """a = s − w (h ∗ s) + b, split into ON = max(0, a) and OFF = max(0, −a).

    From (channels, frames) to (2 × channels, frames), ON first. Each channel has a share w
    from 0 to 1, a bias b, and a time constant of h. h is an exponential of unit area, cut off
    after `window` seconds. A frame of NaN, as before a trial, is taken as the fitted `rest`.
    """

    carried = ("lags",)
    before_filters, any_frame_size = True, False

    def __init__(self, channels: int, window: float, dt: float) -> None:
        super().__init__()
        self.channels, self.window, self.dt = channels, window, dt
        self.lags = count_lags(window, dt)
        self.logit_share = nn.Parameter(torch.ones(channels, 1))
        self.log_frames = nn.Parameter(torch.full((channels, 1), math.log(self.lags / 3)))
        self.bias = nn.Parameter(torch.zeros(channels, 1))
        self.rest = nn.Parameter(torch.zeros(channels, 1))

    @property
    def frame_pixels(self) -> int:
        return self.channels

    @property
    def memory_frames(self) -> int:
        return self.lags - 1

    def retime(self, dt: float, upsample: int) -> None:
        self.log_frames.data += math.log(self.dt / dt)
        self.dt, self.lags = dt, count_lags(self.window, dt)

    def take(self, channels: Sequence[int]) -> Self:
        """Return a copy for some of the channels."""
        taken = with_rows(self, self._parameters, channels)
        taken.channels = len(channels)
        return taken

    def kernels(self) -> Tensor:
        """w h: (channels, lags), lag 0 first."""
        lags = torch.arange(self.lags, device=self.bias.device, dtype=self.bias.dtype)
        return self.logit_share.sigmoid() * torch.softmax(-lags / self.log_frames.exp(), 1)

    def forward(self, stimulus: Tensor) -> Tensor:
        s = torch.where(stimulus.isnan(), self.rest, stimulus)
        level = convolve(s[:, None, None], self.kernels()[:, None, None], -self.bias).flatten(1)
        return torch.cat([s - level, level - s]).relu()
