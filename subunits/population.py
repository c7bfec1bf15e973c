"""`model=auto` for many cells: one network for all, and a model of its own where that is better."""

from collections import Counter
from collections.abc import Sequence
from functools import partial

import numpy as np

from subunits.data.recording import Recording, Split
from subunits.errors import NotApplicable
from subunits.evaluation.scores import Metrics
from subunits.fitting.candidate import Candidate
from subunits.fitting.cells import cell_by_cell
from subunits.fitting.recipes import auto, network
from subunits.fitting.runner import StageRunner
from subunits.fitting.search import Search
from subunits.fitting.task import KnownData, Task
from subunits.fitting.tuning import continuing
from subunits.io.records import gain
from subunits.models import MixedCells, Model, Network
from subunits.pipeline import (
    PASSES,
    Outcome,
    conclude,
    find_winner,
    fit_alone,
    fit_separately,
    fit_together,
    gathered,
    split_of,
)
from subunits.settings import AUTO, Settings
from subunits.training.monitor import SHARED

_CHANCES = 4  # cells on which a family may fail to beat the network, before it is dropped
_EARNED = 3  # further ones, for each cell on which it clearly does
_NETWORK_SHARE = 0.3  # of the work
_OF_THE_NETWORK = (
    "converged",
    "band_factor",
    "family",
    "chosen",
    "split",
    "subunits",
    "verdicts",
    *PASSES,
)


def fit_population(
    rec: Recording, settings: Settings, run: Settings, runner: StageRunner
) -> Outcome:
    """The other families are tried cell by cell, for as long as they keep beating the network."""
    named, split = settings.families != AUTO, split_of(rec, run)
    try:
        if named and "network" not in settings.families:
            raise NotApplicable("It is not among the families.")
        runner.start_cell(SHARED)
        own = auto.family_settings(settings, "network")
        with runner.progress.share(0, _NETWORK_SHARE):
            fitted = find_winner(network.recipe, Task(KnownData(rec, split), own, run.seed, runner))
            shared = conclude(fitted, split)
    except NotApplicable as error:  # the settings or the data rule a network out
        outcome = fit_separately([auto.recipe] * rec.cells, rec, settings, run, runner)
        outcome.metrics["families"] = [{"model": "network", "skipped": str(error)}]
        return outcome

    with runner.progress.share(_NETWORK_SHARE, 1):
        return challenged(fitted, shared, settings, split)


def challenged(fitted: Candidate, shared: Outcome, settings: Settings, split: Split) -> Outcome:
    """The network's outcome, with a model of its own for each cell that does better so."""
    search, named = fitted.search, settings.families != AUTO
    rec, runner = search.rec, search.runner
    job = partial(_challenge, rec, settings, split, search.seed, (len(search.folds), search.memory))
    if rec.cells == 1:
        shared.metrics["families"], better = job(runner, 0, fitted.models, [])
        return better or shared
    cells, apart = _by_cell(shared), dict[int, Outcome]()
    won, tried = Counter[str](), 0  # a family that sat a cell out has not won there either
    order = _extremes_first(cells)
    with cell_by_cell(job, runner, rec) as each:
        # In waves of a fixed size, so that what is tried does not depend on the workers.
        for wave in (order[n : n + _CHANCES] for n in range(0, len(order), _CHANCES)):
            lost = {name: tried - (1 + _EARNED) * wins for name, wins in won.items()}
            dropped = [name for name, count in lost.items() if count >= _CHANCES and not named]
            if lost and len(dropped) == len(lost):
                break
            # These two are fitted first, and show which of the others suit the cell.
            dropped = [name for name in dropped if name not in ("glm", "nim")]
            tasks = [(cell, _part_of(fitted, cell), dropped) for cell in wave]
            for cell, (families, better) in zip(wave, each(tasks), strict=True):
                cells[cell]["families"] = families
                if better:
                    apart[cell] = better
                tried += bool(families)
                for row in families:
                    if "val" in row and row["model"] != "network":
                        won[row["model"]] += row["beats_network"]
    return _mixed(shared, cells, apart, rec)


def _part_of(network: Candidate, cell: int) -> list[Model]:
    return [model[cell] for model in network.models if isinstance(model, Network)]


def _extremes_first(cells: list[Metrics]) -> list[int]:
    """The worst served and the best, in turn: one may be hidden, and the other has most to gain."""
    scores = {n: gain(c["val"]) for n, c in enumerate(cells) if gain(c["val"]) is not None}
    rising = sorted(scores, key=scores.__getitem__)
    return np.stack([rising, rising[::-1]], 1).ravel()[: len(rising)].tolist()


def _challenge(
    rec: Recording,
    settings: Settings,
    split: Split,
    seed: int,
    scoring: tuple[int, int],
    runner: StageRunner,
    cell: int,
    shared: Sequence[Model],
    dropped: list[str],
) -> tuple[list[Metrics], Outcome | None]:
    """How each family fared on one cell, and the fit of one that beats the network there.

    `shared` is the cell's part of the network in each fold, and `scoring` their number and reach.
    """
    runner.start_cell(cell)
    task, (folds, memory) = Task(KnownData(rec.cell(cell), split), settings, seed, runner), scoring
    try:
        rival = Candidate(Search.of(task.under(folds=folds), memory, True, True), shared, {})
        winner = find_winner(partial(auto.recipe, rival=rival, dropped=dropped), task)
        own = None if winner.search is rival.search else conclude(winner, split)
    except NotApplicable:  # too few spikes for a model of its own
        return [], None
    return list(winner.families), own and own.of_cell(rec.cell_names[cell])


def _by_cell(shared: Outcome) -> list[Metrics]:
    common = {key: shared.metrics[key] for key in _OF_THE_NETWORK}
    return [common | {"families": [], "tried": []} | cell for cell in shared.metrics["cells"]]


def _mixed(
    shared: Outcome, cells: list[Metrics], apart: dict[int, Outcome], rec: Recording
) -> Outcome:
    assert isinstance(shared.model, Network)
    order = sorted(apart)
    own = (Outcome(shared.model[n], metrics) for n, metrics in enumerate(cells))
    outcome = gathered([apart.get(n, each) for n, each in enumerate(own)], rec)
    if len(order) == rec.cells:
        return outcome
    models = [model for cell in order if isinstance(model := apart[cell].model, Model)]
    own_cells = tuple(f"cell{cell}_" for cell in order)
    whole = {key: value for key, value in shared.metrics.items() if key != "cells"}
    return outcome._replace(
        model=MixedCells(shared.model, models, order),
        metrics=outcome.metrics | {"network": whole},
        warnings=[*shared.warnings, *outcome.warnings],
        readings={k: v for k, v in (shared.readings or {}).items() if not k.startswith(own_cells)}
        or None,
    )


def tune_population(
    model: MixedCells, rec: Recording, settings: Settings, run: Settings, runner: StageRunner
) -> Outcome:
    """Fine-tune the network on all the cells, and each other model on its own cell."""
    runner.start_cell(SHARED)
    with runner.progress.share(0, _NETWORK_SHARE):
        shared = fit_together(continuing(model.network), rec, settings, run, runner)
    with runner.progress.share(_NETWORK_SHARE, 1):
        apart = {
            cell: fit_alone(continuing(model[cell]), rec, cell, settings, run, runner)
            for cell in runner.progress.through(model.apart)
        }
    return _mixed(shared, _by_cell(shared), apart, rec)
