"""The generalized linear model, and the linear-nonlinear model."""

from numpy.typing import NDArray
from torch import Tensor

from subunits.layers.outputs import LinearOutput
from subunits.models.base import Model


class GLM(Model):
    """r = F[k · s + h · x].

    Without spike history it is the LN model.
    """

    fixed = ("bank.bias",)  # it would only repeat the output's threshold

    def drive(self, stimulus: Tensor) -> Tensor:
        return self.bank(stimulus)

    def _gain(self) -> float:
        """Under a linear output, a filter is given in the response's units."""
        if not isinstance(self.output, LinearOutput):
            return 1.0
        return float(self.output.log_beta.detach().exp()) * self.likelihood.scale[0]  # type: ignore[index,return-value]

    def filters(self) -> NDArray:
        return self._gain() * super().filters()

    def distinct_filters(self) -> NDArray:
        return self._gain() * super().distinct_filters()

    def roles(self) -> list[str]:
        return ["linear"]
