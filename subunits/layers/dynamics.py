"""Layers with dynamics: adaptation, synaptic filters, a divisive gain, and membranes."""

import math
from collections.abc import Sequence
from typing import ClassVar, Self

import torch
from torch import Tensor, nn
from torch.nn import functional

from subunits.kernels.convolution import convolve_each
from subunits.kernels.membrane import relax
from subunits.layers.base import CoreLayer, Layer, PerSubunit, Role, with_rows
from subunits.layers.bases import Basis, TemporalLayer, count_lags
from subunits.layers.filters import Filters
from subunits.layers.priors import Prior, Sparse, differences, squares

_LEAK_RANGE = 20  # between the slowest and the fastest of many membranes, at the start
_MEMORY = 2.5  # time constants, after which an input has little effect
_SETTLED = 12  # time constants, after which a starting voltage is forgotten to 1 part in 10⁵


class Adaptation(CoreLayer):
    """Subtracts each channel's recent mean, and splits the result into ON and OFF.

    a = s − w (h ∗ s) + b, ON = max(0, a) and OFF = max(0, −a). From (channels, frames) to (2 ×
    channels, frames), ON first. Each channel has a share w from 0 to 1, a bias b, and a time
    constant of h, which is an exponential of unit area. A frame of NaN, as before a trial, is taken
    as the fitted `rest`.

    Args:
        channels: The number of pixels or frequency bands.
        window: The seconds after which h is cut off.
        dt: The duration of a frame, in seconds.
    """

    carried = ("lags",)
    before_filters, any_frame_size = True, False

    def __init__(self, channels: int, window: float, dt: float) -> None:
        super().__init__()
        self.channels, self.window, self.dt = channels, window, dt
        self.lags = count_lags(window, dt)
        self.logit_share = nn.Parameter(torch.ones(channels, 1))
        self.log_frames = nn.Parameter(torch.full((channels, 1), math.log(self.lags / 3)))
        self.bias = nn.Parameter(torch.zeros(channels, 1))
        self.rest = nn.Parameter(torch.zeros(channels, 1))

    @property
    def frame_pixels(self) -> int:
        return self.channels

    @property
    def memory_frames(self) -> int:
        return self.lags - 1

    def retime(self, dt: float, upsample: int) -> None:
        self.log_frames.data += math.log(self.dt / dt)
        self.dt, self.lags = dt, count_lags(self.window, dt)

    def take(self, channels: Sequence[int]) -> Self:
        """Return a copy for some of the channels."""
        taken = with_rows(self, self._parameters, channels)
        taken.channels = len(channels)
        return taken

    def kernels(self) -> Tensor:
        """w h: (channels, lags), lag 0 first."""
        lags = torch.arange(self.lags, device=self.bias.device, dtype=self.bias.dtype)
        return self.logit_share.sigmoid() * torch.softmax(-lags / self.log_frames.exp(), 1)

    def forward(self, stimulus: Tensor) -> Tensor:
        s = torch.where(stimulus.isnan(), self.rest, stimulus)
        adapted = s - convolve_each(s, self.kernels(), -self.bias)
        return torch.cat([adapted, -adapted]).relu_()


