"""Output nonlinearities F: from the summed drive u (cells, bins) to its activity.

For counts, that is spikes per bin.
"""

from collections.abc import Sequence
from typing import ClassVar, Self

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from subunits.errors import NotApplicable
from subunits.kernels.nonlinearities import softplus
from subunits.kernels.poisson import CEILING, FLOOR, fused_loss
from subunits.kernels.runtime import tuned
from subunits.layers.base import Layer, Role, of_cells
from subunits.layers.continuous import Gaussian
from subunits.layers.likelihoods import Likelihood, Poisson


class Output(Layer):
    """F(u), with a threshold θ for each cell, and the `likelihood`: by default Poisson."""

    parameter_roles: ClassVar = {
        "threshold": Role.THRESHOLD,
        "log_alpha": Role.HEIGHT,
        "log_beta": Role.SHARPNESS,
        "log_exponent": Role.SHARPNESS,
    }
    usual_role = Role.OBSERVATION

    def __init__(self, cells: int = 1, likelihood: Likelihood | None = None) -> None:
        super().__init__()
        self.cells, self.likelihood = cells, likelihood or Poisson()
        self.threshold = self._parameter(0.0)

    def _parameter(self, value: float) -> nn.Parameter:
        return nn.Parameter(torch.full((self.cells, 1), value))

    def for_cells(self, cells: int) -> Self:
        """Return an unfitted one of the same kind, for this number of cells."""
        fresh = type(self)(cells)
        fresh.likelihood = self.likelihood.for_cells(cells)
        return fresh

    def take(self, cells: Sequence[int]) -> Self:
        """Return a copy for some of its cells."""
        taken = of_cells(self, cells)
        taken.likelihood = self.likelihood.take(cells)
        return taken

    def loss(self, u: Tensor, counts: Tensor, scored: Tensor) -> Tensor:
        """The negative log-likelihood, summed over bins with the weights `scored`."""
        # Exact types only: a user's subclass may have another forward.
        fused = type(self) in (ExpOutput, SoftplusOutput, SaturatingOutput)
        if tuned(u) and fused and type(self.likelihood) is Poisson:
            zero = torch.zeros_like(self.threshold)
            logs = [getattr(self, "log_beta", zero), getattr(self, "log_alpha", zero)]
            logs.append(getattr(self, "log_saturation", zero - torch.inf))
            shape = torch.cat([self.threshold, torch.cat(logs, 1).exp()], 1)
            return fused_loss(u, counts, scored, shape, soft=type(self) is not ExpOutput)
        return self.likelihood.loss(self.likelihood(self(u)), counts, scored)

    @torch.no_grad()
    def calibrate(self, u: Tensor, mean: Tensor) -> None:
        """Set θ so that drives u (cells, samples) give F the `mean` (cells, 1)."""
        low, high = u.amin(1, keepdim=True) - 1e3, u.amax(1, keepdim=True) + 1e3
        for _ in range(30):
            self.threshold.copy_((low + high) / 2)
            above = self(u).mean(1, keepdim=True) > mean
            low, high = self.threshold.where(above, low), high.where(above, self.threshold)


class LinearOutput(Output):
    """A linear output: F(u) = β (u − θ), with β positive.

    Args:
        cells: The number of cells.
        likelihood: How the response scatters about F. It must be Gaussian.
    """

    def __init__(self, cells: int = 1, likelihood: Likelihood | None = None) -> None:
        super().__init__(cells, likelihood or Gaussian(np.zeros(cells), np.ones(cells)))
        if self.likelihood.pins_scale:
            raise NotApplicable(
                f"output=linear can fall below zero, which a {self.likelihood.name} likelihood "
                "does not allow. Name another output, or likelihood=gaussian for a response."
            )
        self.log_beta = self._parameter(0.0)

    def forward(self, u: Tensor) -> Tensor:
        return self.log_beta.exp() * (u - self.threshold)


class ExpOutput(Output):
    """An exponential output: F(u) = exp(u − θ).

    Args:
        cells: The number of cells.
        likelihood: How the response scatters about F. By default Poisson.
    """

    def forward(self, u: Tensor) -> Tensor:
        return (u - self.threshold).clamp(FLOOR, CEILING).exp()


class SoftplusOutput(Output):
    """A smoothly rectified output: F(u) = α log(1 + exp(β (u − θ))), with α and β positive.

    Args:
        cells: The number of cells.
        likelihood: How the response scatters about F. By default Poisson.
    """

    def __init__(self, cells: int = 1, likelihood: Likelihood | None = None) -> None:
        super().__init__(cells, likelihood)
        self.log_alpha = self._parameter(0.0)
        self.log_beta = self._parameter(0.0)

    def forward(self, u: Tensor) -> Tensor:
        return self.log_alpha.exp() * self._bend(u)

    def _bend(self, u: Tensor) -> Tensor:
        beta = self.log_beta.exp()
        return functional.softplus(torch.addcmul(-beta * self.threshold, beta, u).clamp(min=FLOOR))


class SaturatingOutput(SoftplusOutput):
    """An output that levels off: F(u) = α x / (b x + 1), for x = log(1 + exp(β (u − θ))), b > 0.

    Args:
        cells: The number of cells.
        likelihood: How the response scatters about F. By default Poisson.
    """

    def __init__(self, cells: int = 1, likelihood: Likelihood | None = None) -> None:
        super().__init__(cells, likelihood)
        self.log_saturation = self._parameter(-3.0)

    def forward(self, u: Tensor) -> Tensor:
        x = self._bend(u)
        return self.log_alpha.exp() * x / (self.log_saturation.exp() * x + 1)

    @torch.no_grad()
    def calibrate(self, u: Tensor, mean: Tensor) -> None:
        too_low = (self.log_alpha - self.log_saturation).exp() < 1.1 * mean
        raised = (10 * mean).log() + self.log_saturation
        self.log_alpha.copy_(raised.where(too_low, self.log_alpha))
        super().calibrate(u, mean)


class PowerOutput(Output):
    """The output of Shah et al. 2020: F(u) = exp(−θ) x^a / (b x + 1), for x = exp(u), a, b > 0.

    Args:
        cells: The number of cells.
        likelihood: How the response scatters about F. By default Poisson.
    """

    def __init__(self, cells: int = 1, likelihood: Likelihood | None = None) -> None:
        super().__init__(cells, likelihood)
        self.log_exponent = self._parameter(0.0)
        self.log_saturation = self._parameter(-2.0)

    def forward(self, u: Tensor) -> Tensor:
        damping = softplus(u + self.log_saturation)
        return (self.log_exponent.exp() * u - damping - self.threshold).clamp(FLOOR, CEILING).exp()
