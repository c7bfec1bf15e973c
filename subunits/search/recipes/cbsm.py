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
from subunits.search.choosing import best, simplest
from subunits.search.layer_factory import LayerFactory
from subunits.search.recipes.common import delayed, simplify
from subunits.search.recipes.glm import fit_linear
from subunits.search.search import Search
from subunits.search.sizes import USUAL_COUNT, counted, named_signs
from subunits.search.strengths import ease_smoothing, tune_penalties, warm_up
from subunits.settings import AUTO, Settings
from subunits.training.effort import BRIEF, MEDIUM, ROUGH_BINS
from subunits.training.stages import Stage
from subunits.training.subsets import Subset

COARSEST_BIN = 0.005  # s; about the membrane's time constant
_FINE_BIN = 0.001
_BEYOND = 20  # mV: a mean voltage lies at least so far below E_e, and at most so far below E_i
# Excitation and inhibition can nearly stand in for each other, so the last gains matter.
_PRECISE = Stage("conductances", precision=10)
_STARTS = ("push_pull", "delayed")


def make_cbsm(factory: LayerFactory, signs: list[int], output: str) -> CBSM:
    s = factory.settings
    reversals = (s.excitatory_reversal, s.inhibitory_reversal)
    membrane = layers.Membrane(factory.rec.bin_width, *reversals, s.least_leak)
    inputs = (factory.preprocess, factory.bank(len(signs)), layers.Softplus(), signs)
    origin, unit, own = s.spike_threshold, s.spike_slope, factory.likelihood
    if output == "linear" and isinstance(own, layers.Gaussian):
        origin, unit = float(own.mean[0]), float(own.scale[0])
        membrane.leak_reversal.data.fill_(origin)
    return CBSM(*inputs, membrane, factory.output(output), factory.terms(), origin, unit)


def recipe(search: Search) -> Candidate:
    settings = search.settings
    factory = checked_factory(search)
    plain = plain_output(factory)
    linear = search.edit(fit_linear(search, factory, plain), partial(_one_conductance, factory))
    rough = partial(Stage, most_bins=ROUGH_BINS)
    linear = search.train(
        linear, rough("linear conductance", frozen=["membrane.log_*"], length=BRIEF)
    )

    def pair(inputs: int, start: str, output: str) -> Candidate:
        signs = named_signs(search, inputs)
        change = partial(_pair, search, factory, signs, start, output)
        made = search.edit(linear, change, start=start, output=output, **counted(signs))
        return search.train(
            warm_up(search, made),
            rough("conductances", length=MEDIUM, precision=_PRECISE.precision),
        )

    starts = [settings.start] if settings.start != AUTO else _STARTS
    outputs = [plain] if plain == "linear" else [plain, "saturating"]
    outputs = [settings.output] if settings.output != AUTO else outputs
    fitted = simplest(*(best(pair(1, start, output) for start in starts) for output in outputs))
    if AUTO in (settings.excitatory, settings.suppressive):
        fitted = simplest(
            fitted, best(pair(USUAL_COUNT, start, fitted.choices["output"]) for start in starts)
        )
    fitted = search.train(ease_smoothing(search, fitted), _PRECISE)
    return replace(simplify(search, factory, tune_penalties(search, fitted)), refit=[_PRECISE])


def checked_factory(search: Search) -> LayerFactory:
    rec, settings = search.rec, search.settings
    if rec.bin_width > COARSEST_BIN and not math.isclose(rec.bin_width, COARSEST_BIN):
        raise InputError(
            f"Bins of {rec.bin_width:.3g} s are too coarse for a membrane, which needs "
            f"{COARSEST_BIN:g} s or less. Give spike times with "
            f"upsample={round(rec.dt / _FINE_BIN)}, or use model=nim."
        )
    if min(settings.named("excitatory", 1), settings.named("suppressive", 1)) < 1:
        raise InputError("The CBSM needs excitatory and suppressive of 1 or more.")
    if settings.excitatory_reversal <= max(settings.inhibitory_reversal, settings.spike_threshold):
        raise InputError(
            "excitatory_reversal must lie above inhibitory_reversal and spike_threshold."
        )
    search.require("start", _STARTS)
    if settings.indicator == AUTO:  # the membrane is slow itself
        search.settings = Settings(settings | {"indicator": False})
    factory = LayerFactory(search, basis="cosine")
    if plain_output(factory) == "linear":
        _check_voltage(factory)
    return factory


def plain_output(factory: LayerFactory) -> str:
    """A Gaussian response is taken to be the voltage itself, unless the user says otherwise."""
    own, named = factory.likelihood, factory.settings.named("output", "linear")
    return "linear" if named == "linear" and not (own.pins_scale or own.indicator) else "exp"


def _check_voltage(factory: LayerFactory) -> None:
    rec, s = factory.rec, factory.settings
    mean = factory.search.folds[0].train.mean[0]
    low, high = s.inhibitory_reversal - _BEYOND, s.excitatory_reversal - _BEYOND
    if not low < mean < high:
        raise InputError(
            f"model=cbsm takes a response as a voltage in mV, but that of {rec.name} has a mean of "
            f"{mean:.3g}, outside {low:g} to {high:g}. Give it in mV with its resting level, or "
            "name the reversal potentials. For another signal, set output=softplus."
        )


def _one_conductance(factory: LayerFactory, glm: Model, _: Subset) -> CBSM:
    """The conductance whose steady voltage gives the GLM's drive."""
    model = make_cbsm(factory, [1], plain_output(factory)).rebuilt(
        bank=glm.bank, upstream=layers.Linear(), terms=glm.terms
    )
    s, membrane = factory.settings, model.to(factory.search.device).membrane
    origin, unit = model.spike_threshold, model.spike_slope
    offset = (model.output.threshold - glm.output.threshold).squeeze()
    offset = 0 * offset if isinstance(model.output, layers.LinearOutput) else offset
    rest = (origin + unit * offset).clamp(max=s.excitatory_reversal - unit)
    membrane.leak_reversal.copy_(rest)
    force = s.excitatory_reversal - rest
    model.bank.amplify((unit * membrane.leak / force / UNIT).view(1))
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
    inhibitory = -direct if start == "push_pull" else delayed(bank, one.bank.kernels()) * 2
    bank.assign(torch.cat([(direct if s > 0 else inhibitory) / signs.count(s) for s in signs]))
    if len(set(signs)) < len(signs):  # identical copies would never part
        bank.weight.add_(factory.bank(len(signs)).weight.to(search.device))
    return one.rebuilt(
        bank=bank, signs=signs, upstream=layers.Softplus(), output=factory.output(output)
    )
