"""Choosing between whole fits: of different families, or with different windows."""

import warnings
from dataclasses import dataclass, replace

from subunits.search.candidate import Candidate, held_out_gains
from subunits.search.recipes import Recipe
from subunits.search.search import Search
from subunits.settings import Settings
from subunits.training.subsets import Subset


@dataclass
class Attempt:
    """A recipe's result on a search of its own. Its warnings are held back unless it wins."""

    search: Search
    candidate: Candidate
    caught: list[warnings.WarningMessage]

    @classmethod
    def run(cls, recipe: Recipe, search: Search, settings: Settings) -> "Attempt":
        own = search.variant(settings)
        with warnings.catch_warnings(record=True) as caught:
            candidate = recipe(own)
        return cls(own, candidate, caught)

    def release(self) -> None:
        for fold in self.search.folds:
            fold.release()

    def win(self, search: Search) -> Candidate:
        search.become(self.search)
        for warning in self.caught:
            warnings.warn(warning.message, stacklevel=2)
        return self.candidate


def on_common_bins(entries: list[Attempt]) -> list[Candidate]:
    """The candidates, scored again on the validation bins that all of them can predict."""
    scorings, first = [(e.search.reach, e.search.onsets) for e in entries], entries[0].search
    parts = [
        fold.val and Subset.common(first.rec, fold.val.spans, scorings) for fold in first.folds
    ]
    return [replace(e.candidate, gains=held_out_gains(e.candidate.models, parts)) for e in entries]
