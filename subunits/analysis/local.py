"""Local receptive fields: the response's gradient at each moment of a stimulus."""

import math
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray

from subunits.analysis.subject import Subject
from subunits.data import checks
from subunits.data.recording import Recording
from subunits.errors import InputError
from subunits.models import Encoder

_COMPONENTS = 16
_VALUES = 2**26  # in all the fields


class LocalFields(NamedTuple):
    """Lags are frames, with lag 0 first as in `model.filters()`."""

    fields: NDArray  # (moments, lags, *space), in the response's unit for each of the stimulus's
    frames: NDArray  # (moments,): the frame of each
    components: NDArray  # (up to 16, lags, *space), of unit norm: the fields' principal axes
    shares: NDArray  # of the fields' power, along each of those


def local_fields(model: Encoder, stimulus: Any, cell: int = 0, moments: int = 2000) -> LocalFields:
    """The gradient of a cell's response at up to so many frames of a stimulus or a recording.

    The components are taken about zero, so a cell with one filter has that as its only one.
    """
    subject = Subject(model, cell)
    movie, lags = subject.frames_of(stimulus), subject.frames
    if isinstance(stimulus, Recording):
        spans = stimulus.unbroken(stimulus.trials)
    else:
        spans = checks.runs(checks.finite_frames(movie))
    usable = np.concatenate([np.arange(0), *(np.arange(a + lags - 1, b) for a, b in spans)])
    if not len(usable):
        raise InputError(f"The stimulus needs {lags} unbroken frames, which the model reads.")
    most = min(checks.positive(moments, "moments"), _VALUES // (lags * math.prod(subject.space)))
    frames = usable[np.unique(np.linspace(0, len(usable) - 1, max(int(most), 1)).astype(int))]
    fields = np.empty((len(frames), lags, *subject.space), np.float32)
    for some in subject.batches(len(frames), lags):
        shown = frames[some, None] + np.arange(1 - lags, 1)
        x = subject.tensor(movie[shown.ravel()].reshape(*shown.shape, *subject.space))
        with torch.enable_grad():
            response = subject.last(subject.respond(subject.drive(x.requires_grad_())))
            fields[some] = torch.autograd.grad(response.sum(), x)[0].cpu().numpy()[:, ::-1]
    if not subject.unlike:
        return LocalFields(fields, frames, *_principal(fields, subject.field))
    # Per standard deviation, or the column with the smallest numbers would hold all the power.
    components, shares = _principal(fields * subject.column_scales, subject.field)
    components /= subject.column_scales
    for component in components:
        component /= np.linalg.norm(component)
    return LocalFields(fields, frames, components, shares)


def _principal(fields: NDArray, inside: NDArray) -> tuple[NDArray, NDArray]:
    flat = fields[:, :, inside].reshape(len(fields), -1).astype(np.float64)
    wide = len(flat) < flat.shape[1]
    power, axes = np.linalg.eigh(flat @ flat.T if wide else flat.T @ flat)
    kept = np.flatnonzero(power > 1e-10 * power[-1])[::-1][:_COMPONENTS]
    if not len(kept):
        raise InputError("The cell's response does not depend on the stimulus at these frames.")
    axes = axes[:, kept].T @ flat / np.sqrt(power[kept, None]) if wide else axes[:, kept].T
    axes *= np.where(axes @ flat.mean(0) < 0, -1, 1)[:, None]
    components = np.zeros((len(kept), *fields.shape[1:]))
    components[:, :, inside] = axes.reshape(len(kept), fields.shape[1], *np.shape(inside[inside]))
    return components, power[kept] / power.sum()
