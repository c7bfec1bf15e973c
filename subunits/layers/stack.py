"""A convolutional network under pictures, of which every layer is learned."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor, nn
from torch.nn import functional

from subunits.layers.base import Layer, Role
from subunits.layers.convolutional import ConvFilters
from subunits.layers.cortical import as_maps, halved

_FINE = 10  # positions along an axis, beyond which a layer may halve them
# What follows a normalisation feels only its weights' direction, so their size sets their pace.
_WEIGHT_NORM, _GAIN_PACE, _OUTPUT_GAIN = 1.5, 0.15, 0.3


class PictureFilters(ConvFilters):
    """`ConvFilters` of one lag over two axes, by a faster way to the same outputs."""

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
        gain, bias = (_GAIN_PACE * self.log_gain).exp(), _GAIN_PACE * self.bias
        level, variance = (None, None) if uptake == 0 else (self.level, self.variance)
        by_batch = uptake is not None
        return functional.batch_norm(
            maps, level, variance, gain, bias, by_batch, uptake or 0
        ).relu_()


class Stack(Layer):
    """x_l = max(0, N(w_l ∗ x_l−1)), for kernels w_l of 3 × 3 and a normalisation N of each map.

    x_0 is that of the `inputs` on a `grid`, with no kernel. There is a later layer for each of the
    `widths`, and each halves the grid if its entry of `strides` is 2. The outputs are all the x_l,
    averaged onto the last grid, `pooled`.

    N takes its kept statistics. While `uptake` is a number it takes those of the batch, and moves
    the kept ones so far towards them.
    """

    usual_role = Role.FILTER
    uptake: float | None

    def __init__(
        self, inputs: int, grid: Sequence[int], widths: Sequence[int], strides: Sequence[int]
    ) -> None:
        super().__init__()
        self.inputs, self.grid = inputs, tuple(grid)
        self.widths, self.strides = list(widths), list(strides)
        self.outputs, self.uptake = inputs + sum(widths), None
        self.norms = nn.ModuleList(map(_Normalised, [inputs, *widths]))
        for n, (before, width) in enumerate(zip([inputs, *widths], widths, strict=False)):
            start = _WEIGHT_NORM * torch.randn(width, before, 3, 3) / math.sqrt(9 * before)
            self.register_parameter(f"weight{n}", nn.Parameter(start))

    @staticmethod
    def usual_strides(grid: Sequence[int], layers: int) -> list[int]:
        """The first and the last layer halve a fine grid."""
        strides = []
        for layer in range(layers):
            strides.append(2 if layer in (0, layers - 1) and min(grid) > _FINE else 1)
            grid = halved(grid) if strides[-1] == 2 else grid
        return strides

    @property
    def pooled(self) -> tuple[int, ...]:
        return tuple(math.ceil(size / math.prod(self.strides)) for size in self.grid)

    def forward(self, x: Tensor) -> Tensor:
        layers = [self.norms[0](x if x.ndim == 4 else as_maps(x, self.grid), self.uptake)]
        for n, stride in enumerate(self.strides):
            found = functional.conv2d(layers[-1], getattr(self, f"weight{n}"), None, stride, 1)
            layers.append(self.norms[n + 1](found, self.uptake))
        pooled = [_averaged(maps, math.prod(self.strides[n:])) for n, maps in enumerate(layers)]
        return _OUTPUT_GAIN * torch.cat(pooled).flatten(0, 2)


def _averaged(maps: Tensor, width: int) -> Tensor:
    """(maps, rows, columns, pictures), over squares so wide.

    It takes products with matrices, whose gradient keeps the layout that convolutions are fast in.
    """
    x = maps.permute(0, 2, 3, 1)
    if width > 1:
        rows, columns = (_shares(size, width, maps) for size in x.shape[1:3])
        x = columns @ (rows @ x.flatten(2)).unflatten(2, x.shape[2:])
    return x.permute(3, 1, 2, 0)


def _shares(size: int, width: int, like: Tensor) -> Tensor:
    owners = torch.arange(size, device=like.device) // width
    owned = (owners == torch.arange(math.ceil(size / width), device=like.device)[:, None]).to(like)
    return owned / owned.sum(1, keepdim=True)
