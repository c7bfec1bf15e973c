"""The generalized additive model, of a recording that has no stimulus."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray
from torch import Tensor

from subunits.layers.outputs import Output
from subunits.layers.preprocess import Preprocess
from subunits.models.base import Model, Terms
from subunits.models.encoder import cells_at


class Additive(Model):
    """A model with no stimulus: r = F[Σ_i f_i(x_i) + h · y].

    Each input x_i acts through its own tuning or filter f_i. It is a head alone, and holds any
    number of cells, which share nothing.

    Args:
        preprocess: Holds the recording's timing.
        output: The output nonlinearity F, with the likelihood.
        terms: The effects f_i and any spike history, by name.
    """

    identifiable, stimulus_memory = False, 0

    def __init__(self, preprocess: Preprocess, output: Output, terms: Terms = None) -> None:
        super().__init__(preprocess, None, output, terms)  # type: ignore[arg-type]

    def drive(self, stimulus: Tensor) -> Tensor:
        return stimulus.new_zeros(self.cells, stimulus.shape[1] * self.preprocess.upsample)

    def filters(self) -> NDArray:
        return np.zeros((0, 1, 0))

    distinct_filters = filters

    def weights(self) -> NDArray:
        return np.zeros((self.cells, 0))

    def distinct_signs(self) -> list[int]:
        return []

    def for_cells(self, cells: int) -> "Additive":
        return self.rebuilt(output=self.output.for_cells(cells), terms=self.terms_for_cells(cells))

    def holding(self, cell: int) -> tuple[Model, int]:
        return self[cell], 0

    def __getitem__(self, cell: int | slice | Sequence[int]) -> "Additive":
        """Return the model of some cells, which takes `rec.cell(i)`."""
        rows = cells_at(cell, self.cells)
        return self.rebuilt(output=self.output.take(rows), terms=self.terms_of(rows))
