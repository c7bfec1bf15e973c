"""The losses of the likelihoods other than Poisson, and their gradient, in one pass over the bins.

Each is the negative log-likelihood, less what does not depend on the mean μ:

- Gaussian: s (μ − y)² / 2
- gamma: s (y / μ + log μ − 1 − log y)
- negative binomial, of variance μ + μ² / s: (y + s) log(1 + μ / s) − y log μ
"""

from typing import Any

import numpy as np
import torch
from numba import prange
from numpy.typing import NDArray
from torch import Tensor

from subunits.kernels.elementary import F, log, log1p
from subunits.kernels.runtime import SHARES, compiled, launch, needs_twin, tuned, twin_gradients

GAUSSIAN, GAMMA, NEGATIVE_BINOMIAL = range(3)
LEAST_MEAN = 1e-12  # keeps y / μ², and its square, finite in float32
_LEAST = F(LEAST_MEAN)
_CHUNK = 1024  # bins summed in float32; sums of chunks are float64


def summed_loss(mean: Tensor, y: Tensor, scored: Tensor, s: Tensor, family: int) -> Tensor:
    """Over (cells, bins), with the weights `scored` for all cells or for each. s is (cells, 1)."""
    if tuned(mean) and not (y.requires_grad or scored.requires_grad):
        return _Fused.apply(mean.contiguous(), y, torch.atleast_2d(scored), s, family)
    return (scored * losses(mean, y, s, family)).sum()


def losses(mean: Tensor, y: Tensor, s: Tensor, family: int) -> Tensor:
    """The twin, bin by bin."""
    if family == GAUSSIAN:
        return s * (mean - y).square() / 2
    mean = mean + LEAST_MEAN
    if family == GAMMA:
        ratio = y.clamp(min=LEAST_MEAN) / mean
        return s * (ratio - 1 - ratio.log())
    return (y + s) * (mean / s).log1p() - y * mean.log()


class _Fused(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, mean: Tensor, y: Tensor, scored: Tensor, s: Tensor, family: int) -> Any:
        to_mean, shares = torch.empty_like(mean), torch.zeros(SHARES, dtype=torch.float64)
        launch(_loss, mean, y.contiguous(), scored, s.flatten(), family, to_mean, shares)
        ctx.save_for_backward(mean, y, scored, s, to_mean)
        ctx.family = family
        return shares.sum()

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:  # type: ignore[override]
        *arguments, to_mean = ctx.saved_tensors
        if needs_twin(grad):
            return twin_gradients(ctx, grad, summed_loss, *arguments, ctx.family)
        return to_mean if grad == 1 else to_mean * float(grad), None, None, None, None


@compiled()
def _chunk(mean: NDArray, y: NDArray, scored: NDArray, s: Any, family: int, to: NDArray) -> Any:
    total = F(0)
    if family == GAUSSIAN:
        for t in range(len(mean)):
            error = mean[t] - y[t]
            to[t] = s * scored[t] * error
            total += F(0.5) * to[t] * error
    elif family == GAMMA:
        for t in range(len(mean)):
            mu = mean[t] + _LEAST
            ratio = max(y[t], _LEAST) / mu
            total += s * scored[t] * (ratio - F(1) - log(ratio))
            to[t] = s * scored[t] * (F(1) - ratio) / mu
    else:
        for t in range(len(mean)):
            mu = mean[t] + _LEAST
            excess = mu / s
            spread = log1p(excess) if excess < F(1) else log(F(1) + excess)
            total += scored[t] * ((y[t] + s) * spread - y[t] * log(mu))
            to[t] = scored[t] * (mu - y[t]) / (mu * (F(1) + excess))
    return total


@compiled(parallel=True)
def _loss(
    mean: NDArray, y: NDArray, scored: NDArray, s: NDArray, family: int, to: NDArray, sums: NDArray
) -> None:
    cells, length = mean.shape
    chunks = -(-length // _CHUNK)
    for share in prange(SHARES):
        for n in range(cells * chunks * share // SHARES, cells * chunks * (share + 1) // SHARES):
            c, a = n // chunks, n % chunks * _CHUNK
            b = min(a + _CHUNK, length)
            weights = scored[c % len(scored), a:b]
            sums[np.int64(share)] += _chunk(
                mean[c, a:b], y[c, a:b], weights, s[c], family, to[c, a:b]
            )
