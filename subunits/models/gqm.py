"""The generalized quadratic model (McFarland, Cui and Butts 2013)."""

import torch
from torch import Tensor

from subunits.models.signed import SignedModel


class GQM(SignedModel):
    """The generalized quadratic model: r = F[k_lin · s + Σ_i w_i (k_i · s)² + h · x].

    Args:
        preprocess: Crops and standardises the stimulus.
        bank: The filter k_lin, followed by the k_i.
        signs: 1 for k_lin, followed by the w_i, which are 1 or −1.
        output: The output nonlinearity F, with the likelihood.
        terms: Spike history, coupling and covariates, by name.
    """

    fixed = ("bank.bias",)  # a bias inside a square would only repeat the linear term

    def subunits(self, stimulus: Tensor) -> Tensor:
        linear, quadratic = self.bank(stimulus).split([1, self.bank.count - 1])
        return torch.cat([linear, quadratic * quadratic])

    def drive(self, stimulus: Tensor) -> Tensor:
        return self.w @ self.subunits(stimulus)

    def amplify(self, gains: Tensor) -> None:
        self.bank.amplify(torch.cat([gains[:1], gains[1:].sqrt()]))

    def roles(self) -> list[str]:
        return ["linear", *super().roles()[1:]]
