"""The stimuli that drive a fitted cell furthest, by projected gradient ascent."""

from collections.abc import Callable, Sequence

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from subunits.analysis.subject import Subject
from subunits.data import checks
from subunits.errors import InputError
from subunits.models import Encoder

Fitted = Encoder
Limits = Sequence[float] | None

_STEPS, _RESTARTS = 120, 8
_STRIDES = (0.5, 0.005)  # of the largest norm: the first step, and the last
_FORGETTING = 0.1  # of a stride, so that what the cell ignores of a random start fades
_WEAKER = np.linspace(1, 0.1, 10)


def most_exciting(
    model: Fitted, cell: int = 0, contrast: float = 1.0, limits: Limits = None, seed: int = 0
) -> NDArray:
    """The stimulus (frames, *space) at whose last frame the cell responds most.

    It is in raw units and in the order of showing. `contrast` bounds its root mean square over
    the model's crop and window, about the mean and in standard deviations of the fitted stimulus.
    `limits` are the display's lowest and highest values.
    """
    return extreme(Subject(model, cell), 1, contrast, limits, seed)


def most_suppressing(
    model: Fitted, cell: int = 0, contrast: float = 1.0, limits: Limits = None, seed: int = 0
) -> NDArray:
    """The stimulus at whose last frame the cell's drive is lowest. See `most_exciting`."""
    return extreme(Subject(model, cell), -1, contrast, limits, seed)


def most_discriminating(
    model: Fitted,
    other: Fitted,
    cell: int = 0,
    contrast: float = 1.0,
    limits: Limits = None,
    seed: int = 0,
) -> NDArray:
    """The stimulus at whose last frame two models of one cell disagree most.

    Spike rates are compared by their square roots, under which Poisson noise is even.
    The rest is as in `most_exciting`, with the first model's mean and scale.
    """
    first, second = subjects = [Subject(each, cell) for each in (model, other)]
    spiking = [subject.model.likelihood.of_counts for subject in subjects]
    if first.space != second.space or abs(first.dt / second.dt - 1) > 0.01 or len(set(spiking)) > 1:
        raise InputError("The two models must take the same frames, and give the same response.")

    def apart(stimuli: Tensor) -> Tensor:
        a, b = (own.last(own.respond(own.drive(stimuli))) for own in subjects)
        return ((a + 1e-6).sqrt() - (b + 1e-6).sqrt() if spiking[0] else a - b).abs()

    found = _ascend(subjects, apart, contrast, limits, seed, _RESTARTS, _STEPS)
    with torch.no_grad():
        return found[apart(found).argmax()].cpu().numpy()


def extreme(
    subject: Subject,
    sign: int,
    contrast: float = 1.0,
    limits: Limits = None,
    seed: int = 0,
    restarts: int = _RESTARTS,
    steps: int = _STEPS,
) -> NDArray:
    """It climbs the drive, which has a gradient also where the rate is flat."""

    def drive(stimuli: Tensor) -> Tensor:
        return sign * subject.last(subject.drive(stimuli))

    found = _ascend([subject], drive, contrast, limits, seed, restarts, steps)
    with torch.no_grad():
        best, mean = found[drive(found).argmax()], subject.tensor(subject.mean)
        # An output function can fall again beyond its peak.
        weaker = torch.stack([mean + share * (best - mean) for share in _WEAKER.tolist()])
        rates = sign * subject.last(subject.respond(subject.drive(weaker)))
        return (
            weaker[rates.argmax() if rates.max() > rates[0] + 1e-3 * rates[0].abs() else 0]
            .cpu()
            .numpy()
        )


def _ascend(
    subjects: list[Subject],
    objective: Callable[[Tensor], Tensor],
    contrast: float,
    limits: Limits,
    seed: int,
    restarts: int,
    steps: int,
) -> Tensor:
    """The best stimulus along each restart's path. x is in units that all the columns share."""
    own, frames = subjects[0], max(subject.frames for subject in subjects)
    field = np.any([subject.field for subject in subjects], 0)
    radius = checks.positive(contrast, "contrast") * own.scale * (frames * field.sum()) ** 0.5
    mean, room = own.tensor(own.mean), _room(own, limits)
    units = own.tensor(own.column_scales)
    start = np.random.default_rng(seed).normal(size=(restarts, frames, *own.space)) * field
    x = _project(own.tensor(start * contrast * own.scale / 2), radius, room)
    best, top = x, torch.full((restarts,), -torch.inf).to(own.like.device)
    for stride in np.geomspace(*_STRIDES, steps).tolist():
        with torch.enable_grad():
            values = objective(mean + units * x.requires_grad_())
            (slope,) = torch.autograd.grad(values.sum(), x)
        x, values = x.detach(), values.detach().to(top.dtype)
        better = values >= top
        best, top = torch.where(_each(better, x), x, best), torch.where(better, values, top)
        slope = slope.nan_to_num(0, 0, 0)
        if room:  # a pixel at its limit must not take up the step
            slope = slope * ~((x <= room[0]) & (slope < 0) | (x >= room[1]) & (slope > 0))
        step = stride * radius * slope / _norms(slope).clamp(min=1e-30)
        x = _project((1 - _FORGETTING * stride) * x + step, radius, room)
    return mean + units * best.detach()


def _room(subject: Subject, limits: Limits) -> tuple[Tensor, Tensor] | None:
    """How far each pixel can go down and up from its mean, in the units that columns share."""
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


def _each(values: Tensor, like: Tensor) -> Tensor:
    return values.view(-1, *[1] * (like.ndim - 1))


def _norms(x: Tensor) -> Tensor:
    return _each(x.flatten(1).norm(dim=1), x)


def _project(x: Tensor, radius: float, room: tuple[Tensor, Tensor] | None) -> Tensor:
    """The nearest stimulus within both bounds is a shrunken one, clipped."""
    low = (radius / _norms(x).clamp(min=1e-30)).clamp(max=1)
    if room is None:
        return low * x
    high = torch.ones_like(low)
    for _ in range(16):
        middle = (low + high) / 2
        inside = _norms((middle * x).clamp(*room)) <= radius
        low, high = torch.where(inside, middle, low), torch.where(inside, high, middle)
    return (low * x).clamp(*room)
