"""Softplus with its slope kept from the forward pass, so the gradient is one product."""

from typing import Any

import torch
from numba import prange
from numpy.typing import NDArray
from torch import Tensor
from torch.nn import functional

from subunits.kernels import elementary
from subunits.kernels.runtime import SHARES, compiled, launch, tuned


def softplus(x: Tensor) -> Tensor:
    return _Softplus.apply(x.contiguous()) if tuned(x) else functional.softplus(x)


class _Softplus(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, x: Tensor) -> Tensor:
        out, slope = torch.empty_like(x), torch.empty_like(x)
        launch(_forward, x.view(-1), out.view(-1), slope.view(-1))
        ctx.save_for_backward(slope)
        return out

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> Tensor:  # type: ignore[override]
        return grad * ctx.saved_tensors[0]


@compiled()
def _stretch(x: NDArray, out: NDArray, slope: NDArray) -> None:
    for t in range(len(x)):
        out[t], slope[t] = elementary.softplus(x[t])


@compiled(parallel=True)
def _forward(x: NDArray, out: NDArray, slope: NDArray) -> None:
    for share in prange(SHARES):
        a, b = len(x) * share // SHARES, len(x) * (share + 1) // SHARES
        _stretch(x[a:b], out[a:b], slope[a:b])
