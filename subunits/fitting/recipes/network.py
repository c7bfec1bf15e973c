"""The network: a race among the plausible forms, then the winner in full, with further members.

Several sessions share the cores of the first, and each has a head of its own.
"""

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any, cast

import numpy as np

from subunits.errors import InputError
from subunits.fitting.layout import lengths
from subunits.fitting.network import steps
from subunits.fitting.network.foreign_cores import features_of
from subunits.fitting.network.forms import Form
from subunits.fitting.network.heads import started, with_new_heads
from subunits.fitting.network.layout import NetworkLayout
from subunits.fitting.network.linear import at_least_linear
from subunits.fitting.network.pictures import usual_depth
from subunits.fitting.search import Candidate, Joint, Search, Task
from subunits.fitting.search.choosing import clearly_better, count_parameters
from subunits.fitting.search.joint import blaming
from subunits.fitting.transfer.placing import require_suited
from subunits.limits import require_room
from subunits.models import Model, Network
from subunits.models.base import Scoring
from subunits.training.effort import EFFORTS, MEDIUM
from subunits.training.objective import BYTES_A_WEIGHT
from subunits.training.subsets import Subset

_CONSULTED, _GENEROUS = 5, 0.75  # sessions that have a say in the window, and the quantile taken
_RACE_CREEP = EFFORTS["quick"].creep


def recipe(task: Task) -> Candidate:
    return together([task])[0]


def build(task: Task) -> tuple[Model, Search]:
    sizes, settings = NetworkLayout(task), task.settings
    if settings.core is not None:  # at its last layer, unless one is named
        layer = settings.named("core_layer", None)
        every = features_of(settings.core, layer, sizes.layout.preprocess)
        return sizes.build_on(every[-1]), sizes.search
    return sizes.build(sizes.forms.plausible()[0], task.settings.named("members", 1)), sizes.search


def together(tasks: Sequence[Task]) -> Sequence[Candidate]:
    """A winner for each session. The first sets the cores' form and size."""
    task = _with_common_window(tasks)
    pictures = sum(np.diff(each.data.train).sum() for each in tasks)
    layout = NetworkLayout(task, int(pictures))
    if task.settings.core is not None:
        return _on_a_foreign_core(layout, tasks).each
    forms = layout.forms.plausible()
    if tasks[1:] and any(form.deep for form in forms) and usual_depth(layout.pictures) > 2:
        forms = [form for form in forms if form.deep]  # the others are slow, and far behind
    starts = {form: _for_each(layout.build(form), tasks) for form in forms}
    searches = _searches(layout, tasks, list(starts.values()))
    layout.search = searches[0]  # which frees a second copy of the responses
    weights = max(sum(map(count_parameters, models)) for models in starts.values())
    size = task.effort.members * weights * BYTES_A_WEIGHT["minibatches"]
    require_room(size, f"Training {task.effort.members} network(s)", "Lower members, or subunits.")
    entries = {form: _start(layout, searches, models) for form, models in starts.items()}
    (form, fitted), progress = next(iter(entries.items())), task.runner.progress
    # A stack needs a first fit too, from which its jitter is measured.
    raced = bool(forms[1:] or task.bar > 0 or fitted.first.model.core.stack)
    share = len(forms) / (len(forms) + 3 * task.effort.members - 2) if raced else 0
    if raced:
        with progress.share(0, share):
            form, fitted = _race(task, entries)
        if task.bar > max(fitted.score, 0):
            return steps.finished(fitted.choosing(members=1), fields=False).each
        if fitted.first.model.core.stack:
            fitted = fitted.choosing(jitter=steps.tolerated_jitter(fitted))
    members = layout.forms.members(form)
    done = raced and task.effort.creep >= _RACE_CREEP and fitted.first.converged
    with progress.share(share, 1):
        if members > 1 or not done or fitted.first.choices.get("jitter"):
            fitted = _with_members(layout, form, fitted, members)
        if task.is_open("history") and layout.layout.history and not tasks[1:]:
            richer = _with_history(layout, fitted)
            fitted = richer if clearly_better(richer.first, fitted.first) else fitted
    winners = steps.finished(fitted.choosing(members=members)).each
    if layout.linear and not tasks[1:]:
        return [at_least_linear(winners[0], layout.linear, layout.layout)]
    return winners


def _with_common_window(tasks: Sequence[Task]) -> Task:
    """The first task, in a window that suits the others too: one cell's may be short."""
    first, windows = tasks[0], []
    if len(tasks) == 1 or first.rec.images or not first.is_open("window"):
        return first
    for task in tasks[:_CONSULTED]:
        with suppress(InputError):  # it is reported when its head is made
            sizes = NetworkLayout(task)
            windows += [] if sizes.search.notes else [sizes.layout.window]
    if not windows:
        return first
    # A shared core has the data to use a weak tail, which no one session's STA shows.
    generous = lengths.MARGIN * float(np.quantile(windows, _GENEROUS, method="higher"))
    return first.under(window=min(generous, first.room))


