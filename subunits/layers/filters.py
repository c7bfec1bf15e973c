"""Banks of linear space-time filters: g_n = k_n · s + b_n."""

import math
from collections.abc import Sequence
from typing import ClassVar

import torch
from numpy.typing import NDArray
from torch import Tensor, nn
from torch.nn import functional

from subunits.data.checks import without_channels
from subunits.kernels import expansion
from subunits.kernels.convolution import (
    convolve,
    convolve_held,
    convolve_patches,
    convolve_stimulus,
)
from subunits.layers.base import PerSubunit, Role
from subunits.layers.bases import Basis
from subunits.layers.priors import Prior, Sparse, laplacian, laplacians, squares
from subunits.limits import require_layer

_START = 0.1  # the norm of a random filter: small, so that the data shape it
_MANY_BINS = 16  # in a frame; narrower matrix products are slow
_GATHERED = 2**20  # values at a time
_NUDGE = 1e-3


def lagged(stimulus: Tensor, bins: Tensor, phases: Tensor) -> Tensor:
    """The stimulus before each of some bins, through the temporal filters `phases`.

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


def _few_taps(shape: torch.Size) -> bool:
    _, upsample, channels, lags = shape
    return upsample >= _MANY_BINS and channels * lags <= 2 * upsample


class Filters(PerSubunit):
    """`count` causal filters over `space`, from (pixels, frames) to (count, bins).

    A subclass supplies `weight`, `forward`, `coefficients` and `assign`.
    `weight` carries each filter's size, and is what an L1 penalty makes sparse. `scale` lets a
    stage train the size alone; between stages it is 1. `channels` is the axis of `space` that holds
    colours, counted from the end. Entries along it are not neighbours.
    """

    weight: nn.Parameter
    penalised = True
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
    def spatial_axes(self) -> Sequence[int]:
        """Those of the coefficients."""
        return without_channels(range(2, 2 + len(self.space)), self.channels)

    @property
    def neighbour_axes(self) -> Sequence[int]:
        """The axes of `weight` along which entries are neighbours in time or space."""
        return without_channels(range(1, self.weight.ndim), self.channels)

    def retime(self, dt: float, upsample: int) -> None:
        self.basis = self.basis.resampled(dt, upsample)

    def coefficients(self) -> Tensor:
        """(count, basis functions, *space)."""
        raise NotImplementedError

    def assign(self, coefficients: Tensor) -> None:
        """Become the nearest filters of this form."""
        raise NotImplementedError

    def kernels(self) -> Tensor:
        """(count, lags, *space), lag 0 first."""
        return self.basis(self.coefficients()) * self.scale.view(-1, *[1] * (1 + len(self.space)))

    def at(self, stimulus: Tensor, patches: Tensor) -> Tensor:
        """(count, positions, bins) for patches (pixels of a filter, positions) of larger frames."""
        raise NotImplementedError

    def regressors(self, stimulus: Tensor, bins: Tensor) -> Tensor:
        """X (entries of a filter's `weight`, len(bins)), such that the outputs are weight · X."""
        raise NotImplementedError

    def respond(self, design: Tensor) -> Tensor:
        """(count, bins): the outputs less their biases, for a `lagged` stimulus in the basis."""
        return self.coefficients().flatten(1) * self.scale[:, None] @ design.flatten(1).T

    def tangents(self, design: Tensor, slopes: Tensor) -> dict[Tensor, Tensor]:
        """The gradient (samples, *shape) of each parameter, for each sample on its own.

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
        """By finite differences, which serve any form whose parameters have a row a filter."""
        to_coefficients, before = slopes @ design.flatten(2), self.coefficients().clone()
        found: dict[Tensor, Tensor] = {}
        for name, parameter in self.named_parameters(recurse=False):
            if name not in ("bias", "scale"):
                changes = []
                for column in parameter.data.view(self.count, -1).T:
                    kept = column.clone()
                    column += _NUDGE
                    changes.append((self.coefficients() - before).flatten(1) / _NUDGE)
                    column.copy_(kept)
                found[parameter] = torch.einsum(
                    "mnk,jnk->mnj", to_coefficients, torch.stack(changes)
                )
        return found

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
        return nn.Parameter(_START * weight / (size * torch.Size(self.space).numel()) ** 0.5)

    def _in_time(self, x: Tensor, coefficients: Tensor, patches: Tensor | None = None) -> Tensor:
        """Filter x (groups, channels, positions, frames) by (count, size, channels).

        The filters are shared out by group. x may also be the stimulus, which any `patches` index.
        """
        phases = self.basis.phases
        weight = torch.einsum("uls,nsj->nujl", phases, coefficients * self.scale[:, None, None])
        if patches is None and _few_taps(weight.shape):
            x = x[None, :, None] if x.ndim == 2 else x
            out = convolve_held(x, weight.unflatten(0, (len(x), -1)), self.bias.view(len(x), -1))
            return out.flatten(0, 1).flatten(2)
        weight, bias = weight.flatten(0, 1), self.bias.repeat_interleave(len(phases))
        if patches is not None:
            out = convolve_patches(x, patches, weight, bias)
        elif x.ndim == 2:
            out = convolve_stimulus(x, weight, bias)[:, None]
        else:
            out = convolve(x, weight.unflatten(0, (len(x), -1)), bias.view(len(x), -1))
        return out.reshape(self.count, len(phases), *out.shape[-2:]).movedim(1, 3).flatten(2)


class FreeFilters(Filters):
    """One weight for each basis function and pixel."""

    def __init__(
        self, count: int, space: Sequence[int], basis: Basis, channels: int | None = None
    ) -> None:
        super().__init__(count, space, basis, channels)
        self.weight = self._random(basis.size)

    def forward(self, stimulus: Tensor) -> Tensor:
        if expansion.pays(stimulus, self.basis.phases, self.weight):
            weight = self.weight.flatten(1) * self.scale[:, None]
            return expansion.mix(stimulus, self.basis.phases, weight, self.bias)
        return self._in_time(stimulus, self._flat()).flatten(1)

    def at(self, stimulus: Tensor, patches: Tensor) -> Tensor:
        return self._in_time(stimulus, self._flat(), patches)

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

    def _flat(self) -> Tensor:
        return self.weight.view(self.count, self.basis.size, -1)

    def coefficients(self) -> Tensor:
        return self.weight

    def assign(self, coefficients: Tensor) -> None:
        self.weight.data.copy_(coefficients)
