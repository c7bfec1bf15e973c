"""The one rule for choosing: a richer candidate must be clearly better on validation data."""

from collections.abc import Iterable

from subunits.models import Model
from subunits.search.candidate import Candidate

_MARGIN = 0.002  # of the score: a few more iterations can move it so, and no error covers that


def clearly_better(rich: Candidate, simple: Candidate) -> bool:
    """By a standard error of the paired difference, and the margin besides."""
    lead, error = rich.lead_over(simple)
    return lead > error + _MARGIN * abs(rich.score)


def best(candidates: Iterable[Candidate]) -> Candidate:
    """Among candidates of which none is simpler than another."""
    return max(candidates, key=lambda candidate: candidate.score)


def simplest(*candidates: Candidate) -> Candidate:
    """The first that the best does not clearly beat. List them from simple to rich."""
    top = best(candidates)
    return next(c for c in candidates if not clearly_better(top, c))


def while_improving(candidates: Iterable[Candidate], patience: int = 1) -> list[Candidate]:
    """Take candidates until `patience` in a row are not clearly better than those before."""
    tried: list[Candidate] = []
    for candidate in candidates:
        tried.append(candidate)
        older, newer = tried[:-patience], tried[-patience:]
        if older and not clearly_better(best(newer), best(older)):
            break
    return tried


def count_parameters(model: Model) -> int:
    named = model.named_parameters()
    return sum(int(p.count_nonzero()) for name, p in named if name not in model.fixed)
