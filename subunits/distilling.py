"""`su.distil`: a small model that imitates one cell of a large one."""

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from subunits.analysis.simulation import mean_prediction
from subunits.analysis.subject import Subject
from subunits.api import Run
from subunits.data.recording import Recording, Split, require_recording
from subunits.errors import InputError, SubunitsWarning
from subunits.evaluation.scores import Metrics
from subunits.evaluation.scoresheet import scores_on
from subunits.models import Model
from subunits.runs import Fit
from subunits.settings import RULES
from subunits.training.cores import taking_cores

_COPIES = (1, 3, 9)  # of the training stimulus, tried in turn
_GAIN = 0.005  # in fidelity, for which more are worth trying
_MOST_VALUES = 2**27  # of stimulus
_REPEATS = 32  # among which the teacher's rate is dealt out as spikes
_MIXING = 0.6  # radians: the most by which a copy is turned towards another stretch


@dataclass
class Distilled:
    """`test` and `teacher_test` are scores on the real held-out response, as in metrics.json."""

    model: Model
    test: Metrics
    teacher_test: Metrics
    fidelity: float  # the correlation of its prediction with the teacher's, on validation frames
    copies: int  # of the training stimulus, that it was fitted to


def distil(
    fit: Fit, cell: int = 0, model: str = "nim", rec: Recording | None = None, **settings: Any
) -> Distilled:
    """Fit a named model to a fit's predictions for one cell, and score it on real test data.

    It sees the training stimulus and new mixtures of it, for as long as more of those help.
    `settings` are those of `su.fit`. `rec` is needed for a fit that was loaded from its folder.
    """
    if not isinstance(fit, Fit):
        raise InputError(f"distil takes a Fit, whose split it needs, not a {type(fit).__name__}.")
    if named := [key for key in ("val", "test", "history", "coupling") if key in settings]:
        raise InputError(
            f"distil takes no {named[0]}: it keeps the fit's split, and fits mean rates."
        )
    subject, rec = Subject(fit.model, cell), rec or fit.recording
    if rec is None:
        raise InputError(
            "A loaded fit has no recording. Give the one that it was fitted to as rec."
        )
    require_recording(rec)
    fit.model.check(rec)
    own = fit.metrics["cells"][cell] if "split" not in fit.metrics else fit.metrics
    if "split" not in own or max(np.max(s, initial=0) for s in own["split"].values()) > rec.frames:
        raise InputError(f"Cell {cell} was not fitted to this recording.")
    split = Split(*(np.array(own["split"][part], int).reshape(-1, 2) for part in Split._fields))
    plain = {"history": 0, "resamples": 0, "verdicts": False}
    trainer = settings.pop("trainer", "auto")
    run, best = Run(model, plain | settings, trainer), None
    rng = np.random.default_rng(RULES["seed"].check("seed", run.run.seed))
    size = np.diff(split.train).sum() * np.prod(rec.space)
    with taking_cores(run.trainer):
        for copies in (n for n in _COPIES if n == 1 or n * size < _MOST_VALUES):
            with warnings.catch_warnings(action="ignore", category=SubunitsWarning):
                student = run.fit(_lessons(subject, rec, split, copies, rng))
            before, fidelity = best[0] if best else -1, student.metrics["val"]["correlation"] or 0.0
            best = (fidelity, copies, student.model) if fidelity > before else best
            if fidelity < before + _GAIN or fidelity > 1 - _GAIN:
                break
        assert best and isinstance(best[2], Model)
        test = scores_on(best[2], rec.cell(cell), split.test)["cells"][0]
    teacher = fit.metrics["cells"][cell] if "cells" in fit.metrics else fit.metrics
    return Distilled(best[2], test, teacher["test"], *best[:2])


def _lessons(
    subject: Subject, rec: Recording, split: Split, copies: int, rng: np.random.Generator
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
    layout: dict[str, Any] = {
        "dt": rec.dt,
        "upsample": rec.upsample,
        "trial_starts": np.concatenate(starts),
        "images": rec.images,
        "channels": {None: "none", -1: "last"}.get(rec.channels, "first"),
        "split": Split(
            np.array([[0, edge]]), np.array([[edge, len(stimulus)]]), np.zeros((0, 2), int)
        ),
    }
    teacher = subject.model
    alone = teacher.rebuilt(terms={n: t for n, t in teacher.terms.items() if n == "history"})
    blank = np.ones((len(stimulus) * rec.upsample, teacher.cells))
    layout |= {"counts": 0 * blank} if rec.spiking else {"response": blank}
    answer = mean_prediction(alone, Recording(stimulus, **layout))[:, subject.cell]
    layout |= (
        {"counts": _dealt(answer * rec.bin_width, rng)} if rec.spiking else {"response": answer}
    )
    return Recording(stimulus, **layout)


def _dealt(expected: NDArray, rng: np.random.Generator) -> NDArray:
    """(repeats, bins, 1) counts whose sum misses its expectation by under one spike in each bin."""
    turns = np.arange(_REPEATS + 1)[:, None] * expected + rng.random(len(expected))
    return np.diff(np.floor(turns).astype(np.int32), axis=0)[..., None]
