"""Filters that are sums of a few time courses times spatial maps."""

import math
from collections.abc import Sequence
from typing import ClassVar

import torch
from torch import Tensor, nn
from torch.nn import functional

from subunits.kernels.convolution import convolve, convolve_rows
from subunits.layers.base import Role
from subunits.layers.bases import Basis
from subunits.layers.filters import Filters, lagged
from subunits.layers.priors import Prior, Sparse, laplacian, laplacians


class _Factored(Filters):
    """Each map pools the stimulus, and then passes through its time course."""

    def time_courses(self) -> Tensor:
        """(count, basis functions, rank)."""
        raise NotImplementedError

    def maps(self) -> Tensor:
        """(count, rank, pixels)."""
        raise NotImplementedError

    def coefficients(self) -> Tensor:
        return (self.time_courses() @ self.maps()).view(self.count, self.basis.size, *self.space)

    def forward(self, stimulus: Tensor, patches: Tensor | None = None) -> Tensor:
        maps = self.maps().flatten(0, 1)[None, ..., None]
        if patches is None:
            pooled = convolve(stimulus[None, :, None], maps)
        else:
            pooled = convolve_rows(stimulus, patches[None], maps)
        return self._in_time(pooled.reshape(self.count, -1, *pooled.shape[2:]), self.time_courses())


class SeparableFilters(_Factored):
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
        self.rank, self.shared, self.fixed_time = rank, shared, fixed_time
        self.weight = self._random(rank)
        time = functional.normalize(torch.randn(1 if shared else count, basis.size, rank), dim=1)
        self.time = nn.Buffer(time) if fixed_time else nn.Parameter(time)

    def regressors(self, stimulus: Tensor, bins: Tensor) -> Tensor:
        """The stimulus prefiltered by the first filter's time courses."""
        phases = self.basis.phases @ self.time_courses()[0].detach()
        return lagged(stimulus, bins, phases).flatten(1).T

    def _shape_tangents(self, design: Tensor, slopes: Tensor) -> dict[Tensor, Tensor]:
        courses, maps = self.time_courses(), self.maps()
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
            return self.maps().norm(dim=2)[:, None] * self._unit()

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
        return functional.normalize(self.time, dim=1).expand(self.count, -1, -1)

    def maps(self) -> Tensor:
        return self.weight.reshape(self.count, self.rank, -1)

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


class CentreSurroundFilters(_Factored):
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
        distance = (self.grid - self.position[:, None]).square().sum(2)[:, None]
        exponent = -distance / (2 * self.widths()[..., None] ** 2)
        maps = (exponent - exponent.detach().amax(2, keepdim=True)).clamp(min=-30).exp()
        return maps / maps.norm(dim=2, keepdim=True)

    def time_courses(self) -> Tensor:
        return self.weight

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
