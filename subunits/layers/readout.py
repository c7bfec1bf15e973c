"""Readouts, by which each cell of a network combines the subunits that all cells share."""

import math
from collections.abc import Sequence
from typing import ClassVar, Self

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from subunits.errors import InputError
from subunits.kernels.convolution import convolve, convolve_rows
from subunits.kernels.nonlinearities import gated, softplus
from subunits.layers.base import PerSubunit, Role
from subunits.layers.bases import Basis, LagBasis, TemporalLayer
from subunits.layers.outputs import Output
from subunits.layers.priors import laplacian

MAPS = 2  # of a cell, unless they are named
PATHS = ("linear", "excitation", "suppression", "gain")


class Reader(PerSubunit):
    """The base of a network's readouts: from (inputs × positions, bins) to (count, bins).

    A subclass supplies `forward` and `slopes`. Its tensors have a row for each cell, and it
    declares how far back it reads in `memory_bins`.

    Args:
        count: The number of cells.
        inputs: The number of signals at each position.
        grid: The number of positions along each spatial axis of the input.
    """

    usual_role = Role.READOUT

    def __init__(self, count: int, inputs: int, grid: Sequence[int] = ()) -> None:
        super().__init__(count)
        self.inputs, self.grid = inputs, tuple(grid)

    def slopes(self) -> Tensor:
        """(cells, any, inputs): weights whose sum over the middle axis is each input's effect."""
        raise NotImplementedError

    def all_weights(self) -> Tensor:
        """Return the `slopes`, and also weights whose effect has no fixed sign, as a gain's."""
        return self.slopes()

    def components(self, x: Tensor) -> Tensor:
        """Excitation, then suppression: (2 × cells, bins). The output is their difference."""
        return functional.pad(self(x), (0, 0, 0, self.count))

    def places(self) -> Tensor:
        """(cells, maps, *grid): where each cell reads. Each map sums to 1."""
        return torch.full((self.count, 1, *self.grid), 1 / math.prod(self.grid))

    def for_cells(self, count: int, grid: Sequence[int]) -> "Reader":
        """Return an untrained one of the same kind, for `count` cells on this grid."""
        return self.rebuilt(count=count, grid=grid)

    def centre(self, x: Tensor) -> None:
        """Measure the mean of typical inputs before training, if the readout needs it."""


