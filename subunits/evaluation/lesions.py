"""How sure a fit is of each subunit: whether it would recur, and the score without it."""

from numpy.typing import NDArray

from subunits.evaluation import reduced
from subunits.evaluation.null_models import NullModels
from subunits.evaluation.scores import Metrics
from subunits.evaluation.significance import Improvement
from subunits.training import scoring

_STABLE = 0.8  # the least cosine between a filter and those that its errors allow
_WORTH = 0.05  # of an even share of the score. Even a spare subunit lightens the others' penalties


def judge_subunits(fits: NullModels, stabilities: NDArray | None, thorough: bool) -> list[Metrics]:
    """A subunit is stable if it would recur, and the others cannot make up for its loss.

    The second matters: a pattern fitted to noise can look as well determined as a real one.
    Unless `thorough`, nothing is refitted, and no subunit is called stable.
    """
    if not fits.model.identifiable:
        return []
    count, untried = len(fits.model.distinct_filters()), ("score_lost", "interval", "p", "stable")
    found: list[Metrics] = [
        {"stability": stability, "refitted": thorough, **dict.fromkeys(untried)}
        for stability in ([None] * count if stabilities is None else stabilities.tolist())
    ]
    if fits.test.spikes:
        (_refitted_lesions if thorough else _plain_lesions)(fits, found)
    return found


def _record(subunit: Metrics, lost: Improvement, whole: Improvement, count: int) -> bool:
    """Enter what is lost without the subunit, and return whether that makes it needed."""
    # Raising a useless model's score does not make a subunit real.
    needed = whole.interval[0] > 0 and lost.interval[0] > _WORTH * whole.value / count
    subunit |= {"score_lost": lost.value, "interval": lost.interval, "p": lost.p_above()}
    if not needed or (subunit["stability"] is not None and not subunit["stability"] >= _STABLE):
        subunit["stable"] = False
    elif subunit["stability"] is not None and subunit["refitted"]:
        subunit["stable"] = True
    return needed


def _refitted_lesions(fits: NullModels, subunits: list[Metrics]) -> None:
    """Weakest first. A spare one stays out, or it would stand in for each real one in turn."""
    fits, count, spare = fits.for_lesions(), len(subunits), list[int]()
    lesioned = (fits.calibrated(reduced.without_filter(fits.control, n)) for n in range(count))
    left = [scoring.rough_nats(model, fits.train) for model in lesioned]
    rest, rest_scores = fits.control, fits.control_scores
    for n in sorted(range(count), key=lambda n: -left[n]):
        scores = fits.scores(smaller := fits.without([*spare, n], rest))
        if not _record(subunits[n], Improvement.of(rest_scores, scores), fits.score, count):
            spare, rest, rest_scores = [*spare, n], smaller, scores


def _plain_lesions(fits: NullModels, subunits: list[Metrics]) -> None:
    whole = fits.scores(fits.calibrated(fits.search.copy(fits.model)))
    for n, subunit in enumerate(subunits):
        scores = fits.scores(fits.calibrated(reduced.without_filter(fits.model, n)))
        _record(subunit, Improvement.of(whole, scores), Improvement.of(whole), len(subunits))
