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
from subunits.layers.base import CoreLayer, PerSubunit, Role
from subunits.layers.bases import Basis
from subunits.layers.priors import Prior, Sparse, laplacian, laplacians, squares
from subunits.limits import require_layer

_START = 0.1  # the norm of a random filter: small, so that the data shape it
_MANY_BINS = 16  # in a frame; narrower matrix products are slow
_GATHERED = 2**20  # values at a time
_NUDGE = 1e-3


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


def _few_taps(shape: torch.Size) -> bool:
    _, upsample, channels, lags = shape
    return upsample >= _MANY_BINS and channels * lags <= 2 * upsample


class Filters(PerSubunit, CoreLayer):
    """The base of all causal filters, from (pixels, frames) to (count, bins).

    A subclass supplies `weight`, `forward`, `coefficients` and `assign`. `weight` carries each
    filter's size, and is what an L1 penalty makes sparse. `scale` lets a stage train the size
    alone; between stages it is 1.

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

    def at(self, stimulus: Tensor, patches: Tensor) -> Tensor:
        """Filter `patches` (pixels, positions) of larger frames: (count, positions, bins)."""
        raise NotImplementedError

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
        """Use finite differences, which work if each parameter has a row for each filter."""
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
                jacobian = torch.stack(changes)
                found[parameter] = torch.einsum("mnk,jnk->mnj", to_coefficients, jacobian)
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
        return nn.Parameter(_START * weight / (size * math.prod(self.space)) ** 0.5)

    def _in_time(self, x: Tensor, coefficients: Tensor, patches: Tensor | None = None) -> Tensor:
        """Filter x (groups, channels, positions, frames) by (count, size, channels).

        The filters are shared out by group. x may also be the stimulus, which any `patches` index.
        """
        phases = self.basis.phases
        weight = (coefficients * self.scale.view(-1, 1, 1)).mT @ phases.flatten(0, 1).T
        weight = weight.unflatten(2, phases.shape[:2]).transpose(1, 2)  # (n, phases, j, lags)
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


class SeparableFilters(Filters):
    """Filters that are sums of time courses times maps: k_n(τ, x) = Σ_r time_nr(τ) weight_nr(x).

    Args:
        count: The number of filters.
        space: The shape of a frame.
        basis: The functions over lags of which each filter is a weighted sum.
        rank: The number of terms in the sum. Each time course has unit norm.
        shared: Whether all filters have the same time courses.
        fixed_time: Whether training leaves the time courses as they are.
        channels: The axis of a frame that holds colours, counted from the end.
    """

    def __init__(
        self,
        count: int,
        space: Sequence[int],
        basis: Basis,
        rank: int = 1,
        shared: bool = False,
        fixed_time: bool = False,
        channels: int | None = None,
    ) -> None:
        super().__init__(count, space, basis, channels)
        self.rank, self.shared = rank, shared
        self.fixed_time = fixed_time
        self.weight = self._random(rank)
        time = torch.randn(1 if shared else count, basis.size, rank)
        time = functional.normalize(time, dim=1)
        self.time = nn.Buffer(time) if fixed_time else nn.Parameter(time)

    def forward(self, stimulus: Tensor) -> Tensor:
        maps = self.weight.reshape(1, self.count * self.rank, -1, 1)
        pooled = convolve(stimulus[None, :, None], maps)
        pooled = pooled.reshape(self.count, self.rank, 1, -1)
        return self._in_time(pooled, self.time_courses()).flatten(1)

    def at(self, stimulus: Tensor, patches: Tensor) -> Tensor:
        maps = self.weight.reshape(self.count * self.rank, -1, 1)
        pooled = convolve_patches(stimulus, patches, maps, maps.new_zeros(len(maps)))
        return self._in_time(pooled.unflatten(0, (self.count, self.rank)), self.time_courses())

    def regressors(self, stimulus: Tensor, bins: Tensor) -> Tensor:
        """The stimulus prefiltered by the first filter's time courses."""
        phases = self.basis.phases @ self.time_courses()[0].detach()
        return lagged(stimulus, bins, phases).flatten(1).T

    def _shape_tangents(self, design: Tensor, slopes: Tensor) -> dict[Tensor, Tensor]:
        courses, maps = self.time_courses(), self.weight.view(self.count, self.rank, -1)
        in_time = courses[: len(self.time)].mT.flatten(0, 1) @ design
        in_time = in_time.unflatten(2, (-1, self.rank)).transpose(1, 2).flatten(3)
        in_space = (design @ maps.flatten(0, 1).T).unflatten(3, (self.count, self.rank))
        to_courses = (slopes.mT[:, :, None, :, None] * in_space).sum(1).transpose(1, 2)
        across = to_courses - courses * (to_courses * courses).sum(2, keepdim=True)
        to_time = across.sum_to_size(len(design), *self.time.shape) * self._unit()
        to_maps = slopes[..., None] * in_time
        return {self.weight: to_maps.sum(2) if design.shape[1] > 1 else to_maps, self.time: to_time}

    def _unit(self) -> Tensor:
        """Return the factor that gives `time` unit norm."""
        return 1 / self.time.detach().norm(dim=1, keepdim=True).clamp(min=1e-6)

    def priors(self) -> list[Prior | Sparse]:
        weight, axes = self.weight, self.spatial_axes

        def power(courses: Tensor, maps: Tensor, like: Tensor) -> Tensor:
            """Return each filter's sum of squares, without forming the filter."""
            flat = maps.reshape(self.count, self.rank, -1)
            each = (courses.mT @ courses * (flat @ flat.mT)).sum((1, 2))
            return each.view(-1, *[1] * (like.ndim - 1))

        def rough_in_time() -> Tensor:
            return power(self.basis.roughness(self.time_courses()), weight, self.time)

        def rough_in_space() -> Tensor:
            return power(self.time_courses(), laplacian(weight, axes), weight)

        def sizes() -> Tensor:
            return weight.reshape(self.count, 1, self.rank, -1).norm(dim=3) * self._unit()

        found: list[Prior | Sparse] = [
            *self._sparse_priors(),
            Sparse("lnl1", self.time, [1], optional=True, slopes=self._unit),
            Prior("smooth_time", self.time, rough_in_time, {1: self._roughness()}, sizes),
            Prior("ridge", weight, lambda: power(self.time_courses(), weight, weight)),
        ]
        if axes:
            along = laplacians(weight.shape, axes)
            found.append(Prior("smooth_space", weight, rough_in_space, along))
        return found

    @property
    def neighbour_axes(self) -> Sequence[int]:
        return self.spatial_axes

    def time_courses(self) -> Tensor:
        """(count, basis functions, rank)."""
        return functional.normalize(self.time, dim=1).expand(self.count, -1, -1)

    def coefficients(self) -> Tensor:
        return torch.einsum("nsr,nr...->ns...", self.time_courses(), self.weight)

    @torch.no_grad()
    def assign(self, coefficients: Tensor) -> None:
        flat = coefficients.reshape(self.count, self.basis.size, -1)
        joined = flat.transpose(0, 1).flatten(1)[None] if self.shared else flat
        leading = torch.linalg.svd(joined.cpu(), full_matrices=False).U[..., : self.rank]
        if not self.fixed_time:
            self.time[..., : leading.shape[-1]] = leading
        self.weight.copy_((self.time_courses().transpose(1, 2) @ flat).view_as(self.weight))
        self.weight[:, leading.shape[-1] :] = 0

    def rows(self) -> list[str]:
        return [name for name in super().rows() if not (self.shared and name == "time")]


