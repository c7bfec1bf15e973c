"""The data that a search may see, and its folds."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from subunits.data import splits
from subunits.data.recording import Recording, Spans, Split
from subunits.training.datamodule import RecordingDataModule
from subunits.training.subsets import Memory, Subset

_FEW_SPIKES, _FOLDS = 250, 4  # with fewer validation spikes, use folds
_RESERVED = 0.6  # of the training frames
_LEAST = 20  # spikes in a fold, and windows


class KnownData:
    """The training and validation frames of a recording. It is never given the test frames."""

    def __init__(self, rec: Recording, split: Split) -> None:
        self.rec, self.train, self.val = rec, split.train, split.val
        both = np.concatenate([split.train, split.val])
        self.spans = both[np.argsort(both[:, 0])]
        self.remember = Memory()  # what has been measured on these frames
        # Fits that settle a layout. They wait until a recipe has checked its settings.
        self.pilots: list[Callable[[], None]] = []

    def usual_folds(self, reach: int = 0) -> int:
        val, known = (Subset(self.rec, spans, reach).spikes for spans in (self.val, self.spans))
        # Each fold needs some spikes, and short ones would lose too much at their edges.
        enough = min(known, np.diff(self.spans).sum() / (reach + 1)) > _LEAST * _FOLDS
        return _FOLDS if enough and val < _FEW_SPIKES and known < 2 * _FOLDS * _FEW_SPIKES else 1

    @cached_property
    def reserved(self) -> Spans:
        """Training frames that no fold holds out, from which a layout may be measured."""
        return splits.validation(self.rec, self.train, 1 - _RESERVED)[0]

    def folds(
        self, count: int, reach: int, onsets: bool = False, reserve: bool = False
    ) -> list[RecordingDataModule]:
        pairs, rec = [(self.train, self.val)], self.rec
        if count > 1:
            judged = splits.without(rec, self.spans, self.reserved) if reserve else self.spans
            held = (spans for _, spans in splits.folds(rec, judged, count))
            pairs = [(splits.without(rec, self.spans, spans), spans) for spans in held]
        return [
            RecordingDataModule.of(
                self.subset(train, reach, onsets), self.subset(val, reach, onsets, "validation")
            )
            for train, val in pairs
        ]

    def subset(
        self, spans: Spans, reach: int, onsets: bool = False, name: str = "training"
    ) -> Subset:
        return Subset(self.rec, spans, reach, onsets).checked(name)
