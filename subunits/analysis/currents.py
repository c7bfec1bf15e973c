"""What a model's inputs look like from outside: effective filters, and measured conductances."""

from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import ArrayLike, NDArray
from scipy import fft

from subunits.data import checks
from subunits.errors import InputError
from subunits.models.signed import SignedModel

_NOISE_VALUES = 2**23


@torch.no_grad()
def effective_filters(model: SignedModel, seed: int = 0) -> NDArray:
    """(subunits, lags, *space): the linear filter nearest to each subunit's signed output.

    It is the output's cross-correlation with Gaussian white frames of the training stimulus's mean
    and variance (Butts et al. 2011), so it includes the nonlinearity's gain and the PSC's delay.
    """
    if not isinstance(model, SignedModel):
        raise InputError(f"A {type(model).__name__} has no signed subunits. Use model.filters().")
    preprocess = model.preprocess
    up, memory = preprocess.upsample, model.stimulus_memory
    frames = max(_NOISE_VALUES // max(preprocess.pixels, 8 * up), 200 * (memory + 1))
    noise = np.random.default_rng(seed).standard_normal((preprocess.pixels, frames), np.float32)
    outputs = (model.w.T * model.subunits(torch.from_numpy(noise).to(model.w))).cpu().numpy()
    spectrum, filters = fft.rfft(noise).conj(), []
    # A frame is held, so each lag holds the filter's mean over a frame that ends there.
    middles = np.arange((memory + 1) * up) + (up - 1) / 2
    for output in outputs - outputs.mean(1, keepdims=True):
        phases = [
            fft.irfft(fft.rfft(p) * spectrum, frames)[:, : memory + 2]
            for p in output.reshape(-1, up).T
        ]
        held = np.stack(phases, 2).reshape(preprocess.pixels, -1).T / frames / up
        filters.append(sum(held[side(middles).astype(int)] for side in (np.floor, np.ceil)) / 2)
    return preprocess.restore(
        torch.tensor(np.array(filters)).view(len(filters), -1, *preprocess.shape)
    )


class ConductanceMatch(NamedTuple):
    scale: float  # measured units for one predicted unit
    r2: NDArray  # for each conductance


def compare_conductances(predicted: ArrayLike, measured: ArrayLike) -> ConductanceMatch:
    """r² of (bins, conductances) under one least-squares scale for all. NaN bins are left out.

    Spikes do not reveal the membrane's capacitance, which is that scale.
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
