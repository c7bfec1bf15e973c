"""A large model's predictions for one cell, as recordings to which a small one is fitted."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from subunits.analysis.agreement import correlation
from subunits.analysis.experiments import Subject
from subunits.analysis.simulation import mean_prediction
from subunits.data.recording import Recording, Split
from subunits.models import Model

_COPIES = (1, 3, 9)  # of the training stimulus, tried in turn
_GAIN = 0.005  # in fidelity, for which more are worth trying
_MOST_VALUES = 2**27  # of stimulus
_REPEATS = 32  # among which the teacher's rate is dealt out as spikes
_MIXING = 0.6  # radians: the most by which a copy is turned towards another stretch


def fidelity(small: Model, teacher: Subject, rec: Recording, split: Split) -> float:
    """The correlation of the two models' mean responses to the validation stimulus."""
    val = teacher.model.preprocess.prepare(rec).excerpt(split.val)
    layout, scored = _layout(val, val.trial_starts), val.mask(val.trials, small.memory)
    ours = _mean_response(small, val.stimulus, layout, val.spiking)[scored, 0]
    theirs = _mean_response(teacher.model, val.stimulus, layout, val.spiking)[scored, teacher.cell]
    return float(np.ma.filled(correlation(ours, theirs), 0).item())


def closest(
    fit: Callable[[Recording], Model], teacher: Subject, rec: Recording, split: Split, seed: int
) -> tuple[Model, float, int]:
    """The best model that `fit` gives, its fidelity, and the copies of the stimulus that it saw."""
    seen, rng, tried = teacher.model.preprocess.prepare(rec), np.random.default_rng(seed), []
    size, best = np.diff(split.train).sum() * np.prod(seen.space), -1.0
    for copies in (n for n in _COPIES if n == 1 or n * size < _MOST_VALUES):
        model = fit(_predictions(teacher, seen, split, copies, rng))
        reached = fidelity(model, teacher, rec, split)
        tried.append((model, reached, copies))
        if reached < best + _GAIN or reached > 1 - _GAIN:
            break
        best = reached
    return max(tried, key=lambda found: found[1])


def _predictions(
    teacher: Subject, rec: Recording, split: Split, copies: int, rng: np.random.Generator
) -> Recording:
    """The teacher's answers to copies of the training stimulus, and then to the validation one."""
    train, val = (rec.excerpt(spans) for spans in split[:2])
    x = np.asarray(train.stimulus, np.float32)
    mean, shown = x.mean(0), [x]
    for angle in rng.uniform(_MIXING / 2, _MIXING, copies - 1):  # the spectrum stays as it is
        first, second = (np.roll(x - mean, rng.integers(len(x)), 0) for _ in range(2))
        shown.append(mean + np.float32(np.cos(angle)) * first + np.float32(np.sin(angle)) * second)
    stimulus, edge = np.concatenate([*shown, val.stimulus], dtype=np.float32), copies * len(x)
    starts = [train.trial_starts + n * len(x) for n in range(copies)] + [val.trial_starts + edge]
    split = Split(np.array([[0, edge]]), np.array([[edge, len(stimulus)]]), np.zeros((0, 2), int))
    layout = _layout(rec, np.concatenate(starts))
    answer = _mean_response(teacher.model, stimulus, layout, rec.spiking)[:, teacher.cell]
    key = "counts" if rec.spiking else "response"
    layout[key] = _dealt(answer * rec.bin_width, rng) if rec.spiking else answer
    predicted = Recording(stimulus, split=split, **layout)
    predicted.named_gaze, predicted.fitted_gaze = rec.named_gaze, rec.fitted_gaze
    predicted.stimulus_names = rec.stimulus_names
    return predicted


def _layout(rec: Recording, trial_starts: NDArray) -> dict[str, Any]:
    """The arguments of a recording with frames like these."""
    channels = {None: "none", -1: "last"}.get(rec.channels, "first")
    timing = {"dt": rec.dt, "upsample": rec.upsample, "trial_starts": trial_starts}
    return timing | {"images": rec.images, "channels": channels}


def _mean_response(model: Model, stimulus: Any, layout: dict[str, Any], spiking: bool) -> NDArray:
    """(bins, cells), under the stimulus alone. Spike history is simulated."""
    alone = model.rebuilt(terms={n: t for n, t in model.terms.items() if n == "history"})
    blank = np.ones((len(stimulus) * layout["upsample"], model.cells))
    given: dict[str, Any] = {"counts": 0 * blank} if spiking else {"response": blank}
    return mean_prediction(alone, Recording(stimulus, **layout | given))


def _dealt(expected: NDArray, rng: np.random.Generator) -> NDArray:
    """(repeats, bins, 1) counts whose sum misses its expectation by under one spike in each bin."""
    turns = np.arange(_REPEATS + 1)[:, None] * expected + rng.random(len(expected))
    return np.diff(np.floor(turns).astype(np.int32), axis=0)[..., None]
