"""The data that a search may see, and its folds."""

import numpy as np

from subunits.data import splits
from subunits.data.recording import Recording, Spans, Split
from subunits.training.subsets import Fold, Memory, Subset

_FEW_SPIKES, _FOLDS = 250, 4  # with fewer validation spikes, use folds


class KnownData:
    """The training and validation frames of a recording. It is never given the test frames."""

    def __init__(self, rec: Recording, split: Split) -> None:
        self.rec, self.train, self.val = rec, split.train, split.val
        both = np.concatenate([split.train, split.val])
        self.spans = both[np.argsort(both[:, 0])]
        self.remember = Memory()  # what has been measured on these frames

    def usual_folds(self, reach: int) -> int:
        val, known = (Subset(self.rec, spans, reach).spikes for spans in (self.val, self.spans))
        # Short folds would lose too much at their edges.
        long = np.diff(self.spans).sum() > 20 * _FOLDS * (reach + 1)
        few = val < _FEW_SPIKES and 20 * _FOLDS < known < 2 * _FOLDS * _FEW_SPIKES
        return _FOLDS if long and few else 1

    def folds(self, count: int, reach: int) -> list[Fold]:
        pairs = splits.folds(self.rec, self.spans, count) if count > 1 else [(self.train, self.val)]
        return [
            Fold(self.subset(train, reach), self.subset(val, reach, "validation"))
            for train, val in pairs
        ]

    def subset(self, spans: Spans, reach: int, name: str = "training") -> Subset:
        return Subset(self.rec, spans, reach).checked(name)
