"""Sessions of the same cells, under one model with an output for each."""

import copy
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from subunits.data import combine
from subunits.data.recording import Recording
from subunits.dispatch import suited_sources
from subunits.errors import InputError, NotApplicable
from subunits.fitting.candidate import Candidate, on_common_bins, refitted
from subunits.fitting.recipes import Recipe, continue_from, find_recipe
from subunits.fitting.task import seeded
from subunits.fitting.transfer import adapting as transfer
from subunits.fitting.tuning import continuing
from subunits.layers import Preprocess
from subunits.models import Model
from subunits.pipeline import Outcome, conclude, constant_model, find_winner, gathered
from subunits.sessions.plan import Plan, own_split
from subunits.settings import Settings, module_defaults

_WORTH_APART = 0.1  # of a session's score, which its own model must gain beyond chance
_OF_THE_WHOLE = ("family", "chosen", "verdicts", "subunits", "band_factor", "converged", "tried")
_OF_A_HEAD = ("effort", "refit", "covariate_window", "modulation", "drift")  # settings

Units = Mapping[str, tuple[float, float]]  # the gain and offset that put each in the first's


class _Pooled(NamedTuple):
    winner: Candidate
    units: Units
    heads: dict[str, Candidate]

    @property
    def score(self) -> float:
        return sum(head.score for head in self.heads.values())


def as_one_model(plan: Plan) -> None:
    """On `share=auto`, only where validation data do not tell the sessions' cells apart."""
    names = plan.left
    if not names[1:]:
        return
    if cause := combine.why_not_joined([plan.recs[name] for name in names]):
        if plan.run.share is True:
            raise InputError(
                f"share=true needs sessions that are alike, but {cause}. Set share=false."
            )
        plan.notes.append(f"Each session has a model of its own, since {cause}.")
        return
    first = plan.recs[names[0]]
    recipes = _recipes(plan, first)
    cells = [None] if len(recipes) == 1 else list(range(first.cells))
    results = [
        _of_cell(plan, recipes[cell or 0], names, cell)
        for cell in plan.runner.progress.through(cells)
    ]
    for name in names:
        outcomes = [each[name] for each, _ in results]
        with plan.working_on(name):
            if cells == [None] and "error" in outcomes[0].metrics:
                raise InputError(outcomes[0].metrics["error"])
            plan.done[name] = (
                outcomes[0] if cells == [None] else gathered(outcomes, plan.recs[name])
            )
    shared = [n for n, (_, is_shared) in zip(first.cell_names, results, strict=False) if is_shared]
    shared = first.cell_names if shared and cells == [None] else shared
    if shared:
        plan.shared.append({"part": "model", "sessions": names, "cells": shared})
    if plan.run.share is not True:
        plan.notes.append(
            f"The sessions are taken to be of the same cell(s) {', '.join(shared)}, and share "
            "their filters. If they are not, set share=false."
            if shared
            else "The sessions' cells differ on validation data, so each has a model of its own. "
            "To share one all the same, set share=true."
        )


def _recipes(plan: Plan, rec: Recording) -> list[Recipe]:
    if isinstance(plan.model, str):
        return [find_recipe(plan.model)] * (1 if plan.settings.get("population") else rec.cells)
    sources = suited_sources(plan.model, rec, plan.settings)
    whole = sources[0].for_cells(rec.cells) is not None
    return [continuing(*sources)] * (1 if whole else rec.cells)


def _of_cell(
    plan: Plan, recipe: Recipe, names: Sequence[str], cell: int | None
) -> tuple[dict[str, Outcome], bool]:
    """By session, and whether they share the model. Without a `cell`, it is of them all."""
    whole = {name: plan.recs[name] for name in names}
    recs = {name: rec if cell is None else rec.cell(cell) for name, rec in whole.items()}
    plan.runner.enter_session(None)
    plan.runner.start_cell(cell or 0)
    try:
        tried = [_pooled(plan, recipe, whole, cell, units) for units in _likely_units(plan, whole)]
    except NotApplicable:
        tried = []
    pooled, alone, failed = max(tried, key=lambda own: own.score, default=None), {}, {}
    if plan.run.share is not True or not pooled:
        for name, rec in recs.items():
            try:
                alone[name] = find_winner(recipe, plan.task(rec, plan.settings))
            except NotApplicable as error:
                failed[name] = Outcome(constant_model(rec), {"error": str(error)})
    if pooled and not any(_differs(alone[name], pooled.heads[name]) for name in alone):
        return _concluded(plan, pooled, recs), True
    for name, winner in alone.items():
        plan.runner.enter_session(list(plan.recs).index(name))
        plan.runner.start_cell(cell or 0)
        failed[name] = conclude(winner, own_split(recs[name]))
    return failed, False


