"""Many cells, of which some share a network and the others have models of their own."""

from collections.abc import Iterable, Iterator, Sequence

import numpy as np
import torch
from numpy.typing import ArrayLike, NDArray
from torch import Tensor

from subunits.data.recording import Recording
from subunits.models.base import Model
from subunits.models.network import Network
from subunits.models.separate import SeparateCells, call_cell


class MixedCells(SeparateCells):
    """`network` is of all the cells, and each of `models` replaces it for one of the cells `apart`.

    `model[i]` is the model of cell i, whichever that is, and takes `rec.cell(i)`.
    """

    def __init__(self, network: Network, models: Iterable[Model], apart: Sequence[int]) -> None:
        super().__init__(models)
        self.network, self.apart = network, list(apart)

    def _of_cell(self, cell: int) -> Model:
        own = cell in self.apart
        return super()._of_cell(self.apart.index(cell)) if own else self.network[cell]

    def _of_cells(self, cells: list[int]) -> "MixedCells":
        apart = [place for place, cell in enumerate(cells) if cell in self.apart]
        return MixedCells(self.network[cells], [self[cells[place]] for place in apart], apart)

    def __iter__(self) -> Iterator[Model]:
        return (self[cell] for cell in range(len(self)))

    def __len__(self) -> int:
        return self.network.cells

    def shared(self) -> Network:
        return self.network

    def own_models(self) -> dict[int, Model]:
        return {cell: self[cell] for cell in self.apart}

    def check(self, rec: Recording) -> None:
        self.network.check(rec)
        for cell in self.apart:
            self[cell].check(rec.cell(cell))

    def forward(
        self, inputs: Tensor, counts: Tensor | None = None, covariates: Tensor | None = None
    ) -> Tensor:
        rates = list(self.network(inputs, counts, covariates).split(1, -1))
        for cell in self.apart:
            rates[cell] = call_cell(self[cell], cell, inputs, counts, covariates)
        return torch.cat(rates, -1)

    def predict(self, rec: Recording | ArrayLike) -> NDArray:
        rates = self.network.predict(rec)
        for cell in self.apart:
            own = rec.cell(cell) if isinstance(rec, Recording) else rec
            rates[..., cell] = np.asarray(self[cell].predict(own))[..., 0]
        return rates
