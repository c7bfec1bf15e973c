"""How sure a fit is of each subunit: whether refits find it again, and the score without it."""

import numpy as np

from subunits.analysis.bootstrap import estimate
from subunits.analysis.matching import match_filters
from subunits.assessment.rivals import Lead, Rivalry
from subunits.assessment.scores import Metrics
from subunits.models import Model

Losses = dict[int, tuple[Lead, bool]]  # without each subunit, and whether that makes it needed

_STABLE = 0.8  # the least cosine with a refit
_WORTH = 0.05  # of an even share of the score. Even a spare subunit lightens the others' penalties


def judge_subunits(rivalry: Rivalry, refits: list[Model], thorough: bool) -> list[Metrics]:
    """A subunit is stable if refits find it again, and the others cannot make up for its loss.

    The second matters: a pattern fitted to noise is in both halves of the data that it came from.
    Unless `thorough`, nothing is refitted, and no subunit is called stable.
    """
    model = rivalry.model
    if model.distributed:
        return []
    own, found = model.distinct_filters(), []
    cosines = [match_filters(own, refit.distinct_filters(), False)[1] for refit in refits]
    losses = (
        (_refitted if thorough else _as_they_are)(rivalry, len(own)) if rivalry.test.spikes else {}
    )
    for index in range(len(own)):
        stability = float(np.mean([each[index] for each in cosines])) if refits else None
        entry: Metrics = dict.fromkeys(["score_lost", "interval", "stable"])
        if losses:
            lost, needed = losses[index]
            recurs = None if stability is None else stability >= _STABLE
            stable = needed and recurs and (thorough or None)
            entry = {"score_lost": lost.value, "interval": lost.interval, "stable": stable}
        found.append({"stability": stability, "refitted": thorough, **entry})
    return found


def _needed(lost: Lead, whole: Lead, count: int) -> bool:
    # Raising a useless model's score does not make a subunit real.
    return whole.interval[0] > 0 and lost.interval[0] > _WORTH * whole.value / count


def _refitted(rivalry: Rivalry, count: int) -> Losses:
    """Weakest first. A spare one stays out, or it would stand in for each real one in turn."""
    order = sorted(range(count), key=lambda n: -rivalry.train.score(_lesioned(rivalry, n)))
    losses: Losses = {}
    spare, rest = list[int](), None
    for index in order:
        rival = rivalry.without([*spare, index], rest)
        lost = rivalry.lead_over(rival, of=rest)
        losses[index] = lost, _needed(lost, rivalry.score, count)
        if not losses[index][1]:
            spare, rest = [*spare, index], rival
    return losses


def _lesioned(rivalry: Rivalry, index: int) -> Model:
    return rivalry.adjusted(rivalry.model.without(index))


def _as_they_are(rivalry: Rivalry, count: int) -> Losses:
    whole = rivalry.test.tally(rivalry.adjusted(rivalry.search.copy(rivalry.model)))
    each = (Lead(*estimate(whole, rivalry.test.tally(_lesioned(rivalry, n)))) for n in range(count))
    score = Lead(*estimate(whole))
    return {n: (lost, _needed(lost, score, count)) for n, lost in enumerate(each)}
