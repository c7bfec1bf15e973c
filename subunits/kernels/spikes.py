"""Filtering and drawing spike trains, at a cost that follows the number of spikes."""

from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.nn import functional

from subunits.kernels.compiling import compiled, launch
from subunits.kernels.convolution import convolve
from subunits.kernels.elementary import inlined
from subunits.kernels.runtime import needs_twin, tuned, twin_gradients

_STRETCH = 64  # bins that are tested for spikes at once, by vector instructions
_SPARSE_LAGS = 32  # shorter filters are cheaper as dense convolutions


def after_spikes(counts: Tensor, kernel: Tensor) -> Tensor:
    """out[c, t] = Σ_l kernel[c, l] counts[c, t − 1 − l]: a bin never sees its own spikes."""
    if tuned(counts) and kernel.shape[1] > _SPARSE_LAGS and not counts.requires_grad:
        return _AfterSpikes.apply(counts.contiguous(), kernel.contiguous())
    delayed = functional.pad(counts, (1, -1))
    return convolve(delayed[:, None, None], kernel[:, None, None]).flatten(1)


class _AfterSpikes(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, counts: Tensor, kernel: Tensor) -> Tensor:
        ctx.save_for_backward(counts, kernel)
        out = torch.zeros_like(counts)
        launch(_spread, counts, kernel, out, False)
        return out

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:  # type: ignore[override]
        counts, kernel = ctx.saved_tensors
        if needs_twin(grad):
            return twin_gradients(ctx, grad, after_spikes, counts, kernel)
        to_kernel = torch.zeros_like(kernel)
        launch(_spread, counts, to_kernel, grad.contiguous(), True)
        return None, to_kernel


@inlined
def _holds_spikes(counts: NDArray) -> bool:
    found = False
    for t in range(len(counts)):
        found |= counts[t] != 0
    return found


@compiled
def _spread(counts: NDArray, kernel: NDArray, signal: NDArray, backward: bool) -> None:
    """Add the kernel to the signal after each spike; backward, add the signal to the kernel."""
    for c in range(len(counts)):
        for start in range(0, counts.shape[1], _STRETCH):
            stretch = counts[c, start : start + _STRETCH]
            for t in range(len(stretch) if _holds_spikes(stretch) else 0):
                if stretch[t] == 0:
                    continue
                after, count = signal[c, start + t + 1 :][: kernel.shape[1]], stretch[t]
                source, target = (after, kernel[c]) if backward else (kernel[c], after)
                for lag in range(len(after)):
                    target[lag] += count * source[lag]


@compiled
def draw_trial(
    rng: np.random.Generator,
    u: NDArray,
    history: NDArray,
    grid: tuple[float, float],
    table: NDArray,
    counts: NDArray,
    gains: NDArray,
) -> None:
    """Fill `counts`, adding each spike's history to the drive `u`, which then becomes the rate.

    `table` is the output nonlinearity at even steps from grid[0] to grid[1]. Any `gains`
    multiply the rate of each bin's draw.
    """
    last = len(table) - 1
    per_unit = last / (grid[1] - grid[0])
    # Spikes are unit exponentials apart in integrated rate, so most bins need no random number.
    wait = rng.exponential()
    for t in range(len(u)):
        place = min(max((u[t] - grid[0]) * per_unit, 0.0), last - 1e-9)
        below = int(place)
        u[t] = table[below] + (place - below) * (table[below + 1] - table[below])
        wait -= u[t] * gains[t] if len(gains) else u[t]
        if wait < 0:
            counts[t], wait = 1 + rng.poisson(-wait), rng.exponential()
            after = u[t + 1 : t + 1 + len(history)]
            for lag in range(len(after)):
                after[lag] += counts[t] * history[lag]
