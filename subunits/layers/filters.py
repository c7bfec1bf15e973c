"""Banks of linear space-time filters: g_n = k_n · s + b_n."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn
from torch.nn import functional

from subunits.kernels.convolution import convolve
from subunits.layers.base import PerSubunit
from subunits.layers.bases import Basis

_START = 0.1  # the norm of a random filter: small, so that the data shape it


class Filters(PerSubunit):
    """`count` causal filters over `space`, from (pixels, frames) to (count, bins).

    `weight` carries each filter's scale, and is what an L1 penalty makes sparse.
    """

    weight: nn.Parameter
    rough_in_space = True  # whether the form leaves anything for a spatial penalty to do

    def __init__(self, count: int, space: Sequence[int], basis: Basis) -> None:
        super().__init__(count)
        self.space, self.basis = tuple(space), basis
        self.bias = nn.Parameter(torch.zeros(count))

    @property
    def neighbour_axes(self) -> Sequence[int]:
        """The axes of `weight` along which entries are neighbours in time or space."""
        return range(1, self.weight.ndim)

    def coefficients(self) -> Tensor:
        """(count, basis functions, *space)."""
        raise NotImplementedError

    def assign(self, coefficients: Tensor) -> None:
        """Become the nearest filters of this form."""
        raise NotImplementedError

    def kernels(self) -> Tensor:
        """(count, lags, *space), lag 0 first."""
        return self.basis(self.coefficients())

    @torch.no_grad()
    def amplify(self, gains: Tensor) -> None:
        self.weight.mul_(gains.view(-1, *[1] * (self.weight.ndim - 1)))
        self.bias.mul_(gains)

    def _random(self, size: int) -> nn.Parameter:
        weight = torch.randn(self.count, size, *self.space)
        return nn.Parameter(_START * weight / (size * torch.Size(self.space).numel()) ** 0.5)

    def _in_time(self, x: Tensor, coefficients: Tensor) -> Tensor:
        """Filter x (groups, channels, frames) by (count, size, channels), shared out by group."""
        phases = self.basis.phases
        weight = torch.einsum("uls,nsj->nujl", phases, coefficients)
        bias = self.bias.repeat_interleave(len(phases)).view(len(x), -1)
        out = convolve(x[:, :, None], weight.reshape(len(x), -1, *weight.shape[2:]), bias)
        return out.reshape(self.count, len(phases), -1).transpose(1, 2).reshape(self.count, -1)


class FreeFilters(Filters):
    """One weight for each basis function and pixel."""

    def __init__(self, count: int, space: Sequence[int], basis: Basis) -> None:
        super().__init__(count, space, basis)
        self.weight = self._random(basis.size)

    def forward(self, stimulus: Tensor) -> Tensor:
        return self._in_time(stimulus[None], self.weight.view(self.count, self.basis.size, -1))

    def coefficients(self) -> Tensor:
        return self.weight

    def assign(self, coefficients: Tensor) -> None:
        self.weight.data.copy_(coefficients)


class SeparableFilters(Filters):
    """k_n(τ, x) = Σ_r time_nr(τ) weight_nr(x), with `rank` terms and time courses of unit norm.

    With `shared`, all filters have the same time courses.
    """

    def __init__(
        self, count: int, space: Sequence[int], basis: Basis, rank: int = 1, shared: bool = False
    ) -> None:
        super().__init__(count, space, basis)
        self.rank, self.shared = rank, shared
        self.weight = self._random(rank)
        time = torch.randn(1 if shared else count, basis.size, rank)
        self.time = nn.Parameter(functional.normalize(time, dim=1))

    def forward(self, stimulus: Tensor) -> Tensor:
        maps = self.weight.reshape(1, self.count * self.rank, -1, 1)
        pooled = convolve(stimulus[None, :, None], maps)
        return self._in_time(pooled.reshape(self.count, self.rank, -1), self.time_courses())

    @property
    def neighbour_axes(self) -> Sequence[int]:
        return range(2, self.weight.ndim)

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
        self.time[..., : leading.shape[-1]] = leading
        self.weight.copy_((self.time_courses().transpose(1, 2) @ flat).view_as(self.weight))
        self.weight[:, leading.shape[-1] :] = 0

    def rows(self) -> list[str]:
        return [name for name in super().rows() if not (self.shared and name == "time")]
