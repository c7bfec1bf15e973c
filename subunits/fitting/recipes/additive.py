"""The GLM of a recording with no stimulus: its inputs' effects add up, in all the cells at once."""

from collections.abc import Collection
from functools import partial

import numpy as np

from subunits import layers
from subunits.errors import InputError
from subunits.fitting.layout import inputs
from subunits.fitting.layout.observation import measure_likelihood
from subunits.fitting.layout.parts import Layout
from subunits.fitting.layout.planning import check
from subunits.fitting.recipes.common import Built
from subunits.fitting.search import Candidate, Search, Task
from subunits.fitting.search.choosing import simplest
from subunits.layers.base import Role
from subunits.layers.preprocess import rig_of
from subunits.models import Additive, Model
from subunits.settings import Settings
from subunits.training.solvers.additive import AdditiveSolver
from subunits.training.stages import Stage

FAMILIES = ("glm", "ln")
_HISTORY, _LEAST_LAGS = 0.2, 4  # seconds; bins
_SOLVABLE = layers.Effect | layers.SpikeHistory | layers.Coupling | layers.Drift


def stage_for(terms: Collection[str], settings: Settings, anchored: bool = False) -> Stage:
    """Return the stage that solves for these terms and the threshold."""
    solver = partial(AdditiveSolver, terms=list(terms), settings=settings, anchored=anchored)
    return Stage("inputs", Role.TERM | Role.THRESHOLD, learns=False, inner=True, solver=solver)


def solvable(model: Model) -> list[str]:
    return [name for name, term in model.terms.items() if isinstance(term, _SOLVABLE)]


def build(task: Task) -> Built:
    rec, settings = task.rec.showing(None), task.settings
    check(task)
    if settings.named("indicator", False):
        raise InputError(
            "With no stimulus, an input's own filter stands for the indicator. Leave indicator "
            "out, and name a covariate_window that outlasts its decay."
        )
    likelihood = measure_likelihood(task.under(indicator=False), signed=False)
    usual = min(max(_HISTORY, _LEAST_LAGS * rec.bin_width), np.diff(rec.trials).max() * rec.dt / 4)
    layout = Layout(
        *(rec, settings, task.data.train, layers.Preprocess(**rig_of(rec)), likelihood),
        history=settings.named("history", float(usual) if rec.spiking else 0.0),
        history_size=settings.history_size,
        output_form=settings.named("output", "exp" if likelihood.pins_scale else "linear"),
        basis=layers.LagBasis(rec.bin_width, rec.dt, rec.upsample),
    )
    terms = layout.terms()
    if terms.pop("drift_gain", None):  # there is no drive for it to scale
        terms["drift"] = terms["drift"].rebuilt(acts="drive")
    model = Additive(layout.preprocess, layout.output(), terms)
    chosen = inputs.as_settings(inputs.inputs_of(rec, settings))
    chosen |= {"history": layout.history, "output": layout.output_form}
    return model, Search.of(task, layout.scoring(), chosen=chosen)


def recipe(task: Task) -> Candidate:
    """Spike history is kept only if it is clearly better, over all the cells."""
    model, search = build(task)
    stage = stage_for(solvable(model), task.settings)
    if not (task.is_open("history") and "history" in model.terms):
        return Candidate.start(search, model).train(stage).then(stage)
    history = model.terms.pop("history")
    plain = Candidate.start(search, model, history=0.0).train(stage).then(stage)

    def attach(model: Model, _: object) -> None:
        model.terms["history"] = history.rebuilt()  # type: ignore[operator]

    return simplest(plain, plain.edit(attach, history=search.chosen["history"]).train(stage))
