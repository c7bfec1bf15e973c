"""Choosing between whole fits: of different families, or with different windows."""

import warnings
from dataclasses import dataclass, replace

import numpy as np

from subunits.errors import InputError, WriteError
from subunits.models import Model
from subunits.settings import AUTO, Settings
from subunits.training.data import Part
from subunits.training.flags import cut_off, lag_power
from subunits.training.job import Candidate, Job, held_out_gains
from subunits.training.recipes import Recipe, find_recipe

_LONGER, _IDLE = 1.7, 0.4  # of the window
_TEMPORAL = ("basis", "basis_size", "kernel_window", "smooth_time")
_FEW_FRAMES = 20


@dataclass
class Entry:
    """A recipe's result on a job of its own. Its warnings are held back unless it wins."""

    job: Job
    candidate: Candidate
    caught: list[warnings.WarningMessage]

    @classmethod
    def run(cls, recipe: Recipe, job: Job, settings: Settings) -> "Entry":
        own = job.variant(settings)
        with warnings.catch_warnings(record=True) as caught:
            candidate = recipe(own)
        return cls(own, candidate, caught)

    def release(self) -> None:
        for fold in self.job.folds:
            fold.release()

    def win(self, job: Job) -> Candidate:
        job.become(self.job)
        for warning in self.caught:
            warnings.warn(warning.message, stacklevel=2)
        return self.candidate


def on_common_bins(entries: list[Entry]) -> list[Candidate]:
    """The candidates, scored again on the validation bins that all of them can predict."""
    reach, scored = max(entry.job.reach for entry in entries), []
    for entry in entries:
        parts = [Part(entry.job.rec, f.val.spans, reach) for f in entry.job.folds if f.val]
        scored.append(replace(entry.candidate, gains=held_out_gains(entry.candidate.models, parts)))
    return scored


def with_fitting_window(recipe: Recipe, job: Job) -> Candidate:
    """Run the recipe, and once more if an automatic window proves too short or far too long."""
    first = Entry.run(recipe, job, job.settings)
    own, fitted = first.job, first.candidate
    open_to_change = job.settings.get("window") == AUTO and job.settings.effort != "quick"
    factor = _LONGER if cut_off(fitted.model) else _used_share(fitted.model)
    if not (open_to_change and fitted.beats_a_constant()) or _IDLE < factor < _LONGER:
        return first.win(job)
    first.release()
    # What the search found still holds, but for what is measured in parts of the window.
    changed = {
        k: v for k, v in {**fitted.choices, **fitted.strengths}.items() if k not in _TEMPORAL
    }
    changed |= {"window": factor * own.chosen["window"], "folds": len(own.folds)}
    try:
        second = Entry.run(find_recipe(own.settings.name), own, Settings(own.settings | changed))
    except WriteError:
        raise
    except InputError:  # the trials leave no room for it, or the bins
        return first.win(job)
    before, after = on_common_bins([first, second])
    return (second if after.score > before.score else first).win(job)


def _used_share(model: Model) -> float:
    """Of the window, with a margin. One of a few frames counts as full."""
    power = lag_power(model)
    total = np.cumsum((power - np.median(power)).clip(min=0))
    used = 1.5 * (np.searchsorted(total, 0.98 * total[-1]) + 1) + model.preprocess.upsample
    return min(1.0, float(used / len(power))) if model.bank.basis.reach > _FEW_FRAMES else 1.0