class Readout(TemporalLayer, Reader):
    """Gives each cell c a linear drive, excitation, suppression and a divisive gain.

    u_c = (y_0 + f(y_1) − f(y_2)) · 2 / (1 + exp(y_3)). f is the softplus, so y_1 can only excite
    and y_2 only suppress, and y_3 divides.

    y_i(t) = b_i + Σ_jnτ w_ijn(τ) Σ_p m_j(p) x_np(t − τ) reads the signals x_n at the positions p,
    through the cell's pooling maps m_j. A map is positive, sums to 1, and is smooth whatever its
    parameters. Each x_n is taken about its `level`, since a common offset would swamp every
    weight's gradient.

    Args:
        count: The number of cells.
        inputs: The number of signals at each position.
        basis: The functions over bins of which each weight's time course is a sum.
        grid: The number of positions along each spatial axis of the input.
        maps: The number of pooling maps of each cell.
        nonlinear: If false, u is y_0 alone.
    """

    level: Tensor
    parameter_roles: ClassVar = {"weight": Role.READOUT, "bias": Role.OFFSET, "logits": Role.MAP}

    def __init__(
        self,
        count: int,
        inputs: int,
        basis: Basis,
        grid: Sequence[int] = (),
        maps: int = 1,
        nonlinear: bool = True,
    ) -> None:
        super().__init__(count, inputs, grid)
        self.basis, self.maps, self.nonlinear = basis, maps, nonlinear
        shape = (count, len(PATHS) if nonlinear else 1, maps * inputs, basis.size)
        self.weight = nn.Parameter(0.1 * torch.randn(shape) / math.sqrt(math.prod(shape[2:])))
        self.bias = nn.Parameter(torch.zeros(shape[:2]))
        self.logits = nn.Parameter(torch.zeros(count, maps, *grid))
        self.register_buffer("level", torch.zeros(inputs))

    def rows(self) -> list[str]:
        return ["weight", "bias", "logits"]

    def centre(self, x: Tensor) -> None:
        self.level.copy_(x.reshape(self.inputs, -1).mean(1))

    def places(self) -> Tensor:
        return self.pooling().view_as(self.logits)

    def all_weights(self) -> Tensor:
        return self.kernels().unflatten(2, (-1, self.inputs)).mT.flatten(1, 3)

    def slopes(self) -> Tensor:
        """Return the slopes at rest, for each map and lag."""
        paths = self.all_weights().unflatten(1, (self.weight.shape[1], -1))
        return paths[:, 0] + (paths[:, 1] - paths[:, 2]) / 2 if self.nonlinear else paths[:, 0]

    def pooling(self) -> Tensor:
        """m: (cells, maps, positions)."""
        logits: Tensor = self.logits
        for size in logits.shape[2:]:  # a blur by weights of 1/4, 1/2 and 1/4 along each axis
            identity = torch.eye(size, dtype=logits.dtype, device=logits.device)
            logits = torch.tensordot(logits, identity + laplacian(identity, [0]) / 4, ([2], [0]))
        return torch.softmax(logits.reshape(self.count, self.maps, -1), 2)

    def kernels(self) -> Tensor:
        """w: (cells, paths, maps × inputs, lags)."""
        return self.weight @ self._functions()

    def _functions(self) -> Tensor:
        """Return the basis at unit area, or wide functions would amplify the slow inputs."""
        return (self.basis.matrix / self.basis.matrix.abs().sum(0)).T

    def _pooled(self, x: Tensor) -> Tensor:
        """Σ_p m_j(p) x_np: (cells, maps, inputs, bins)."""
        maps = self.pooling().flatten(0, 1).expand(self.inputs, -1, -1)
        pooled = torch.bmm(maps, x.unflatten(0, (self.inputs, -1)))
        return pooled.transpose(0, 1).contiguous().unflatten(0, (self.count, -1))

    def paths(self, x: Tensor) -> Tensor:
        """From (inputs × positions, bins) to y: (cells, paths, bins)."""
        if self.grid:
            pooled = self._pooled(x) - self.level[:, None]
            return convolve(pooled.flatten(1, 2)[:, :, None], self.kernels(), self.bias).squeeze(2)
        x = x - self.level[:, None]
        if self.basis.lags > 1:  # all cells read the same signals, so those are filtered once
            x = convolve(x[None, None], self._functions()[None, :, None])[0].flatten(0, 1)
        weight = self.weight.mT.flatten(2).flatten(0, 1)
        return torch.addmm(self.bias.view(-1, 1), weight, x).unflatten(0, (self.count, -1))

    def components(self, x: Tensor) -> Tensor:
        """Excitation with the linear path, then suppression, under the gain: (2 × cells, bins)."""
        if not self.nonlinear:
            return super().components(x)
        linear, excitation, suppression, divisor = self.paths(x).unbind(1)
        gain = 2 * torch.sigmoid(-divisor)
        return torch.cat([(linear + softplus(excitation)) * gain, softplus(suppression) * gain])

    def forward(self, x: Tensor) -> Tensor:
        y = self.paths(x)
        return (gated(y) if self.nonlinear else y).squeeze(1)


class FieldReadout(Reader):
    """A readout with a weight for each cell c, signal n and position p.

    u_c = b_c + Σ_np w_cnp φ(x_np). It has too many weights for a gradient method, and is solved
    under a prior on the cell's place.

    Args:
        count: The number of cells.
        inputs: The number of signals at each position.
        grid: The number of positions along each spatial axis of the input.
        floor: If given, φ(x) = √(x + floor). Otherwise φ(x) = x.
        beside: A trained readout, whose result is added at its `share`.
        through: The output that `beside` was trained with, and passes through.
    """

    share: Tensor
    parameter_roles: ClassVar = {"bias": Role.OFFSET}

    def __init__(
        self,
        count: int,
        inputs: int,
        grid: Sequence[int] = (),
        floor: float | None = None,
        beside: Reader | None = None,
        through: Output | None = None,
    ) -> None:
        super().__init__(count, inputs, grid)
        self.floor, self.beside, self.through = floor, beside, through
        self.register_buffer("share", torch.zeros(count, 1))
        self.weight = nn.Parameter(torch.zeros(count, inputs, *grid))
        self.bias = nn.Parameter(torch.zeros(count, 1))

    def forward(self, x: Tensor) -> Tensor:
        u = torch.addmm(self.bias, self.weight.flatten(1), compressed(x, self.floor))
        return u + self.share * self.through(self.beside(x)) if self.beside and self.through else u

    def take(self, subunits: Sequence[int]) -> Self:
        taken = super().take(subunits)
        if self.beside and self.through:
            taken.beside, taken.through = self.beside.take(subunits), self.through.take(subunits)
        return taken

    def slopes(self) -> Tensor:
        return self.weight.view(self.count, self.inputs, -1).mT

    def places(self) -> Tensor:
        return functional.normalize(self.slopes().square().sum(2), 1).view(-1, 1, *self.grid)

    def for_cells(self, count: int, grid: Sequence[int]) -> Reader:
        """Return a readout with pooling maps, through which a core can be trained."""
        if self.beside:
            return self.beside.for_cells(count, grid)
        return Readout(count, self.inputs, LagBasis(1, 1), grid, MAPS if grid else 1)