def _differs(alone: Candidate, shared: Candidate) -> bool:
    own, common = on_common_bins(alone, shared)
    lead, error = own.improvement_over(common)
    return own.score > 0 and lead > max(2 * error, _WORTH_APART * own.score)


def _likely_units(plan: Plan, recs: Mapping[str, Recording]) -> list[Units]:
    """As given, if they may be the same; and each standardised, if they may not."""
    (mean, scale), *_ = moments = [
        (float(own.mean.mean()), own.scale)
        for own in (Preprocess.measure(rec, own_split(rec).train) for rec in recs.values())
    ]
    ratio = max(max(own / scale, scale / own) for _, own in moments)
    shift = max(abs(level - mean) / max(own, scale) for level, own in moments)
    same = dict.fromkeys(recs, (1.0, 0.0))
    new = {n: (scale / s, mean - m * scale / s) for n, (m, s) in zip(recs, moments, strict=True)}
    kinds = transfer.likely_units(ratio, shift, plan.settings.get("units"))
    return [same if kind == "same" else new for kind in kinds]


def _pooled(
    plan: Plan, recipe: Recipe, recs: Mapping[str, Recording], cell: int | None, units: Units
) -> _Pooled:
    joined = combine.end_to_end(list(recs.values()), list(units.values()))
    winner = find_winner(
        recipe, plan.task(joined if cell is None else joined.cell(cell), plan.settings)
    )
    heads = {
        name: _head(plan, winner.model, rec if cell is None else rec.cell(cell), units[name])
        for name, rec in recs.items()
    }
    return _Pooled(winner, units, heads)


def _head(plan: Plan, model: Model, rec: Recording, units: tuple[float, float]) -> Candidate:
    """The model in the session's units, with its output refitted."""
    (gain, offset), own, old = units, copy.deepcopy(model), model.preprocess
    own.preprocess = old.rebuilt(mean=(old.mean - offset) / gain, scale=old.scale / gain)
    named = {key: value for key, value in plan.settings.items() if key in _OF_A_HEAD}
    named |= {"tune": "output", "units": "same", "verdicts": False}
    task = plan.task(rec, Settings(module_defaults() | named))
    return replace(task.run(partial(continue_from, own)), tuning=None)


def _concluded(plan: Plan, pooled: _Pooled, recs: Mapping[str, Recording]) -> dict[str, Outcome]:
    """What is said of the cell rests on all the sessions, and each has its own scores."""
    whole, found = conclude(pooled.winner, own_split(pooled.winner.search.rec)), {}
    assert isinstance(whole.model, Model)
    for name, rec in recs.items():
        cell, gain = plan.runner.cell, pooled.units[name][0]
        plan.runner.enter_session(list(plan.recs).index(name))
        plan.runner.start_cell(cell)
        with seeded(plan.run.seed):
            final = refitted(_head(plan, whole.model, rec, pooled.units[name]))
        head = replace(pooled.heads[name], finish=partial(lambda own: own, final))
        outcome = conclude(head, own_split(rec))
        outcome.metrics.update({key: whole.metrics[key] for key in _OF_THE_WHOLE})
        errors = None if whole.filter_errors is None else np.float32(gain) * whole.filter_errors
        # The filters rest on more than this session's spikes.
        outcome.metrics["flags"] = [f for f in outcome.metrics["flags"] if not f.startswith("few_")]
        notes = [note for note in outcome.warnings if " are few for " not in note]
        found[name] = outcome._replace(filter_errors=errors, warnings=notes)
    plan.notes += whole.warnings
    return found
