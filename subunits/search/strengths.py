"""Choosing the penalties' strengths."""

from collections.abc import Iterator, Sequence

from subunits.search.candidate import Candidate
from subunits.search.choosing import best, clearly_better, while_improving
from subunits.search.search import Search
from subunits.settings import AUTO
from subunits.training.effort import BRIEF, ROUGH_BINS
from subunits.training.penalties import PENALTIES, in_effect
from subunits.training.stages import Stage

_NATS_A_TERM = 0.1
_STEP = 3  # between one strength and the next that is tried
_WARM_UP = Stage("warm up", length=BRIEF, most_bins=ROUGH_BINS)


def warm_up(search: Search, candidate: Candidate, stage: Stage = _WARM_UP) -> Candidate:
    """Train without the sparse penalties, which would remove small random filters outright."""
    dense = {p.name: 0.0 for p in PENALTIES if p.sparse and p.name in candidate.strengths}
    warm = search.train(candidate.under(**dense), stage)
    return ease_smoothing(search, warm.under(**candidate.strengths))


def ease_smoothing(search: Search, candidate: Candidate) -> Candidate:
    """Lower automatic smoothness strengths that are out of scale with the filters as they stand.

    Under a Gaussian prior of the right width, each squared term costs about half a nat.
    """
    bank, eased = candidate.model.banks()[0], {}
    for penalty in in_effect(bank, candidate.strengths):
        if penalty.searched and not penalty.sparse and search.settings[penalty.name] == AUTO:
            nats = search.spikes * float(penalty.term(bank).detach().square().mean())
            eased[penalty.name] = min(candidate.strengths[penalty.name], _NATS_A_TERM / nats)
    return candidate.under(**eased)


def tune_penalties(search: Search, candidate: Candidate, *stages: Stage) -> Candidate:
    """Walk each automatic strength up or down while the score rises, warm-starting every step."""
    stages = stages or (Stage("penalties", length=BRIEF),)
    for penalty in in_effect(candidate.model, candidate.strengths):
        if penalty.searched and search.settings[penalty.name] == AUTO:
            path = while_improving(_walk(search, candidate, penalty.name, _STEP, stages))
            # A penalty that can be raised for nothing is idle, and lowering it would gain nothing.
            if clearly_better(candidate, path[1]):
                path = while_improving(_walk(search, candidate, penalty.name, 1 / _STEP, stages))
            candidate = best(path)
    return candidate


def _walk(
    search: Search, candidate: Candidate, name: str, factor: float, stages: Sequence[Stage]
) -> Iterator[Candidate]:
    yield candidate
    for _ in range(search.effort.moves):
        moved = candidate.under(**{name: candidate.strengths[name] * factor})
        yield (candidate := search.train(moved, *stages))
