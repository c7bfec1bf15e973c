"""Choosing between whole fits: of different families, or with different windows."""

import warnings
from dataclasses import dataclass, replace

from subunits.errors import InputError
from subunits.settings import AUTO, Settings
from subunits.training.data import Part
from subunits.training.flags import cut_off
from subunits.training.job import Candidate, Job, held_out_gains
from subunits.training.recipes import Recipe, find_recipe
from subunits.training.selection import clearly_better

_LONGER = 1.7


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


def with_enough_window(recipe: Recipe, job: Job) -> Candidate:
    """Run the recipe, and once more with a longer window if an automatic one cut a filter off."""
    first = Entry.run(recipe, job, job.settings)
    own, fitted = first.job, first.candidate
    short = job.settings.get("window") == AUTO and job.settings.effort != "quick"
    if not (short and cut_off(fitted.model) and fitted.beats_a_constant()):
        return first.win(job)
    first.release()
    longer = own.settings | {"window": _LONGER * own.chosen["window"], "folds": len(own.folds)}
    try:
        second = Entry.run(find_recipe(own.settings.name), own, Settings(longer))
    except InputError:  # the trials leave no room for it
        return first.win(job)
    before, after = on_common_bins([first, second])
    return (second if clearly_better(after, before, 0.5) else first).win(job)