def compressed(x: Tensor, floor: float | None) -> Tensor:
    return x if floor is None else (x.relu() + floor).sqrt()


class LocalReadout(Readout):
    """A `Readout` whose cells each read only a part of the grid, so that its cost does not grow.

    The parts lie at `corners`, which is (cells, axes) and starts at zero.

    Args:
        count: The number of cells.
        inputs: The number of signals at each position.
        basis: The functions over bins of which each weight's time course is a sum.
        grid: The number of positions along each spatial axis of the input.
        window: The number of positions that a cell reads along each axis.
        maps: The number of pooling maps of each cell.
        nonlinear: If false, u is y_0 alone.
    """

    corners: Tensor
    offsets: Tensor  # (positions of a window, inputs): rows of the signals, for a corner of zero
    steps: Tensor  # rows for one position along each axis

    def __init__(
        self,
        count: int,
        inputs: int,
        basis: Basis,
        grid: Sequence[int],
        window: Sequence[int],
        maps: int = 1,
        nonlinear: bool = True,
    ) -> None:
        if len(window) != len(grid) or np.greater(window, grid).any():
            raise InputError(f"A window of {tuple(window)} does not fit in {tuple(grid)}.")
        super().__init__(count, inputs, basis, window, maps, nonlinear)
        self.grid, self.window = tuple(grid), tuple(window)
        self.register_buffer("corners", torch.zeros(count, len(grid), dtype=torch.int64))
        rows = torch.arange(inputs * math.prod(grid)).view(inputs, *grid)
        first = rows[:, *map(slice, window)].flatten(1).T.contiguous()
        self.register_buffer("offsets", first, persistent=False)
        self.register_buffer("steps", torch.tensor(rows.stride()[1:]), persistent=False)

    @classmethod
    def of(cls, whole: Readout, window: Sequence[int], corners: Tensor) -> "LocalReadout":
        """Return one with the weights of `whole`, and its maps cut down to these windows."""
        local = cls(**whole.arguments(), window=window).to(whole.weight)
        local.weight, local.bias, local.level = whole.weight, whole.bias, whole.level
        local.corners.copy_(corners)
        cut = [maps[:, *local.region(cell)] for cell, maps in enumerate(whole.logits.detach())]
        local.logits = nn.Parameter(torch.stack(cut))
        return local

    def rows(self) -> list[str]:
        return [*super().rows(), "corners"]

    def region(self, cell: int) -> tuple[slice, ...]:
        """Return the part of the grid that a cell reads."""
        each = zip(self.corners[cell].tolist(), self.window, strict=True)
        return tuple(slice(start, start + size) for start, size in each)

    def alone(self, cell: int) -> Readout:
        """Return one cell's readout, for a grid that is just its window."""
        taken = self.take([cell])
        plain = self.for_cells(1, self.window).to(self.weight)
        plain.weight, plain.bias, plain.logits = taken.weight, taken.bias, taken.logits
        plain.level = taken.level
        return plain

    def for_cells(self, count: int, grid: Sequence[int]) -> Readout:
        """Return a readout of the whole grid, since the new cells' fields are not yet known."""
        return Readout(count, self.inputs, self.basis, grid, self.maps, self.nonlinear)

    def places(self) -> Tensor:
        whole = self.logits.new_zeros(self.count, self.maps, *self.grid)
        for cell, maps in enumerate(super().places()):
            whole[cell][:, *self.region(cell)] = maps
        return whole

    def _pooled(self, x: Tensor) -> Tensor:
        starts = (self.corners * self.steps).sum(1)
        return convolve_rows(x, starts[:, None, None] + self.offsets, self.pooling()[..., None])
