"""Nonlinearities of the subunits' inputs (subunits, ...): upstream f_n, and quadratic forms."""

from collections.abc import Callable, Sequence
from typing import ClassVar, Self

import torch
from torch import Tensor, nn
from torch.nn import functional

from subunits.kernels.nonlinearities import hinges, softplus
from subunits.layers.base import Layer, PerSubunit, Role, default_tensor
from subunits.layers.priors import Prior, Sparse, differences, squares

_LARGEST_EXPONENT = 30.0  # sums of such exponentials stay far from float32's limit


class Linear(Layer):
    """f(g) = g."""

    def forward(self, g: Tensor) -> Tensor:
        return g


class Rectified(Layer):
    """f(g) = max(0, g)."""

    def forward(self, g: Tensor) -> Tensor:
        return torch.relu(g)


class Softplus(Layer):
    """f(g) = log(1 + exp(g))."""

    def forward(self, g: Tensor) -> Tensor:
        return softplus(g)


class Squared(Layer):
    """f(g) = g²."""

    def forward(self, g: Tensor) -> Tensor:
        return g * g


class Exponential(Layer):
    """f(g) = exp(g)."""

    def forward(self, g: Tensor) -> Tensor:
        return g.clamp(-_LARGEST_EXPONENT, _LARGEST_EXPONENT).exp()


class Tents(PerSubunit):
    """Piecewise-linear nonlinearities of any shape: f_n(g) = Σ_j a_nj φ_j(g).

    They are linear beyond the outer knots too, and start as max(0, g) on evenly spaced knots.

    Args:
        count: The number of subunits.
        size: The number of knots.
    """

    knots: Tensor  # (count, size)
    parameter_roles: ClassVar = {"heights": Role.UPSTREAM, "root_slopes": Role.UPSTREAM}

    def __init__(self, count: int, size: int = 13) -> None:
        super().__init__(count)
        self.size = size
        self.register_buffer("knots", torch.linspace(-3, 3, size).repeat(count, 1))
        self._create()
        self.assign(self.knots.relu())

    def _create(self) -> None:
        self.heights = nn.Parameter(torch.zeros(self.count, self.size))

    def values(self) -> Tensor:
        """a: (count, size), the function at its knots."""
        return self.heights

    def slopes(self) -> Tensor:
        return self.values().diff() / self.knots.diff()

    def _bending(self) -> Tensor:
        return squares(self.slopes().diff(), 2)

    def priors(self) -> list[Prior | Sparse]:
        def steepness() -> Tensor:
            return 1 / self.knots.diff().mean(1, keepdim=True)

        along = {1: differences(self.size - 1) @ differences(self.size)}
        return [Prior("smooth_upstream", self.heights, self._bending, along, steepness)]

    def assign(self, values: Tensor) -> None:
        self.heights.data.copy_(values)

    @torch.no_grad()
    def amplify(self, gains: Tensor) -> None:
        self.heights.mul_(gains[:, None])

    def as_hinges(self) -> tuple[Tensor, Tensor, Tensor]:
        """Return the first segment's line, the inner knots, and the change of slope at each."""
        slopes = self.slopes()
        line = torch.stack([self.values()[:, 0] - slopes[:, 0] * self.knots[:, 0], slopes[:, 0]], 1)
        return line, self.knots[:, 1:-1], slopes.diff()

    def forward(self, g: Tensor) -> Tensor:
        return hinges(g.flatten(1), *self.as_hinges()).view_as(g)

    @torch.no_grad()
    def place(self, g: Tensor, like: Callable[[Tensor], Tensor], spacing: str = "even") -> Self:
        """Spread the knots over inputs g (count, samples), and take the shape of `like` there."""
        ordered = g.flatten(1).sort().values
        shares = torch.linspace(0.002, 0.998, self.size, device=g.device)
        knots = ordered[:, (shares * (ordered.shape[1] - 1)).long()]
        low, high = knots[:, :1], knots[:, -1:]
        even = low + (high - low).clamp(min=1e-2) * torch.linspace(0, 1, self.size, device=g.device)
        # A little of the even spacing keeps knots apart where the inputs take few values.
        knots = even if spacing == "even" else torch.lerp(knots, even, 0.05)
        # Put one knot at 0, so that a rectifier is matched exactly.
        nearest = knots.gather(1, knots.abs().argmin(1, keepdim=True))
        knots = knots - nearest * ((low < 0) & (high > 0))
        values = like(knots)
        self.knots.copy_(knots)
        self._observe(ordered.contiguous())
        self.assign(values)
        return self

    def _observe(self, ordered: Tensor) -> None:
        """Note the distribution of the sorted inputs."""


