"""A fitted cell's responses to a grid of generated probes."""

import itertools
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray

from subunits.analysis.simulation import under_own_history
from subunits.analysis.subject import Subject
from subunits.data import checks
from subunits.data.recording import Recording
from subunits.errors import InputError, warn

FAR = 2.0  # times as far as the fitted stimulus ever drove the model
_USUAL_FRAMES, _USUAL_VALUES = 4000, 2**22


@dataclass(frozen=True)
class Tuning:
    """Each array has an axis for each of `axes`. Responses are in the units of `predict`."""

    axes: dict[str, NDArray]  # the values of each of the probe's parameters
    mean: NDArray  # F0
    f1: NDArray | None  # the amplitude at a periodic probe's own frequency
    f2: NDArray | None  # and at twice that
    courses: NDArray  # (..., bins): from the probe's onset, or for a periodic one once settled
    outside: NDArray  # its excitation or suppression, over the most that the fitted stimulus gave
    dt: float  # of those bins

    @property
    def best(self) -> tuple[int, ...]:
        """The place of the largest response: F0 + F1 for a periodic probe, and else F0."""
        size = self.mean if self.f1 is None else self.mean + self.f1
        return tuple(map(int, np.unravel_index(size.argmax(), size.shape)))

    @property
    def preferred(self) -> dict[str, float]:
        """The parameters of the probe with the largest response."""
        places = zip(self.axes.items(), self.best, strict=True)
        return {name: float(values[place]) for (name, values), place in places}

    def along(self, axis: str, measure: str = "mean") -> NDArray:
        """One of the arrays along one axis, with the others at their preferred values."""
        if axis not in self.axes:
            raise InputError(f"The axes are {', '.join(self.axes)}, and not {axis!r}.")
        if measure not in ("mean", "f1", "f2", "courses", "outside") or vars(self)[measure] is None:
            raise InputError(f"These probes have no {measure!r}.")
        places = zip(self.axes, self.best, strict=True)
        return vars(self)[measure][tuple(slice(None) if n == axis else at for n, at in places)]


def grid(**axes: tuple[Any, Any]) -> dict[str, NDArray]:
    """Each axis as it was given, or else its usual values."""
    found = {
        name: checks.vector(usual if given is None else given, name)
        for name, (given, usual) in axes.items()
    }
    if empty := [name for name, values in found.items() if not len(values)]:
        raise InputError(f"{empty[0]} needs at least one value.")
    return found


def measure(
    subject: Subject,
    axes: dict[str, NDArray],
    probe: Callable[..., NDArray],
    frames: int,
    rec: Recording | None,
    hertz: Callable[[Mapping[str, float]], float] | None = None,
    remark: bool = True,
) -> Tuning:
    """`probe(t, **values)` gives raw frames at times t. It is scored for `frames` from time 0.

    Before that, the model is given as long as it remembers. `hertz` is a probe's own frequency.
    """
    each = [dict(zip(axes, values, strict=True)) for values in itertools.product(*axes.values())]
    t, up = np.arange(-subject.model.warm_up, frames) * subject.dt, subject.upsample
    centre, usual = _usual(subject, rec)
    courses, outside = np.empty((len(each), frames * up)), np.empty(len(each))
    for some in subject.batches(len(each), len(t)):
        shown = [np.broadcast_to(probe(t, **own), (len(t), *subject.space)) for own in each[some]]
        with torch.no_grad():
            stimuli = subject.tensor(shown)
            courses[some] = _responses(subject, subject.drive(stimuli))[:, -frames * up :]
            parts = _parts(subject, stimuli)[:, -frames * up :]
        outside[some] = (np.abs(parts - centre).max(1) / usual).max(1)
    if remark and (far := int((outside > FAR).sum())):
        seen = "its recording" if rec else "white noise like its recording"
        warn(
            f"{far} of {len(each)} probes drive the model up to {outside.max():.2g} times as far "
            f"as {seen} does, so they are extrapolated. Lower the contrast, or see `outside`."
        )
    shape = [len(values) for values in axes.values()]
    mean, f1, f2 = courses.mean(1).reshape(shape), None, None
    if hertz:
        cycles = [hertz(own) * subject.dt / up for own in each]
        mean, f1, f2 = np.array([*map(_harmonics, courses, cycles)]).T.reshape(3, *shape)
    by_probe = courses.reshape(*shape, -1), outside.reshape(shape)
    return Tuning(axes, mean, f1, f2, *by_probe, subject.dt / up)


def _responses(subject: Subject, drive: torch.Tensor) -> NDArray:
    if "history" not in subject.model.terms:
        return subject.respond(drive).cpu().numpy()
    return under_own_history(subject.model, subject.cell, drive.cpu().double().numpy())


def _parts(subject: Subject, stimuli: torch.Tensor) -> NDArray:
    """(n, bins, 2): the cell's excitation and suppression."""
    both = subject.signal("components", stimuli)
    return both[..., subject.cell :: subject.model.cells].cpu().numpy()


@torch.no_grad()
def _usual(subject: Subject, rec: Recording | None) -> tuple[NDArray, NDArray]:
    """The median of those two under the fitted stimulus, and their furthest departure."""
    most = _USUAL_VALUES // max(math.prod(subject.space), 16 * subject.upsample)
    frames = subject.frames + int(np.clip(most, 16, _USUAL_FRAMES))
    shown = subject.frames_of(rec)[:frames] if rec else subject.white_noise(frames)
    parts = _parts(subject, subject.tensor(shown[None]))[0]
    centre = np.median(parts, 0)
    furthest = np.abs(parts - centre).max(0)
    return centre, np.maximum(furthest, 0.1 * furthest.max() + 1e-30)


def _harmonics(course: NDArray, cycles: float) -> tuple[float, float, float]:
    """F0, F1 and F2 over whole periods, for so many cycles in a bin."""
    whole = course[: round(math.floor(len(course) * cycles + 1e-6) / cycles)]
    turns = np.exp(-2j * np.pi * cycles * np.arange(len(whole)))
    first, second = (2 * abs(((whole - whole.mean()) * turns**n).mean()) for n in (1, 2))
    return whole.mean(), first, second
