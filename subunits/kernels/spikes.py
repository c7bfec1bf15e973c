"""Filtering and drawing spike trains, at a cost that follows the number of spikes."""

from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.nn import functional

from subunits.kernels.compiling import compiled, launch
from subunits.kernels.convolution import convolve_each
from subunits.kernels.elementary import inlined
from subunits.kernels.runtime import needs_twin, tuned, twin_gradients

_STRETCH = 64  # bins that are tested for spikes at once, by vector instructions
_SPARSE_LAGS, _SPARSE = 32, 0.1  # fewer lags, or spikes in more bins, suit a dense convolution


def after_spikes(counts: Tensor, kernel: Tensor) -> Tensor:
    """out[c, t] = Σ_l kernel[c, l] counts[c, t − 1 − l]: a bin never sees its own spikes."""
    long = tuned(counts) and kernel.shape[1] > _SPARSE_LAGS and not counts.requires_grad
    if long and np.count_nonzero(counts.numpy() != 0) < _SPARSE * counts.numel():
        return _AfterSpikes.apply(counts.contiguous(), kernel.contiguous())
    return convolve_each(functional.pad(counts, (1, -1)), kernel)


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
    histories: NDArray,
    grids: NDArray,
    tables: NDArray,
    counts: NDArray,
    gains: NDArray,
    coupling: tuple[NDArray, NDArray, NDArray],
) -> None:
    """Fill `counts`, adding each spike's history to the drive `u`, which then becomes the rate.

    Those are (cells, bins), as are the `gains`, which multiply the rate of each draw. `tables[c]`
    is a cell's output nonlinearity, at even steps from grids[c, 0] to grids[c, 1].

    `coupling` has the sums (bins, cells) that silence gives, the kernels (firing cell, lags, driven
    cell) that a spike adds to them, and the knees of `CentredCoupling`. It may be empty.
    """
    (cells, bins), last, (sums, kernels, knees) = u.shape, tables.shape[1] - 1, coupling
    per_unit = last / (grids[:, 1] - grids[:, 0])
    # Spikes are unit exponentials apart in integrated rate, so most bins need no random number.
    wait: Any = rng.exponential(1.0, cells)
    for t in range(bins):
        for c in range(cells):
            x = sums[t, c] if len(sums) else 0.0
            x = knees[c] * np.log1p(x / knees[c]) if x > 0 else x
            place = min(max((u[c, t] + x - grids[c, 0]) * per_unit[c], 0.0), last - 1e-9)
            below = int(place)
            u[c, t] = tables[c, below] + (place - below) * (tables[c, below + 1] - tables[c, below])
            wait[c] -= u[c, t] * gains[c, t]
            if wait[c] < 0:
                counts[c, t], wait[c] = 1 + rng.poisson(-wait[c]), rng.exponential()
                _add(u[c, t + 1 :], histories[c], counts[c, t])
                _add(sums[t + 1 :].ravel(), kernels[c].ravel(), counts[c, t])


@inlined
def _add(signal: NDArray, kernel: NDArray, count: int) -> None:
    for n in range(min(len(signal), len(kernel))):
        signal[n] += count * kernel[n]