class MonotoneTents(Tents):
    """Tents that never fall and have f(0) = 0, whatever their parameters.

    The root mean square slope over the inputs is held at `scale`, because otherwise the function
    could grow while its filter shrinks to escape the penalties.

    Args:
        count: The number of subunits.
        size: The number of knots.
    """

    scale: Tensor
    occupancy: Tensor  # (count, size − 1): the share of the inputs between neighbouring knots

    def _create(self) -> None:
        self.root_slopes = nn.Parameter(torch.ones(self.count, self.size - 1))
        self.register_buffer("scale", torch.ones(self.count, 1))
        self.register_buffer("occupancy", torch.ones_like(self.root_slopes.data) / (self.size - 1))

    def _typical(self, slopes: Tensor) -> Tensor:
        return ((self.occupancy * slopes.square()).sum(1, keepdim=True) + 1e-8).sqrt()

    def priors(self) -> list[Prior | Sparse]:
        def steepness() -> Tensor:
            return 2 * self.scale * self.root_slopes / self._typical(self.root_slopes.square())

        along = {1: differences(self.size - 1)}
        return [Prior("smooth_upstream", self.root_slopes, self._bending, along, steepness)]

    def amplify(self, gains: Tensor) -> None:
        self.scale *= gains.detach()[:, None]

    @torch.no_grad()
    def mirror(self, which: Tensor) -> None:
        """Replace f(g) by −f(−g) for the subunits in this mask."""
        self.knots[which] = -self.knots[which]
        for tensor in (self.knots, self.root_slopes, self.occupancy):
            tensor[which] = tensor[which].flip(1)

    def _observe(self, ordered: Tensor) -> None:
        below = torch.searchsorted(ordered, self.knots[:, 1:-1].contiguous()) / ordered.shape[1]
        ends = torch.ones_like(below[:, :1])
        self.occupancy.copy_(below.diff(prepend=0 * ends, append=ends) + 0.01)

    def slopes(self) -> Tensor:
        slopes = self.root_slopes.square()
        return self.scale * slopes / self._typical(slopes)

    def values(self) -> Tensor:
        slopes, knots = self.slopes(), self.knots
        values = functional.pad((slopes * knots.diff()).cumsum(1), (1, 0))
        bends = slopes.diff() * torch.relu(-knots[:, 1:-1])
        at_zero = bends.sum(1, keepdim=True) - slopes[:, :1] * knots[:, :1]
        return values - at_zero

    def assign(self, values: Tensor) -> None:
        slopes = (values.diff() / self.knots.diff()).clamp(min=0)
        self.scale.copy_(self._typical(slopes))
        # A slope of exactly zero would have no gradient.
        self.root_slopes.data.copy_((slopes / self.scale).clamp(min=0.01).sqrt())


def weighted_sum(w: Tensor, f: nn.Module, g: Tensor) -> Tensor:
    """Σ_n w_n f_n(g_n), for w (1, subunits). In one pass, where f is piecewise linear."""
    # A user's subclass may have another forward, and a hook must see its output.
    if isinstance(f, Tents) and type(f).forward is Tents.forward and not f._forward_hooks:
        line, knots, bends = f.as_hinges()
        return hinges(g, w.T * line, knots, w.T * bends, summed=True)
    return w @ f(g)


class SignedSquares(Layer):
    """Σ_i ± z_i²: a kernel of low rank, whose vectors are the filters.

    Args:
        signs: 1 or −1 for each filter.
    """

    carried = ("signs",)
    w: Tensor

    def __init__(self, signs: Sequence[int]) -> None:
        super().__init__()
        self.signs = list(signs)
        self.register_buffer("w", default_tensor([self.signs]), persistent=False)

    def matrix(self) -> Tensor:
        return self.w[0].diag()

    def forward(self, z: Tensor) -> Tensor:
        return self.w @ (z * z)


class SymmetricForm(Layer):
    """zᵀAz for a free symmetric A. The filters only set the subspace of the kernel.

    Args:
        count: The number of filters.
    """

    parameter_roles: ClassVar = {"weight": Role.FILTER}

    def __init__(self, count: int) -> None:
        super().__init__()
        self.count = count
        self.weight = nn.Parameter(torch.randn(count, count) / count)

    def matrix(self) -> Tensor:
        return (self.weight + self.weight.T) / 2

    def forward(self, z: Tensor) -> Tensor:
        return (z * (self.matrix() @ z)).sum(0, keepdim=True)

    def tangents(self, z: Tensor, slopes: Tensor) -> dict[Tensor, Tensor]:
        """As `Filters.tangents`, for inputs z (samples, count, bins)."""
        return {self.weight: (slopes * z) @ z.mT}
