"""Filters made of two concentric Gaussians (Butts et al. 2011)."""

import math
from collections.abc import Sequence
from typing import ClassVar

import torch
from torch import Tensor, nn

from subunits.kernels.convolution import convolve
from subunits.layers.base import Role
from subunits.layers.bases import Basis
from subunits.layers.filters import Filters


class CentreSurroundFilters(Filters):
    """k_n(τ, x) = Σ_r weight_nr(τ) G(x; position_n, σ_nr), for the centre r = 0 and surround r = 1.

    Positions and widths are in pixels. Each Gaussian has unit norm, and the surround is the wider.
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
