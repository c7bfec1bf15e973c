"""Subunits that are shifted copies of a few kernels, and the weights that pool them."""

import math
from collections.abc import Sequence
from typing import ClassVar

import numpy as np
import torch
from numpy.lib.stride_tricks import sliding_window_view
from torch import Tensor, nn

from subunits.errors import InputError
from subunits.kernels.convolution import convolve
from subunits.layers.base import PerSubunit, Role
from subunits.layers.bases import Basis, TemporalLayer
from subunits.layers.filters import Filters
from subunits.layers.priors import Prior, Sparse, laplacian, laplacians, squares
from subunits.limits import chunk_size, require_layer


class ConvFilters(Filters):
    """Copies of a few small filters, at evenly spaced positions.

    It can replace a free bank anywhere. Subunits are ordered by kernel, then by position.

    Args:
        kernel: The small filters.
        space: The shape of a frame.
        stride: The pixels between neighbouring copies.
        scaled: Whether each copy has a separate scale, in `weight`.
    """

    patches: Tensor  # (pixels of a kernel, positions): indices into a flat frame
    penalised = False  # the priors act on `kernel` instead
    parameter_roles: ClassVar = {"weight": Role.FILTER, "kernel.weight": Role.KERNEL}

    def __init__(
        self, kernel: Filters, space: Sequence[int], stride: int = 1, scaled: bool = False
    ) -> None:
        spare = [whole - part for whole, part in zip(space, kernel.space, strict=False)]
        if len(space) != len(kernel.space) or min(spare, default=0) < 0:
            raise InputError(f"A kernel of {kernel.space} pixels does not fit in {tuple(space)}.")
        grid = tuple(room // stride + 1 for room in spare)
        super().__init__(kernel.count * math.prod(grid), space, kernel.basis, kernel.channels)
        del self.bias, self.scale  # the kernels have these
        self.kernel, self.stride, self.scaled, self.grid = kernel, stride, scaled, grid
        self.any_frame_size, self.output_grid = not scaled, grid
        self.weight = nn.Parameter(torch.ones(kernel.count, *grid))
        pixels = np.arange(math.prod(space), dtype=np.int64).reshape(space)
        windows = sliding_window_view(pixels, kernel.space) if space else pixels
        self.corners = tuple(slice(room % stride // 2, None, stride) for room in spare)
        patches = torch.tensor(windows[self.corners].reshape(math.prod(grid), -1).T.copy())
        self.register_buffer("patches", patches, persistent=False)

    def forward(self, stimulus: Tensor) -> Tensor:
        g = self.kernel(stimulus, self.patches)
        return g * self.weight.view(-1, 1) if self.scaled else g

    def respond(self, design: Tensor) -> Tensor:
        return self.weight.view(-1, 1) * self._unscaled(design)

    def _unscaled(self, design: Tensor) -> Tensor:
        small = self.kernel.coefficients().flatten(2) * self.kernel.scale[:, None, None]
        return self._copies(small).flatten(1) @ design.flatten(1).T

    def tangents(self, design: Tensor, slopes: Tensor) -> dict[Tensor, Tensor]:
        (samples, bins, functions, pixels), kernels = design.shape, self.kernel.count
        by_kernel = (slopes * self.weight.view(-1, 1)).unflatten(1, (kernels, -1))
        # Two ways give the same sums over positions. Take the one that copies fewer values.
        in_patches, in_maps = functions * self.patches.shape[1], kernels * pixels
        add_up = self._by_patches if in_patches < in_maps else self._by_maps
        step = chunk_size(bins * len(self.patches) * min(in_patches, in_maps))
        summed = torch.cat(list(map(add_up, design.split(step), by_kernel.split(step))))
        found = self.kernel.tangents(summed, torch.eye(kernels).to(design).expand(samples, -1, -1))
        found[self.kernel.bias] = by_kernel.sum((2, 3))
        if self.scaled:
            biases = self.kernel.bias[self.owners(), None]
            outputs = (self._unscaled(design.flatten(0, 1)) + biases).view(-1, samples, bins)
            found[self.weight] = (slopes * outputs.transpose(0, 1)).sum(2)
        return found

    def _by_patches(self, design: Tensor, slopes: Tensor) -> Tensor:
        """Return (samples, kernels, basis functions, pixels of a kernel), from the patches."""
        index = self.patches.flatten().expand(*design.shape[:3], -1)
        patches = design.gather(3, index).unflatten(3, self.patches.shape)
        summed = (slopes.movedim(3, 1) @ patches.flatten(2, 3).mT).sum(1)
        return summed.unflatten(2, (-1, len(self.patches)))

    def _by_maps(self, design: Tensor, slopes: Tensor) -> Tensor:
        """Return the same. Each pixel of a kernel reads the frame through the shifted slopes."""
        kernels, pixels = self.kernel.count, design.shape[3]
        maps = slopes.new_zeros(*design.shape[:2], kernels, len(self.patches), pixels)
        shape = (*maps.shape[:4], -1)
        values = slopes.movedim(3, 1)[:, :, :, None].expand(shape)
        maps.scatter_(4, self.patches.expand(shape), values)
        return (maps.flatten(2, 3) @ design.mT).sum(1).unflatten(1, (kernels, -1)).mT

    def priors(self) -> list[Prior | Sparse]:
        return []

    def coefficients(self) -> Tensor:
        return self._spread(self.kernel.coefficients())

    def kernels(self) -> Tensor:
        return self._spread(self.kernel.kernels())

    @torch.no_grad()
    def release(self) -> Filters:
        """Return a bank with the same outputs, in which the copies are independent filters."""
        free = self.kernel.take(self.owners())
        free.space, free.weight = self.space, nn.Parameter(self._spread(self.kernel.weight))
        free.bias.mul_(self.weight.flatten())
        return free

    def pixels_under(self, positions: Sequence[slice]) -> tuple[slice, ...]:
        """Return the part of `space` that the kernels read at this part of the `grid`."""
        region = []
        for part, corner, size in zip(positions, self.corners, self.kernel.space, strict=True):
            first, last = (corner.start + n * self.stride for n in (part.start, part.stop - 1))
            region.append(slice(first, last + size))
        return tuple(region)

    def owners(self) -> list[int]:
        """Return the index of each subunit's kernel."""
        return [n // self.patches.shape[1] for n in range(self.count)]

    def _spread(self, small: Tensor) -> Tensor:
        """Return the `_copies`, each at its scale."""
        copies = self._copies(small)
        return copies * self.weight.view(-1, *[1] * (copies.ndim - 1))

    def _copies(self, small: Tensor) -> Tensor:
        """(kernels, n, *kernel.space) to (count, n, *space)."""
        kernels, rows = small.shape[:2]
        require_layer(self.count * rows * self.frame_pixels, "The kernels' copies")
        shape = (kernels, self.patches.shape[1], rows, -1)
        values = small.reshape(kernels, 1, rows, -1).expand(shape)
        whole = small.new_zeros(*shape[:3], self.frame_pixels)
        whole = whole.scatter(3, self.patches.T[None, :, None].expand(shape), values)
        return whole.view(self.count, rows, *self.space)


class Pooling(TemporalLayer, PerSubunit):
    """A signed sum over maps, positions and lags: out_o(t) = b_o + Σ_npτ w_nop(τ) x_np(t − τ).

    Args:
        count: The number of maps x_n.
        grid: The number of positions along each spatial axis of the input.
        basis: The functions over bins of which each weight's time course is a sum.
        outputs: The number of sums.
    """

    parameter_roles: ClassVar = {"weight": Role.POOLING, "bias": Role.OFFSET}

    def __init__(self, count: int, grid: Sequence[int], basis: Basis, outputs: int = 1) -> None:
        super().__init__(count)
        self.grid, self.basis, self.outputs = tuple(grid), basis, outputs
        self.weight = nn.Parameter(torch.zeros(count, outputs, basis.size, *grid))
        self.bias = nn.Parameter(torch.zeros(outputs))

    def rows(self) -> list[str]:
        return ["weight"]

    def priors(self) -> list[Prior | Sparse]:
        weight, axes = self.weight, range(2, self.weight.ndim)

        def rough() -> Tensor:
            return squares(laplacian(weight, axes), weight.ndim, apart=1)

        smooth = Prior("smooth_pooling", weight, rough, laplacians(weight.shape, axes))
        return [Sparse("l1_pooling", weight), smooth]

    def tangents(self, x: Tensor, slopes: Tensor) -> dict[Tensor, Tensor]:
        """As `Filters.tangents`, for inputs x (samples, count × positions, bins)."""
        padded = nn.functional.pad(slopes, (0, self.basis.lags - 1))
        ahead = padded.unfold(2, self.basis.lags, 1) @ self.basis.matrix
        to_weight = ahead.mT.flatten(1, 2) @ x.mT
        by_map = to_weight.unflatten(2, (self.count, -1)).transpose(1, 2)
        return {self.weight: by_map, self.bias: slopes.sum(2)}

    def kernels(self) -> Tensor:
        """w: (outputs, count × positions, lags)."""
        flat = self.weight.view(self.count, self.outputs, self.basis.size, -1)
        return torch.einsum("ls,nosp->onpl", self.basis.matrix, flat).flatten(1, 2)

    def forward(self, x: Tensor, kernels: Tensor | None = None) -> Tensor:
        """(count × positions, bins) to (outputs, bins). Given `kernels` replace w and b."""
        kernels, bias = (self.kernels(), self.bias[None]) if kernels is None else (kernels, None)
        return convolve(x[None, :, None], kernels[None], bias).flatten(0, 2)

    @torch.no_grad()
    def release(self) -> "Pooling":
        """Return a layer with the same weights, which takes each position as a separate map."""
        flat = self.weight.view(self.count, self.outputs, self.basis.size, -1)
        free = Pooling(self.count * flat.shape[3], (), self.basis, self.outputs).to(flat)
        free.weight.copy_(flat.permute(0, 3, 1, 2).flatten(0, 1))
        free.bias.copy_(self.bias)
        return free
