"""Layers after a bank of oriented kernels, for cells of visual cortex under pictures."""

import math
from collections.abc import Sequence
from typing import ClassVar

import torch
from torch import Tensor, nn
from torch.nn import functional

from subunits.layers.base import Layer, Role

_SATURATION = 0.3  # σ, in standard deviations of the stimulus
# Readouts and kernels here have hundreds of weights, so a step in each must count for little.
_OUTPUT_GAIN, _KERNEL_GAIN = 0.2, 0.15


def as_maps(x: Tensor, grid: Sequence[int]) -> Tensor:
    """From (signals × positions, bins) to (bins, signals, *grid)."""
    return x.unflatten(0, (-1, *grid)).movedim(-1, 0).contiguous(memory_format=torch.channels_last)


def as_rows(maps: Tensor) -> Tensor:
    return maps.flatten(1).T.contiguous()


def _on_and_off(maps: Tensor) -> Tensor:
    return torch.cat([maps, -maps], 1).relu()


def halved(grid: Sequence[int]) -> tuple[int, ...]:
    return tuple(math.ceil(size / 2) for size in grid)


class NormalisedPooling(Layer):
    """x / (σ + x̄), where x is the ON or OFF part of an input, averaged over 2 × 2 positions.

    x̄ is the mean of all those x at the 3 × 3 nearest places. The inputs lie on a `grid` of two
    axes, and the outputs, ON first, on `pooled`.
    """

    def __init__(self, grid: Sequence[int]) -> None:
        super().__init__()
        self.grid = tuple(grid)

    @property
    def pooled(self) -> tuple[int, ...]:
        return halved(self.grid)

    def forward(self, x: Tensor) -> Tensor:
        x = functional.avg_pool2d(_on_and_off(as_maps(x, self.grid)), 2, ceil_mode=True)
        pool = functional.avg_pool2d(x.mean(1, keepdim=True), 3, 1, 1, count_include_pad=False)
        return as_rows(x / (_SATURATION + pool))


class Conjunctions(Layer):
    """z, and beside it the ON and OFF parts of w ∗ z + b, all averaged over 2 × 2 positions.

    z is each of the `inputs` on a `grid`, less its `level` and over its `spread`. Each of the
    `count` kernels w spans all of them at 3 × 3 positions, so it can detect a corner or a curve.
    """

    level: Tensor
    spread: Tensor

    parameter_roles: ClassVar = {"weight": Role.KERNEL, "bias": Role.BIAS}

    def __init__(self, inputs: int, grid: Sequence[int], count: int) -> None:
        super().__init__()
        self.inputs, self.grid, self.count = inputs, tuple(grid), count
        self.outputs = inputs + 2 * count
        size = 1 / (_KERNEL_GAIN * math.sqrt(9 * inputs))
        self.weight = nn.Parameter(size * torch.randn(count, inputs, 3, 3))
        self.bias = nn.Parameter(torch.zeros(count))
        self.register_buffer("level", torch.zeros(inputs, 1, 1))
        self.register_buffer("spread", torch.ones(inputs, 1, 1))

    @property
    def pooled(self) -> tuple[int, ...]:
        return halved(self.grid)

    @torch.no_grad()
    def standardise(self, x: Tensor) -> None:
        """Take the level and the spread from these inputs."""
        spread, level = torch.std_mean(x.view(self.inputs, -1), 1)
        self.level.copy_(level.view_as(self.level))
        self.spread.copy_((spread + 0.01 * spread.mean()).view_as(self.spread))

    def onto_inputs(self, weights: Tensor) -> Tensor:
        """From weights (..., outputs) to those (..., inputs) with the same mean slope."""
        direct, on, off = weights.split([self.inputs, self.count, self.count], -1)
        return direct + (on - off) / 2 @ (_KERNEL_GAIN * self.weight.sum((2, 3))).to(weights)

    def forward(self, x: Tensor) -> Tensor:
        z = (as_maps(x, self.grid) - self.level) / self.spread
        found = functional.conv2d(
            z, _KERNEL_GAIN * self.weight, _KERNEL_GAIN * self.bias, padding=1
        )
        both = torch.cat([z, _on_and_off(found)], 1)
        return as_rows(_OUTPUT_GAIN * functional.avg_pool2d(both, 2, ceil_mode=True))
