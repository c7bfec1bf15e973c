"""The generalized linear model, and the linear-nonlinear model."""

from collections.abc import Sequence

from torch import Tensor

from subunits.layers import Filters
from subunits.layers.outputs import LinearOutput
from subunits.models.base import Model
from subunits.models.encoder import cells_at


class GLM(Model):
    """The generalized linear model: r = F[k · s + h · x].

    Without spike history it is the LN model.

    Args:
        preprocess: Crops and standardises the stimulus.
        bank: The filter k, or one for each cell.
        output: The output nonlinearity F, with the likelihood.
        terms: Spike history, coupling and covariates, by name.
    """

    fixed = ("bank.bias",)  # it would only repeat the output's threshold

    def drive(self, stimulus: Tensor) -> Tensor:
        return self.bank(stimulus)

    def kernels_of(self, bank: Filters) -> Tensor:
        """Under a linear output, a filter is given in the response's units."""
        kernels = bank.kernels()
        if not isinstance(self.output, LinearOutput):
            return kernels
        gains = self.output.log_beta.exp()[:, 0] * kernels.new_tensor(self.likelihood.scale)
        return kernels * gains.view(-1, *[1] * (kernels.ndim - 1))

    def roles(self) -> list[str]:
        return ["linear"] * self.cells

    def holding(self, cell: int) -> tuple[Model, int]:
        return (self if self.cells == 1 else self[cell]), 0

    def __getitem__(self, cell: int | slice | Sequence[int]) -> "GLM":
        """Return the model of some cells, which takes `rec.cell(i)`."""
        rows = cells_at(cell, self.cells)
        bank, output = self.bank.take(rows), self.output.take(rows)
        return self.rebuilt(bank=bank, output=output, terms=self.terms_of(rows))
