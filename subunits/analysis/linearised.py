"""Each cell's linear receptive field, as a model has it."""

import numpy as np
import torch
from numpy.typing import NDArray

from subunits.data.recording import Recording
from subunits.models import Model

_STRETCH_BINS, _STRETCHES = 2048, 8
_PICTURES = 1024  # over all the cells
_NUDGE = 0.1  # standard deviations of the stimulus


@torch.no_grad()
def linear_fields(model: Model, rec: Recording | None, lags: int) -> NDArray:
    """(cells, frame lags, *crop): the drive's mean slope, under `rec`'s stimulus or white noise.

    The stimulus is nudged by noise, and the change in the drive is correlated with that noise. So
    one pass serves all the cells, and a natural stimulus's correlations do not blur the result.
    """
    if rec is not None and rec.images and model.cells < model.preprocess.pixels:
        return _by_gradient(model, rec)
    preprocess, like = model.preprocess, model.output.threshold
    generator, lead = torch.Generator().manual_seed(0), max(model.memory, lags)
    length = lead + max(_STRETCH_BINS // preprocess.upsample, 4 * lead)
    total = like.new_zeros(model.cells, lags, preprocess.pixels)
    for stretch in range(_STRETCHES):
        nudge, x = torch.randn(2, preprocess.pixels, length, generator=generator).to(like)
        if rec is not None:
            frames = (stretch * length + np.arange(length)) % rec.frames
            x = preprocess(rec.stimulus, frames).to(like)
        change = model.drive(x + _NUDGE * nudge) - model.drive(x - _NUDGE * nudge)
        by_frame = change.unflatten(1, (length, -1)).mean(2)[:, lead:]
        for lag in range(lags):
            total[:, lag] += by_frame @ nudge[:, lead - lag : length - lag].T
    slopes = total / (2 * _NUDGE * _STRETCHES * (length - lead))
    return preprocess.unscale(slopes.reshape(model.cells, lags, *preprocess.shape))


@torch.enable_grad()
def _by_gradient(model: Model, rec: Recording) -> NDArray:
    """A picture has too many pixels for nudges, so each cell takes a backward pass."""
    frames = np.arange(min(rec.frames, max(_STRETCHES, _PICTURES // model.cells)))
    x = model.preprocess(rec.stimulus, frames).to(model.output.threshold).requires_grad_()
    drives = model.drive(x).mean(1)
    slopes = torch.stack([torch.autograd.grad(u, x, retain_graph=True)[0].sum(1) for u in drives])
    return model.preprocess.unscale(slopes.reshape(-1, 1, *model.preprocess.shape))
