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
    reach, scored = max(entry.search.reach for entry in entries), []
    for entry in entries:
        parts = [Subset(entry.search.rec, f.val.spans, reach) for f in entry.search.folds if f.val]
        scored.append(replace(entry.candidate, gains=held_out_gains(entry.candidate.models, parts)))
    return scored
