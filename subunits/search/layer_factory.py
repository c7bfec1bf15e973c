"""The layers that all models share, made to suit a search's settings and data."""

import math
from collections.abc import Sequence
from functools import partial

import numpy as np
import torch

from subunits import layers
from subunits.analysis import extent
from subunits.errors import InputError, warn
from subunits.layers.bases import Basis, count_lags
from subunits.layers.continuous import Continuous
from subunits.layers.filters import Filters
from subunits.layers.outputs import Output
from subunits.layers.terms import Term
from subunits.search.observation import measure_likelihood, sharpened
from subunits.search.preparation import choose_crop, time_courses
from subunits.search.search import Search
from subunits.settings import AUTO
from subunits.training.penalties import check_lists

BASES = {"sine": layers.SineBasis, "tent": layers.TentBasis}
OUTPUTS = {
    "softplus": layers.SoftplusOutput,
    "saturating": layers.SaturatingOutput,
    "exp": layers.ExpOutput,
    "power": layers.PowerOutput,
    "linear": layers.LinearOutput,
}

_MARGIN = 1.5  # a filter's weak tail lasts longer than its detectable part
_BLIND_LAGS = 10  # frames, where no response shows
_PSC_SIZE = 14
_HEIGHT = 0.5  # standard deviations of a continuous response: the least α that F starts with
_MOST_SMOOTH = 24  # cosines or sines
_MOST_FUNCTIONS = 40  # in a basis; fewer lags than this need none


