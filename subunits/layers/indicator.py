"""The slow dye between a cell's activity and its recorded trace."""

import math
from typing import ClassVar

import torch
from numpy.typing import NDArray
from torch import Tensor, nn

from subunits.kernels.convolution import convolve
from subunits.layers.base import Layer, Role
from subunits.layers.bases import count_lags


class Indicator(Layer):
    """h ∗ x, where h(t) ∝ (1 − exp(−t / rise)) exp(−t / decay), with both times for each cell.

    h is cut off after `window` seconds, and a bin lasts `step`. It has unit norm, so that a change
    in the times hardly changes the trace's spread. `start` is the decay that a fit begins with.
    """

    carried = ("lags",)
    parameter_roles: ClassVar = {"log_decay": Role.OBSERVATION, "log_rise": Role.OBSERVATION}

    def __init__(self, window: float, step: float, start: float, cells: int = 1) -> None:
        super().__init__()
        self.window, self.step, self.start, self.cells = window, step, start, cells
        self.lags = count_lags(window, step)
        self.log_decay = nn.Parameter(torch.full((cells, 1), math.log(start)))
        self.log_rise = nn.Parameter(torch.full((cells, 1), math.log(max(step / 2, start / 10))))

    @property
    def memory_bins(self) -> int:
        return self.lags  # and one more, for the errors' persistence

    @property
    def decay(self) -> NDArray:
        """(cells,), in seconds."""
        return self.log_decay.detach().exp().cpu().numpy()[:, 0]

    @property
    def rise(self) -> NDArray:
        """(cells,), in seconds."""
        return self.log_rise.detach().exp().cpu().numpy()[:, 0]

    def retime(self, dt: float, upsample: int) -> None:
        self.step = dt / upsample
        self.lags = count_lags(self.window, self.step)

    def kernels(self) -> Tensor:
        """h: (cells, lags), lag 0 first."""
        t = self.step * torch.arange(self.lags).to(self.log_decay)
        rising = -torch.expm1(-(t + self.step / 2) / self.log_rise.exp())
        return nn.functional.normalize(rising * torch.exp(-t / self.log_decay.exp()))

    def forward(self, x: Tensor) -> Tensor:
        return convolve(x[:, None, None], self.kernels()[:, None, None]).flatten(1)