class CentreSurroundFilters(Filters):
    """Filters that are a Gaussian centre and a wider Gaussian surround, each with a time course.

    k_n(τ, x) = Σ_r weight_nr(τ) G(x; position_n, σ_nr), for the centre r = 0 and surround r = 1.
    Positions and widths are in pixels. Each Gaussian has unit norm.

    Args:
        count: The number of filters.
        space: The shape of a frame.
        basis: The functions over lags of which each filter is a weighted sum.
    """

    grid: Tensor  # (pixels, axes)
    parameter_roles: ClassVar = {
        **Filters.parameter_roles,
        **dict.fromkeys(["position", "log_width", "log_widening"], Role.COURSE),
    }

    def __init__(self, count: int, space: Sequence[int], basis: Basis) -> None:
        super().__init__(count, space, basis)
        grid = torch.cartesian_prod(*(torch.arange(float(size)) for size in space))
        self.register_buffer("grid", grid.view(len(grid), -1), persistent=False)
        self.weight = nn.Parameter(0.1 * torch.randn(count, basis.size, 2) / basis.size**0.5)
        self.position = nn.Parameter(self.grid.mean(0).repeat(count, 1))
        self.log_width = nn.Parameter(torch.zeros(count))
        self.log_widening = nn.Parameter(torch.full((count,), math.log(1.5)))

    @property
    def neighbour_axes(self) -> Sequence[int]:
        return [1]

    def rows(self) -> list[str]:
        return list(self._parameters)

    def widths(self) -> Tensor:
        """σ: (count, 2)."""
        centre = self.log_width.exp()
        return torch.stack([centre, centre * (1 + self.log_widening.exp())], 1)

    def maps(self) -> Tensor:
        """(count, 2, pixels)."""
        distance = (self.grid - self.position[:, None]).square().sum(2)[:, None]
        exponent = -distance / (2 * self.widths()[..., None] ** 2)
        maps = (exponent - exponent.detach().amax(2, keepdim=True)).clamp(min=-30).exp()
        return maps / maps.norm(dim=2, keepdim=True)

    def forward(self, stimulus: Tensor) -> Tensor:
        pooled = convolve(stimulus[None, :, None], self.maps().view(1, 2 * self.count, -1, 1))
        return self._in_time(pooled.view(self.count, 2, 1, -1), self.weight).flatten(1)

    def coefficients(self) -> Tensor:
        return (self.weight @ self.maps()).view(self.count, -1, *self.space)

    @torch.no_grad()
    def centre_on(self, power: Tensor) -> None:
        """Take position and width from the peak of each map of squared weights (count, pixels)."""
        near = power * (power > 0.25 * power.amax(1, keepdim=True)) + 1e-30
        self.position.copy_(near @ self.grid / near.sum(1, keepdim=True))
        across = (near > 1e-20).sum(1).clamp(min=1) ** (1 / len(self.space))
        self.log_width.copy_((across / 2.1).log())  # the width at half height, over σ

    @torch.no_grad()
    def assign(self, coefficients: Tensor) -> None:
        flat = coefficients.flatten(2)
        self.centre_on(flat.square().sum(1))
        self.weight.copy_(flat @ torch.linalg.pinv(self.maps().cpu()).to(flat))
