"""The CBSM starts from the GLM, then one linear conductance, then a pair made from that one."""

import math
from dataclasses import replace
from functools import partial

import torch

from subunits import layers
from subunits.errors import InputError
from subunits.models import CBSM, Model
from subunits.models.cbsm import UNIT
from subunits.search.candidate import Candidate
from subunits.search.choosing import best, ease_smoothing, simplest, tune_penalties
from subunits.search.layer_factory import LayerFactory
from subunits.search.recipes.common import ROUGH_BINS, delayed, simplify, warm_up
from subunits.search.recipes.glm import fit_linear
from subunits.search.search import Search
from subunits.settings import AUTO
from subunits.training.stages import Stage
from subunits.training.subsets import Subset

_COARSEST_BIN = 0.005  # s; about the membrane's time constant
# Excitation and inhibition can nearly stand in for each other, so the last gains matter.
_PRECISE = Stage("conductances", precision=10)
_STARTS = ("push_pull", "delayed")


def recipe(search: Search) -> Candidate:
    settings = search.settings
    _check(search)
    factory = LayerFactory(search, basis="cosine")
    glm = fit_linear(search, factory, "exp")
    linear = search.edit(glm, partial(_one_conductance, search, factory))
    rough = partial(Stage, most_bins=ROUGH_BINS)
    linear = search.train(
        linear, rough("linear conductance", frozen=["membrane.log_*"], length=0.15)
    )

    def pair(inputs: int, start: str, output: str) -> Candidate:
        sizes = {key: settings.named(key, inputs) for key in ("excitatory", "suppressive")}
        signs = [1] * sizes["excitatory"] + [-1] * sizes["suppressive"]
        change = partial(_pair, search, factory, signs, start, output)
        made = search.edit(linear, change, start=start, output=output, **sizes)
        return search.train(warm_up(search, made), rough("conductances", length=0.5, precision=3))

    starts = [settings.start] if settings.start != AUTO else _STARTS
    outputs = [settings.output] if settings.output != AUTO else ["exp", "saturating"]
    fitted = simplest(*(best(pair(1, start, output) for start in starts) for output in outputs))
    if AUTO in (settings.excitatory, settings.suppressive):
        fitted = simplest(
            fitted, best(pair(2, start, fitted.choices["output"]) for start in starts)
        )
    fitted = search.train(ease_smoothing(search, fitted), _PRECISE)
    return replace(simplify(search, factory, tune_penalties(search, fitted)), refit=[_PRECISE])


def _check(search: Search) -> None:
    rec, settings = search.rec, search.settings
    if rec.bin_width > _COARSEST_BIN * (1 + 1e-6):
        raise InputError(
            f"Bins of {1e3 * rec.bin_width:.3g} ms are too coarse for a membrane, which needs "
            f"{1e3 * _COARSEST_BIN:g} ms or less. Give spike times with "
            f"upsample={math.ceil(rec.dt / 0.001 - 1e-6)}, or use model=nim."
        )
    if min(settings.named("excitatory", 1), settings.named("suppressive", 1)) < 1:
        raise InputError("The CBSM needs excitatory and suppressive of 1 or more.")
    if settings.excitatory_reversal <= max(settings.inhibitory_reversal, settings.spike_threshold):
        raise InputError(
            "excitatory_reversal must lie above inhibitory_reversal and spike_threshold."
        )
    search.require("start", _STARTS)


def _one_conductance(search: Search, factory: LayerFactory, glm: Model, _: Subset) -> CBSM:
    """The conductance whose steady voltage gives the GLM's drive."""
    s = search.settings
    membrane = layers.Membrane(
        search.rec.bin_width, s.excitatory_reversal, s.inhibitory_reversal, s.least_leak
    )
    model = CBSM(
        factory.preprocess,
        glm.bank,
        layers.Linear(),
        [1],
        membrane,
        layers.ExpOutput(),
        glm.terms,
        s.spike_threshold,
        s.spike_slope,
    ).to(search.device)
    offset = (model.output.threshold - glm.output.threshold).squeeze()
    rest = (s.spike_threshold + s.spike_slope * offset).clamp(max=s.excitatory_reversal - 10)
    membrane.leak_reversal.copy_(rest)
    force = s.excitatory_reversal - rest
    model.bank.amplify((s.spike_slope * membrane.leak / force / UNIT).view(1))
    return model


def _pair(
    search: Search,
    factory: LayerFactory,
    signs: list[int],
    start: str,
    output: str,
    one: CBSM,
    _: Subset,
) -> CBSM:
    """Inhibition as the negative of excitation, as in the paper, or as its delayed copy."""
    bank = one.bank.take([0] * len(signs))
    direct = one.bank.coefficients()
    inhibitory = -direct if start == "push_pull" else 2 * delayed(bank, one.bank.kernels(), 0.15)
    bank.assign(torch.cat([(direct if s > 0 else inhibitory) / signs.count(s) for s in signs]))
    if len(signs) > 2:  # identical copies would never part
        bank.weight.add_(factory.bank(len(signs)).weight.to(search.device))
    return one.rebuilt(
        bank=bank, signs=signs, upstream=layers.Softplus(), output=factory.output(output)
    )
