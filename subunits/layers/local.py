"""A readout for frames that are far larger than one cell's field."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor, nn

from subunits.errors import InputError
from subunits.kernels.convolution import convolve, convolve_rows
from subunits.layers.bases import Basis
from subunits.layers.readout import Readout


class LocalReadout(Readout):
    """A `Readout` whose cells each read only a `window` of the grid, placed at `corners`.

    So its cost does not grow with the grid. `corners` is (cells, axes), and starts at zero.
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

    def paths(self, x: Tensor) -> Tensor:
        starts = (self.corners * self.steps).sum(1)
        rows = starts[:, None, None] + self.offsets
        pooled = convolve_rows(x, rows, self.pooling()[..., None]) - self.level[:, None]
        return convolve(pooled.flatten(1, 2)[:, :, None], self.kernels(), self.bias)[:, :, 0]
