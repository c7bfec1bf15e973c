"""The network: a short fit of each form, then the best in full, with further members."""

from dataclasses import replace
from functools import partial

from subunits.errors import InputError
from subunits.models import Model, Network
from subunits.search.candidate import Candidate
from subunits.search.choosing import simplest
from subunits.search.network_layout import Form, NetworkLayout
from subunits.search.network_start import start_cells
from subunits.search.observation import for_new_cells
from subunits.search.recipes.fine_tuning import PRESETS, frozen_parameters
from subunits.search.search import Search
from subunits.settings import AUTO
from subunits.training.averaging import AveragingModule, rounds_for
from subunits.training.effort import MEDIUM
from subunits.training.encoding import OUTPUT_SCALES, ROUND
from subunits.training.penalties import PENALTIES
from subunits.training.stages import Stage
from subunits.training.subsets import Subset

_LENGTH = 4  # times `steps`: minibatches take many more rounds than L-BFGS does
_DROPOUT = 0.15  # of the adapted stimulus, whose neighbouring values say much the same
_REFIT_PASSES = 10  # so that the validation data come to count as much as the rest
_EVERYTHING = ("*",)
_CELLS = ("readouts.*", "terms.*", "output.*")


def recipe(search: Search) -> Candidate:
    layout = NetworkLayout(search)
    forms = layout.forms()
    starts = {form: layout.build(form) for form in forms}
    search.set_reach(max(model.reach for model in starts.values()), onsets=True)
    members, progress, pilots = search.effort.members, search.runner.progress, {}
    with progress.share(0, MEDIUM):
        for form in progress.through(forms):
            pilots[form] = _pilot(layout, starts[form])
    form, fitted = max(pilots.items(), key=lambda item: item[1].score)
    with progress.share(MEDIUM, 1):
        if members > 1 or not fitted.converged:
            fitted = _with_members(layout, form, fitted, members)
        if search.settings.history == AUTO and layout.factory.history:
            fitted = simplest(fitted, _with_history(layout, fitted))
    return _refittable(search, fitted.choosing(members=members), _EVERYTHING)


def _stage(search: Search, model: Model, name: str, free: tuple[str, ...] = _EVERYTHING) -> Stage:
    adapts = isinstance(model, Network) and model.core.adaptation is not None
    options = {
        "weight_decay": search.settings.named("weight_decay", None),
        "dropout": search.settings.named("dropout", _DROPOUT if adapts else 0),
    }
    return Stage(name, free, OUTPUT_SCALES, _LENGTH, module=partial(AveragingModule, **options))


def _start(search: Search, model: Network) -> Candidate:
    """Weight decay stands in for the penalties, unless they are named."""
    named = {p.name: search.settings.named(p.name, 0) for p in PENALTIES}
    if sparse := [p.name for p in PENALTIES if p.sparse and named[p.name]]:
        raise InputError(f"A network takes no {sparse[0]}. Its weights are held by weight_decay.")
    start = search.start(lambda: model)
    return replace(start, strengths={name: value for name, value in named.items() if value})


def _pilot(layout: NetworkLayout, model: Network) -> Candidate:
    search, choices = layout.search, layout.choices(model)
    if search.settings.history == AUTO and layout.factory.history:
        del model.terms["history"]
        choices["history"] = 0.0
    stage = replace(_stage(search, model, "form"), length=_LENGTH * MEDIUM)
    return search.train(_start(search, model).choosing(**choices), stage)


def _with_history(layout: NetworkLayout, fitted: Candidate) -> Candidate:
    search, seconds = layout.search, layout.factory.history

    def attach(model: Network, _: Subset) -> None:
        model.terms["history"] = layout.factory.history_term(seconds)

    start = search.edit(fitted, attach, history=seconds)
    return search.train(start, _stage(search, start.model, "history"))


def _with_members(layout: NetworkLayout, form: Form, pilot: Candidate, count: int) -> Candidate:
    """Train on, beside new members that share its output, so that their drives agree."""
    search, fresh = layout.search, [layout.build(form) for _ in range(count - 1)]

    def join(model: Network, _: Subset) -> Network:
        every = [model, *map(search.copy, fresh)]
        return model.rebuilt(cores=[m.core for m in every], readouts=[m.readout for m in every])

    return search.train(search.edit(pilot, join), _stage(search, pilot.model, "members"))


def _refittable(search: Search, fitted: Candidate, free: tuple[str, ...]) -> Candidate:
    """With no validation data left to stop it, the refit takes a set number of passes."""
    rounds = rounds_for(search.folds[0].train, _REFIT_PASSES)
    length = min(rounds * ROUND / search.effort.steps, _LENGTH * MEDIUM)
    stage = replace(_stage(search, fitted.model, "refit", free), length=length, stops_early=True)
    return replace(fitted, refit=[stage])


def continue_from(model: Network, search: Search) -> Candidate:
    """Fine-tuning. Validation data stop it, so it needs no anchor unless one is named."""
    settings = search.settings
    search.frozen = frozen_parameters(model, settings.freeze)
    search.set_reach(model.reach, onsets=True)
    source = search.copy(model)
    if settings.tune == "cells":
        source.output.likelihood = for_new_cells(search, source.likelihood)
        start_cells(search, source)
    start = _start(search, source).under(anchor=settings.named("anchor", 0))

    def tuned(name: str) -> Candidate:
        if name == "output":
            return replace(search.train(start, PRESETS[name]), refit=[PRESETS[name]])
        free = _EVERYTHING if name == "all" else _CELLS
        held = source if start.strengths["anchor"] else None
        stage = replace(_stage(search, model, name, free), source=held)
        fitted = _refittable(search, search.train(start, stage), free)
        return replace(fitted, refit=[replace(fitted.refit[0], source=held)])

    names = ("output", "scales", "all") if settings.tune == AUTO else (settings.tune,)
    return simplest(
        *(tuned(name).choosing(tune=name) for name in search.runner.progress.through(names))
    )