class PSC(TemporalLayer, PerSubunit, CoreLayer):
    """A postsynaptic current h_n ∗ x_n, which only delays and spreads each subunit's output x_n.

    h_n ≥ 0 sums to 1, whatever its parameters. The model gives it its sign. In a network's core it
    `keeps_inputs`: the outputs are x, followed by h ∗ x.

    Args:
        count: The number of subunits.
        basis: Non-negative functions over bins: tents or cosines.
    """

    parameter_roles: ClassVar = {"root": Role.UPSTREAM}
    any_frame_size = keeps_inputs = False

    def __init__(self, count: int, basis: Basis) -> None:
        super().__init__(count)
        self.basis = basis
        self.root = nn.Parameter(torch.ones(count, basis.size))

    def priors(self) -> list[Prior | Sparse]:
        def rough() -> Tensor:
            return squares(self.coefficients().diff(), 2)

        def slopes() -> Tensor:
            return 2 * self.root / squares(self.root, 2)

        return [Prior("smooth_psc", self.root, rough, {1: differences(self.basis.size)}, slopes)]

    def coefficients(self) -> Tensor:
        return self.root.square() / squares(self.root, 2)

    def kernels(self) -> Tensor:
        """(count, lags)."""
        kernels = self.basis(self.coefficients())
        return kernels / kernels.sum(1, keepdim=True)

    @torch.no_grad()
    def centre_on(self, delays: Tensor) -> None:
        """Set each filter to a bump at its delay, given as a share of the window."""
        distance = torch.linspace(0, 1, self.basis.size) - delays[:, None].cpu()
        self.root.copy_((torch.exp(-((distance / 0.12) ** 2)) + 0.01).sqrt())

    def forward(self, x: Tensor) -> Tensor:
        slow = convolve_each(x, self.kernels())
        return torch.cat([x, slow]) if self.keeps_inputs else slow

    def onto_inputs(self, weights: Tensor) -> Tensor:
        return weights.unflatten(2, (2 if self.keeps_inputs else 1, -1)).flatten(1, 2)

    def tangents(self, x: Tensor, slopes: Tensor) -> dict[Tensor, Tensor]:
        """As `Filters.tangents`, for inputs x (samples, count, bins)."""
        kernels, basis = self.kernels(), self.basis(torch.eye(self.basis.size).to(x))
        past, by_lag = functional.pad(x, (self.memory_bins, 0)), 0 * kernels[None]
        for t in slopes.abs().sum((0, 1)).nonzero()[:, 0].tolist():  # mostly just the last
            by_lag = by_lag + slopes[..., t, None] * past[..., t : t + self.basis.lags].flip(2)
        along = by_lag @ basis.T - (by_lag * kernels).sum(2, keepdim=True) * basis.sum(1)
        total = self.root.square() @ basis.sum(1, keepdim=True)
        return {self.root: (2 * self.root / total * along).expand(len(x), -1, -1)}


class DivisiveGain(Layer):
    """A gain from 0 to 1, as (1, bins): 1 / (1 + Σ_n h_n ∗ max(0, k_n · s)).

    Args:
        bank: The filters k_n.
        psc: The currents h_n, if there are any.
    """

    def __init__(self, bank: Filters, psc: PSC | None = None) -> None:
        super().__init__()
        self.bank, self.psc = bank, psc

    def forward(self, stimulus: Tensor) -> Tensor:
        pool = torch.relu(self.bank(stimulus))
        return 1 / (1 + (pool if self.psc is None else self.psc(pool)).sum(0, keepdim=True))


class Membrane(Layer):
    """Turns an excitatory and an inhibitory conductance (2, bins), in 1/s, into a voltage in mV.

    dV/dt = g_e (E_e − V) + g_i (E_i − V) + g_l (E_l − V), stepped exactly from V = E_l. The
    conductances are constant within a bin. g_l and E_l are fitted.

    Args:
        step: The duration of a bin, in seconds.
        excitatory_reversal: E_e, in mV.
        inhibitory_reversal: E_i, in mV.
        least_leak: The lower bound on g_l, in 1/s, which bounds the membrane's memory.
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
        after = relax(conductances[:, None], self.leak[None], reversals / unit, self.step)
        return (rest - origin) / unit + functional.pad(after.squeeze(0), (1, -1))


class Membranes(CoreLayer):
    """A membrane for each subunit: dV/dt = g_e (1 − V) + g_i (−1 − V) − g_l V, from V = 0.

    V is in units of the driving force, and is taken at the end of each bin. The input (2 × count ×
    positions, bins) holds every g_e and then every g_i. Each g_l is fitted.

    Args:
        count: The number of subunits.
        step: The duration of a bin, in seconds.
        unit: A conductance of 1 stands for 1 / `unit` seconds.
        slowest: The upper bound on 1 / g_l, in seconds.
    """

    reversals: Tensor

    def __init__(self, count: int, step: float, unit: float, slowest: float) -> None:
        super().__init__()
        self.count, self.step, self.unit, self.slowest = count, step, unit, slowest
        self.settling_time = _SETTLED * slowest
        spread = torch.linspace(0, math.log(_LEAK_RANGE), count)
        self.log_extra_leak = nn.Parameter(spread)
        self.register_buffer("reversals", torch.tensor([1.0, -1.0]), persistent=False)

    @property
    def leak(self) -> Tensor:
        """g_l, in 1/s."""
        return (1 + self.log_extra_leak.exp()) / self.slowest

    def retime(self, dt: float, upsample: int) -> None:
        self.step = dt / upsample

    def forward(self, conductances: Tensor) -> Tensor:
        g = conductances.unflatten(0, (2, -1))
        leak = (self.unit * self.leak)[:, None].expand(-1, g.shape[1] // self.count)
        return relax(g, leak.flatten(), self.reversals, self.step / self.unit)
