"""Gratings, spots, steps and tones, shown to a fitted cell.

Contrasts are in standard deviations of the fitted stimulus. Each parameter takes a value or a
list. `rec` is the fitted recording, against which a probe is judged far outside or not.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from subunits.analysis.local import local_fields
from subunits.analysis.subject import Subject
from subunits.analysis.tuning import Tuning, grid, measure
from subunits.data import checks
from subunits.data.recording import Recording
from subunits.errors import InputError
from subunits.models import Encoder

Fitted = Encoder
Values = ArrayLike | None

_PERIODS = np.array([64, 32, 16, 8])  # frames, for a window of 16
_SOUND = 1000  # frames/s, from which a stimulus without space can be a waveform


def _places(subject: Subject) -> list[NDArray]:
    """Each pixel's position along each spatial axis, in order."""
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
    """Each pixel's position along a direction: 0 is up the last axis, and π/2 up the one before."""
    places = _places(subject)[::-1]
    if len(places) == 1 and abs(math.sin(direction)) > 1e-6:
        raise InputError("Along one spatial axis, a direction is 0 or π.")
    weights = (math.cos(direction), math.sin(direction))
    return np.zeros(subject.space) + sum(w * p for w, p in zip(weights, places, strict=False))


def _over_time(subject: Subject, values: NDArray) -> NDArray:
    return values.reshape(-1, *[1] * len(subject.space))


