"""How sure a fit is of each subunit: whether refits find it again, and the score without it."""

import copy

import numpy as np

from subunits.analysis.bootstrap import estimate
from subunits.analysis.matching import match_filters
from subunits.assessment.error_bands import brief_refit
from subunits.assessment.scores import Metrics
from subunits.models import NIM, Model
from subunits.models.feature import FeatureModel
from subunits.search.candidate import Candidate
from subunits.search.search import Search
from subunits.training.datamodule import RecordingDataModule
from subunits.training.information import estimate_link
from subunits.training.subsets import Subset

_STABLE = 0.8  # the least cosine with a refit
# Of an even share of the score. The others lean on even a spare subunit, so it costs a little.
_WORTH = 0.05
_DOUBTFUL = 0.5  # of the same: below it, the subunit may only cancel a part of the others


def _adjusted(model: Model, train: Subset) -> Model:
    if isinstance(model, FeatureModel):
        estimate_link(model, train)
    train.calibrate(model)
    return model


def _retrained_without(
    search: Search, winner: Candidate, model: NIM, index: int, train: Subset
) -> Model:
    smaller = search.copy(model)
    smaller.keep([i for i in range(model.bank.count) if i != index])
    train.calibrate(smaller)
    search.run(
        smaller, RecordingDataModule.of(train), [brief_refit(winner, "lesion")], winner.strengths
    )
    train.release()
    return smaller


def judge_subunits(
    search: Search,
    winner: Candidate,
    model: Model,
    refits: list[Model],
    train: Subset,
    test: Subset,
) -> list[Metrics]:
    """A subunit is stable if refits find it again, and held-out spikes are worse off without it.

    The second matters: a pattern fitted to noise is in both halves of the data that it came from.
    """
    if model.distributed:
        return []
    own, found = model.distinct_filters(), []
    cosines = [match_filters(own, refit.distinct_filters(), False)[1] for refit in refits]
    # A free g is tied to the scale of its feature, so it is estimated anew, with and without.
    free = isinstance(model, FeatureModel)
    whole = test.tally(_adjusted(copy.deepcopy(model), train) if free else model)
    for index in range(len(own)):
        stability = float(np.mean([each[index] for each in cosines])) if refits else None
        lost, interval, stable = None, None, None
        if test.spikes:
            score, (least, _) = estimate(whole)
            share, recurs = score / len(own), None if stability is None else stability >= _STABLE
            lost, interval = estimate(whole, test.tally(_adjusted(model.without(index), train)))
            doubtful = recurs and _WORTH * share < interval[0] and lost < _DOUBTFUL * share
            if doubtful and type(model) is NIM and len(own) > 1:
                smaller = _retrained_without(search, winner, model, index, train)
                lost, interval = estimate(whole, test.tally(smaller))
            # Raising a useless model's score does not make a subunit real.
            stable = least > 0 and interval[0] > _WORTH * share and recurs
        found.append(
            {"stability": stability, "score_lost": lost, "interval": interval, "stable": stable}
        )
    return found
