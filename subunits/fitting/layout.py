"""The sizes and forms that all of a search's models share, and the layers that suit them."""

import copy
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import torch

from subunits import layers
from subunits.analysis.extent import Correlations
from subunits.analysis.receptive_field import ReceptiveField
from subunits.data.recording import Recording, Spans
from subunits.errors import NotApplicable
from subunits.fitting.behaviour import starting_terms, windows_of
from subunits.fitting.preparation import time_courses
from subunits.layers.bases import Basis, count_lags
from subunits.layers.continuous import Continuous
from subunits.layers.filters import Filters
from subunits.layers.likelihoods import Likelihood
from subunits.layers.outputs import Output
from subunits.layers.terms import Term
from subunits.models import GLM
from subunits.settings import Settings

OUTPUTS = {
    "softplus": layers.SoftplusOutput,
    "saturating": layers.SaturatingOutput,
    "exp": layers.ExpOutput,
    "power": layers.PowerOutput,
    "linear": layers.LinearOutput,
}
_PSC_SIZE = 14
_OFFSET = 0.01
_HEIGHT = 0.5  # standard deviations of a continuous response: the least α that F starts with


@dataclass(frozen=True)
class Layout:
    """`plan` chooses it. Lengths are in seconds."""

    rec: Recording
    settings: Settings
    train: Spans
    preprocess: layers.Preprocess
    likelihood: Likelihood
    form: str  # of the filters
    basis: Basis
    history: float
    history_size: int
    finest: float  # bins, up to which a long history's functions are evenly spaced
    psc: float
    output_form: str
    correlations: Callable[[], Correlations]  # which are measured only if they are asked for
    fields: Sequence[ReceptiveField]  # of the cells that show one

    @property
    def window(self) -> float:
        return self.basis.window

    @property
    def axes(self) -> int:
        return count_axes(self.preprocess)

    @property
    def memory(self) -> int:
        """How many earlier frames its models read."""
        step, upsample, dye = self.rec.bin_width, self.rec.upsample, self.likelihood.indicator
        spikes = max(
            self.history, self.settings.coupling, *windows_of(self.rec, self.settings).values()
        )
        spike_reach = -(-count_lags(spikes, step) // upsample) if spikes else 0
        spread = -(-(count_lags(self.psc, step) - 1) // upsample)
        later = -(-(dye.lags - 1) // upsample) if dye else 0
        return max(self.basis.memory + spread, spike_reach) + later

    def bank(
        self,
        count: int,
        form: str | None = None,
        shape: Sequence[int] | None = None,
        basis: Basis | None = None,
        rank: int | None = None,
        start: bool = True,
    ) -> Filters:
        """Small random filters; by default of the layout's form, over its crop and window.

        Time courses `start` as the STA's, unless they are about to be assigned.
        """
        form, preprocess = form or self.form, self.preprocess
        basis = copy.deepcopy(basis or self.basis)  # the bank may move to a device
        shape = preprocess.shape if shape is None else shape
        # Unlike columns are no neighbours, and each has its own strengths, as colours have.
        channels = -1 if preprocess.unlike and preprocess.shape[-1] > 1 else preprocess.channels
        if form == "free":
            return layers.FreeFilters(count, shape, basis, channels)
        if form == "centre_surround":
            return self._centre_surround(count)
        rank = rank or self.settings.named("filter_rank", 1)
        fixed = self.settings.time_course == "sta"
        bank = layers.SeparableFilters(count, shape, basis, rank, form == "shared", fixed, channels)
        if start:
            courses = time_courses(self.correlations(), basis, rank)
            bank.time.data[..., : courses.shape[1]] = courses
        return bank

    def basis_over(self, window: float) -> Basis:
        """The layout's basis, as fine but over a shorter window."""
        if "size" not in self.basis.arguments():
            return self.basis.rebuilt(window=window)
        size = max(2, round(self.basis.size * window / self.window))
        return self.basis.rebuilt(window=window, size=size)

    def output(self, form: str | None = None) -> Output:
        cells, own = self.rec.cells, self.likelihood
        output = OUTPUTS[form or self.output_form](cells, own.take(range(cells)))
        if isinstance(output, layers.SoftplusOutput) and isinstance(own, Continuous):
            height = own.encode(own.mean).clip(min=_HEIGHT)
            output.log_alpha.data.copy_(torch.tensor(np.log(height))[:, None])
        return output

    def terms(self) -> dict[str, Term]:
        rec, terms = self.rec, dict[str, Term]()
        if self.history:
            terms["history"] = self.history_term(self.history)
        if self.settings.coupling:
            basis = self._spike_basis(self.settings.coupling)
            terms["coupling"] = layers.Coupling(basis, rec.neighbour_count)
        return terms | starting_terms(rec, self.train, self.settings, self.likelihood)

    def history_term(self, window: float) -> layers.SpikeHistory:
        return layers.SpikeHistory(self._spike_basis(window), self.rec.cells)

    def psc_filters(self, count: int) -> layers.PSC:
        return layers.PSC(count, layers.TentBasis(self.psc, self.rec.bin_width, size=_PSC_SIZE))

    def glm(self, output: str | None = None) -> GLM:
        return GLM(self.preprocess, self.bank(1), self.output(output), self.terms())

    def _centre_surround(self, count: int) -> Filters:
        if not self.rec.space or self.rec.channels is not None:
            raise NotApplicable("filters=centre_surround needs spatial axes, and no colour.")
        bank = layers.CentreSurroundFilters(count, self.preprocess.shape, copy.deepcopy(self.basis))
        power = np.square(self.correlations().causal[0, : self.basis.memory + 1]).sum(0)
        bank.centre_on(torch.tensor(power).to(bank.grid).view(1, -1).expand(count, -1))
        return bank

    def _spike_basis(self, window: float) -> Basis:
        step = self.rec.bin_width
        offset = min(_OFFSET, self.finest / count_lags(window, step))
        return layers.RaisedCosineBasis(window, step, size=self.history_size, offset=offset)


def count_axes(preprocess: layers.Preprocess) -> int:
    """Of space."""
    return 0 if preprocess.unlike else sum(size > 1 for size in preprocess.extent)
