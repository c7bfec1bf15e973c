"""The generalized linear model, and the linear-nonlinear model."""

from torch import Tensor

from subunits.models.base import Model


class GLM(Model):
    """r = F[k · s + h · x].

    Without spike history it is the LN model.
    """

    fixed = ("bank.bias",)  # it would only repeat the output's threshold

    def drive(self, stimulus: Tensor) -> Tensor:
        return self.bank(stimulus)

    def roles(self) -> list[str]:
        return ["linear"]
