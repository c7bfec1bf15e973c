"""Choosing among candidates on validation data."""

from collections.abc import Iterable, Sequence

from subunits.layers import SeparableFilters
from subunits.models import Model
from subunits.search.candidate import Candidate
from subunits.search.search import Search
from subunits.settings import AUTO
from subunits.training.penalties import in_effect
from subunits.training.stages import Stage

_NATS_A_TERM = 0.1
_NEGLIGIBLE = 2e-4  # bits/spike
_SLIGHT = 0.003  # of the score


def count_parameters(model: Model) -> int:
    named = model.named_parameters()
    return sum(int(p.count_nonzero()) for name, p in named if name not in model.fixed)


def best(candidates: Iterable[Candidate]) -> Candidate:
    return max(candidates, key=lambda candidate: candidate.score)


def clearly_better(
    rich: Candidate, simple: Candidate, errors: float = 1.0, share: float = 0.0
) -> bool:
    """By so many standard errors, and a share of the score besides."""
    lead, error = rich.lead_over(simple)
    return lead > errors * error + max(_NEGLIGIBLE, share * rich.score)


def simplest(*candidates: Candidate, errors: float = 1.0, share: float = 0.0) -> Candidate:
    """The first that the best does not clearly beat. List them from simple to rich."""
    top = best(candidates)
    return next(c for c in candidates if not clearly_better(top, c, errors, share))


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
    light = search.is_light(candidate.model)
    bank = candidate.model.banks()[0]
    movie = isinstance(bank, SeparableFilters) and bank.weight[0].numel() > 2 * bank.basis.size
    stages = stages or (Stage("penalties", length=0.05 if not light else 0.15 if movie else 0.2),)
    for penalty in in_effect(candidate.model, candidate.strengths):
        if not penalty.searched or search.settings[penalty.name] != AUTO:
            continue
        if penalty.name == "smooth_time" and movie:  # a separable filter's few lags are well known
            continue
        step = 2.5 if penalty.sparse else 6.0  # a sparse penalty acts more abruptly
        raised, change = _walk(search, candidate, penalty.name, step, stages)
        # A penalty that can be raised for nothing is idle, and lowering it would change nothing.
        # A costly model has much data, so its starting smoothness is already slight.
        if change < -_slight(candidate) and (light or penalty.sparse):
            raised, _ = _walk(search, candidate, penalty.name, 1 / step, stages)
        candidate = raised
    return candidate


def _slight(candidate: Candidate) -> float:
    return max(_NEGLIGIBLE, _SLIGHT * candidate.score)


def _walk(
    search: Search, candidate: Candidate, name: str, factor: float, stages: Sequence[Stage]
) -> tuple[Candidate, float]:
    """The best candidate on the way, and the change in score at the first step."""
    changes = []
    for _ in range(search.effort.moves):
        moved = search.train(candidate.under(**{name: candidate.strengths[name] * factor}), *stages)
        changes.append(moved.score - candidate.score)
        candidate = moved if changes[-1] > _NEGLIGIBLE else candidate
        if changes[-1] <= _slight(candidate):
            break
    return candidate, changes[0]