def _grating_axes(subject: Subject, direction: Values, spatial: Values, temporal: Values) -> Any:
    axes, window = len(_places(subject)), max(1, round(subject.model.bank.basis.memory + 1))
    if axes > 2:
        _spatial(subject, "Gratings")
    periods = [8] if window == 1 else np.unique((2 * (_PERIODS * window // 32)).clip(min=6))[::-1]
    directions = {0: 1, 1: 2, 2: 8}[axes]
    found = grid(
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


def _periodic(subject: Subject, axes: Any, probe: Any, rec: Any, remark: bool = True) -> Tuning:
    frames = math.ceil(1 / (axes["temporal_frequency"].min() * subject.dt) - 1e-6)
    return measure(subject, axes, probe, frames, rec, lambda own: own["temporal_frequency"], remark)


def drifting_gratings(
    model: Fitted,
    cell: int = 0,
    direction: Values = None,
    spatial_frequency: Values = None,
    temporal_frequency: Values = None,
    contrast: float = 0.5,
    rec: Recording | None = None,
) -> Tuning:
    """Tuning over direction (radians), and spatial (cycles/pixel) and temporal (Hz) frequency.

    Direction 0 drifts up the last spatial axis, and π/2 up the one before. `contrast` is the
    grating's root mean square. `f1 / mean` tells simple cells from complex ones.
    """
    subject = Subject(model, cell)
    axes = _grating_axes(subject, direction, spatial_frequency, temporal_frequency)
    return drifting(subject, axes, contrast, rec)


def drifting(
    subject: Subject, axes: Any = None, contrast: float = 0.5, rec: Any = None, remark: bool = True
) -> Tuning:
    amplitude = 2**0.5 * checks.positive(contrast, "contrast") * subject.spread

    def probe(
        t: NDArray, direction: float, spatial_frequency: float, temporal_frequency: float
    ) -> NDArray:
        turns = spatial_frequency * _across(subject, direction)
        wave = np.exp(2j * np.pi * turns) * _over_time(
            subject, np.exp(-2j * np.pi * temporal_frequency * t)
        )
        return subject.mean + amplitude * wave.real

    return _periodic(subject, axes or _grating_axes(subject, None, None, None), probe, rec, remark)


def reversing_gratings(
    model: Fitted,
    cell: int = 0,
    direction: Values = 0.0,
    spatial_frequency: Values = None,
    temporal_frequency: Values = None,
    phase: Values = None,
    contrast: float = 0.5,
    rec: Recording | None = None,
) -> Tuning:
    """Standing gratings whose contrast reverses sinusoidally, also over their spatial `phase`.

    `f2` above `f1` at every phase of a fine grating is the mark of rectifying subunits.
    `contrast` is the root mean square at the peak. The rest is as in `drifting_gratings`.
    """
    subject = Subject(model, cell)
    _spatial(subject, "Reversing gratings")
    axes = _grating_axes(subject, direction, spatial_frequency, temporal_frequency)
    axes |= grid(phase=(phase, np.arange(4) * np.pi / 4))
    amplitude = 2**0.5 * checks.positive(contrast, "contrast") * subject.spread

    def probe(t: NDArray, temporal_frequency: float, **own: float) -> NDArray:
        angles = 2 * np.pi * own["spatial_frequency"] * _across(subject, own["direction"])
        course = _over_time(subject, np.cos(2 * np.pi * temporal_frequency * t))
        return subject.mean + amplitude * np.cos(angles + own["phase"]) * course

    return _periodic(subject, axes, probe, rec)


def _frames(subject: Subject, duration: float | None) -> int:
    if duration is None:
        return subject.frames
    return max(1, round(checks.positive(duration, "duration") / subject.dt))


def contrast_steps(
    model: Fitted,
    cell: int = 0,
    contrast: Values = None,
    duration: float | None = None,
    rec: Recording | None = None,
) -> Tuning:
    """Steps of the whole field from the mean, up and down. `duration` is by default the window."""
    subject = Subject(model, cell)

    def probe(t: NDArray, contrast: float) -> NDArray:
        return subject.mean + contrast * subject.spread * _over_time(subject, t >= 0)

    axes = grid(contrast=(contrast, np.linspace(-1, 1, 9)))
    return measure(subject, axes, probe, _frames(subject, duration), rec)


def spots(
    model: Fitted,
    cell: int = 0,
    diameter: Values = None,
    contrast: Values = (-1.0, 1.0),
    centre: Values = None,
    duration: float | None = None,
    rec: Recording | None = None,
) -> Tuning:
    """Dark and bright spots, or bars, on the mean. `diameter` and `centre` are in pixels.

    The centre is by default that of the cell's local fields.
    """
    subject = Subject(model, cell)
    places = _spatial(subject, "Spots")
    if centre is None:
        noise = subject.white_noise(subject.frames + 64)
        fields = local_fields(model, noise, cell).fields * subject.column_scales
        power = np.square(fields).sum((0, 1)) ** 2
        centre = [(power * axis).sum() / power.sum() for axis in places]
    if len(middle := checks.vector(centre, "centre")) != len(places):
        raise InputError(f"centre must give a pixel along each of {len(places)} spatial axes.")
    distance = np.sqrt(sum(np.square(axis - at) for axis, at in zip(places, middle, strict=True)))

    def probe(t: NDArray, diameter: float, contrast: float) -> NDArray:
        cover = np.clip(diameter / 2 - distance + 0.5, 0, min(1, max(diameter, 0)))
        return subject.mean + contrast * subject.spread * cover * _over_time(subject, t >= 0)

    sizes = np.geomspace(1, max(axis.size for axis in places), 8)
    axes = grid(diameter=(diameter, sizes), contrast=(contrast, [-1, 1]))
    return measure(subject, axes, probe, _frames(subject, duration), rec)


def _silence(subject: Subject, rec: Recording | None) -> Any:
    mean = float(subject.mean.mean())
    if not _places(subject):
        return mean
    if rec is None:
        return subject.mean - subject.spread if subject.unlike else mean - subject.scale
    lowest = np.nanmin(subject.frames_of(rec)[:100_000], axis=0).astype(np.float64)
    return lowest if subject.unlike else float(lowest.min())


def tones(
    model: Fitted,
    cell: int = 0,
    frequency: Values = None,
    level: Values = None,
    silence: float | None = None,
    duration: float | None = None,
    rec: Recording | None = None,
) -> Tuning:
    """Tones over frequency and level, after silence. Levels are in the stimulus's own units.

    For a spectrogram, `frequency` is a band's index, and `silence` is by default `rec`'s lowest
    value, or else one standard deviation below the mean. For a waveform, `frequency` is in Hz
    and `level` is the root mean square.

    Unlike columns share no unit. So each has its own default silence, and the default levels are
    0, 1 and 2 of a column's standard deviations above its mean.
    """
    subject = Subject(model, cell)
    places, mean = _places(subject), float(subject.mean.mean())
    if len(places) > 1 or not (places or subject.dt <= 1 / _SOUND):
        raise InputError(
            f"Tones need a spectrogram or a waveform, but the model takes frames of shape "
            f"{subject.space} at {1 / subject.dt:.4g} Hz."
        )
    floor = _silence(subject, rec) if silence is None else silence
    standardised = subject.unlike and level is None
    usual = np.arange(places[0].size) if places else np.geomspace(0.01, 0.4, 24) / subject.dt
    levels = (
        mean + subject.scale * np.arange(3) if places else subject.scale * np.array([0.1, 0.3, 1])
    )
    axes = grid(frequency=(frequency, usual), level=(level, range(3) if standardised else levels))
    top = places[0].size - 1 if places else 0.5 / subject.dt
    if axes["frequency"].min() < 0 or axes["frequency"].max() > top:
        raise InputError(f"frequency is {'a band' if places else 'in Hz'}, from 0 to {top:g}.")

    def probe(t: NDArray, frequency: float, level: float) -> NDArray:
        if places:
            band = np.clip(1 - np.abs(places[0] - frequency), 0, 1)
            peak = subject.mean + level * subject.spread if standardised else level
            return floor + (peak - floor) * band * _over_time(subject, t >= 0)
        wave = 2**0.5 * level * np.sin(2 * np.pi * frequency * t) * (t >= 0)
        return floor + _over_time(subject, wave)

    return measure(subject, axes, probe, _frames(subject, duration), rec)
