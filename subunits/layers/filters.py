"""Banks of linear space-time filters: g_n = k_n · s + b_n."""

import math
from collections.abc import Sequence
from functools import partial
from typing import ClassVar

import torch
from numpy.typing import NDArray
from torch import Tensor, nn
from torch.nn import functional

from subunits.data.checks import without_channels
from subunits.kernels import expansion
from subunits.kernels.convolution import convolve, convolve_held, convolve_rows, convolve_stimulus
from subunits.layers.base import CoreLayer, PerSubunit, Role
from subunits.layers.bases import Basis
from subunits.layers.priors import Prior, Sparse, laplacian, laplacians, squares
from subunits.limits import require_layer

_START = 0.1  # the norm of a random filter: small, so that the data shape it
_MANY_BINS = 16  # in a frame; narrower matrix products are slow
_GATHERED = 2**20  # values at a time


def lagged(stimulus: Tensor, bins: Tensor, phases: Tensor) -> Tensor:
    """Return the stimulus that precedes each of `bins`, filtered in time by `phases`.

    `phases` is (bins in a frame, frame lags, n), and the result (len(bins), n, pixels).
    """
    upsample, lags, size = phases.shape
    frames = functional.pad(stimulus, (lags - 1, 0)).T.contiguous()
    back = lags - 1 - torch.arange(lags, device=bins.device)
    out = stimulus.new_empty(len(bins), size, len(stimulus))
    step = max(1, _GATHERED // (lags * max(len(stimulus), size)))
    for phase, taps in enumerate(phases):
        for some in (bins % upsample == phase).nonzero()[:, 0].split(step):
            windows = frames[(bins[some] // upsample)[:, None] + back]
            out[some] = torch.tensordot(windows, taps, ([1], [0])).transpose(1, 2)
    return out


class Filters(PerSubunit, CoreLayer):
    """The base of all causal filters, from (pixels, frames) to (count, bins).

    A subclass supplies `weight`, `forward`, `coefficients` and `assign`. `weight` carries each
    filter's size, and is what an L1 penalty makes sparse. `scale` lets a stage train the size
    alone; between stages it is 1. To serve as the kernel of `ConvFilters`, its `forward` also takes
    `patches` (pixels, positions) of larger frames, and then gives (count × positions, bins).

    Args:
        count: The number of filters.
        space: The shape of a frame.
        basis: The functions over lags of which each filter is a weighted sum.
        channels: The axis of a frame that holds colours, counted from the end. Entries along it are
            not neighbours.
    """

    weight: nn.Parameter
    penalised, any_frame_size = True, False
    parameter_roles: ClassVar = {
        "weight": Role.FILTER,
        "bias": Role.BIAS,
        "scale": Role.SIZE,
        "time": Role.COURSE,
    }

    def __init__(
        self, count: int, space: Sequence[int], basis: Basis, channels: int | None = None
    ) -> None:
        super().__init__(count)
        if self.penalised:  # shifted copies are never written out
            require_layer(count * basis.size * math.prod(space), "A bank of filters")
        self.space, self.basis, self.channels = tuple(space), basis, channels
        self.bias = nn.Parameter(torch.zeros(count))
        self.scale = nn.Parameter(torch.ones(count))

    @property
    def frame_pixels(self) -> int:
        return math.prod(self.space)

    @property
    def bins_per_frame(self) -> int:
        return self.basis.upsample

    @property
    def memory_frames(self) -> int:
        return self.basis.memory

    @property
    def spatial_axes(self) -> Sequence[int]:
        """The axes of `coefficients` that are spatial, without the colours."""
        return without_channels(range(2, 2 + len(self.space)), self.channels)

    @property
    def neighbour_axes(self) -> Sequence[int]:
        """The axes of `weight` along which entries are neighbours in time or space."""
        return without_channels(range(1, self.weight.ndim), self.channels)

    def retime(self, dt: float, upsample: int) -> None:
        self.basis = self.basis.resampled(dt, upsample)

    def coefficients(self) -> Tensor:
        """Return the filters in the temporal basis: (count, basis functions, *space)."""
        raise NotImplementedError

    def assign(self, coefficients: Tensor) -> None:
        """Set the parameters so that the filters come as near to given ones as their form allows.

        Args:
            coefficients: The filters in the temporal basis, (count, basis functions, *space).
        """
        raise NotImplementedError

    def kernels(self) -> Tensor:
        """Return the filters over lags: (count, lags, *space), lag 0 first."""
        return self.basis(self.coefficients()) * self.scale.view(-1, *[1] * (1 + len(self.space)))

    def regressors(self, stimulus: Tensor, bins: Tensor) -> Tensor:
        """Return X (weights of a filter, len(bins)), such that the outputs are weight · X."""
        raise NotImplementedError

    def respond(self, design: Tensor) -> Tensor:
        """Return the outputs (count, bins) without their biases, for a `lagged` stimulus."""
        return self.coefficients().flatten(1) * self.scale[:, None] @ design.flatten(1).T

    def tangents(self, design: Tensor, slopes: Tensor) -> dict[Tensor, Tensor]:
        """Return each parameter's gradient for each sample: (samples, *shape).

        `design` (samples, bins, basis functions, pixels) holds each sample's `lagged` stimulus, and
        `slopes` (samples, count, bins) the gradient of the outputs.
        """
        found = self._shape_tangents(design, slopes * self.scale[:, None])
        found[self.bias] = slopes.sum(2)
        if self.scale.requires_grad:
            outputs = design.flatten(2) @ self.coefficients().flatten(1).T
            found[self.scale] = (slopes * outputs.mT).sum(2)
        return found

    def _shape_tangents(self, design: Tensor, slopes: Tensor) -> dict[Tensor, Tensor]:
        """Apply the chain rule through `coefficients`, to each sample."""
        named = self.named_parameters(recurse=False)
        free = [p for name, p in named if p.requires_grad and name not in ("bias", "scale")]
        with torch.enable_grad():
            flat = self.coefficients().flatten(1)
        pull_back = partial(torch.autograd.grad, flat, free, materialize_grads=True)
        found = torch.vmap(pull_back)(slopes @ design.flatten(2)) if free else ()
        return dict(zip(free, found, strict=True))

    def priors(self) -> list[Prior | Sparse]:
        weight, axes = self.weight, self.weight.ndim
        apart = self.channels if weight.shape[2:] == self.space else None

        def rough() -> Tensor:
            return squares(self.basis.roughness(self.coefficients()), axes, apart)

        return [
            *self._sparse_priors(),
            Prior("smooth_time", weight, rough, {1: self._roughness()}),
            Prior("ridge", weight, lambda: squares(self.coefficients(), axes, apart)),
        ]

    def _sparse_priors(self) -> list[Sparse]:
        return [Sparse("lnl1", self.weight, self.neighbour_axes), Sparse("l1", self.weight)]

    def _roughness(self) -> NDArray:
        identity = torch.eye(self.basis.size).to(self.basis.matrix)
        return self.basis.roughness(identity).T.cpu().numpy()

    @torch.no_grad()
    def absorb_scale(self) -> None:
        self.weight.mul_(self.scale.view(-1, *[1] * (self.weight.ndim - 1)))
        self.scale.fill_(1)

    @torch.no_grad()
    def amplify(self, gains: Tensor) -> None:
        self.weight.mul_(gains.view(-1, *[1] * (self.weight.ndim - 1)))
        self.bias.mul_(gains)

    def _random(self, size: int) -> nn.Parameter:
        weight = torch.randn(self.count, size, *self.space)
        return nn.Parameter(_START * weight / (size * math.prod(self.space)) ** 0.5)

    def _in_time(self, x: Tensor, coefficients: Tensor, patches: Tensor | None = None) -> Tensor:
        """Filter x (groups, channels, positions, frames) by (count, size, channels).

        The filters are shared out by group. x may also be the stimulus, which any `patches` index.
        The result is (count × positions, bins).
        """
        (upsample, lags, _), groups = self.basis.phases.shape, 1 if x.ndim == 2 else len(x)
        weight = (coefficients * self.scale.view(-1, 1, 1)).mT @ self.basis.phases.flatten(0, 1).T
        weight = weight.view(groups, self.count // groups, -1, upsample, lags).transpose(2, 3)
        bias, taps = self.bias.view(groups, -1), weight.shape[3] * lags
        if patches is None and upsample >= max(_MANY_BINS, taps / 2):
            out = convolve_held(x[None, :, None] if x.ndim == 2 else x, weight, bias)
            return out.flatten(0, 2).flatten(1)
        # Each bin of a frame has a filter over whole frames.
        weight, bias = weight.flatten(1, 2), bias.repeat_interleave(upsample, 1)
        if patches is not None:
            out = convolve_rows(x, patches[None], weight, bias)
        elif x.ndim == 2:
            out = convolve_stimulus(x, weight.squeeze(0), bias.squeeze(0))
        else:
            out = convolve(x, weight, bias)
        by_bin = out.reshape(self.count, upsample, -1).mT
        return by_bin.reshape(-1, x.shape[-1] * upsample)


class FreeFilters(Filters):
    """Filters with one weight for each basis function and pixel.

    Args:
        count: The number of filters.
        space: The shape of a frame.
        basis: The functions over lags of which each filter is a weighted sum.
        channels: The axis of a frame that holds colours, counted from the end.
    """

    def __init__(
        self, count: int, space: Sequence[int], basis: Basis, channels: int | None = None
    ) -> None:
        super().__init__(count, space, basis, channels)
        self.weight = self._random(basis.size)

    def forward(self, stimulus: Tensor, patches: Tensor | None = None) -> Tensor:
        if patches is None and expansion.pays(stimulus, self.basis.phases, self.weight):
            weight = self.weight.flatten(1) * self.scale[:, None]
            return expansion.mix(stimulus, self.basis.phases, weight, self.bias)
        return self._in_time(stimulus, self.weight.view(self.count, self.basis.size, -1), patches)

    def regressors(self, stimulus: Tensor, bins: Tensor) -> Tensor:
        return lagged(stimulus, bins, self.basis.phases).flatten(1).T

    def _shape_tangents(self, design: Tensor, slopes: Tensor) -> dict[Tensor, Tensor]:
        flat = design.flatten(2)
        return {self.weight: slopes * flat if slopes.shape[2] == 1 else slopes @ flat}

    def priors(self) -> list[Prior | Sparse]:
        weight, axes = self.weight, self.spatial_axes
        if not axes:
            return super().priors()

        def rough() -> Tensor:
            return squares(laplacian(weight, axes), weight.ndim)

        in_space = Prior("smooth_space", weight, rough, laplacians(weight.shape, axes))
        return [*super().priors(), in_space]

    def coefficients(self) -> Tensor:
        return self.weight

    def assign(self, coefficients: Tensor) -> None:
        self.weight.data.copy_(coefficients)
