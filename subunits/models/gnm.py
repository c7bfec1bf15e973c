"""The generalized nonlinear model (Butts, Weng, Jin, Alonso and Paninski 2011)."""

from collections.abc import Sequence

import torch
from torch import Tensor

from subunits.errors import InputError
from subunits.layers import PSC, DivisiveGain, Filters, Layer, Preprocess
from subunits.layers.outputs import Output
from subunits.models.base import Terms
from subunits.models.nim import NIM


class GNM(NIM):
    """The generalized nonlinear model: a NIM whose subunits end in a postsynaptic current.

    r = F[k ∗ s + Σ_i w_i h_i ∗ f_i(k_i ∗ s) + h_spk ∗ y].

    Args:
        preprocess: Crops and standardises the stimulus.
        bank: The stimulus filters.
        upstream: The subunits' nonlinearities f.
        psc: The currents h_i. They are non-negative, so w_i h_i ≤ 0 is the paper's h_sup.
        signs: 1 for each excitatory filter, and −1 for each suppressive one.
        output: The output nonlinearity F, with the likelihood.
        terms: Spike history, coupling and covariates, by name.
        gain: Divides the excitation, if given.
        linear: 1 if the bank's first filter is the linear excitation k, and otherwise 0. `upstream`
            and `psc` serve the other filters.
    """

    def __init__(
        self,
        preprocess: Preprocess,
        bank: Filters,
        upstream: Layer,
        psc: PSC,
        signs: Sequence[int],
        output: Output,
        terms: Terms = None,
        gain: DivisiveGain | None = None,
        linear: int = 0,
    ) -> None:
        super().__init__(preprocess, bank, upstream, signs, output, terms, gain)
        self.psc, self.linear = psc, linear

    def upstream_input(self, stimulus: Tensor) -> Tensor:
        return self.bank(stimulus)[self.linear :]

    def subunits(self, stimulus: Tensor) -> Tensor:
        if not self.linear:
            return self.psc(self.upstream(self.bank(stimulus)))
        linear, g = self.bank(stimulus).split([self.linear, self.psc.count])
        return torch.cat([linear, self.psc(self.upstream(g))])

    def signed_sum(self, stimulus: Tensor) -> Tensor:
        return self.w @ self.subunits(stimulus)

    def keep(self, subunits: Sequence[int]) -> None:
        if self.linear:
            raise InputError("A GNM with linear excitation cannot be cut down. Fit a smaller one.")
        super().keep(subunits)

    def roles(self) -> list[str]:
        return (["linear"] if self.linear else []) + super().roles()[self.linear :]
