"""The clustering step's two products and its softmax, in one pass over the stimuli."""

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.nn import functional

from subunits.kernels.compiling import SHARES, in_shares, inner, launch, portion
from subunits.kernels.elementary import F, exp, log
from subunits.kernels.runtime import tuned
from subunits.kernels.tiles import LANES, VECTORS, WIDTH, filter_4, gradient_4
from subunits.limits import KEPT_VALUES, chunk_size

CHUNK = 4 * WIDTH  # bins, whose stimuli stay in the cache between the two products
_LEAST_LOG_SHARE = -30.0  # smaller shares of a spike would be slow denormal numbers


def chunked(values: Tensor) -> Tensor:
    """Cut (rows, bins) into (chunks, rows, CHUNK), padded with zeros."""
    padded = functional.pad(values, (0, -values.shape[1] % CHUNK))
    return padded.unflatten(1, (-1, CHUNK)).transpose(0, 1).contiguous()


def assign(filters: Tensor, log_weight: Tensor, x: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
    """Return Y α as (chunks, cells, subunits, CHUNK), and Σ Y log λ, for chunked x and y."""
    logits = log_weight[..., None] + (filters @ x)[:, None]
    top = logits.amax(2, keepdim=True)
    odds = (logits - top).clamp(min=_LEAST_LOG_SHARE).exp()
    total, counts = odds.sum(2, keepdim=True), y[:, :, None]
    return odds * (counts / total), (counts * (top + total.log())).sum()


def weigh(
    filters: Tensor, log_weight: Tensor, x: Tensor, y: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """Return Σ Y α X for each subunit, Σ Y α for each cell and subunit, and Σ Y log λ."""
    step = chunk_size(SHARES * len(filters) * CHUNK, KEPT_VALUES)  # cells: each has its own sums
    if len(log_weight) > step:
        groups = zip(log_weight.split(step), y.split(step, 1), strict=True)
        each = list(zip(*(weigh(filters, rows, x, counts) for rows, counts in groups), strict=True))
        return torch.stack(each[0]).sum(0), torch.cat(each[1]), torch.stack(each[2]).sum()
    if not tuned(x):
        shares, fit = assign(filters, log_weight, x, y)
        return (shares.sum(1) @ x.transpose(1, 2)).sum(0), shares.sum((0, 3)), fit
    count, size = filters.shape
    rows = functional.pad(filters, (0, 0, 0, -count % 4))  # the loops take four at a time
    offsets = np.append(np.arange(size) * CHUNK, np.zeros(-size % VECTORS, np.int64))
    sums = x.new_zeros(SHARES, len(rows), len(offsets))
    spikes = x.new_zeros(SHARES, *log_weight.shape, CHUNK)
    fit = torch.zeros(SHARES, dtype=torch.float64)
    launch(_weigh, rows, log_weight.contiguous(), x, y.contiguous(), offsets, sums, spikes, fit)
    return sums.sum(0)[:count, :size], spikes.sum((0, 3)), fit.sum()


@inner
def _assign(
    g: NDArray, log_weight: NDArray, y: NDArray, shares: NDArray, spikes: NDArray, work: NDArray
) -> float:
    """Add one cell's Y α to `shares`, and give its Σ Y log λ."""
    count, top, total = len(log_weight), work[-1], work[-2]
    top[:], total[:] = F(-1e30), F(0)
    for n in range(count):
        for t in range(CHUNK):
            logit = g[n, t] + log_weight[n]
            top[t] = logit if logit > top[t] else top[t]
    for n in range(count):
        odds, drive, level = work[n], g[n], log_weight[n]
        for t in range(CHUNK):
            below = drive[t] + level - top[t]
            odds[t] = exp(below if below > F(_LEAST_LOG_SHARE) else F(_LEAST_LOG_SHARE))
        for t in range(CHUNK):
            total[t] += odds[t]
    fit = F(0)
    for t in range(CHUNK):
        fit += y[t] * (top[t] + log(total[t]))
        total[t] = y[t] / total[t]
    for n in range(count):
        for t in range(CHUNK):
            share = work[n, t] * total[t]
            shares[n, t] += share
            spikes[n, t] += share
    return float(fit)


@in_shares
def _weigh(
    share: int,
    filters: NDArray,
    log_weight: NDArray,
    x: NDArray,
    y: NDArray,
    offsets: NDArray,
    sums: NDArray,
    spikes: NDArray,
    fit: NDArray,
) -> None:
    (rows, size), taps, steps = filters.shape, len(offsets), CHUNK // LANES
    g, assigned = np.empty((rows, CHUNK), F), np.empty((rows, CHUNK), F)
    work, bias, out = np.empty((rows + 2, CHUNK), F), np.zeros(rows, F), sums[share]
    for chunk in range(*portion(len(x), share)):
        block = x[chunk]
        for t in range(0, CHUNK, WIDTH):
            filter_4(block, offsets, size, t, filters, bias, 0, rows, g, t, CHUNK)
        assigned[:] = 0
        for c in range(len(log_weight)):
            fit[share] += _assign(g, log_weight[c], y[chunk, c], assigned, spikes[share, c], work)
        gradient_4(block, offsets, taps, 0, steps, assigned, 0, CHUNK, rows, out, 0)
