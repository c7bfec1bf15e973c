"""Many cells, each with a model of its own."""

from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray
from torch import nn

from subunits.data.recording import Recording
from subunits.errors import InputError
from subunits.layers.base import Layer
from subunits.models.base import Model


class SeparateCells(Layer):
    """`model[i]` is the model of cell i, which takes `rec.cell(i)`."""

    def __init__(self, models: Iterable[Model]) -> None:
        super().__init__()
        self.models = nn.ModuleList(models)

    def __getitem__(self, cell: int) -> Model:
        return list(self)[cell]

    def __getattr__(self, name: str) -> Any:
        if name in ("bank", "preprocess", "terms") or hasattr(Model, name):
            raise AttributeError(f"Each cell has a model of its own. Use model[i] to reach {name}.")
        return super().__getattr__(name)

    def __iter__(self) -> Iterator[Model]:
        return (model for model in self.models if isinstance(model, Model))

    def __len__(self) -> int:
        return len(self.models)

    def check(self, rec: Recording) -> None:
        if rec.cells != len(self):
            raise InputError(
                f"The model is of {len(self)} cells, but the recording has {rec.cells}. "
                "For one cell alone, use model[i], or name the run's checkpoints/cell0.safetensors "
                "and so on."
            )
        for cell, model in enumerate(self):
            model.check(rec.cell(cell))

    def predict(self, rec: Recording) -> NDArray:
        """(bins, cells) in spikes/s."""
        self.check(rec)
        return np.hstack([model.predict(rec.cell(cell)) for cell, model in enumerate(self)])

    def filters(self) -> NDArray:
        """Every cell's filters in turn, with zeros beyond a shorter window."""
        return join_filters([model.filters() for model in self])


def join_filters(each: Sequence[NDArray]) -> NDArray:
    joined = np.zeros((sum(map(len, each)), *max(k.shape[1:] for k in each)))
    for target, row in zip(joined, (row for filters in each for row in filters), strict=True):
        target[: len(row)] = row
    return joined
