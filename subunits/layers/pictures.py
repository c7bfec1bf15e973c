"""Convolutional layers over two axes, for cells of visual cortex under still pictures."""

import math
from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import ClassVar

import torch
from torch import Tensor, nn
from torch.nn import functional

from subunits.layers.base import CoreLayer, Layer, Role
from subunits.layers.convolutional import ConvFilters

_SATURATION = 0.3  # σ, in standard deviations of the stimulus
# Readouts and kernels here have hundreds of weights, so these gains keep each step small.
_CONJUNCTIONS_GAIN, _STACK_GAIN, _KERNEL_GAIN, _NORM_GAIN = 0.2, 0.3, 0.15, 0.15
_WEIGHT_NORM = 1.5  # of a stack's kernels. They are normalised, so this only sets their step size


def _as_maps(x: Tensor, grid: Sequence[int]) -> Tensor:
    """From (signals × positions, bins) to (bins, signals, *grid)."""
    return x.unflatten(0, (-1, *grid)).movedim(-1, 0).contiguous(memory_format=torch.channels_last)


def _on_and_off(x: Tensor, average: Callable[[Tensor], Tensor]) -> Tensor:
    """Return the averaged ON parts, then the averaged OFF parts."""
    on = average(x.relu())
    return torch.cat([on, on - average(x)])


class _Downsampling(CoreLayer):
    """A layer whose inputs lie on a `grid` of two axes, and its outputs on the coarser `pooled`."""

    def __init__(self, grid: Sequence[int], factor: int = 2) -> None:
        super().__init__()
        self.factor = factor
        self.lay_over(grid)

    def lay_over(self, grid: Sequence[int]) -> None:
        self.grid = tuple(grid)
        self.pooled = self.output_grid = tuple(math.ceil(size / self.factor) for size in grid)


class NormalisedPooling(_Downsampling):
    """Local contrast normalisation of pictures: x / (σ + x̄).

    x is the ON or OFF part of an input, averaged over 2 × 2 positions. x̄ is the mean of all those
    x at the 3 × 3 nearest places. The outputs, ON first, lie on the grid `pooled`.

    Args:
        grid: The number of positions along each of the input's two axes.
    """

    def __init__(self, grid: Sequence[int]) -> None:
        super().__init__(grid)

    def onto_inputs(self, weights: Tensor) -> Tensor:
        return weights.unflatten(2, (2, -1)).flatten(1, 2)

    def forward(self, x: Tensor) -> Tensor:
        x = _on_and_off(x.unflatten(0, (-1, *self.grid)), partial(_in_squares, width=2))
        # Summed in order, so that a picture's rounding does not depend on its place in the batch.
        mean = reduce(torch.add, x.unbind()).movedim(2, 0) / len(x)
        pool = functional.avg_pool2d(mean, 3, 1, 1, count_include_pad=False)
        return (x / (_SATURATION + pool.movedim(0, 2).contiguous())).flatten(0, 2)


class Conjunctions(_Downsampling):
    """A second layer of kernels for pictures, which can detect a corner or a curve.

    It gives z, and beside it the ON and OFF parts of w ∗ z + b, all averaged over 2 × 2 positions.
    z is each input, less its `level` and over its `spread`.

    Args:
        inputs: The number of signals at each position.
        grid: The number of positions along each spatial axis of the input.
        count: The number of kernels w. Each spans all the inputs at 3 × 3 positions.
    """

    level: Tensor
    spread: Tensor

    parameter_roles: ClassVar = {"weight": Role.KERNEL, "bias": Role.BIAS}

    def __init__(self, inputs: int, grid: Sequence[int], count: int) -> None:
        super().__init__(grid)
        self.inputs, self.count, self.outputs = inputs, count, inputs + 2 * count
        size = 1 / (_KERNEL_GAIN * math.sqrt(9 * inputs))
        self.weight = nn.Parameter(size * torch.randn(count, inputs, 3, 3))
        self.bias = nn.Parameter(torch.zeros(count))
        self.register_buffer("level", torch.zeros(inputs, 1, 1))
        self.register_buffer("spread", torch.ones(inputs, 1, 1))

    @torch.no_grad()
    def standardise(self, x: Tensor) -> None:
        """Take the level and the spread from these inputs."""
        spread, level = torch.std_mean(x.view(self.inputs, -1), 1)
        self.level.copy_(level.view_as(self.level))
        self.spread.copy_((spread + 0.01 * spread.mean()).view_as(self.spread))

    def onto_inputs(self, weights: Tensor) -> Tensor:
        """Use the mean slope of each rectifier, which is a half."""
        direct, on, off = weights.split([self.inputs, self.count, self.count], -1)
        return direct + (on - off) / 2 @ (_KERNEL_GAIN * self.weight.sum((2, 3))).to(weights)

    def forward(self, x: Tensor) -> Tensor:
        z = (x.unflatten(0, (-1, *self.grid)) - self.level[..., None]) / self.spread[..., None]
        maps = _as_maps(z.flatten(0, 2), self.grid)
        weight, bias = _KERNEL_GAIN * self.weight, _KERNEL_GAIN * self.bias
        found = functional.conv2d(maps, weight, bias, padding=1)
        both = torch.cat([_in_squares(z, 2), _on_and_off(found, partial(_averaged, width=2))])
        return _CONJUNCTIONS_GAIN * both.flatten(0, 2)