class LayerFactory:
    """Settles the window, history and basis, then makes layers of those sizes."""

    def __init__(
        self,
        search: Search,
        basis: str | None = None,
        output: str = "saturating",
        free_lags: int = _MOST_FUNCTIONS,
        onsets: bool = False,
        separable_margin: float = _MARGIN,
    ) -> None:
        """`basis` and `output` are what `auto` stands for, where a model has its own.

        A filter of more than `free_lags` lags goes into a basis.
        """
        rec, settings = search.rec, search.settings
        self.search, self.rec, self.settings = search, rec, settings
        self.likelihood = measure_likelihood(search)
        counts = [settings.get(key, AUTO) for key in ("excitatory", "suppressive")]
        check_lists(
            settings, sum(counts) if settings.name == "nim" and AUTO not in counts else None
        )
        for key in ("window", "history", "coupling", "psc"):
            self._check_length(key, settings.named(key, 0))
        while search.data.pilots:
            search.data.pilots.pop()()
        crop, block = choose_crop(search)
        measure = partial(layers.Preprocess.measure, rec, search.data.train, crop, block)
        self.preprocess = search.data.remember(("preprocess", str(crop)), measure)
        self.axes = sum(size > 1 for size in self.preprocess.extent)
        prefiltered = "free" if rec.images else "shared" if settings.time_course == "sta" else None
        self.form = settings.named(
            "filters", prefiltered or ("separable" if self.axes > 1 else "free")
        )
        if self.form != "free" or onsets:  # their starts are measured once the folds are made
            search.layout_frames()
        margin = _MARGIN if self.form == "free" else separable_margin
        self.window = (
            rec.dt if rec.images else settings.named("window", None) or self._find_window(margin)
        )
        lengths = search.data.remember.get("lengths", {})
        self.window = settings.named("window", max(self.window, lengths.get("window", 0)))
        usual = max(self.window, lengths.get("history", 0)) * (rec.spiking and not rec.images)
        self.history = settings.named("history", usual)
        self.basis = self._basis(basis, free_lags)
        self.psc = settings.named("psc", self.window / 4) if "psc" in settings else 0.0
        self.output_form = settings.named("output", output)
        if settings.coupling and rec.cells > 1:
            raise InputError("coupling needs a model for each cell. Set population=false.")
        if settings.coupling and not rec.neighbour_count:
            raise InputError("coupling needs other cells, but there is only one. Set coupling=0.")
        spike_lags = count_lags(max(self.history, settings.coupling), rec.bin_width)
        spike_reach = -(-spike_lags // rec.upsample) if self.history or settings.coupling else 0
        spread = -(-(count_lags(self.psc, rec.bin_width) - 1) // rec.upsample)
        dye = self.likelihood.indicator
        later = math.ceil((dye.lags - 1) / rec.upsample) if dye else 0
        search.set_reach(max(self.basis.reach + spread, spike_reach) + later, onsets)
        if not rec.spiking:
            search.chosen["indicator"] = dye.start if dye else False
        search.chosen |= {"window": self.window, "history": self.history, "filters": self.form}
        if rec.space:
            search.chosen["crop"] = [list(limits) for limits in self.preprocess.crop]
        if block > 1 or settings.shrink != AUTO:
            search.chosen["shrink"] = block
        if settings.time_course == "sta" and self.form not in ("shared", "separable"):
            raise InputError("time_course=sta needs filters=shared or filters=separable.")

    def bank(
        self,
        count: int,
        form: str | None = None,
        shape: Sequence[int] | None = None,
        basis: Basis | None = None,
        rank: int | None = None,
        start: bool = True,
    ) -> Filters:
        """Small random filters; by default of the search's form, over its crop and window.

        Time courses `start` as the STA's, unless they are about to be assigned.
        """
        form, basis = form or self.form, basis or self.basis
        shape = self.preprocess.shape if shape is None else shape
        channels = self.preprocess.channels
        if form == "free":
            return layers.FreeFilters(count, shape, basis, channels)
        if form == "centre_surround":
            return self._centre_surround(count)
        rank, fixed = (
            rank or self.settings.named("filter_rank", 1),
            self.settings.time_course == "sta",
        )
        bank = layers.SeparableFilters(count, shape, basis, rank, form == "shared", fixed, channels)
        if start:
            courses = time_courses(self.correlations, basis, rank)
            bank.time.data[..., : courses.shape[1]] = courses
        return bank

    def basis_over(self, window: float) -> Basis:
        """The search's basis, as fine but over a shorter window."""
        if isinstance(self.basis, layers.LagBasis):
            return self.basis.rebuilt(window=window)
        size = max(2, round(self.basis.size * window / self.window))
        return self.basis.rebuilt(window=window, size=size)

    def output(self, form: str | None = None) -> Output:
        cells = self.rec.cells
        output = OUTPUTS[form or self.output_form](cells, self.likelihood.take(range(cells)))
        own = self.likelihood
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
        if rec.covariates.shape[1]:
            values = rec.covariates[rec.mask(self.search.data.train, 0)]
            spread = np.where(np.ptp(values, axis=0) > 0, values.std(0), 1)
            terms["covariates"] = layers.Covariates(values.mean(0), spread, rec.cells)
        return terms

    def history_term(self, window: float) -> layers.SpikeHistory:
        return layers.SpikeHistory(self._spike_basis(window), self.rec.cells)

    def psc_filters(self, count: int) -> layers.PSC:
        return layers.PSC(count, layers.TentBasis(self.psc, self.rec.bin_width, size=_PSC_SIZE))

    @property
    def correlations(self) -> extent.Correlations:
        frames, dye = self.search.layout_frames(), self.likelihood.indicator
        return self.search.data.remember(
            (self.preprocess, dye and dye.start, self.search.reserves),
            lambda: extent.correlations(sharpened(self.rec, dye), frames, self.preprocess),
        )

    def _centre_surround(self, count: int) -> Filters:
        if not self.rec.space or self.rec.channels is not None:
            raise InputError("filters=centre_surround needs spatial axes, and no colour.")
        bank = layers.CentreSurroundFilters(count, self.preprocess.shape, self.basis)
        power = np.square(self.correlations.causal[0, : self.basis.reach + 1]).sum(0)
        bank.centre_on(torch.tensor(power).to(bank.grid).view(1, -1).expand(count, -1))
        return bank

    def _spike_basis(self, window: float) -> Basis:
        size = self.settings.history_size
        return layers.RaisedCosineBasis(window, self.rec.bin_width, size=size, offset=0.01)

    def _check_length(self, key: str, seconds: float) -> None:
        if self.rec.images:
            if seconds and not (key == "window" and math.isclose(seconds, self.rec.dt)):
                raise InputError(
                    f"With images=true each picture is a trial of its own, so there is no {key}. "
                    "Leave it unset, or give the frames as a movie."
                )
            return
        longest = np.diff(self.rec.trials).max() * self.rec.dt
        if seconds >= longest:
            what = "recording" if len(self.rec.trials) == 1 else "longest trial"
            raise InputError(
                f"{key}={seconds:g} s is longer than the {what}, which lasts {longest:g} s. "
                f"Shorten {key}; it is in seconds, not bins."
            )
        if 0 < seconds < self.rec.bin_width / 2:
            raise InputError(
                f"{key}={seconds:g} s is shorter than a bin of {self.rec.bin_width:g} s. "
                f"Lengthen {key}, or check dt: both are in seconds."
            )

    def _find_window(self, margin: float) -> float:
        lags = extent.response_lags(self.correlations)
        # A response within one frame, and none after, is one to a series of still images.
        frames = _BLIND_LAGS if lags is None else math.ceil(margin * lags) + 1 if lags > 1 else 1
        shortest = min(
            np.diff(s).max(initial=0) for s in (self.search.data.train, self.search.data.val)
        )
        window = max(1, min(frames, int(shortest) // 2)) * self.rec.dt
        if lags is None:
            warn(
                "No response to the stimulus stands above the noise at any lag, so the window is "
                f"a guess of {window:g} s. Name one with window=, or check the alignment."
            )
        return window

    def _basis(self, usual: str | None, free_lags: int) -> Basis:
        rec, lags = self.rec, count_lags(self.window, self.rec.bin_width)
        few = lags <= free_lags and rec.upsample == 1 and not self.settings.named("basis_size", 0)
        kind = self.settings.named("basis", usual or ("lags" if few else "tent"))
        self.search.chosen["basis"] = kind
        if kind == "lags":
            return layers.LagBasis(self.window, rec.dt, rec.upsample)
        # Two tents to a frame resolve latencies finer than the frame.
        tents = min(_MOST_FUNCTIONS, 2 * math.ceil(lags / rec.upsample) + 1)
        size = self.settings.named(
            "basis_size", tents if kind == "tent" else min(tents, _MOST_SMOOTH)
        )
        self.search.chosen["basis_size"] = size
        if kind == "cosine":  # spaced more evenly than for history: a response has a latency
            return layers.RaisedCosineBasis(self.window, rec.dt, rec.upsample, size, offset=0.3)
        return BASES[kind](self.window, rec.dt, rec.upsample, size)
