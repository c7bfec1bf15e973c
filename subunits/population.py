"""`model=auto` for many cells: one network for all, and a model of its own where that is better."""

import copy
from collections import Counter
from dataclasses import replace
from functools import partial

import numpy as np

from subunits.assessment.scores import Metrics
from subunits.data.recording import Recording, Split
from subunits.errors import InputError, WriteError
from subunits.fitting import (
    Outcome,
    conclude,
    find_winner,
    fit_alone,
    fit_separately,
    fit_together,
    gathered,
    naming_cell,
    seeded,
    split_of,
    summarised,
)
from subunits.models import MixedCells, Model, Network
from subunits.records import gain
from subunits.search.attempts import Attempt
from subunits.search.candidate import Candidate
from subunits.search.cells import cell_by_cell
from subunits.search.folds import KnownData
from subunits.search.recipes import auto, continuing, network
from subunits.search.runner import StageRunner
from subunits.search.search import Search
from subunits.settings import AUTO, Settings
from subunits.training.monitor import SHARED

_CHANCES = 4  # cells on which a family may fail to beat the network, before it is dropped
_EARNED = 3  # further ones, for each cell on which it clearly does
_NETWORK_SHARE = 0.3  # of the work
_OF_THE_NETWORK = ("converged", "family", "chosen", "split", "subunits", "verdicts")


def fit_population(
    rec: Recording, settings: Settings, run: Settings, runner: StageRunner
) -> Outcome:
    """The other families are tried cell by cell, for as long as they keep beating the network."""
    named, split = settings.families != AUTO, split_of(rec, run)
    try:
        if named and "network" not in settings.families:
            raise InputError("It is not among the families.")
        runner.turn_to(SHARED)
        own = auto.family_settings(settings, "network")
        search = Search(KnownData(rec, split), own, runner)
        with runner.progress.share(0, _NETWORK_SHARE), seeded(run.seed):
            fitted = find_winner(network.recipe, search)
            shared = conclude(search, fitted, split, run.seed)
    except WriteError:
        raise
    except InputError as error:  # the settings or the data rule a network out
        outcome = fit_separately([auto.recipe] * rec.cells, rec, settings, run, runner)
        outcome.metrics["families"] = [{"model": "network", "skipped": str(error)}]
        return outcome

    cells, apart = _by_cell(shared), dict[int, Outcome]()
    lost: Counter[str] = Counter()
    order, scoring = _extremes_first(cells), (len(search.folds), search.reach, search.onsets)
    job = partial(_challenge, rec, settings, split, run.seed, scoring)
    with runner.progress.share(_NETWORK_SHARE, 1), cell_by_cell(job, runner, rec) as each:
        # In waves of a fixed size, so that what is tried does not depend on the workers.
        for wave in (order[n : n + _CHANCES] for n in range(0, len(order), _CHANCES)):
            dropped = [name for name, count in lost.items() if count >= _CHANCES and not named]
            if lost and len(dropped) == len(lost):
                break
            # These two are fitted first, and show which of the others suit the cell.
            dropped = [name for name in dropped if name not in ("glm", "nim")]
            tasks = [(cell, _part_of(fitted, cell), dropped) for cell in wave]
            for cell, (families, better) in zip(wave, each(tasks), strict=True):
                cells[cell]["families"] = families
                apart |= {cell: better} if better else {}
                for row in families:
                    if "val" in row and row["model"] != "network":
                        lost[row["model"]] += -_EARNED if row["beats_network"] else 1
    return _mixed(shared, cells, apart, rec)


def _part_of(network: Candidate, cell: int) -> Candidate:
    models = [model[cell] for model in network.models if isinstance(model, Network)]
    return replace(network, models=models, refit=())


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
    scoring: tuple[int, int, bool],
    runner: StageRunner,
    cell: int,
    shared: Candidate,
    dropped: list[str],
) -> tuple[list[Metrics], Outcome | None]:
    """How each family fared on one cell, and the fit of one that beats the network there.

    `scoring` is the network's number of folds, its reach, and whether it is scored from onsets.
    """
    runner.turn_to(cell)
    search = Search(KnownData(rec.cell(cell), split), settings, runner)
    own = copy.copy(search)
    count, own.reach, own.onsets = scoring
    own.folds = [None] * count  # type: ignore[list-item]  # only their number is asked for
    try:
        with naming_cell(rec.cell_names[cell]), seeded(seed):
            rival = Attempt(own, shared, [])
            winner = find_winner(partial(auto.recipe, rival=rival, dropped=dropped), search)
            beaten = winner is not shared
            return search.families, conclude(search, winner, split, seed) if beaten else None
    except WriteError:
        raise
    except InputError:  # too few spikes for a model of its own
        return [], None


def _by_cell(shared: Outcome) -> list[Metrics]:
    common = {key: shared.metrics[key] for key in _OF_THE_NETWORK}
    return [common | {"families": [], "tried": []} | cell for cell in shared.metrics["cells"]]


def _mixed(
    shared: Outcome, cells: list[Metrics], apart: dict[int, Outcome], rec: Recording
) -> Outcome:
    assert isinstance(shared.model, Network)
    order = sorted(apart)
    if len(order) == rec.cells:
        return gathered([apart[cell] for cell in order], rec)
    models = [model for cell in order if isinstance(model := apart[cell].model, Model)]
    each = [apart[n].metrics if n in apart else own for n, own in enumerate(cells)]
    whole = {key: value for key, value in shared.metrics.items() if key != "cells"}
    return Outcome(
        MixedCells(shared.model, models, order), summarised(each, rec) | {"network": whole}
    )


def tune_population(
    model: MixedCells, rec: Recording, settings: Settings, run: Settings, runner: StageRunner
) -> Outcome:
    """Fine-tune the network on all the cells, and each other model on its own cell."""
    runner.turn_to(SHARED)
    with runner.progress.share(0, _NETWORK_SHARE):
        shared = fit_together(continuing(model.network), rec, settings, run, runner)
    with runner.progress.share(_NETWORK_SHARE, 1):
        apart = {
            cell: fit_alone(continuing(model[cell]), rec, cell, settings, run, runner)
            for cell in runner.progress.through(model.apart)
        }
    return _mixed(shared, _by_cell(shared), apart, rec)