class PictureFilters(ConvFilters):
    """`ConvFilters` of one lag over two axes. torch's `conv2d` gives the same outputs faster.

    Args:
        kernel: The small filters.
        space: The shape of a frame.
        stride: The pixels between neighbouring copies.
        scaled: Whether each copy has a separate scale, in `weight`.
    """

    def forward(self, stimulus: Tensor, maps: bool = False) -> Tensor:
        """With `maps`, it may give (pictures, kernels, *grid), which saves a stack two copies."""
        if self.scaled or self.basis.upsample > 1 or self.basis.lags > 1:
            return super().forward(stimulus)
        x, kernels = stimulus.T.reshape(-1, *self.space), self.kernel.kernels()[:, 0]
        x = x[(slice(None), *(slice(corner.start, None) for corner in self.corners))]
        if self.channels is None:
            x, kernels = x[:, None], kernels[:, None]
        else:
            x, kernels = x.movedim(self.channels, 1), kernels.movedim(self.channels, 1)
        x = x.contiguous(memory_format=torch.channels_last)
        found = functional.conv2d(x, kernels, self.kernel.bias, self.stride)
        return found if maps else found.flatten(1).T


class _Normalised(Layer):
    """max(0, a (x − level) / √variance + b), for each of `count` maps."""

    level: Tensor
    variance: Tensor
    usual_role = Role.BIAS

    def __init__(self, count: int) -> None:
        super().__init__()
        self.count = count
        self.log_gain, self.bias = (nn.Parameter(torch.zeros(count)) for _ in range(2))
        self.register_buffer("level", torch.zeros(count))
        self.register_buffer("variance", torch.ones(count))

    def forward(self, maps: Tensor, uptake: float | None) -> Tensor:
        gain, bias = (_NORM_GAIN * self.log_gain).exp(), _NORM_GAIN * self.bias
        level, variance = (None, None) if uptake == 0 else (self.level, self.variance)
        by_batch, momentum = uptake is not None, uptake or 0
        return functional.batch_norm(maps, level, variance, gain, bias, by_batch, momentum).relu_()


class Stack(_Downsampling):
    """Convolutional layers for pictures: x_l = max(0, N(w_l ∗ x_l−1)), with kernels of 3 × 3.

    x_0 is that of the inputs, with no kernel. The outputs are all the x_l, averaged onto the last
    grid, `pooled`.

    N is batch normalisation. It uses its running statistics while `uptake` is None. Otherwise it
    uses the batch's, and `uptake` is the momentum with which it updates the running ones.

    Args:
        inputs: The number of signals at each position.
        grid: The number of positions along each spatial axis of the input.
        widths: The number of kernels in each later layer.
        strides: For each later layer, 2 if it halves the grid, and otherwise 1.
    """

    usual_role = Role.FILTER
    uptake: float | None

    def __init__(
        self, inputs: int, grid: Sequence[int], widths: Sequence[int], strides: Sequence[int]
    ) -> None:
        super().__init__(grid, math.prod(strides))
        self.inputs, self.widths, self.strides = inputs, list(widths), list(strides)
        self.outputs, self.uptake = inputs + sum(widths), None
        self.norms = nn.ModuleList(map(_Normalised, [inputs, *widths]))
        for n, (before, width) in enumerate(zip([inputs, *widths], widths, strict=False)):
            start = _WEIGHT_NORM * torch.randn(width, before, 3, 3) / math.sqrt(9 * before)
            self.register_parameter(f"weight{n}", nn.Parameter(start))

    def onto_inputs(self, weights: Tensor) -> Tensor:
        """Keep the weights on x_0, and leave out those on the later layers."""
        return weights[..., : self.inputs]

    def forward(self, x: Tensor) -> Tensor:
        layers = [self.norms[0](x if x.ndim == 4 else _as_maps(x, self.grid), self.uptake)]
        for n, stride in enumerate(self.strides):
            found = functional.conv2d(layers[-1], getattr(self, f"weight{n}"), None, stride, 1)
            layers.append(self.norms[n + 1](found, self.uptake))
        pooled = [_averaged(maps, math.prod(self.strides[n:])) for n, maps in enumerate(layers)]
        return _STACK_GAIN * torch.cat(pooled).flatten(0, 2)


def _averaged(maps: Tensor, width: int) -> Tensor:
    """Average over squares of this width: (maps, rows, columns, pictures).

    Unlike `avg_pool2d`, matrix products leave the gradient in the layout that `conv2d` is fast in.
    """
    x = maps.permute(0, 2, 3, 1)
    return (_in_squares(x, width) if width > 1 else x).permute(3, 1, 2, 0)


def _in_squares(x: Tensor, width: int) -> Tensor:
    """Average (any, rows, columns, any) over squares of this width."""
    identities = (torch.eye(size, dtype=x.dtype, device=x.device) for size in x.shape[1:3])
    rows, columns = (functional.avg_pool1d(eye, width, ceil_mode=True).T for eye in identities)
    return columns @ (rows @ x.flatten(2)).unflatten(2, x.shape[2:])
