"""The losses of the likelihoods other than Poisson, and their gradient, in one pass over the bins.

Each is the negative log-likelihood, less what does not depend on the mean μ:

- Gaussian: s (μ − y)² / 2
- gamma: s (y / μ + log μ − 1 − log y)
- negative binomial, of variance μ + μ² / s: (y + s) log(1 + μ / s) − y log μ
"""

from typing import Any

import torch
from numpy.typing import NDArray
from torch import Tensor

from subunits.kernels.compiling import CHUNK, SHARES, compiled, in_shares, launch, portion
from subunits.kernels.elementary import F, log, log1p
from subunits.kernels.runtime import needs_twin, tuned, twin_gradients

GAUSSIAN, GAMMA, NEGATIVE_BINOMIAL = range(3)
LEAST_MEAN = 1e-12  # keeps y / μ², and its square, finite in float32
_LEAST = F(LEAST_MEAN)


def summed_loss(mean: Tensor, y: Tensor, scored: Tensor, s: Tensor, family: int) -> Tensor:
    """Sum the loss over (cells, bins). `scored` weighs the bins, and s is (cells, 1)."""
    if tuned(mean) and not (y.requires_grad or scored.requires_grad):
        return _Deviance.apply(mean.contiguous(), y, torch.atleast_2d(scored), s, family)
    return (scored * losses(mean, y, s, family)).sum()


def losses(mean: Tensor, y: Tensor, s: Tensor, family: int) -> Tensor:
    """Return the loss of each bin, in plain torch."""
    if family == GAUSSIAN:
        return s * (mean - y).square() / 2
    mean = mean + LEAST_MEAN
    if family == GAMMA:
        ratio = y.clamp(min=LEAST_MEAN) / mean
        return s * (ratio - 1 - ratio.log())
    return (y + s) * (mean / s).log1p() - y * mean.log()


class _Deviance(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, mean: Tensor, y: Tensor, scored: Tensor, s: Tensor, family: int) -> Any:
        to_mean, shares = torch.empty_like(mean), torch.zeros(SHARES, dtype=torch.float64)
        launch(_deviance, mean, y.contiguous(), scored, s.flatten(), family, to_mean, shares)
        ctx.save_for_backward(mean, y, scored, s, to_mean)
        ctx.family = family
        return shares.sum()

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:  # type: ignore[override]
        *arguments, to_mean = ctx.saved_tensors
        if needs_twin(grad):
            return twin_gradients(ctx, grad, summed_loss, *arguments, ctx.family)
        return to_mean if grad == 1 else to_mean * float(grad), None, None, None, None


@compiled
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


@in_shares
def _deviance(
    share: int,
    mean: NDArray,
    y: NDArray,
    scored: NDArray,
    s: NDArray,
    family: int,
    to_mean: NDArray,
    sums: NDArray,
) -> None:
    chunks = -(-mean.shape[1] // CHUNK)
    for n in range(*portion(len(mean) * chunks, share)):
        c, bins = n // chunks, slice(n % chunks * CHUNK, (n % chunks + 1) * CHUNK)
        weights = scored[c % len(scored)][bins]
        sums[share] += _chunk(mean[c][bins], y[c][bins], weights, s[c], family, to_mean[c][bins])
