"""Tuning curves of a fitted cell, from gratings, spots, steps and tones.

Each parameter of a probe takes a value or a list, and has a default range.
"""

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from numpy.typing import ArrayLike, NDArray

from subunits.analysis.experiments import Subject, local_fields
from subunits.analysis.simulation import rates_with_history
from subunits.data import checks
from subunits.data.recording import Recording
from subunits.errors import InputError, warn
from subunits.models import Encoder, Model

FAR = 2.0  # times as far as the fitted stimulus ever drove the model
_USUAL_FRAMES, _USUAL_VALUES = 4000, 2**22

Values = ArrayLike | None
Axes = dict[str, NDArray]
_PERIODS = np.array([64, 32, 16, 8])  # frames, for a window of 16
_SOUND = 1000  # frames/s, from which a stimulus without space can be a waveform


@dataclass(frozen=True)
class Tuning:
    """Responses to a grid of probes, in the units of `predict`. Arrays follow the `axes`."""

    axes: dict[str, NDArray]  # the values of each of the probe's parameters
    mean: NDArray  # F0
    f1: NDArray | None  # the amplitude at a periodic probe's own frequency
    f2: NDArray | None  # and at twice that
    courses: NDArray  # (..., bins): from the probe's onset, or for a periodic one once settled
    outside: NDArray  # its excitation or suppression, over the most that the fitted stimulus gave
    dt: float  # of those bins
    model: Model = field(repr=False)  # that was probed, which knows the units

    @property
    def best(self) -> tuple[int, ...]:
        """The index of the largest response: of F0 + F1 for a periodic probe, or else of F0."""
        size = self.mean if self.f1 is None else self.mean + self.f1
        return tuple(map(int, np.unravel_index(size.argmax(), size.shape)))

    @property
    def preferred(self) -> dict[str, float]:
        """The parameters of the probe with the largest response."""
        places = zip(self.axes.items(), self.best, strict=True)
        return {name: float(values[place]) for (name, values), place in places}

    def along(self, axis: str, measure: str = "mean") -> NDArray:
        """Return the array `measure` along one axis, with the others at their preferred values."""
        if axis not in self.axes:
            raise InputError(f"The axes are {', '.join(self.axes)}, and not {axis!r}.")
        if measure not in ("mean", "f1", "f2", "courses", "outside") or vars(self)[measure] is None:
            raise InputError(f"These probes have no {measure!r}.")
        places = zip(self.axes, self.best, strict=True)
        return vars(self)[measure][tuple(slice(None) if n == axis else at for n, at in places)]


def _grid(**axes: tuple[Any, Any]) -> Axes:
    """Turn pairs (given, default) into axes."""
    found = {}
    for name, (given, default) in axes.items():
        found[name] = checks.vector(default if given is None else given, name)
        if not len(found[name]):
            raise InputError(f"{name} needs at least one value.")
    return found


def _measure(
    subject: Subject, axes: Axes, probe: Callable, rec: Recording | None, duration: Any = None
) -> Tuning:
    """Show `probe(t, **values)` for each combination of the axes' values.

    It gives raw frames at times t (frames, 1, ...), which start before 0 to warm the model up. A
    periodic probe is scored over its longest period, and any other over `duration` or the window.
    """
    frames, up, periodic = subject.frames, subject.upsample, "temporal_frequency" in axes
    if periodic:
        frames = math.ceil(1 / (axes["temporal_frequency"].min() * subject.dt) - 1e-6)
    elif duration is not None:
        frames = max(1, round(checks.positive(duration, "duration") / subject.dt))
    t = subject.dt * np.arange(-subject.model.warm_up, frames).reshape(-1, *[1] * subject.mean.ndim)
    probes = [dict(zip(axes, values, strict=True)) for values in itertools.product(*axes.values())]
    centre, usual = _usual(subject, rec)
    courses, outside = np.empty((len(probes), frames * up)), np.empty(len(probes))
    for some in subject.batches(len(probes), len(t)):
        shown = [np.broadcast_to(probe(t, **p), (len(t), *subject.space)) for p in probes[some]]
        stimuli = subject.tensor(shown)
        courses[some] = _responses(subject, stimuli)[:, -frames * up :]
        parts = _parts(subject, stimuli)[:, -frames * up :]
        outside[some] = (np.abs(parts - centre).max(1) / usual).max(1)
    if far := int((outside > FAR).sum()):
        seen = "its recording" if rec else "white noise like its recording"
        warn(
            f"{far} of {len(probes)} probes drive the model up to {outside.max():.2g} times as far "
            f"as {seen} does, so they are extrapolated. Lower the contrast, or see `outside`."
        )
    shape, width = [len(values) for values in axes.values()], subject.dt / up
    mean, f1, f2 = courses.mean(1).reshape(shape), None, None
    if periodic:
        cycles = [p["temporal_frequency"] * subject.dt / up for p in probes]
        mean, f1, f2 = np.array([*map(_harmonics, courses, cycles)]).T.reshape(3, *shape)
    courses, outside = courses.reshape(*shape, -1), outside.reshape(shape)
    return Tuning(axes, mean, f1, f2, courses, outside, width, subject.model)


