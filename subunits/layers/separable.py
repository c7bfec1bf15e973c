"""Filters that are products of time courses and maps."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn
from torch.nn import functional

from subunits.kernels.convolution import convolve, convolve_patches
from subunits.layers.bases import Basis
from subunits.layers.filters import Filters, lagged
from subunits.layers.priors import Prior, Sparse, laplacian, laplacians


class SeparableFilters(Filters):
    """k_n(τ, x) = Σ_r time_nr(τ) weight_nr(x), with `rank` terms and time courses of unit norm.

    With `shared`, all filters have the same time courses. With `fixed_time`, those are not trained.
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
        """What brings `time` to unit norm."""
        return 1 / self.time.detach().norm(dim=1, keepdim=True).clamp(min=1e-6)

    def priors(self) -> list[Prior | Sparse]:
        weight, axes = self.weight, self.spatial_axes

        def power(courses: Tensor, maps: Tensor, like: Tensor) -> Tensor:
            """Of each filter, without making it."""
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
            found.append(
                Prior("smooth_space", weight, rough_in_space, laplacians(weight.shape, axes))
            )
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
