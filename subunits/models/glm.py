"""The generalized linear model, and the linear-nonlinear model."""

from torch import Tensor

from subunits.layers import Filters
from subunits.layers.outputs import LinearOutput
from subunits.models.base import Model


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
        if self.cells == 1:
            return self, 0
        bank, output = self.bank.take([cell]), self.output.take([cell])
        return self.rebuilt(bank=bank, output=output, terms=self.terms_of([cell])), 0