def _for_each(first: Network, tasks: Sequence[Task]) -> list[Network]:
    """Each further session has its own scaling. Its cells have yet to be started."""
    models = [first]
    for task in tasks[1:]:
        with blaming(task):
            require_suited(first, task.rec)
            model = with_new_heads(first, task.under(units="new"))[0].model
            if "coupling" in first.terms:
                if not task.rec.neighbour_count:
                    raise InputError("coupling needs other cells, but there is only one.")
                coupling: Any = first.terms["coupling"]
                model.terms["coupling"] = coupling.rebuilt(cells=task.rec.neighbour_count)
        models.append(cast(Network, model))
    return models


def _searches(
    layout: NetworkLayout, tasks: Sequence[Task], forms: Sequence[Sequence[Network]]
) -> list[Search]:
    first, searches = layout.search, list[Search]()
    for task, *models in zip(tasks, *forms, strict=True):
        scoring = Scoring.covering(models, onsets=True)  # sessions may differ in frame rate
        notes = () if searches else first.notes
        with blaming(task):
            search = Search.of(task, scoring, first.reserves, chosen=first.chosen, notes=notes)
        searches.append(search)
    return searches


def _begun(searches: Sequence[Search], models: Sequence[Network]) -> Joint:
    others = (started(*pair) for pair in zip(searches[1:], models[1:], strict=True))
    return Joint([steps.begin(*pair) for pair in zip(searches, [models[0], *others], strict=True)])


def _start(layout: NetworkLayout, searches: Sequence[Search], models: Sequence[Network]) -> Joint:
    choices = layout.choices(models[0])
    if searches[0].is_open("history") and layout.layout.history:
        for terms in (model.terms for model in models if "history" in model.terms):
            del terms["history"]
        choices["history"] = 0.0
    return _begun(searches, models).choosing(**choices)


def _race(task: Task, entries: dict[Form, Joint]) -> tuple[Form, Joint]:
    """Fit each form roughly, and return the best. One that cannot catch up is stopped."""
    fitted, bar = dict[Form, Joint](), task.bar or -math.inf
    for form, start in task.runner.progress.through(list(entries.items())):
        stage = steps.stage_of(start, "form")
        assert stage.solver is not None
        solver = partial(stage.solver, bar=bar, creep=_RACE_CREEP)
        fitted[form] = start.train(replace(stage, length=stage.length * MEDIUM, solver=solver))
        bar = max(bar, fitted[form].score)
    return max(fitted.items(), key=lambda item: item[1].score)


def _with_history(layout: NetworkLayout, fitted: Joint) -> Joint:
    def attach(model: Network, _: Subset) -> None:
        model.terms["history"] = layout.layout.history_term(layout.layout.history)

    start = fitted.map(lambda candidate: candidate.edit(attach, history=layout.layout.history))
    return start.train(steps.stage_of(start, "history"))


def _with_members(layout: NetworkLayout, form: Form, first: Joint, count: int) -> Joint:
    """Train on, beside new members that share its output, so that their drives agree."""
    searches = [candidate.search for candidate in first.each]
    fresh = [_for_each(layout.build(form), searches) for _ in range(count - 1)]

    def joined(session: int) -> Candidate:
        search = searches[session]
        new = [started(search, each[session]) if session else each[0] for each in fresh]

        def join(model: Network, _: Subset) -> Network:
            every = [model, *map(search.copy, new)]
            return model.rebuilt(cores=[m.core for m in every], readouts=[m.readout for m in every])

        return first.each[session].edit(join)

    start = Joint([joined(session) for session in range(len(searches))])
    return start.train(steps.stage_of(start, "members"))


def _on_a_foreign_core(layout: NetworkLayout, tasks: Sequence[Task]) -> Joint:
    """Layers are tried from the middle outward, for as long as they get better."""
    settings = layout.settings
    every = features_of(settings.core, settings.named("core_layer", None), layout.layout.preprocess)
    starts = [_for_each(layout.build_on(features), tasks) for features in every[:1]]
    searches, tried = _searches(layout, tasks, starts), dict[int, Joint]()

    def fares(index: int) -> float:
        if index not in tried:
            start = _begun(searches, _for_each(layout.build_on(every[index]), tasks))
            start = start.choosing(core_layer=every[index].tap, output=layout.layout.output_form)
            if steps.takes_fields(start.first):
                tried[index] = start.map(steps.by_fields)
            else:
                tried[index] = start.train(steps.stage_of(start, "layer"))
        return tried[index].score

    place, before = len(every) // 2, None
    while place != before:
        near = range(max(place - 1, 0), min(place + 2, len(every)))
        place, before = max(near, key=fares), place
    fitted = tried[place]
    every[place].cut_short()
    return fitted if steps.takes_fields(fitted.first) else steps.finished(fitted, fields=False)
