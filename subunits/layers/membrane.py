"""Single compartments driven by conductances."""

import math
from typing import ClassVar

import torch
from torch import Tensor, nn

from subunits.kernels.membrane import relax
from subunits.kernels.membranes import relax_rows
from subunits.layers.base import CoreLayer, Layer, Role

_LEAK_RANGE = 20  # between the slowest and the fastest of many membranes, at the start
_MEMORY = 2.5  # time constants, after which an input has little effect
_SETTLED = 12  # time constants, after which a starting voltage is forgotten to 1 part in 10⁵


class Membrane(Layer):
    """dV/dt = g_e (E_e − V) + g_i (E_i − V) + g_l (E_l − V), stepped exactly from V = E_l.

    Conductances (2, bins) are in 1/s and constant within a bin of `step` seconds; V is in mV.
    g_l and E_l are fitted. g_l stays above `least_leak`, which bounds the membrane's memory.
    """

    parameter_roles: ClassVar = {"log_extra_leak": Role.LEAK}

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
        """Seconds until the starting voltage is forgotten."""
        return _SETTLED / self.least_leak

    @property
    def memory_bins(self) -> int:
        """The bins that matter at the present leak, rounded up to a power of two, less one."""
        return 2 ** math.ceil(math.log2(1 + _MEMORY / (float(self.leak.detach()) * self.step))) - 1

    def retime(self, dt: float, upsample: int) -> None:
        self.step = dt / upsample

    def forward(self, conductances: Tensor, origin: float = 0.0, unit: float = 1.0) -> Tensor:
        """Return (V − origin) / unit."""
        rest = self.leak_reversal
        reversals = torch.stack([self.excitatory_reversal - rest, self.inhibitory_reversal - rest])
        return (rest - origin) / unit + relax(conductances, self.leak, reversals / unit, self.step)


class Membranes(CoreLayer):
    """dV/dt = g_e (1 − V) + g_i (−1 − V) − g_l V, for each of `count` subunits. V starts at 0.

    V is in units of the driving force. The input (2 × count × positions, bins) holds every g_e and
    then every g_i, in units of 1 / `unit` seconds. Each g_l is fitted, and keeps 1 / g_l below
    `slowest` seconds. A bin lasts `step` seconds, and V is taken at its end.
    """

    def __init__(self, count: int, step: float, unit: float, slowest: float) -> None:
        super().__init__()
        self.count, self.step, self.unit, self.slowest = count, step, unit, slowest
        self.settling_time = _SETTLED * slowest
        spread = torch.linspace(0, math.log(_LEAK_RANGE), count)
        self.log_extra_leak = nn.Parameter(spread)

    @property
    def leak(self) -> Tensor:
        """g_l, in 1/s."""
        return (1 + self.log_extra_leak.exp()) / self.slowest

    def retime(self, dt: float, upsample: int) -> None:
        self.step = dt / upsample

    def forward(self, conductances: Tensor) -> Tensor:
        g = conductances.unflatten(0, (2, -1)) * (self.step / self.unit)
        leak = (self.step * self.leak)[:, None].expand(-1, g.shape[1] // self.count)
        return relax_rows(g, leak.flatten())
