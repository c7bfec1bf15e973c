"""A whole network of some form, laid out for a recording."""

import math
from dataclasses import replace
from functools import cached_property

import numpy as np

from subunits import layers
from subunits.analysis.timescales import smooth_step
from subunits.data.checks import without_channels
from subunits.errors import InputError
from subunits.fitting.layout.planning import Usual, plan
from subunits.fitting.network.forms import Form, Forms
from subunits.fitting.network.linear import WEAK, linear_answer, with_linear
from subunits.fitting.network.start import start_cells
from subunits.fitting.search import Task
from subunits.layers.readout import MAPS
from subunits.models import Core, Network

_FINEST = 128  # pixels along an axis, which a foreign core takes at most
_MEASURED_BINS, _LEAST_STEPS = 2**18, 4  # which show how fast a response is; in a window
_MARGIN = 3.0  # summed cells hide their slow tails, and a long time course costs few weights


class NetworkLayout:
    def __init__(self, task: Task, pictures: int | None = None) -> None:
        """`pictures` counts those for training in all the sessions, where there are several."""
        task.require("filters", ("free", "shared", "separable"))
        task.require("optimizer", ("adam",))
        self.settings, self.rec = task.settings, task.rec
        self.pictures = pictures or int(np.diff(task.data.train).sum())
        if task.settings.core is not None:
            side = max(without_channels(task.rec.space, task.rec.channels), default=1)
            named, shrink = task.settings.named, math.ceil(side / _FINEST)
            task = task.under(crop=named("crop", "none"), shrink=named("shrink", shrink))
        elif not task.is_open("core_layer"):
            raise InputError("core_layer names a part of core, which is not given.")
        # Under natural sounds, a pilot takes slow correlations for a long filter. The network's
        # time constants, which are multiples of the window, would then be far too slow.
        full_field = math.prod(task.rec.space) == 1
        usual = Usual(widens=False, lengthens=full_field, onsets=True, separable_margin=_MARGIN)
        self.layout, self.search = plan(task, usual)
        self.linear = linear_answer(self.layout, self.search)

    @cached_property
    def bins_per_step(self) -> int:
        """The cores run only as fast as the response needs. A foreign one runs in every bin."""
        rec = self.rec
        if rec.upsample == 1 or self.settings.core is not None:
            return 1
        bins = np.flatnonzero(rec.mask(self.search.frames, 0))[:_MEASURED_BINS]
        most = self.layout.basis.lags // _LEAST_STEPS
        return smooth_step(rec.mean_counts[bins], rec.upsample, most)

    @property
    def forms(self) -> Forms:
        """They take the cores' steps for bins, and read the response only through the search."""
        steps = self.rec.upsample // self.bins_per_step
        rec, basis = self.rec.replace(upsample=steps), self.layout.basis.rebuilt(upsample=steps)
        return Forms(replace(self.layout, rec=rec, basis=basis), self.search, self.pictures)

    def build(self, form: Form, members: int = 1) -> Network:
        """Return an untrained network, with a separate random start for each member."""
        cores, readouts = zip(*(self.forms.member(form) for _ in range(members)), strict=True)
        preprocess = self.search.data.measured(
            (self.layout.preprocess, form.adaptation),
            lambda: self.layout.preprocess.rebuilt(nan_blanks=form.adaptation),
        )
        head = self.layout.output(), self.layout.terms()
        model = Network(preprocess, cores, readouts, *head, self.bins_per_step)
        start_cells(self.search, model)
        if self.linear and self.linear.explained.mean() < WEAK:
            return with_linear(model, self.linear, self.layout, self.search)
        return model

    def choices(self, model: Network) -> dict[str, object]:
        """Return the settings that would give this model's form."""
        core, readout = model.core, model.readout
        found: dict[str, object] = {
            "convolutional": bool(readout.grid),
            "adaptation": core.adaptation.window if core.adaptation else 0.0,
            "membranes": core.membranes is not None,
            "deep": bool(core.conjunctions or core.stack),
            "subunits": readout.inputs // (2 if core.psc else 1),
            "kernel_window": core.bank.basis.window,
            "output": "linear" if model.linear else self.layout.output_form,
        }
        if core.conjunctions:
            found |= {"depth": 2, "subunits": core.conjunctions.count}
        if stack := core.stack:
            found |= {"depth": 1 + len(stack.widths), "subunits": stack.widths[0]}
        return found | ({"psc": core.psc.basis.window} if core.psc else {})

    def build_on(self, features: layers.Features) -> Network:
        """Return an untrained network on these features. Its readout covers the whole window."""
        maps = self.settings.named("maps", MAPS) if features.grid else 1
        basis = self.forms.slow_basis(max(self.layout.window, self.rec.bin_width))
        readout = layers.Readout(self.rec.cells, features.count, basis, features.grid, maps)
        features.to(self.search.device)  # first, so that the model's copies share its network
        head = ([readout], self.layout.output(), self.layout.terms())
        model = Network(self.layout.preprocess, [Core(features=features)], *head)
        start_cells(self.search, model.to(self.search.device))
        return model
