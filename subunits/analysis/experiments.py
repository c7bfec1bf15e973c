"""Experiments that follow a fitted cell's gradient: its best stimuli, and its local fields."""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from subunits.data import checks, foreign
from subunits.data.recording import Recording
from subunits.errors import InputError
from subunits.models import Encoder, raw
from subunits.models.encoder import require_encoder

_BATCH_VALUES = 2**21  # of stimulus in one pass
_WIDER = 16  # a network holds about so many values for each value of the stimulus
Limits = Sequence[float] | None
_STRIDES = (0.5, 0.005)  # of the largest norm: the first step, and the last
_FORGETTING = 0.1  # of a stride, so that what the cell ignores of a random start fades
_WEAKER = np.linspace(1, 0.1, 10)
_COMPONENTS = 16
_FIELD_VALUES = 2**26  # in all the fields


class Subject:
    """One cell of a fitted model, to which stimuli are shown.

    Stimuli are batches (n, frames, *space) in raw units. Each item is a trial. Responses come as
    if the model's first lag were 0, so that the one in the last frame has read the whole window.
    """

    def __init__(self, model: Encoder, cell: int) -> None:
        require_encoder(model)
        if not isinstance(cell, int | np.integer) or not 0 <= cell < model.cells:
            raise InputError(f"There is no cell {cell!r}: cells run from 0 to {model.cells - 1}.")
        self.model, self.cell = model.holding(cell)
        if not (front := self.model.preprocess).pixels:
            raise InputError("The model has no stimulus to probe. See su.plots.covariate.")
        self.unshifted = self.model.with_head(preprocess=front.rebuilt(first_lag=0.0))
        self.space, self.dt, self.upsample = front.space, front.dt, front.upsample
        self.frames = self.model.stimulus_memory + 1  # that the drive reads
        self.field = np.zeros(self.space, bool)  # the pixels that it reads
        self.field[front.region] = True
        ones = np.ones(front.shape)
        inside = front.spread(front.mean * ones) / front.spread(ones).clip(min=1e-12)
        self.mean = np.full(self.space, inside.mean())
        self.mean[front.region] = inside
        self.scale, self.unlike, self.column_scales = front.scale, front.unlike, np.ones(self.space)
        if front.column_scales is not None:
            self.column_scales[front.region] = front.column_scales
        self.spread = self.scale * self.column_scales  # (*space): what a contrast of 1 is
        self.like = self.model.output.threshold.detach()

    def tensor(self, values: Any) -> Tensor:
        """Use double precision where the device has it, since raw units may have a large offset."""
        exact = np.float32 if self.like.device.type == "mps" else np.float64
        return torch.from_numpy(np.array(values, exact)).to(self.like.device)

    def frames_of(self, stimulus: Any) -> Any:
        """Return the frames of an array or a recording, as the model sees them."""
        if isinstance(stimulus, Recording):
            self.model.preprocess.check(self.model.head.in_order(stimulus))
            return self.model.head.prepare(stimulus).stimulus
        frames = raw.frames_of(self.model, foreign.signal(stimulus, "stimulus"))
        if raw.time_axis(self.model, frames.shape):
            raise InputError(f"Give one stimulus (frames, *space), but it is {frames.shape}.")
        return frames

    def signal(self, name: str, stimuli: Tensor) -> Tensor:
        """Return (n, bins, k) from the model's method of that name."""
        with raw.without_autocast(self.like):
            inputs, batch = raw.pack(self.unshifted, stimuli, None, None, None)
            return raw.unpack(self.model, getattr(self.model, name)(inputs.stimulus), batch)

    def drive(self, stimuli: Tensor) -> Tensor:
        """Return (n, bins)."""
        return self.signal("drive", stimuli)[..., self.cell]

    def respond(self, drive: Tensor) -> Tensor:
        """Turn a drive into the units of `predict`, without spike history or a slow indicator."""
        model = self.model
        activity = model.output(drive.reshape(1, -1).expand(model.cells, -1).contiguous())
        decoded = model.likelihood.decode(activity.T, model.preprocess.bin_width)
        return decoded[:, self.cell].view_as(drive)

    def last(self, values: Tensor) -> Tensor:
        """Return (n,): the mean over the last frame's bins."""
        return values[:, -self.upsample :].mean(1)

    def final_response(self, stimuli: Tensor) -> Tensor:
        """Return (n,): the response during the last frame."""
        return self.last(self.respond(self.drive(stimuli)))

    def batches(self, count: int, frames: int) -> Iterator[slice]:
        """Split `count` stimuli of so many frames into batches of bounded memory."""
        size = (frames + self.model.warm_up) * max(math.prod(self.space), 16 * self.upsample)
        step = max(1, _BATCH_VALUES // (size * (_WIDER if self.model.trains_in_minibatches else 1)))
        return (slice(first, first + step) for first in range(0, count, step))

    def white_noise(self, frames: int) -> NDArray:
        """Return Gaussian frames with the fitted stimulus's mean and spread."""
        return self.mean + self.spread * np.random.default_rng(0).normal(size=(frames, *self.space))


def most_exciting(
    model: Encoder, cell: int = 0, contrast: float = 1.0, limits: Limits = None
) -> NDArray:
    """Find the stimulus at whose last frame a cell responds most.

    Args:
        model: Any fitted model.
        cell: The cell's index.
        contrast: The bound on the stimulus's root mean square about the mean, over the model's
            crop and window. Its unit is the standard deviation of the fitted stimulus.
        limits: The display's lowest and highest values.

    Returns:
        (frames, *space), in raw units and in the order of showing.
    """
    return extreme(Subject(model, cell), 1, contrast=contrast, limits=limits)


def most_suppressing(
    model: Encoder, cell: int = 0, contrast: float = 1.0, limits: Limits = None
) -> NDArray:
    """Find the stimulus at whose last frame a cell's drive is lowest.

    Args:
        model: Any fitted model.
        cell: The cell's index.
        contrast: The bound on the stimulus's root mean square, as in `most_exciting`.
        limits: The display's lowest and highest values.

    Returns:
        (frames, *space), in raw units and in the order of showing.
    """
    return extreme(Subject(model, cell), -1, contrast=contrast, limits=limits)


def most_discriminating(
    model: Encoder, other: Encoder, cell: int = 0, contrast: float = 1.0, limits: Limits = None
) -> NDArray:
    """Find the stimulus at whose last frame two models of one cell disagree most.

    Spike rates are compared by their square roots, under which Poisson noise has one variance.

    Args:
        model: Any fitted model. It gives the stimulus's mean and standard deviation.
        other: Another model of the same cell, which takes the same frames.
        cell: The cell's index.
        contrast: The bound on the stimulus's root mean square, as in `most_exciting`.
        limits: The display's lowest and highest values.

    Returns:
        (frames, *space), in raw units and in the order of showing.
    """
    first, second = subjects = [Subject(each, cell) for each in (model, other)]
    spiking = [subject.model.likelihood.of_counts for subject in subjects]
    if first.space != second.space or abs(first.dt / second.dt - 1) > 0.01 or len(set(spiking)) > 1:
        raise InputError("The two models must take the same frames, and give the same response.")
    if first.model.preprocess.ahead != second.model.preprocess.ahead:
        raise InputError("The two models' windows must begin at the same lag.")

    def difference(stimuli: Tensor) -> Tensor:
        a, b = (subject.final_response(stimuli) for subject in subjects)
        return ((a + 1e-6).sqrt() - (b + 1e-6).sqrt() if spiking[0] else a - b).abs()

    return _ascend(subjects, difference, contrast, limits).cpu().numpy()


@torch.no_grad()
def extreme(subject: Subject, sign: int, **search: Any) -> NDArray:
    """Maximise `sign` times the drive, which has a gradient even where the rate is flat."""
    best = _ascend([subject], lambda x: sign * subject.last(subject.drive(x)), **search)
    # An output function can fall again beyond its peak, so weaker versions are tried too.
    mean = subject.tensor(subject.mean)
    weaker = torch.stack([mean + share * (best - mean) for share in _WEAKER.tolist()])
    rates = sign * subject.final_response(weaker)
    chosen = rates.argmax() if rates.max() > rates[0] + 1e-3 * rates[0].abs() else 0
    return weaker[chosen].cpu().numpy()


def _ascend(
    subjects: list[Subject],
    objective: Callable[[Tensor], Tensor],
    contrast: float = 1.0,
    limits: Limits = None,
    restarts: int = 8,
    steps: int = 120,
) -> Tensor:
    """Return the best stimulus that projected gradient ascent meets, from several random starts."""
    first, frames = subjects[0], max(subject.frames for subject in subjects)
    field = np.any([subject.field for subject in subjects], 0)
    radius = checks.positive(contrast, "contrast") * first.scale * (frames * field.sum()) ** 0.5
    mean, room = first.tensor(first.mean), _room(first, limits)
    units = first.tensor(first.column_scales)
    start = np.random.default_rng(0).normal(size=(restarts, frames, *first.space)) * field
    x = _project(first.tensor(start * contrast * first.scale / 2), radius, room)
    best, top = x, torch.full((restarts,), -torch.inf).to(first.like.device)
    for stride in np.geomspace(*_STRIDES, steps).tolist():
        with torch.enable_grad():
            values = objective(mean + units * x.requires_grad_())
            (slope,) = torch.autograd.grad(values.sum(), x)
        x, values = x.detach(), values.detach().to(top.dtype)
        better = values >= top
        best, top = torch.where(_per_item(better, x), x, best), torch.where(better, values, top)
        slope = slope.nan_to_num(0, 0, 0)
        if room:  # a pixel at its limit must not take up the step
            slope = slope * ~((x <= room[0]) & (slope < 0) | (x >= room[1]) & (slope > 0))
        step = stride * radius * slope / _norms(slope).clamp(min=1e-30)
        x = _project((1 - _FORGETTING * stride) * x + step, radius, room)
    return mean + units * best.detach()[top.argmax()]


def _room(subject: Subject, limits: Limits) -> tuple[Tensor, Tensor] | None:
    """Return how far each pixel can go down and up from its mean, over its column's scale."""
    if limits is None:
        return None
    ends = checks.vector(limits, "limits")
    if len(ends) != 2 or not ends[0] <= subject.mean.min() <= subject.mean.max() <= ends[1]:
        raise InputError(
            f"limits must be the display's lowest and highest values, with the stimulus's mean "
            f"({subject.mean.mean():.3g}) between them, but they are {limits}."
        )
    down, up = (subject.tensor((end - subject.mean) / subject.column_scales) for end in ends)
    return down, up


def _per_item(values: Tensor, like: Tensor) -> Tensor:
    return values.view(-1, *[1] * (like.ndim - 1))


def _norms(x: Tensor) -> Tensor:
    return _per_item(x.flatten(1).norm(dim=1), x)


def _project(x: Tensor, radius: float, room: tuple[Tensor, Tensor] | None) -> Tensor:
    """Return the nearest stimulus within both bounds: x is scaled down, and then clipped."""
    low = (radius / _norms(x).clamp(min=1e-30)).clamp(max=1)
    if room is None:
        return low * x
    high = torch.ones_like(low)
    for _ in range(16):
        middle = (low + high) / 2
        inside = _norms((middle * x).clamp(*room)) <= radius
        low, high = torch.where(inside, middle, low), torch.where(inside, high, middle)
    return (low * x).clamp(*room)


class LocalFields(NamedTuple):
    """A cell's gradients. Lags are frames, from the first on, as in `model.filters()`."""

    fields: NDArray  # (moments, lags, *space), in the response's unit for each of the stimulus's
    frames: NDArray  # (moments,): the frame of each
    components: NDArray  # (up to 16, lags, *space), of unit norm: the fields' principal axes
    shares: NDArray  # of the fields' power, along each of those


def local_fields(model: Encoder, stimulus: Any, cell: int = 0, moments: int = 2000) -> LocalFields:
    """Compute the gradient of a cell's response at many moments of a stimulus.

    Args:
        model: Any fitted model.
        stimulus: A recording, or frames (frames, *space).
        cell: The cell's index.
        moments: The most frames at which to take the gradient. They are evenly spaced.

    Returns:
        The gradients and their principal axes. The axes are taken about zero, so a cell with one
        filter has that as its only component.
    """
    subject = Subject(model, cell)
    movie, lags = subject.frames_of(stimulus), subject.frames
    if isinstance(stimulus, Recording):
        spans = subject.model.head.prepare(stimulus).unbroken(stimulus.trials)
    else:
        spans = checks.runs(checks.finite_frames(movie))
    usable = np.concatenate([np.arange(0), *(np.arange(a + lags - 1, b) for a, b in spans)])
    if not len(usable):
        raise InputError(f"The stimulus needs {lags} unbroken frames, which the model reads.")
    room = _FIELD_VALUES // (lags * math.prod(subject.space))
    most = min(checks.positive(moments, "moments"), room)
    frames = usable[np.unique(np.linspace(0, len(usable) - 1, max(int(most), 1)).astype(int))]
    fields = np.empty((len(frames), lags, *subject.space), np.float32)
    for some in subject.batches(len(frames), lags):
        shown = frames[some, None] + np.arange(1 - lags, 1)
        x = subject.tensor(movie[shown.ravel()].reshape(*shown.shape, *subject.space))
        with torch.enable_grad():
            response = subject.final_response(x.requires_grad_())
            fields[some] = torch.autograd.grad(response.sum(), x)[0].cpu().numpy()[:, ::-1]
    frames = frames - subject.model.preprocess.ahead
    return LocalFields(fields, frames, *_principal_axes(fields, subject))


def _principal_axes(fields: NDArray, subject: Subject) -> tuple[NDArray, NDArray]:
    # Per standard deviation, or the column with the smallest numbers would hold all the power.
    scales = subject.column_scales[subject.field]
    flat = (fields[:, :, subject.field] * scales).reshape(len(fields), -1)
    wide = len(flat) < flat.shape[1]  # the smaller Gram matrix is much faster than an SVD
    power, axes = np.linalg.eigh(flat @ flat.T if wide else flat.T @ flat)
    kept = np.flatnonzero(power > 1e-10 * power[-1])[::-1][:_COMPONENTS]
    if not len(kept):
        raise InputError("The cell's response does not depend on the stimulus at these frames.")
    axes = axes[:, kept].T @ flat if wide else axes[:, kept].T
    axes *= np.where(axes @ flat.mean(0) < 0, -1, 1)[:, None]
    axes = axes.reshape(len(kept), -1, len(scales)) / scales
    components = np.zeros((len(kept), *fields.shape[1:]))
    components[:, :, subject.field] = axes / np.linalg.norm(axes, axis=(1, 2), keepdims=True)
    return components, power[kept] / power.sum()
