"""How sure a fit is of each subunit: whether it would recur, and the score without it."""

from numpy.typing import NDArray

from subunits.evaluation.null_models import NullModels
from subunits.evaluation.scores import Metrics
from subunits.evaluation.significance import Improvement
from subunits.models import Model
from subunits.training import scoring

Losses = dict[
    int, tuple[Improvement, bool]
]  # without each subunit, and whether that makes it needed

_STABLE = 0.8  # the least cosine with its like
_WORTH = 0.05  # of an even share of the score. Even a spare subunit lightens the others' penalties


def judge_subunits(fits: NullModels, stabilities: NDArray | None, thorough: bool) -> list[Metrics]:
    """A subunit is stable if it would recur, and the others cannot make up for its loss.

    The second matters: a pattern fitted to noise can look as well determined as a real one.
    Unless `thorough`, nothing is refitted, and no subunit is called stable.
    """
    model = fits.model
    if not model.identifiable:
        return []
    own, found = model.distinct_filters(), []
    losses = (_refitted if thorough else _as_they_are)(fits, len(own)) if fits.test.spikes else {}
    for index in range(len(own)):
        stability = None if stabilities is None else float(stabilities[index])
        entry: Metrics = dict.fromkeys(["score_lost", "interval", "p", "stable"])
        if losses:
            lost, needed = losses[index]
            recurs = None if stability is None else stability >= _STABLE
            stable = needed and recurs and (thorough or None)
            entry = {"score_lost": lost.value, "interval": lost.interval, "stable": stable}
            entry["p"] = lost.p_above()
        found.append({"stability": stability, "refitted": thorough, **entry})
    return found


def _needed(lost: Improvement, whole: Improvement, count: int) -> bool:
    # Raising a useless model's score does not make a subunit real.
    return whole.interval[0] > 0 and lost.interval[0] > _WORTH * whole.value / count


def _refitted(fits: NullModels, count: int) -> Losses:
    """Weakest first. A spare one stays out, or it would stand in for each real one in turn."""
    fits = fits.for_lesions()
    order = sorted(
        range(count),
        key=lambda n: -scoring.rough_nats(_lesioned(fits, n, fits.control), fits.train),
    )
    losses: Losses = {}
    spare, rest = list[int](), None
    for index in order:
        rival = fits.without([*spare, index], rest)
        lost = fits.improvement_over(rival, of=rest)
        losses[index] = lost, _needed(lost, fits.score, count)
        if not losses[index][1]:
            spare, rest = [*spare, index], rival
    return losses


def _lesioned(fits: NullModels, index: int, model: Model) -> Model:
    return fits.adjusted(model.without(index))


def _as_they_are(fits: NullModels, count: int) -> Losses:
    whole = scoring.block_scores(fits.adjusted(fits.search.copy(fits.model)), fits.test)
    lesioned = (_lesioned(fits, n, fits.model) for n in range(count))
    each = (Improvement.of(whole, scoring.block_scores(model, fits.test)) for model in lesioned)
    score = Improvement.of(whole)
    return {n: (lost, _needed(lost, score, count)) for n, lost in enumerate(each)}
