"""How sure a fit is of each subunit: refits on halves of the data, and the score without it."""

import copy
from dataclasses import replace

import numpy as np
import torch
from numpy.typing import NDArray

from subunits.analysis.bootstrap import estimate
from subunits.analysis.matching import match_filters
from subunits.data.recording import Spans
from subunits.data.splits import hold_out
from subunits.errors import InputError
from subunits.models import NIM, Model
from subunits.models.feature import FeatureModel
from subunits.training.data import Fold, Part
from subunits.training.information import estimate_link
from subunits.training.job import Candidate, Job
from subunits.training.scoring import Metrics
from subunits.training.stages import Stage

_STRETCHES = 8  # that are dealt into two halves
_FEW_PIXELS = 100
_STABLE = 0.8  # the least cosine with a refit
# Of an even share of the score. The others lean on even a spare subunit, so it costs a little.
_WORTH = 0.05
_DOUBTFUL = 0.5  # of the same: below it, the subunit may only cancel a part of the others


def resample(job: Job, winner: Candidate, model: Model, spans: Spans) -> list[Model]:
    """Refits on pairs of complementary halves. None if no stage would move the filters."""
    names = dict(model.named_parameters()).keys() - {*model.fixed, *job.frozen}
    shaping = [n for n in names if n.startswith(("bank.", "form.")) and n.endswith("weight")]
    if not any(stage.frees(name) for stage in winner.refit for name in shaping):
        return []
    light = job.is_light(model) and model.preprocess.pixels <= _FEW_PIXELS
    count = job.settings.named("resamples", job.effort.resamples // (1 if light else 2))
    stage = _brief(winner, "resample", 0.15 if light else 0.1)
    refits = []
    for _ in range(-(-count // 2)):
        dealt = torch.randperm(_STRETCHES)[: _STRETCHES // 2, None].numpy()
        for half in hold_out(job.rec, spans, (dealt + np.arange(2)) / _STRETCHES):
            try:
                fold = Fold(job.part(half, "training"), None)
            except InputError:  # too few data to halve
                return []
            refits.append(job.copy(model))
            job.run(refits[-1], fold, [stage], winner.strengths)
            fold.release()
    return refits


def filter_errors(model: Model, refits: list[Model]) -> NDArray | None:
    """The standard error of each entry of `filters()`, apart from that of a filter's size.

    Estimates from halves of the data scatter about that from all by its own standard error.
    """
    if not refits:
        return None
    whole = model.within_crop().filters()
    flat, squares = whole.reshape(len(whole), -1), np.zeros(whole.shape)
    for refit in refits:
        other = refit.within_crop().filters()
        other = other[match_filters(whole, other, signed=False)[0]].reshape(flat.shape)
        sizes = np.linalg.norm(flat, axis=1) / np.linalg.norm(other, axis=1).clip(min=1e-30)
        sizes *= np.where((flat * other).sum(1) < 0, -1, 1)
        squares += np.square(other * sizes[:, None] - flat).reshape(whole.shape)
    errors = np.zeros((*whole.shape[:2], *model.preprocess.space), np.float32)
    errors[(..., *model.preprocess.region)] = np.sqrt(squares / len(refits))
    return errors


def _adjusted(model: Model, train: Part) -> Model:
    if isinstance(model, FeatureModel):
        estimate_link(model, train)
    train.calibrate(model)
    return model


def _brief(winner: Candidate, name: str, length: float) -> Stage:
    return replace(winner.refit[0], name=name, precision=1, length=length)


def _retrained_without(job: Job, winner: Candidate, model: NIM, index: int, train: Part) -> Model:
    smaller = job.copy(model)
    smaller.keep([i for i in range(model.bank.count) if i != index])
    train.calibrate(smaller)
    job.run(smaller, Fold(train, None), [_brief(winner, "lesion", 0.1)], winner.strengths)
    train.release()
    return smaller


def judge_subunits(
    job: Job, winner: Candidate, model: Model, refits: list[Model], train: Part, test: Part
) -> list[Metrics]:
    """A subunit is stable if refits find it again, and held-out spikes are worse off without it.

    The second matters: a pattern fitted to noise is in both halves of the data that it came from.
    """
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
                smaller = _retrained_without(job, winner, model, index, train)
                lost, interval = estimate(whole, test.tally(smaller))
            # Raising a useless model's score does not make a subunit real.
            stable = least > 0 and interval[0] > _WORTH * share and recurs
        found.append(
            {"stability": stability, "score_lost": lost, "interval": interval, "stable": stable}
        )
    return found
