"""Many cells, each with a model of its own, or with some of them in one network."""

from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np
import torch
from numpy.typing import ArrayLike, NDArray
from torch import Tensor, nn

from subunits.data.recording import Recording
from subunits.errors import InputError
from subunits.models.base import Model
from subunits.models.encoder import Encoder, cells_at
from subunits.models.network import Network


class SeparateCells(Encoder):
    """Cells that each have a separate model. `model[i]` is that of cell i, and takes `rec.cell(i)`.

    Args:
        models: One for each cell, in order.
    """

    def __init__(self, models: Iterable[Model]) -> None:
        super().__init__()
        self.models = nn.ModuleList(models)

    def __getitem__(self, cell: int | slice | Sequence[int]) -> Any:
        """One cell's model; or for a list or a slice, the model of those cells."""
        rows = cells_at(cell, len(self))
        return self._of_cells(rows) if len(rows) > 1 else self._of_cell(rows[0])

    def _of_cell(self, cell: int) -> Model:
        return self.models[cell]  # type: ignore[return-value]

    def _of_cells(self, cells: list[int]) -> Encoder:
        return SeparateCells(map(self._of_cell, cells))

    def __getattr__(self, name: str) -> Any:
        if name in ("bank", "preprocess", "terms") or hasattr(Model, name):
            raise AttributeError(f"Each cell has a model of its own. Use model[i] to reach {name}.")
        return super().__getattr__(name)

    def __iter__(self) -> Iterator[Model]:
        return map(self._of_cell, range(len(self)))

    def __len__(self) -> int:
        return len(self.models)

    @property
    def cells(self) -> int:
        return len(self)

    def parts(self) -> list[Model]:
        return list(self)

    def holding(self, cell: int) -> tuple[Model, int]:
        return self[cell], 0

    def own_models(self) -> dict[int, Model]:
        return dict(enumerate(self))

    def check(self, rec: Recording) -> None:
        if rec.cells != len(self):
            raise InputError(
                f"The model is of {len(self)} cells, but the recording has {rec.cells}. "
                "For one cell alone, use model[i], or name the run's checkpoints/cell0.safetensors "
                "and so on."
            )
        if network := self.shared():
            network.check(rec)
        for cell, model in self.own_models().items():
            model.check(rec.cell(cell))

    def forward(
        self, inputs: Tensor, counts: Tensor | None = None, covariates: Tensor | None = None
    ) -> Tensor:
        """As `Model.forward`, for all the cells. Coupling reads the other cells' `counts`."""
        if counts is not None and counts.shape[-1] != len(self):
            raise InputError(f"counts must end in {len(self)} cells, but is {tuple(counts.shape)}.")
        network = self.shared()
        rates = dict(enumerate(network(inputs, counts, covariates).unbind(-1))) if network else {}
        for cell, model in self.own_models().items():
            rates[cell] = _call_cell(model, cell, inputs, counts, covariates)[..., 0]
        return torch.stack(list(rates.values()), -1)

    def predict(self, rec: Recording | ArrayLike) -> NDArray:
        """(bins, cells) in spikes/s, for a recording or for bare frames."""
        if isinstance(rec, Recording):
            self.check(rec)
        network = self.shared()
        rates = dict(enumerate(np.moveaxis(network.predict(rec), -1, 0))) if network else {}
        for cell, model in self.own_models().items():
            given = rec.cell(cell) if isinstance(rec, Recording) else rec
            rates[cell] = model.predict(given)[..., 0]
        return np.stack(list(rates.values()), -1)

    def filters(self) -> NDArray:
        """Every cell's filters in turn, with zeros beyond a shorter window."""
        return join_filters([model.filters() for model in self])


def _call_cell(
    model: Model, cell: int, inputs: Tensor, counts: Tensor | None, covariates: Tensor | None
) -> Tensor:
    """One cell's model, given the counts of all the cells."""
    given = {"covariates": covariates} if "covariates" in model.terms else {}
    if counts is not None:
        given["counts"] = counts[..., cell : cell + 1]
    if counts is not None and "coupling" in model.terms:
        given["neighbours"] = torch.cat([counts[..., :cell], counts[..., cell + 1 :]], -1)
    return model(inputs, **given)


def join_filters(each: Sequence[NDArray]) -> NDArray:
    """Stack the filters of several models, with zeros beyond the shorter windows."""
    joined = np.zeros((sum(map(len, each)), *max(k.shape[1:] for k in each)))
    for target, row in zip(joined, (row for filters in each for row in filters), strict=True):
        target[: len(row)] = row
    return joined


class MixedCells(SeparateCells):
    """A network in which some cells have a separate model instead.

    `model[i]` is the model of cell i, whichever that is, and takes `rec.cell(i)`.

    Args:
        network: The network of all the cells.
        models: The models that replace it.
        apart: The index of the cell of each of those models.
    """

    def __init__(self, network: Network, models: Iterable[Model], apart: Sequence[int]) -> None:
        super().__init__(models)
        self.network, self.apart = network, list(apart)

    def _of_cell(self, cell: int) -> Model:
        if cell in self.apart:
            return super()._of_cell(self.apart.index(cell))
        return self.network[cell]

    def _of_cells(self, cells: list[int]) -> "MixedCells":
        apart = [place for place, cell in enumerate(cells) if cell in self.apart]
        return MixedCells(self.network[cells], [self[cells[place]] for place in apart], apart)

    def __len__(self) -> int:
        return self.network.cells

    def shared(self) -> Network:
        return self.network

    def own_models(self) -> dict[int, Model]:
        return {cell: self[cell] for cell in self.apart}
