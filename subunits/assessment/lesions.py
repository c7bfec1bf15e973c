"""How sure a fit is of each subunit: whether refits find it again, and the score without it."""

import numpy as np

from subunits.analysis.bootstrap import estimate
from subunits.analysis.matching import match_filters
from subunits.assessment.rivals import Lead, Rivalry
from subunits.assessment.scores import Metrics
from subunits.models import Model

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
    for index in range(len(own)):
        stability = float(np.mean([each[index] for each in cosines])) if refits else None
        entry: Metrics = dict.fromkeys(["score_lost", "interval", "stable"])
        if rivalry.test.spikes:
            lost, whole = (_refitted if thorough else _as_it_is)(rivalry, index)
            # Raising a useless model's score does not make a subunit real.
            needed = whole.interval[0] > 0 and lost.interval[0] > _WORTH * whole.value / len(own)
            recurs = None if stability is None else stability >= _STABLE
            stable = needed and recurs and (thorough or None)
            entry = {"score_lost": lost.value, "interval": lost.interval, "stable": stable}
        found.append({"stability": stability, "refitted": thorough, **entry})
    return found


def _refitted(rivalry: Rivalry, index: int) -> tuple[Lead, Lead]:
    return rivalry.lead_over(rivalry.without([index])), rivalry.score


def _as_it_is(rivalry: Rivalry, index: int) -> tuple[Lead, Lead]:
    model, test = rivalry.model, rivalry.test
    whole = test.remember("whole", lambda: test.tally(rivalry.adjusted(rivalry.search.copy(model))))
    without = test.tally(rivalry.adjusted(model.without(index)))
    return Lead(*estimate(whole, without)), Lead(*estimate(whole))
