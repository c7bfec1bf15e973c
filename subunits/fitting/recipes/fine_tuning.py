"""Fitting a model that the user hands in, starting from its present parameters."""

from dataclasses import replace

import numpy as np

from subunits.fitting.candidate import Candidate
from subunits.fitting.choosing import best, clearly_better, simplest
from subunits.fitting.search import Search
from subunits.fitting.task import Task
from subunits.fitting.transfer.adapting import carried_over, frozen_parameters, told
from subunits.layers.base import Role
from subunits.models import Model
from subunits.settings import AUTO
from subunits.training.effort import BRIEF, MEDIUM
from subunits.training.penalties import SHAPING, check_lists
from subunits.training.stages import WARM_UP, Stage

_OUTPUT = Role.OUTPUT | Role.LINK
_SCALES = _OUTPUT | Role.SIZE | Role.BIAS | Role.OFFSET | Role.MIXING
# The source has been regularised already, and few new spikes would make for harsh priors.
PRESETS = {
    "output": Stage("output", _OUTPUT, length=MEDIUM, learns=False),
    "scales": Stage("scales", _SCALES, length=MEDIUM, learns=False),
    "cells": Stage("cells", ~Role.SIZE & ~Role.SHARPNESS, length=MEDIUM, learns=False),
}
# Nats for a unit of squared departure, from tight to loose.
_ANCHORS = 3000 / 10 ** np.arange(4)


def continue_from(model: Model, task: Task, reserves: bool) -> Candidate:
    settings, cells = task.settings, task.rec.cells
    check_lists(settings, model.banks()[0].count)
    other_cells = settings.tune == "cells" or model.cells != cells
    model = (model.for_cells(cells) or model) if other_cells else model
    search, carried = carried_over(model, task, reserves, brief_trial, other_cells)
    if settings.tune == "cells":
        search = replace(search, frozen=[*search.frozen, *frozen_parameters(model, "bank")])
    changes = [
        *carried.changes,
        *(["weights for its cells"] if model.cells > 1 and other_cells else []),
    ]
    return told(_tuned(search, carried.model, bool(changes)), changes)


def preset(name: str, adapted: bool) -> Stage:
    """The terms of a model that had to be adapted may be new, or mean something else now."""
    stage = PRESETS[name]
    return replace(stage, free=stage.free | Role.TERM) if adapted else stage


def brief_trial(search: Search, model: Model) -> Candidate:
    stage = replace(preset("output", True), name="carry", length=BRIEF, inner=True)
    return _unshaped(Candidate.start(search, model)).train(stage)


def _unshaped(start: Candidate) -> Candidate:
    return start.under(**{name: 0 for name in SHAPING if start.search.is_open(name)})


def _tuned(search: Search, model: Model, adapted: bool) -> Candidate:
    settings, start = search.settings, Candidate.start(search, model)

    def partly(name: str) -> Candidate:
        stage = preset(name, adapted)
        return _unshaped(start).train(stage).then(stage).choosing(tune=name)

    if settings.tune in PRESETS:
        return partly(settings.tune)
    scaled = partly("scales")
    tuned = _anchored(scaled, scaled.model if adapted else model)
    if settings.anchor == AUTO and tuned.strengths["anchor"] * search.spikes < _ANCHORS[1]:
        # The source is far off, or was never fitted: treat it as a mere start.
        tuned = best([tuned, start.train(Stage("all", warm_up=WARM_UP)).choosing(tune="all")])
    if settings.tune == "all":
        return tuned
    return simplest(partly("output"), scaled, tuned)


def _anchored(candidate: Candidate, source: Model) -> Candidate:
    """Loosen the hold on the source's parameters, until that clearly does harm."""
    stage, search = Stage("all", length=MEDIUM, learns=False, source=source), candidate.search
    named, path = search.settings.anchor, [candidate.then(stage).choosing(tune="all")]
    for anchor in (_ANCHORS / search.spikes).tolist() if named == AUTO else [named]:
        path.append(path[-1].under(anchor=anchor).train(stage))
        if clearly_better(best(path[1:]), path[-1]):
            break
    return best(path[1:])
