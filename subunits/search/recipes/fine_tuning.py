"""Fitting a model that the user hands in, starting from its present parameters."""

from fnmatch import fnmatch

import numpy as np

from subunits.layers.base import Role
from subunits.models import Model
from subunits.search.candidate import Candidate
from subunits.search.choosing import best, clearly_better, simplest
from subunits.search.observation import for_new_cells
from subunits.search.search import Search
from subunits.search.task import Task
from subunits.settings import AUTO, unknown
from subunits.training.effort import MEDIUM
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


def continue_from(model: Model, task: Task) -> Candidate:
    settings = task.settings
    check_lists(settings, model.banks()[0].count)
    frozen = frozen_parameters(model, settings.freeze)
    frozen += frozen_parameters(model, "bank") if settings.tune == "cells" else []
    search = Search.of(task, model.reach, model.learns_onsets, frozen=frozen)
    model = search.copy(model)
    if settings.tune == "cells":
        model.output.likelihood = for_new_cells(task, model.likelihood)
    start = Candidate.start(search, model)
    bare = start.under(**{name: 0 for name in SHAPING if task.is_open(name)})

    def preset(name: str) -> Candidate:
        return bare.train(PRESETS[name]).then(PRESETS[name]).choosing(tune=name)

    if settings.tune in PRESETS:
        return preset(settings.tune)
    scaled = preset("scales")
    tuned = _anchored(scaled, model)
    if settings.anchor == AUTO and tuned.strengths["anchor"] * search.spikes < _ANCHORS[1]:
        # The source is far off, or was never fitted: treat it as a mere start.
        tuned = best([tuned, start.train(Stage("all", warm_up=WARM_UP)).choosing(tune="all")])
    if settings.tune == "all":
        return tuned
    return simplest(preset("output"), scaled, tuned)


def frozen_parameters(model: Model, freeze: str | list[str]) -> list[str]:
    """The parameters under these names of parts, or shell patterns."""
    names, frozen = [name for name, _ in model.named_parameters()], []
    for pattern in [] if freeze == "none" else [freeze] if isinstance(freeze, str) else freeze:
        found = [n for n in names if fnmatch(n, str(pattern)) or fnmatch(n, f"{pattern}.*")]
        if not found:
            parts = {name.split(".")[0] for name in names}
            raise unknown("part to freeze", pattern, sorted(parts | set(names)))
        frozen += found
    return frozen


def _anchored(candidate: Candidate, source: Model) -> Candidate:
    """Loosen the hold on the source's parameters, until that clearly does harm."""
    stage, search = Stage("all", length=MEDIUM, learns=False, source=source), candidate.search
    named, path = search.settings.anchor, [candidate.then(stage).choosing(tune="all")]
    for anchor in (_ANCHORS / search.spikes).tolist() if named == AUTO else [named]:
        path.append(path[-1].under(anchor=anchor).train(stage))
        if clearly_better(best(path[1:]), path[-1]):
            break
    return best(path[1:])
