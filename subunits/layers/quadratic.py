"""Quadratic forms zᵀAz of a bank's outputs z (count, bins). Each gives (1, bins)."""

from collections.abc import Sequence
from typing import ClassVar

import torch
from torch import Tensor, nn

from subunits.layers.base import Layer, Role, default_tensor


class SignedSquares(Layer):
    """Σ_i ± z_i²: a kernel of low rank, whose vectors are the filters."""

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
    """zᵀAz for a free symmetric A. The filters only set the subspace of the kernel."""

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