@torch.no_grad()
def _responses(subject: Subject, stimuli: torch.Tensor) -> NDArray:
    drive = subject.drive(stimuli)
    if "history" not in subject.model.terms:
        return subject.respond(drive).cpu().numpy()
    return rates_with_history(subject.model, subject.cell, drive.cpu().double().numpy())


@torch.no_grad()
def _parts(subject: Subject, stimuli: torch.Tensor) -> NDArray:
    """Return (n, bins, 2): the cell's excitation and suppression."""
    both = subject.signal("components", stimuli)
    return both[..., subject.cell :: subject.model.cells].cpu().numpy()


def _usual(subject: Subject, rec: Recording | None) -> tuple[NDArray, NDArray]:
    """Return the median of `_parts` under the fitted stimulus, and their largest departure."""
    most = _USUAL_VALUES // max(math.prod(subject.space), 16 * subject.upsample)
    frames = subject.frames + int(np.clip(most, 16, _USUAL_FRAMES))
    shown = subject.frames_of(rec)[:frames] if rec else subject.white_noise(frames)
    parts = _parts(subject, subject.tensor(shown[None]))[0]
    centre = np.median(parts, 0)
    furthest = np.abs(parts - centre).max(0)
    return centre, np.maximum(furthest, 0.1 * furthest.max() + 1e-30)


def _harmonics(course: NDArray, cycles: float) -> tuple[float, float, float]:
    """Return F0, F1 and F2 over whole periods, for so many cycles in a bin."""
    whole = course[: round(math.floor(len(course) * cycles + 1e-6) / cycles)]
    turns = np.exp(-2j * np.pi * cycles * np.arange(len(whole)))
    first, second = (2 * abs(((whole - whole.mean()) * turns**n).mean()) for n in (1, 2))
    return whole.mean(), first, second


def _places(subject: Subject) -> list[NDArray]:
    """Return each pixel's position along each spatial axis."""
    every = np.indices(subject.space, sparse=True)
    spatial = checks.without_channels(every, subject.model.preprocess.frame_channels)
    return [axis for axis in spatial if axis.size > 1]


def _spatial(subject: Subject, what: str) -> list[NDArray]:
    if not 1 <= len(places := _places(subject)) <= 2:
        raise InputError(
            f"{what} need one or two spatial axes, but the model's frames are {subject.space}. "
            "contrast_steps and drifting_gratings serve a full field."
        )
    return places


def _across(subject: Subject, direction: float) -> NDArray:
    """Return each pixel's position along a direction, as `drifting_gratings` defines it."""
    places = _places(subject)[::-1]
    if len(places) == 1 and abs(math.sin(direction)) > 1e-6:
        raise InputError("Along one spatial axis, a direction is 0 or π.")
    weights = (math.cos(direction), math.sin(direction))
    return np.zeros(subject.space) + sum(w * p for w, p in zip(weights, places, strict=False))


