"""A natural step size for every parameter of any model, so that L-BFGS needs few iterations."""

from collections.abc import Iterable, Sequence

import torch
from torch import Tensor

_PROBES = 6


def _signs(like: Tensor) -> Tensor:
    # Drawn on the CPU, so that a seed means the same on every device.
    return (torch.randint(2, like.shape, dtype=torch.int8) * 2 - 1).to(like)


def step_scales(
    parameters: Sequence[Tensor], outputs: Iterable[tuple[Tensor, Tensor]], penalty: Tensor | None
) -> list[Tensor]:
    """1 / √curvature, from random probes of the Gauss-Newton matrix and the penalty's Hessian.

    `outputs` are pairs of a model's output and the loss's second derivative with respect to it.
    """
    curvature = [torch.zeros_like(parameter) for parameter in parameters]
    for output, weight in outputs:
        root = weight.detach().sqrt()
        for _ in range(_PROBES):
            probed = _gradient(output, parameters, root * _signs(root))
            for total, gradient in zip(curvature, probed, strict=True):
                total += gradient.square() / _PROBES
    curvature = [_pooled(c) for c in curvature]

    if penalty is not None and penalty.requires_grad:
        slopes = _gradient(penalty, parameters, None, create_graph=True)
        for total, parameter, slope in zip(curvature, parameters, slopes, strict=True):
            if slope.requires_grad:
                probe = _signs(slope)
                total += (probe * _gradient(slope, [parameter], probe)[0]).mean().abs()
    return [total.clamp(min=1e-4).rsqrt() for total in curvature]


def _gradient(
    output: Tensor, parameters: Sequence[Tensor], along: Tensor | None, create_graph: bool = False
) -> Sequence[Tensor]:
    return torch.autograd.grad(
        output, parameters, along, True, create_graph, materialize_grads=True
    )


def _pooled(curvature: Tensor) -> Tensor:
    """Tame the probes' noise: a large row shares one value, and no entry is far below the mean."""
    rows = curvature.reshape(len(curvature) if curvature.ndim else 1, -1)
    row = rows.mean(1, keepdim=True)
    pooled = row.expand_as(rows) if rows.shape[1] > 64 else rows + 0.05 * row
    return (pooled + 0.05 * rows.mean()).view_as(curvature)
