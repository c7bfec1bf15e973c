"""The conductance-based spiking model (Latimer, Chichilnisky, Rieke and Pillow 2014)."""

import math
from collections.abc import Sequence

from numpy.typing import NDArray
from torch import Tensor

from subunits.data import checks
from subunits.data.recording import Recording
from subunits.layers import Filters, Layer, Membrane, Preprocess
from subunits.layers.outputs import ExpOutput, LinearOutput, Output
from subunits.layers.priors import Prior, Sparse
from subunits.models.base import Terms
from subunits.models.signed import SignedModel

UNIT = 20.0  # 1/s for one unit of a filter's output, which then moves the drive by about one


class CBSM(SignedModel):
    """The conductance-based spiking model: r = F[(V − V_T) / V_S + h · y].

    Conductances g = f(k · s + b) drive the voltage V. The paper has one of each sign, softplus for
    f, and r = exp(·) in spikes/s. For a recorded voltage, F is linear, and V_T and V_S are that
    response's mean and scale, so that the model predicts V.

    Args:
        preprocess: Crops and standardises the stimulus.
        bank: The stimulus filters.
        upstream: The subunits' nonlinearities f.
        signs: 1 for each filter that adds to g_e, and −1 for each that adds to g_i.
        membrane: Turns the two conductances into V.
        output: The output nonlinearity F, with the likelihood.
        terms: Spike history, coupling and covariates, by name.
        spike_threshold: V_T, in mV.
        spike_slope: V_S, in mV.
    """

    def __init__(
        self,
        preprocess: Preprocess,
        bank: Filters,
        upstream: Layer,
        signs: Sequence[int],
        membrane: Membrane,
        output: Output,
        terms: Terms = None,
        spike_threshold: float = -70.0,
        spike_slope: float = 4.0,
    ) -> None:
        super().__init__(preprocess, bank, signs, output, terms)
        self.upstream, self.membrane = upstream, membrane
        self.spike_threshold, self.spike_slope = spike_threshold, spike_slope
        self.paired = list(signs) == [1, -1]
        self.observe(output)

    def observe(self, output: Output) -> None:
        self.output, self.fixed = output, ()
        if isinstance(output, ExpOutput):  # V_T is then the only threshold
            output.threshold.data.fill_(-math.log(self.membrane.step))
            self.fixed = ("output.threshold",)
        elif isinstance(output, LinearOutput):  # the response is V itself
            self.fixed = ("output.threshold", "output.log_beta", "output.likelihood.baseline")
            output.get_parameter("likelihood.baseline").data.zero_()

    def priors(self) -> list[Prior | Sparse]:
        def imbalance() -> Tensor:
            """(‖k_e‖² − ‖k_i‖²)²."""
            return (self.w @ self.bank.coefficients().flatten(1).square().sum(1)).square()

        if len(set(self.signs)) == 1:
            return []
        return [Prior("balance", self.bank.weight, imbalance, learnable=False)]

    def upstream_input(self, stimulus: Tensor) -> Tensor:
        return UNIT * self.bank(stimulus)

    def subunits(self, stimulus: Tensor) -> Tensor:
        return self.upstream(self.upstream_input(stimulus))

    def components(self, stimulus: Tensor) -> Tensor:
        """g_e and g_i in 1/s: (2, bins)."""
        return self.subunits(stimulus) if self.paired else super().components(stimulus)

    def combine(self, components: Tensor) -> Tensor:
        return self.membrane(components, self.spike_threshold, self.spike_slope)[None]

    def drive(self, stimulus: Tensor) -> Tensor:
        return self.combine(self.components(stimulus))

    @property
    def warm_up(self) -> int:
        return super().warm_up + math.ceil(self.membrane.memory / self.preprocess.dt)

    def kernels_of(self, bank: Filters) -> Tensor:
        return UNIT * bank.kernels()

    def conductances(self, rec: Recording, capacitance: float | None = None) -> NDArray:
        """Return the excitatory and the inhibitory conductance over time: (bins, 2).

        Args:
            rec: A recording of the model's cells.
            capacitance: The cell's, in pF. The result is then in nS, and otherwise in 1/s.
        """
        unit = 1 if capacitance is None else checks.positive(capacitance, "capacitance") / 1000
        return unit * self.trace(rec, lambda inputs: self.components(inputs.stimulus))

    def voltage(self, rec: Recording) -> NDArray:
        """Return the membrane potential over time, in mV: (bins,).

        Args:
            rec: A recording of the model's cells.
        """
        return self.trace(rec, lambda x: self.membrane(self.components(x.stimulus))[None])[:, 0]
