"""The CBSM starts from the GLM, then one linear conductance, then a pair made from that one."""

import math
from dataclasses import replace
from functools import partial

import torch

from subunits import layers
from subunits.errors import NotApplicable
from subunits.fitting.candidate import Candidate
from subunits.fitting.choosing import best, simplest
from subunits.fitting.layout import Layout
from subunits.fitting.planning import Usual, plan
from subunits.fitting.recipes.common import check_evidence, delayed, fit_linear, simplify
from subunits.fitting.search import Search
from subunits.fitting.sizes import USUAL_COUNT, counted, named_signs
from subunits.fitting.task import Task
from subunits.layers.base import Role
from subunits.models import CBSM, Model
from subunits.models.cbsm import UNIT
from subunits.training.effort import BRIEF, MEDIUM, ROUGH_BINS
from subunits.training.stages import USUAL, Stage
from subunits.training.subsets import Subset

COARSEST_BIN = 0.005  # s; about the membrane's time constant
_FINE_BIN = 0.001
_BEYOND = 20  # mV: a mean voltage lies at least so far below E_e, and at most so far below E_i
# Excitation and inhibition can nearly stand in for each other, so the last gains matter.
_PRECISE = Stage("conductances", precision=3)
_LINEAR = Stage("linear conductance", USUAL & ~Role.LEAK, BRIEF, most_bins=ROUGH_BINS, inner=True)
_PAIR = Stage("conductances", length=MEDIUM, warm_up=1, most_bins=ROUGH_BINS, inner=True)
_STARTS = ("push_pull", "delayed")


def make_cbsm(layout: Layout, signs: list[int], output: str) -> CBSM:
    s = layout.settings
    reversals = (s.excitatory_reversal, s.inhibitory_reversal)
    membrane = layers.Membrane(layout.rec.bin_width, *reversals, s.least_leak)
    inputs = (layout.preprocess, layout.bank(len(signs)), layers.Softplus(), signs)
    origin, unit, own = s.spike_threshold, s.spike_slope, layout.likelihood
    if output == "linear" and isinstance(own, layers.Gaussian):
        origin, unit = float(own.mean[0]), float(own.scale[0])
        membrane.leak_reversal.data.fill_(origin)
    return CBSM(*inputs, membrane, layout.output(output), layout.terms(), origin, unit)


def recipe(task: Task) -> Candidate:
    (layout, search), named = checked_plan(task), task.settings.named
    plain = plain_output(layout)
    linear = (
        fit_linear(layout, search, plain).edit(partial(_one_conductance, layout)).train(_LINEAR)
    )

    def pair(inputs: int, start: str, output: str) -> Candidate:
        signs = named_signs(task, inputs)
        change = partial(_pair, layout, signs, start, output)
        return linear.edit(change, start=start, output=output, **counted(signs)).train(_PAIR)

    output = named("output", plain if plain == "linear" else "saturating")
    starts = _STARTS if task.is_open("start") else [task.settings.start]
    fitted = best(pair(1, start, output) for start in starts)
    if task.is_open("output") and output != plain:
        fitted = simplest(pair(1, fitted.choices["start"], plain), fitted)
    if task.is_open("excitatory") or task.is_open("suppressive"):
        fitted = simplest(
            fitted, pair(USUAL_COUNT, fitted.choices["start"], fitted.choices["output"])
        )
    return check_evidence(simplify(layout, fitted.train(_PRECISE)).then(_PRECISE))


def build(task: Task) -> tuple[Model, Search]:
    layout, search = checked_plan(task)
    return make_cbsm(
        layout, named_signs(task, 1), task.settings.named("output", plain_output(layout))
    ), search


def checked_plan(task: Task) -> tuple[Layout, Search]:
    rec, settings = task.rec, task.settings
    if rec.bin_width > COARSEST_BIN and not math.isclose(rec.bin_width, COARSEST_BIN):
        raise NotApplicable(
            f"Bins of {rec.bin_width:.3g} s are too coarse for a membrane, which needs "
            f"{COARSEST_BIN:g} s or less. Give spike times with "
            f"upsample={round(rec.dt / _FINE_BIN)}, or use model=nim."
        )
    if min(settings.named("excitatory", 1), settings.named("suppressive", 1)) < 1:
        raise NotApplicable("The CBSM needs excitatory and suppressive of 1 or more.")
    if settings.excitatory_reversal <= max(settings.inhibitory_reversal, settings.spike_threshold):
        raise NotApplicable(
            "excitatory_reversal must lie above inhibitory_reversal and spike_threshold."
        )
    task.require("start", _STARTS)
    layout, search = plan(replace(task, slow=False), Usual(basis="cosine"))  # a membrane is slow
    if plain_output(layout) == "linear":
        _check_voltage(layout, search.train.mean[0])
    return layout, search


def plain_output(layout: Layout) -> str:
    """A Gaussian response is taken to be the voltage itself, unless the user says otherwise."""
    own, named = layout.likelihood, layout.settings.named("output", "linear")
    return "linear" if named == "linear" and not (own.pins_scale or own.indicator) else "exp"


def _check_voltage(layout: Layout, mean: float) -> None:
    rec, s = layout.rec, layout.settings
    low, high = s.inhibitory_reversal - _BEYOND, s.excitatory_reversal - _BEYOND
    if not low < mean < high:
        raise NotApplicable(
            f"model=cbsm takes a response as a voltage in mV, but that of {rec.name} has a mean of "
            f"{mean:.3g}, outside {low:g} to {high:g}. Give it in mV with its resting level, or "
            "name the reversal potentials. For another signal, set output=softplus."
        )


def _one_conductance(layout: Layout, glm: Model, _: Subset) -> CBSM:
    """The conductance whose steady voltage gives the GLM's drive."""
    model = make_cbsm(layout, [1], plain_output(layout)).rebuilt(
        bank=glm.bank, upstream=layers.Linear(), terms=glm.terms
    )
    s, membrane = layout.settings, model.to(glm.bank.weight.device).membrane
    origin, unit = model.spike_threshold, model.spike_slope
    offset = (model.output.threshold - glm.output.threshold).squeeze()
    offset = 0 * offset if isinstance(model.output, layers.LinearOutput) else offset
    rest = (origin + unit * offset).clamp(max=s.excitatory_reversal - unit)
    membrane.leak_reversal.copy_(rest)
    force = s.excitatory_reversal - rest
    model.bank.amplify((unit * membrane.leak / force / UNIT).view(1))
    return model


def _pair(
    layout: Layout,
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
    bank.bias.clamp_(min=0)  # a linear conductance may be negative, where these would be silent
    if len(set(signs)) < len(signs):  # identical copies would never part
        bank.weight.add_(layout.bank(len(signs)).weight.to(bank.weight))
    return one.rebuilt(
        bank=bank, signs=signs, upstream=layers.Softplus(), output=layout.output(output)
    )
