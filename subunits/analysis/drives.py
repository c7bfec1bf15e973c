"""What drives a model's cells: linear fields, each subunit's share, and conductances."""

from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import ArrayLike, NDArray
from scipy import fft

from subunits.data import checks
from subunits.data.recording import Recording
from subunits.errors import InputError
from subunits.models.base import Model
from subunits.models.encoder import require_encoder

_NOISE_VALUES = 2**23
_STRETCH_BINS, _STRETCHES = 2048, 8
_PICTURES = 1024  # over all the cells
_NUDGE = 0.1  # standard deviations of the stimulus


@torch.no_grad()
def effective_filters(model: Model) -> NDArray:
    """Find the linear filter that is nearest to each subunit's signed output (Butts et al. 2011).

    It is the output's cross-correlation with Gaussian white frames of the training stimulus's mean
    and variance, so it includes the nonlinearity's gain and the PSC's delay.

    Args:
        model: A model whose subunits have signs, such as a NIM or a GNM.

    Returns:
        Filters (subunits, lags, *space).
    """
    signs = getattr(model, "w", None)
    if signs is None:
        raise InputError(f"A {type(model).__name__} has no signed subunits. Use model.filters().")
    preprocess = model.preprocess
    up, memory = preprocess.upsample, model.stimulus_memory
    frames = max(_NOISE_VALUES // max(preprocess.pixels, 8 * up), 200 * (memory + 1))
    noise = np.random.default_rng(0).standard_normal((preprocess.pixels, frames), np.float32)
    outputs = (signs.T * model.subunits(torch.from_numpy(noise).to(signs))).cpu().numpy()
    spectrum, filters = fft.rfft(noise).conj(), []
    # A frame is held, so each lag holds the filter's mean over a frame that ends there.
    middles = np.arange((memory + 1) * up) + (up - 1) / 2
    for output in outputs - outputs.mean(1, keepdims=True):
        by_phase = fft.rfft(output.reshape(-1, up).T)
        phases = [fft.irfft(phase * spectrum, frames)[:, : memory + 2] for phase in by_phase]
        held = np.stack(phases, 2).reshape(preprocess.pixels, -1).T / frames / up
        filters.append(sum(held[side(middles).astype(int)] for side in (np.floor, np.ceil)) / 2)
    kernels = np.reshape(filters, (len(filters), -1, *preprocess.shape))
    return preprocess.restore(torch.tensor(kernels))


class ConductanceMatch(NamedTuple):
    scale: float  # measured units for one predicted unit
    r2: NDArray  # for each conductance


def compare_conductances(predicted: ArrayLike, measured: ArrayLike) -> ConductanceMatch:
    """Compare predicted conductances with measured ones, under one least-squares scale for all.

    That scale is the membrane's capacitance, which spikes do not reveal.

    Args:
        predicted: (bins, conductances).
        measured: The same shape. Bins with NaN are left out.

    Returns:
        The `scale`, and the `r2` of each conductance.
    """
    a, b = checks.columns(predicted, "predicted"), checks.columns(measured, "measured")
    if a.shape != b.shape:
        raise InputError(f"predicted is {a.shape}, but measured is {b.shape}. They must agree.")
    known = np.isfinite(a + b).all(1)
    a, b = a[known].astype(np.float64), b[known].astype(np.float64)
    if not (a.any() and (b.var(0) > 0).all()):
        raise InputError("measured must vary, and predicted must not be all zero.")
    scale = float((a * b).sum() / (a * a).sum())
    return ConductanceMatch(scale, 1 - np.square(b - scale * a).mean(0) / b.var(0))


def rate_shares(model: Model, rec: Recording) -> NDArray:
    """Measure each subunit's share of the mean absolute input to each cell.

    For `clustering` that is its share of the rate before the output nonlinearity.

    Args:
        model: One model for all the cells, and not a network.
        rec: The recording over which to average.

    Returns:
        (cells, subunits), with rows that sum to 1.
    """
    require_encoder(model)
    if model.shared() is not model:
        raise InputError("Each cell has a model of its own. Pass model[i] and rec.cell(i).")
    if not model.identifiable:
        raise InputError("A network's cells sum no subunits directly. Use model.readership().")
    model.check(rec)
    scored = model.scored(rec)

    def size(cell: int) -> NDArray:
        return model.trace(rec, lambda x: model.contributions(x.stimulus)[cell].abs())[scored]

    sizes = np.array([size(cell).mean(0) for cell in range(model.cells)])
    return sizes / sizes.sum(1, keepdims=True).clip(min=1e-300)


@torch.no_grad()
def linear_fields(model: Model, rec: Recording | None, lags: int) -> NDArray:
    """Return (cells, frame lags, *crop): the drive's mean slope under `rec`, or under white noise.

    The stimulus is perturbed by noise, and the change in the drive is correlated with that noise.
    So one pass serves all cells, and a natural stimulus's correlations do not blur the result.
    """
    if rec is not None:
        rec = model.head.prepare(rec)
        if rec.images and model.cells < model.preprocess.pixels:
            return _by_gradient(model, rec)
    preprocess, like = model.preprocess, model.output.threshold
    generator = torch.Generator().manual_seed(0)
    warm_up = max(model.memory + model.head.ahead, lags)
    length = warm_up + max(_STRETCH_BINS // preprocess.upsample, 4 * warm_up)
    total = like.new_zeros(model.cells, lags, preprocess.pixels)
    for stretch in range(_STRETCHES):
        nudge, x = torch.randn(2, preprocess.pixels, length, generator=generator).to(like)
        if rec is not None:
            frames = (stretch * length + np.arange(length)) % rec.frames
            x = preprocess(rec.stimulus, frames).to(like)
        change = model.drive(x + _NUDGE * nudge) - model.drive(x - _NUDGE * nudge)
        by_frame = change.unflatten(1, (length, -1)).mean(2)[:, warm_up:]
        for lag in range(lags):
            total[:, lag] += by_frame @ nudge[:, warm_up - lag : length - lag].T
    slopes = total / (2 * _NUDGE * _STRETCHES * (length - warm_up))
    return preprocess.unscale(slopes.reshape(model.cells, lags, *preprocess.shape))


@torch.enable_grad()
def _by_gradient(model: Model, rec: Recording) -> NDArray:
    """Take a backward pass for each cell, since a picture has too many pixels to perturb."""
    frames = np.arange(min(rec.frames, max(_STRETCHES, _PICTURES // model.cells)))
    x = model.preprocess(rec.stimulus, frames).to(model.output.threshold).requires_grad_()
    drives = model.drive(x).mean(1)
    slopes = torch.stack([torch.autograd.grad(u, x, retain_graph=True)[0].sum(1) for u in drives])
    return model.preprocess.unscale(slopes.reshape(-1, 1, *model.preprocess.shape))
