"""The scatter of a fit's filters, from refits on halves of the data."""

from dataclasses import replace

import numpy as np
import torch
from numpy.typing import NDArray

from subunits.analysis.matching import match_filters
from subunits.data.recording import Spans
from subunits.data.splits import hold_out
from subunits.errors import InputError
from subunits.models import Model
from subunits.search.candidate import Candidate
from subunits.search.search import Search
from subunits.training.datamodule import RecordingDataModule
from subunits.training.effort import BRIEF
from subunits.training.stages import Stage

_STRETCHES = 8  # that are dealt into two halves


def brief_refit(winner: Candidate, name: str) -> Stage:
    return replace(winner.refit[0], name=name, precision=1, length=BRIEF)


def resample(search: Search, winner: Candidate, model: Model, spans: Spans) -> list[Model]:
    """Refits on pairs of complementary halves. None if no stage would move the filters."""
    names = dict(model.named_parameters()).keys() - {*model.fixed, *search.frozen}
    shaping = [n for n in names if n.startswith(("bank.", "form.")) and n.endswith("weight")]
    if not any(stage.frees(name) for stage in winner.refit for name in shaping):
        return []
    count, stage = search.effort.resamples, brief_refit(winner, "resample")
    refits = []
    for _ in range(-(-count // 2)):
        dealt = torch.randperm(_STRETCHES)[: _STRETCHES // 2, None].numpy()
        for half in hold_out(search.rec, spans, (dealt + np.arange(2)) / _STRETCHES):
            try:
                fold = RecordingDataModule.of(search.data.subset(half, search.reach))
            except InputError:  # too few data to halve
                return []
            refits.append(search.copy(model))
            search.run(refits[-1], fold, [stage], winner.strengths)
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
        sizes = np.linalg.norm(flat, axis=1) / np.linalg.norm(other, axis=1).clip(
            min=np.finfo(np.float32).tiny
        )
        sizes *= np.where((flat * other).sum(1) < 0, -1, 1)
        squares += np.square(other * sizes[:, None] - flat).reshape(whole.shape)
    errors = np.zeros((*whole.shape[:2], *model.preprocess.space), np.float32)
    errors[(..., *model.preprocess.region)] = np.sqrt(squares / len(refits))
    return errors
