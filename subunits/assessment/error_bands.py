"""The scatter of a fit's filters, from refits on halves of the data."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from scipy import linalg, stats

from subunits.analysis.matching import match_filters
from subunits.data.recording import Spans
from subunits.data.splits import hold_out
from subunits.errors import InputError
from subunits.models import Model
from subunits.search.candidate import Candidate
from subunits.search.search import Search
from subunits.training.datamodule import RecordingDataModule
from subunits.training.effort import MEDIUM
from subunits.training.encoding import EncodingModule
from subunits.training.lbfgs import LBFGS

_PRECISION = 10  # the directions that scatter most are those along which a fit is slowest


class _Resumed(EncodingModule):
    """Goes on with the last refit's knowledge of the curvature, which is alike in every half."""

    def __init__(self, model: Model, kept: list[LBFGS], **settings: Any) -> None:
        super().__init__(model, **settings)
        self.kept = kept

    def configure_optimizers(self) -> torch.optim.Optimizer:
        if self.kept:
            self.data.train.shard(False, self.group.size)
            return self.kept[0].moved_to(self.free)
        optimizer = super().configure_optimizers()
        self.kept += [optimizer] if isinstance(optimizer, LBFGS) else []
        return optimizer


def resample(search: Search, winner: Candidate, model: Model, spans: Spans) -> list[Model]:
    """Refits on halves of the data. None if no stage would move the filters.

    The rows of a Hadamard matrix deal the halves, so that the refits' errors are independent.
    """
    count = search.effort.resamples
    moving = any(stage.moves_filters(model, search.frozen) for stage in winner.refit)
    if model.distributed or not (moving and count):
        return []
    stage = replace(winner.refit[0], name="resample", precision=_PRECISION)
    stage = replace(stage, length=min(stage.length, MEDIUM))
    if stage.module is EncodingModule:
        stage = replace(stage, module=partial(_Resumed, kept=[]), journalled=False)
    stretches, refits = 2 ** max(count, 4).bit_length(), list[Model]()
    for row in linalg.hadamard(stretches)[: -1 - count : -1]:
        dealt = np.flatnonzero(row == (-1) ** len(refits))[:, None]
        half = hold_out(search.rec, spans, (dealt + np.arange(2)) / stretches)[0]
        try:
            fold = RecordingDataModule.of(search.data.subset(half, search.reach))
        except InputError:  # too few data to halve
            return []
        refits.append(search.copy(model))
        search.run(refits[-1], fold, [stage], winner.strengths)
        fold.release()
    return refits


def band_factor(refits: list[Model]) -> float | None:
    """From a standard error to half a 95% band. It is Student's t, since refits are few."""
    return float(stats.t.isf(0.025, len(refits))) if refits else None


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
