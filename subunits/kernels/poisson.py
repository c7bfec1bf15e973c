"""The Poisson loss of an output nonlinearity, and its gradient, in one pass over the bins."""

from typing import Any

import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.nn import functional

from subunits.kernels.compiling import CHUNK, SHARES, in_shares, launch, portion
from subunits.kernels.elementary import F, exp, log, softplus
from subunits.kernels.runtime import needs_twin, twin_gradients

FLOOR = -40.0  # below this, rates would become denormal numbers, which are slow
CEILING = 20.0  # exp of this many spikes in a bin is wrong, but still finite
_TINY = F(1e-30)


def poisson_loss(rate: Tensor, counts: Tensor, scored: Tensor) -> Tensor:
    """Σ scored (r − y log r). This, after the output layer, is the twin of `fused_loss`."""
    return (scored * (rate - counts * (rate + float(_TINY)).log())).sum()


def fused_loss(u: Tensor, counts: Tensor, scored: Tensor, shape: Tensor, soft: bool) -> Tensor:
    """Return the Poisson loss of r = α x / (b x + 1), for x = softplus(z) or exp(z).

    z = β (u − θ), and `shape` is (cells, 4): θ, β, α and b. `scored` weighs each bin.
    """
    if counts.requires_grad or scored.requires_grad:
        return _plain_fused(u, counts, scored, shape, soft)
    return _Poisson.apply(u.contiguous(), counts, torch.atleast_2d(scored), shape, soft)


def _plain_fused(u: Tensor, counts: Tensor, scored: Tensor, shape: Tensor, soft: bool) -> Tensor:
    theta, beta, alpha, b = shape.split(1, 1)
    z = (beta * (u - theta)).clamp(min=FLOOR)
    x = functional.softplus(z) if soft else z.clamp(max=CEILING).exp()
    return poisson_loss(alpha * x / (b * x + 1), counts, scored).double()


class _Poisson(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, u: Tensor, counts: Tensor, scored: Tensor, shape: Tensor, soft: bool
    ) -> Tensor:
        to_u, shares = torch.empty_like(u), torch.zeros(SHARES, len(u), 5, dtype=torch.float64)
        launch(_poisson, u, counts, scored, shape, soft, to_u, shares)
        sums = shares.sum(0)
        ctx.save_for_backward(u, counts, scored, shape, to_u, sums[:, :4].float())
        ctx.soft = soft
        return sums[:, 4].sum()

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:  # type: ignore[override]
        *arguments, to_u, to_shape = ctx.saved_tensors
        if needs_twin(grad):
            return twin_gradients(ctx, grad, _plain_fused, *arguments, ctx.soft)
        return to_u if grad == 1 else to_u * float(grad), None, None, to_shape * float(grad), None


@in_shares
def _poisson(
    share: int,
    drive: NDArray,
    counts: NDArray,
    weights: NDArray,
    shape: NDArray,
    soft: bool,
    to_drive: NDArray,
    sums: NDArray,
) -> None:
    chunks = -(-drive.shape[1] // CHUNK)
    for n in range(*portion(len(drive) * chunks, share)):
        c, bins = n // chunks, slice(n % chunks * CHUNK, (n % chunks + 1) * CHUNK)
        u, y, to_u = drive[c][bins], counts[c][bins], to_drive[c][bins]
        scored = weights[c % len(weights)][bins]
        theta, beta, alpha, b = shape[c, 0], shape[c, 1], shape[c, 2], shape[c, 3]
        to_theta = to_beta = to_alpha = to_b = loss = F(0)
        for t in range(len(u)):
            above = u[t] - theta
            z = beta * above
            low, high = z < F(FLOOR), z > F(CEILING) and not soft
            z = F(FLOOR) if low else F(CEILING) if high else z
            if soft:
                x, slope = softplus(z)
            else:
                x = slope = exp(z)
            damping = F(1) / (b * x + F(1))
            rate = alpha * x * damping
            loss += scored[t] * (rate - y[t] * log(rate + _TINY))
            to_log_rate = scored[t] * (rate - y[t])
            to_z = F(0) if low or high else to_log_rate * damping * slope / x
            to_u[t] = to_z * beta
            to_theta -= to_z * beta
            to_beta += to_z * above
            to_alpha += to_log_rate
            to_b -= to_log_rate * x * damping
        for i, total in enumerate((to_theta, to_beta, to_alpha / alpha, to_b, loss)):
            sums[share, c, i] += total