def _grating_axes(subject: Subject, direction: Values, spatial: Values, temporal: Values) -> Axes:
    axes, window = len(_places(subject)), max(1, round(subject.model.bank.basis.memory + 1))
    if axes > 2:
        _spatial(subject, "Gratings")
    periods = [8] if window == 1 else np.unique((2 * (_PERIODS * window // 32)).clip(min=6))[::-1]
    directions = {0: 1, 1: 2, 2: 8}[axes]
    found = _grid(
        direction=(direction, 2 * np.pi * np.arange(directions) / directions),
        spatial_frequency=(spatial, np.geomspace(1 / 48, 1 / 3, 5) if axes else [0]),
        temporal_frequency=(temporal, 1 / (subject.dt * np.array(periods))),
    )
    hertz, cycles = found["temporal_frequency"], found["spatial_frequency"]
    if hertz.min() <= 0 or hertz.max() * subject.dt >= 0.25:
        raise InputError(
            f"temporal_frequency must lie between 0 and {0.25 / subject.dt:g} Hz, a quarter of "
            "the frame rate, for F2 to be measured."
        )
    if cycles.min() < 0 or cycles.max() > 0.5:
        raise InputError("spatial_frequency is in cycles/pixel, from 0 to 0.5.")
    return found


def _gratings(subject: Subject, axes: Axes, contrast: float, rec: Recording | None) -> Tuning:
    """They stand and reverse if they have a phase, and otherwise they drift."""
    amplitude = 2**0.5 * checks.positive(contrast, "contrast") * subject.spread

    def probe(t: NDArray, direction: float, phase: Any = None, **frequency: float) -> NDArray:
        in_space = np.exp(2j * np.pi * frequency["spatial_frequency"] * _across(subject, direction))
        in_time = np.exp(-2j * np.pi * frequency["temporal_frequency"] * t)
        if phase is not None:
            in_time = np.exp(1j * phase) * in_time.real
        return subject.mean + amplitude * (in_space * in_time).real

    return _measure(subject, axes, probe, rec)


def drifting_gratings(
    model: Encoder,
    cell: int = 0,
    direction: Values = None,
    spatial_frequency: Values = None,
    temporal_frequency: Values = None,
    contrast: float = 0.5,
    rec: Recording | None = None,
) -> Tuning:
    """Measure a cell's tuning to drifting gratings. Each parameter takes a value or a list.

    Args:
        model: Any fitted model with up to two spatial axes.
        cell: The cell's index.
        direction: In radians. 0 drifts up the last spatial axis, and π/2 up the one before.
        spatial_frequency: In cycles/pixel.
        temporal_frequency: In Hz.
        contrast: The grating's root mean square, in standard deviations of the fitted stimulus.
        rec: The fitted recording, against which a probe is judged to be extrapolated or not.
            Without it, white noise stands in.

    Returns:
        The responses. `f1 / mean` tells simple cells from complex ones.
    """
    subject = Subject(model, cell)
    axes = _grating_axes(subject, direction, spatial_frequency, temporal_frequency)
    return _gratings(subject, axes, contrast, rec)


def reversing_gratings(
    model: Encoder,
    cell: int = 0,
    direction: Values = 0.0,
    spatial_frequency: Values = None,
    temporal_frequency: Values = None,
    phase: Values = None,
    contrast: float = 0.5,
    rec: Recording | None = None,
) -> Tuning:
    """Measure a cell's tuning to standing gratings whose contrast reverses sinusoidally.

    Args:
        model: Any fitted model with one or two spatial axes.
        cell: The cell's index.
        direction: Across the stripes, in radians, as in `drifting_gratings`. This and the next
            three each take a value or a list.
        spatial_frequency: In cycles/pixel.
        temporal_frequency: In Hz.
        phase: The position of the stripes, in radians.
        contrast: The grating's root mean square at its peak, in standard deviations of the fitted
            stimulus.
        rec: The fitted recording, against which a probe is judged to be extrapolated or not.

    Returns:
        The responses. `f2` above `f1` at every phase of a fine grating marks rectifying subunits.
    """
    subject = Subject(model, cell)
    _spatial(subject, "Reversing gratings")
    axes = _grating_axes(subject, direction, spatial_frequency, temporal_frequency)
    return _gratings(subject, axes | _grid(phase=(phase, np.arange(4) * np.pi / 4)), contrast, rec)


def contrast_steps(
    model: Encoder,
    cell: int = 0,
    contrast: Values = None,
    duration: float | None = None,
    rec: Recording | None = None,
) -> Tuning:
    """Measure a cell's responses to steps of the whole field from the mean.

    Args:
        model: Any fitted model.
        cell: The cell's index.
        contrast: The step's signed size, in standard deviations of the fitted stimulus: a value or
            a list.
        duration: Of each probe, in seconds. By default the model's window.
        rec: The fitted recording, against which a probe is judged to be extrapolated or not.

    Returns:
        The responses, over contrast.
    """
    subject = Subject(model, cell)

    def probe(t: NDArray, contrast: float) -> NDArray:
        return subject.mean + contrast * subject.spread * (t >= 0)

    axes = _grid(contrast=(contrast, np.linspace(-1, 1, 9)))
    return _measure(subject, axes, probe, rec, duration)


def spots(
    model: Encoder,
    cell: int = 0,
    diameter: Values = None,
    contrast: Values = None,
    duration: float | None = None,
    rec: Recording | None = None,
) -> Tuning:
    """Measure a cell's responses to dark and bright spots, or bars, centred on its local fields.

    Args:
        model: Any fitted model with one or two spatial axes.
        cell: The cell's index.
        diameter: In pixels: a value or a list.
        contrast: Signed, in standard deviations of the fitted stimulus: a value or a list.
        duration: Of each probe, in seconds. By default the model's window.
        rec: The fitted recording, against which a probe is judged to be extrapolated or not.

    Returns:
        The responses, over diameter and contrast.
    """
    subject = Subject(model, cell)
    places = _spatial(subject, "Spots")
    fields = local_fields(model, subject.white_noise(subject.frames + 64), cell).fields
    power = np.square(fields * subject.column_scales).sum((0, 1)) ** 2
    distance = np.sqrt(sum(np.square(axis - (power * axis).sum() / power.sum()) for axis in places))

    def probe(t: NDArray, diameter: float, contrast: float) -> NDArray:
        cover = np.clip(diameter / 2 - distance + 0.5, 0, min(1, max(diameter, 0)))
        return subject.mean + contrast * subject.spread * cover * (t >= 0)

    sizes = np.geomspace(1, max(axis.size for axis in places), 8)
    axes = _grid(diameter=(diameter, sizes), contrast=(contrast, [-1, 1]))
    return _measure(subject, axes, probe, rec, duration)


def tones(
    model: Encoder,
    cell: int = 0,
    frequency: Values = None,
    level: Values = None,
    duration: float | None = None,
    rec: Recording | None = None,
) -> Tuning:
    """Measure a cell's responses to tones after silence.

    Args:
        model: A fitted model of a spectrogram or a waveform.
        cell: The cell's index.
        frequency: A band's index for a spectrogram, and Hz for a waveform.
        level: In the stimulus's units; for a waveform, the root mean square. For unlike columns,
            the default levels are 0, 1 and 2 of a column's standard deviations above its mean.
        duration: Of a tone, in seconds. By default the model's window.
        rec: As in `drifting_gratings`. Its lowest value is also a spectrogram's silence, which
            is otherwise one standard deviation below the mean. Unlike columns each have their own.

    Returns:
        The responses, over frequency and level.
    """
    subject = Subject(model, cell)
    places, mean = _places(subject), subject.mean if subject.unlike else subject.mean.mean()
    if len(places) > 1 or not (places or subject.dt <= 1 / _SOUND):
        raise InputError(
            f"Tones need a spectrogram or a waveform, but the model takes frames of shape "
            f"{subject.space} at {1 / subject.dt:.4g} Hz."
        )
    standardised = subject.unlike and level is None
    if places:
        top, silence = places[0].size - 1.0, mean - subject.spread
        usual: NDArray = np.arange(top + 1)
        levels = np.arange(3) if subject.unlike else mean + subject.scale * np.arange(3)
        if rec is not None:
            silence = np.nanmin(subject.frames_of(rec)[:100_000], 0 if subject.unlike else None)
    else:
        usual, top = np.geomspace(0.01, 0.4, 24) / subject.dt, 0.5 / subject.dt
        levels = subject.scale * np.array([0.1, 0.3, 1])
    axes = _grid(frequency=(frequency, usual), level=(level, levels))
    if axes["frequency"].min() < 0 or axes["frequency"].max() > top:
        raise InputError(f"frequency is {'a band' if places else 'in Hz'}, from 0 to {top:g}.")

    def probe(t: NDArray, frequency: float, level: float) -> NDArray:
        if not places:
            return mean + 2**0.5 * level * np.sin(2 * np.pi * frequency * t) * (t >= 0)
        band = np.clip(1 - np.abs(places[0] - frequency), 0, 1)
        peak = mean + level * subject.spread if standardised else level
        return silence + (peak - silence) * band * (t >= 0)

    return _measure(subject, axes, probe, rec, duration)
