"""Softplus with its slope kept from the forward pass, so the gradient is one product."""

from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.nn import functional

from subunits.kernels import elementary
from subunits.kernels.compiling import in_shares, launch, portion
from subunits.kernels.runtime import needs_twin, tuned, twin_gradients


def softplus(x: Tensor, gain: float = 1.0) -> Tensor:
    """log(1 + exp(gain x))."""
    if tuned(x):
        return _Softplus.apply(x.contiguous(), gain)
    return functional.softplus(x if gain == 1 else gain * x)


class _Softplus(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, x: Tensor, gain: float) -> Tensor:
        out, slope = torch.empty_like(x), torch.empty_like(x)
        launch(_softplus, x.view(-1), elementary.F(gain), out.view(-1), slope.view(-1))
        ctx.save_for_backward(x, slope)
        ctx.gain = gain
        return out

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:  # type: ignore[override]
        x, slope = ctx.saved_tensors
        if needs_twin(grad):
            return twin_gradients(ctx, grad, softplus, x, ctx.gain)
        return grad * slope, None


@in_shares
def _softplus(share: int, x: NDArray, gain: float, out: NDArray, slope: NDArray) -> None:
    a, b = portion(len(x), share)
    for t in range(np.uint64(a), np.uint64(b)):  # a signed index would be tested for its sign
        out[t], steepness = elementary.softplus(gain * x[t])
        slope[t] = gain * steepness
