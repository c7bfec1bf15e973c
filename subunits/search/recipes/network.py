"""The network: a short fit of each form, then the best in full, with further members."""

from dataclasses import replace

from subunits.errors import NotApplicable
from subunits.layers.base import Role
from subunits.models import Model, Network
from subunits.search.candidate import Candidate
from subunits.search.choosing import simplest
from subunits.search.network_layout import Form, NetworkLayout
from subunits.search.network_start import start_cells
from subunits.search.observation import for_new_cells
from subunits.search.recipes.fine_tuning import PRESETS, frozen_parameters
from subunits.search.search import Search
from subunits.search.task import Task
from subunits.training.effort import MEDIUM
from subunits.training.penalties import PENALTIES, SPARSE
from subunits.training.solvers.averaging import averaging, rounds_for
from subunits.training.solvers.base import ROUND
from subunits.training.stages import USUAL, Stage
from subunits.training.subsets import Subset

_LENGTH = 4  # times `steps`: minibatches take many more rounds than L-BFGS does
_REFIT_PASSES = 10  # so that the validation data come to count as much as the rest
_CELLS = USUAL & (Role.READOUT | Role.OFFSET | Role.MAP | Role.TERM | Role.OUTPUT)


def recipe(task: Task) -> Candidate:
    layout = NetworkLayout(task)
    starts = {form: layout.build(form) for form in layout.forms()}
    reach, first = max(model.reach for model in starts.values()), layout.search
    search = Search.of(task, reach, True, first.reserves, chosen=first.chosen, notes=first.notes)
    members, progress, pilots = task.effort.members, task.runner.progress, {}
    with progress.share(0, MEDIUM):
        for form in progress.through(list(starts)):
            pilots[form] = _pilot(layout, search, starts[form])
    form, fitted = max(pilots.items(), key=lambda item: item[1].score)
    if task.bar > max(fitted.score, 0):
        return _refittable(fitted.choosing(members=1), _stage(task, fitted.model, "refit"))
    with progress.share(MEDIUM, 1):
        if members > 1 or not fitted.converged:
            fitted = _with_members(layout, form, fitted, members)
        if task.is_open("history") and layout.layout.history:
            fitted = simplest(fitted, _with_history(layout, fitted))
    return _refittable(fitted.choosing(members=members), _stage(task, fitted.model, "refit"))


def _stage(task: Task, model: Model, name: str, free: Role = USUAL) -> Stage:
    return Stage(name, free, _LENGTH, learns=False, solver=averaging(model, task.settings))


def _start(search: Search, model: Network) -> Candidate:
    """Weight decay stands in for the penalties, unless they are named."""
    named = {name: value for name in PENALTIES if (value := search.settings.named(name, 0))}
    if sparse := [name for name in SPARSE if name in named]:
        raise NotApplicable(
            f"A network takes no {sparse[0]}. Its weights are held by weight_decay."
        )
    return replace(Candidate.start(search, model), strengths=named)


def _pilot(layout: NetworkLayout, search: Search, model: Network) -> Candidate:
    choices = layout.choices(model)
    if search.is_open("history") and layout.layout.history:
        del model.terms["history"]
        choices["history"] = 0.0
    stage = replace(_stage(search, model, "form"), length=_LENGTH * MEDIUM)
    return _start(search, model).choosing(**choices).train(stage)


def _with_history(layout: NetworkLayout, fitted: Candidate) -> Candidate:
    def attach(model: Network, _: Subset) -> None:
        model.terms["history"] = layout.layout.history_term(layout.layout.history)

    start = fitted.edit(attach, history=layout.layout.history)
    return start.train(_stage(start.search, start.model, "history"))


def _with_members(layout: NetworkLayout, form: Form, pilot: Candidate, count: int) -> Candidate:
    """Train on, beside new members that share its output, so that their drives agree."""
    search, fresh = pilot.search, [layout.build(form) for _ in range(count - 1)]

    def join(model: Network, _: Subset) -> Network:
        every = [model, *map(search.copy, fresh)]
        return model.rebuilt(cores=[m.core for m in every], readouts=[m.readout for m in every])

    return pilot.edit(join).train(_stage(search, pilot.model, "members"))


def _refittable(fitted: Candidate, stage: Stage) -> Candidate:
    """With no validation data left to stop it, the refit takes a set number of passes."""
    rounds = rounds_for(fitted.search.train, _REFIT_PASSES)
    length = min(rounds * ROUND / fitted.search.effort.steps, _LENGTH * MEDIUM)
    return fitted.then(replace(stage, name="refit", length=length, stops_early=True))


def continue_from(model: Network, task: Task) -> Candidate:
    """Fine-tuning. Validation data stop it, so it needs no anchor unless one is named."""
    settings = task.settings
    search = Search.of(task, model.reach, True, frozen=frozen_parameters(model, settings.freeze))
    source = search.copy(model)
    if settings.tune == "cells":
        source.output.likelihood = for_new_cells(task, source.likelihood)
        start_cells(search, source)
    start = _start(search, source).under(anchor=settings.named("anchor", 0))

    def tuned(name: str) -> Candidate:
        if name == "output":
            return start.train(PRESETS[name]).then(PRESETS[name])
        stage = _stage(task, model, name, USUAL if name == "all" else _CELLS)
        stage = replace(stage, source=source if start.strengths["anchor"] else None)
        return _refittable(start.train(stage), stage)

    names = ("output", "scales", "all") if task.is_open("tune") else (settings.tune,)
    return simplest(*(tuned(n).choosing(tune=n) for n in task.runner.progress.through(names)))
