"""Fine-tuning a network. Validation data stop it, so it needs no anchor unless one is named."""

import copy
from collections.abc import Sequence
from dataclasses import replace

from subunits import layers
from subunits.fitting.candidate import Candidate
from subunits.fitting.choosing import simplest
from subunits.fitting.joint import Joint, blaming
from subunits.fitting.network.heads import started, with_new_heads
from subunits.fitting.network.steps import (
    HEAD,
    begin,
    by_fields,
    finished,
    stage_of,
    takes_fields,
    tolerated_jitter,
)
from subunits.fitting.recipes.fine_tuning import brief_trial, preset
from subunits.fitting.search import Search
from subunits.fitting.task import Task
from subunits.fitting.transfer.adapting import Start, carried_over, frozen_parameters, told
from subunits.fitting.transfer.placing import require_suited
from subunits.layers.base import Role
from subunits.models import Network
from subunits.training.effort import MEDIUM
from subunits.training.stages import USUAL

_TRIAL = 0.5  # of a pilot's length, to see how a new head would fare


def continue_from(model: Network, task: Task, reserves: bool) -> Candidate:
    """With its own head, if that still serves these cells; and otherwise with a new one."""
    tune = task.settings.tune
    if tune != "cells" and model.cells == task.rec.cells:
        search, start = carried_over(model, task, reserves, brief_trial)
        kept = _anchored(begin(search, start.model))
        output = kept.train(stage := preset("output", bool(start.changes)))
        output = output.then(stage).choosing(tune="output")
        if tune == "output":
            return told(output, start.changes)
        if output.beats_a_constant() or search.frozen or not model.fitted:
            return told(_tuned(Joint([kept]), output).lead, start.changes)
    return together(model, [task], reserves)[0]


def together(model: Network, tasks: Sequence[Task], reserves: bool = False) -> list[Candidate]:
    """The model's cores, with a new head for each session."""
    starts, changes = zip(*(_new_head(model, task, reserves) for task in tasks), strict=True)
    return list(map(told, _tuned(Joint(starts)).each, changes))


def _anchored(start: Candidate) -> Candidate:
    return start.under(anchor=start.search.settings.named("anchor", 0))


def _new_head(model: Network, task: Task, reserves: bool) -> tuple[Candidate, Sequence[str]]:
    with blaming(task):
        require_suited(model, task.rec)
        options = with_new_heads(model, task)
        frozen = frozen_parameters(options[0].model, task.settings.freeze)
        memory = max(option.model.memory for option in options)
        search = Search.of(task, memory, True, reserves, frozen=frozen)

    def trial(option: Start) -> Candidate:
        start = Joint([begin(search, started(search, option.model))])
        if takes_fields(start.lead):
            return by_fields(start.lead)
        stage = stage_of(start, "carry", HEAD)
        return start.train(replace(stage, length=stage.length * MEDIUM * _TRIAL)).lead

    trials = list(map(trial, options)) if options[1:] else []
    chosen = options[trials.index(simplest(*trials)) if trials else 0]
    return _anchored(begin(search, started(search, chosen.model))), chosen.changes


def _tuned(start: Joint, output: Candidate | None = None) -> Joint:
    """The simplest that validates as well as the best. `output` has kept the source's readouts."""
    search, source = start.lead.search, start.lead.model
    assert isinstance(source, Network)
    named = search.settings.named("tune", None)
    anchor = source if start.lead.strengths["anchor"] else None
    label = "scales" if output else "cells"
    tried = [Joint([output])] if output and not named else []

    def trained(joint: Joint, name: str, free: Role) -> Joint:
        return joint.train(replace(stage_of(joint, name, free), source=anchor)).choosing(tune=name)

    solved = isinstance(source.readout, layers.FieldReadout) and takes_fields(start.lead)
    heads = start.map(_with_maps) if solved else start
    if source.core.features and all(map(takes_fields, start.each)):
        tried.append(start.choosing(tune=label).map(by_fields))
    else:
        if named != "all" or solved or not output:  # an untrained head would wreck the cores
            heads = trained(heads, label, HEAD)
        if named != "all" or source.core.features:
            tried.append(finished(heads, HEAD, source=anchor))
        if named in (None, "all") and not source.core.features:
            whole = heads if solved or not output else start
            whole = whole.choosing(jitter=tolerated_jitter(heads)) if source.core.stack else whole
            tried.append(finished(trained(whole, "all", USUAL), source=anchor))
    merged = [joint.merged for joint in tried]
    return tried[merged.index(simplest(*merged))]


def _with_maps(start: Candidate) -> Candidate:
    """A solved readout has too many weights to train a core through."""
    model = start.search.copy(start.model)
    assert isinstance(model, Network)
    trained = [getattr(readout, "beside", None) for readout in model.readouts]
    if all(trained):
        output = model.readout.get_submodule("through")
        output.likelihood = copy.deepcopy(model.likelihood)
        return _anchored(begin(start.search, model.rebuilt(readouts=trained, output=output)))
    fresh = model.for_cells(model.cells)
    fresh.output = layers.SaturatingOutput(model.cells, model.likelihood)
    return _anchored(begin(start.search, started(start.search, fresh)))
