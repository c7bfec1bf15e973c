"""A single compartment driven by conductances."""

import math

import torch
from torch import Tensor, nn

from subunits.kernels.membrane import relax
from subunits.layers.base import Layer

_SETTLED = 12  # time constants, after which a starting voltage is forgotten to 1 part in 10⁵


class Membrane(Layer):
    """dV/dt = g_e (E_e − V) + g_i (E_i − V) + g_l (E_l − V), stepped exactly from V = E_l.

    Conductances (2, bins) are in 1/s and constant within a bin of `step` seconds; V is in mV.
    g_l and E_l are fitted. g_l stays above `least_leak`, which bounds the membrane's memory.
    """

    def __init__(
        self,
        step: float,
        excitatory_reversal: float = 0.0,
        inhibitory_reversal: float = -80.0,
        least_leak: float = 20.0,
    ) -> None:
        super().__init__()
        self.step, self.least_leak = step, least_leak
        self.excitatory_reversal = excitatory_reversal
        self.inhibitory_reversal = inhibitory_reversal
        self.log_extra_leak = nn.Parameter(torch.tensor(math.log(max(200 - least_leak, 1))))
        self.leak_reversal = nn.Parameter(torch.tensor(-70.0))

    @property
    def leak(self) -> Tensor:
        return self.least_leak + self.log_extra_leak.exp()

    @property
    def memory(self) -> float:
        """Seconds."""
        return _SETTLED / self.least_leak

    def forward(self, conductances: Tensor, origin: float = 0.0, unit: float = 1.0) -> Tensor:
        """(V − origin) / unit, which costs no more than V."""
        rest = self.leak_reversal
        reversals = torch.stack([self.excitatory_reversal - rest, self.inhibitory_reversal - rest])
        return (rest - origin) / unit + relax(conductances, self.leak, reversals / unit, self.step)
