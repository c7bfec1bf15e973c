"""Fitting a model that the user hands in, starting from its present parameters."""

from dataclasses import replace
from fnmatch import fnmatch

import numpy as np

from subunits.models import Model
from subunits.search.candidate import Candidate
from subunits.search.choosing import best, clearly_better, simplest
from subunits.search.observation import for_new_cells
from subunits.search.recipes.common import OUTPUT
from subunits.search.search import Search
from subunits.search.strengths import tune_penalties, warm_up
from subunits.settings import AUTO, unknown
from subunits.training.effort import MEDIUM
from subunits.training.penalties import PENALTIES, check_lists
from subunits.training.stages import Stage

PRESETS = {
    "output": replace(OUTPUT, free=["output.*", "link.*"]),
    "scales": Stage(
        "scales",
        ["*.scale", "*.bias", "log_weight", "magnitudes", "output.*", "link.*"],
        [],
        length=MEDIUM,
    ),
    "cells": Stage("cells", frozen=["bank.*"], length=MEDIUM),
}
# Nats for a unit of squared departure, from tight to loose.
_ANCHORS = 3000 / 10 ** np.arange(4)


def continue_from(model: Model, search: Search) -> Candidate:
    settings = search.settings
    check_lists(settings, model.banks()[0].count)
    search.frozen = frozen_parameters(model, settings.freeze)
    search.set_reach(model.reach, model.learns_onsets)
    if settings.tune == "cells":
        model = search.copy(model)
        model.output.likelihood = for_new_cells(search, model.likelihood)
    start = search.start(lambda: search.copy(model))
    # The source has been regularised already, and few new spikes would make for harsh penalties.
    bare = start.under(**{p.name: 0 for p in PENALTIES if p.searched and _is_auto(search, p.name)})

    def preset(name: str) -> Candidate:
        return replace(search.train(bare, PRESETS[name]), refit=[PRESETS[name]]).choosing(tune=name)

    if settings.tune in PRESETS:
        return preset(settings.tune)
    scaled = preset("scales")
    tuned = _anchored(search, scaled, search.copy(model))
    if settings.anchor == AUTO and tuned.strengths["anchor"] * search.spikes < _ANCHORS[1]:
        # The source is far off, or was never fitted: treat it as a mere start.
        afresh = tune_penalties(search, search.train(warm_up(search, start), Stage("all")))
        tuned = best([tuned, afresh.choosing(tune="all")])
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


def _is_auto(search: Search, key: str) -> bool:
    return search.settings.get(key) == AUTO


def _anchored(search: Search, candidate: Candidate, source: Model) -> Candidate:
    """Loosen the hold on the source's parameters, until that clearly does harm."""
    stage = Stage("all", length=MEDIUM, source=source)
    named = search.settings.anchor
    path = [replace(candidate, refit=[stage]).choosing(tune="all")]
    for anchor in (_ANCHORS / search.spikes).tolist() if named == AUTO else [named]:
        path.append(search.train(path[-1].under(anchor=anchor), stage))
        if clearly_better(best(path[1:]), path[-1]):
            break
    return best(path[1:])
