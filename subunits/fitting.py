"""From a recipe and a recording to a fitted model and its scores."""

import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray

from subunits import layers
from subunits.assessment import error_bands, lesions
from subunits.assessment.flags import cell_flags, find_flags
from subunits.assessment.rivals import Rivalry
from subunits.assessment.scores import PARTS, Metrics, mean_score, score
from subunits.assessment.scoresheet import Scoresheet, further_measures
from subunits.assessment.verdicts import find_verdicts
from subunits.data.recording import Recording, Split
from subunits.data.splits import make_split
from subunits.errors import InputError, WriteError, warn
from subunits.layers.outputs import Output
from subunits.models import GLM, Model, SeparateCells
from subunits.models.separate import join_filters
from subunits.search.candidate import Candidate, settled
from subunits.search.cells import cell_by_cell
from subunits.search.folds import KnownData
from subunits.search.lengths import settle_lengths
from subunits.search.recipes import Recipe
from subunits.search.runner import StageRunner
from subunits.search.search import Search
from subunits.search.windows import settle_indicator, with_fitting_window
from subunits.settings import Settings
from subunits.training.datamodule import RecordingDataModule
from subunits.training.subsets import Subset

_SEARCHING = 0.8  # of a fit's work


class Outcome(NamedTuple):
    model: Model | SeparateCells
    metrics: Metrics
    filter_errors: NDArray | None = None


@contextmanager
def seeded(seed: int) -> Iterator[None]:
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(seed)
        yield


def split_of(rec: Recording, run: Settings) -> Split:
    if not rec.active.any():
        if not rec.spiking:
            raise InputError(
                "The response is constant, so nothing can be fitted. Check that it is the right "
                "variable, with time as its first axis."
            )
        raise InputError("There are no spikes in the recording's valid bins, so nothing to fit.")
    return make_split(rec, run.val, run.test, run.split_by)


def fit_together(
    recipe: Recipe, rec: Recording, settings: Settings, run: Settings, runner: StageRunner
) -> Outcome:
    """One model of all the cells of the recording."""
    split = split_of(rec, run)
    search = Search(KnownData(rec, split), settings, runner)
    with seeded(run.seed):
        return conclude(search, find_winner(recipe, search), split, run.seed)


def find_winner(recipe: Recipe, search: Search) -> Candidate:
    with search.runner.progress.share(0, _SEARCHING):
        settle_indicator(search)
        search.data.pilots = [partial(settle_lengths, search)]
        winner = with_fitting_window(recipe, search)
        if search.settings.refit or len(search.folds) > 1 or winner.converged:
            return winner
        # No refit will take it to the end.
        stages = [stage for stage in winner.refit if not stage.stops_early]
        return search.train(winner, *stages) if stages else winner


def conclude(search: Search, winner: Candidate, split: Split, seed: int) -> Outcome:
    """Refit the winner and assess it. Only here are the test data read."""
    rec, runner = search.rec, search.runner
    # Taken before the refit, which sees the validation data.
    val = Scoresheet(winner.models, [fold.val for fold in search.folds])
    with runner.progress.share(_SEARCHING, 1):
        model, converged, train = _refit(search, winner)
        train.release()
        refits = error_bands.resample(search, winner, model, train.spans)
        test = Subset.scored_by(model, rec, split.test)
        rivalry, usual = Rivalry(search, winner, model, train, test), search.effort.resamples
        wanted = search.settings.named("verdicts", usual > 0 or search.settings.effort != "quick")
        subunits = lesions.judge_subunits(rivalry, refits, wanted)
        verdicts = find_verdicts(rivalry, subunits, wanted)

    sheets = {
        "train": Scoresheet([model], [train]),
        "val": val,
        "test": Scoresheet([model], [test]),
    }
    metrics: Metrics = {name: sheet.mean for name, sheet in sheets.items()}
    metrics["converged"] = converged
    flags = find_flags(model, metrics, train)
    metrics |= {
        "flags": list(flags),
        "family": search.settings.get("name"),
        "families": search.families,
        "chosen": {**search.chosen, **winner.choices, **winner.strengths},
        "verdicts": verdicts,
        "subunits": subunits,
        "band_factor": error_bands.band_factor(refits),
        "split": {name: spans.tolist() for name, spans in split._asdict().items()},
    }
    if model.cells > 1:
        cells = [{n: sheet.cells[c] for n, sheet in sheets.items()} for c in range(model.cells)]
        metrics["cells"] = [cell | {"flags": cell_flags(cell)} for cell in cells]
    further = further_measures(model, train, test, seed)
    for own, measures in zip(metrics.get("cells", [metrics]), further, strict=True):
        own |= measures
    metrics["tried"] = runner.tried
    train.release()
    for cell in np.flatnonzero(train.by_cell == 0):
        name = train.rec.cell_names[cell]
        lack = "no spikes" if rec.spiking else "a constant response"
        warn(f"Cell {name} has {lack} in the training data, so its weights mean nothing.")
    if len(split.test) and not test.spikes:
        lack = "holds a spike" if rec.spiking else "can be scored"
        warn(f"No test bin {lack}, so there is no test score. Raise test=, or add data.")
    for message in [*flags.values(), *sheets["test"].undefined(rec.cell_names)]:
        warn(message)
    for monitor in runner.monitors:
        monitor.finish(model, rec, metrics)
    return Outcome(model.cpu(), metrics, error_bands.filter_errors(model, refits))


def _refit(search: Search, winner: Candidate) -> tuple[Model, bool, Subset]:
    """The final model, whether it converged, and the data that it was fitted to."""
    model = search.copy(winner.model)
    if not search.settings.refit and len(search.folds) == 1:
        return model, winner.converged, search.folds[0].train
    for fold in search.folds:
        fold.release()
    known = search.data.subset(search.data.spans, search.reach, search.onsets)
    converged = search.run(model, RecordingDataModule.of(known), winner.refit, winner.strengths)
    return model, settled(winner, winner.refit, converged), known


@contextmanager
def naming_cell(name: str) -> Iterator[None]:
    """Warnings from inside say which cell they are of."""
    with warnings.catch_warnings(record=True) as caught:
        yield
    for warning in caught:
        warnings.warn(f"Cell {name}: {warning.message}", warning.category, stacklevel=3)


def fit_alone(
    recipe: Recipe,
    rec: Recording,
    cell: int,
    settings: Settings,
    run: Settings,
    runner: StageRunner,
) -> Outcome:
    """One cell as if it came alone. If it cannot be fitted, its metrics hold the `error`."""
    runner.turn_to(cell)
    with naming_cell(rec.cell_names[cell]):
        try:
            return fit_together(recipe, rec.cell(cell), settings, run, runner)
        except WriteError:
            raise
        except InputError as error:
            return Outcome(_constant(rec.cell(cell)), {"error": str(error)})


def fit_separately(
    recipes: Sequence[Recipe],
    rec: Recording,
    settings: Settings,
    run: Settings,
    runner: StageRunner,
) -> Outcome:
    """Each cell as if it came alone. One that cannot be fitted does not stop the others."""

    def job(own: StageRunner, cell: int) -> Outcome:
        return fit_alone(recipes[cell], rec, cell, settings, run, own)

    with cell_by_cell(job, runner, rec) as each:
        return gathered(each([(cell,) for cell in range(rec.cells)]), rec)


def gathered(outcomes: Sequence[Outcome], rec: Recording) -> Outcome:
    cells = [outcome.metrics for outcome in outcomes]
    errors = [o.model.filters() if "error" in o.metrics else o.filter_errors for o in outcomes]
    known = [each for each in errors if each is not None]
    model = SeparateCells(o.model for o in outcomes if isinstance(o.model, Model))
    joined = join_filters(known) if len(known) == len(cells) else None
    return Outcome(model, summarised(cells, rec), joined)


def summarised(cells: list[Metrics], rec: Recording) -> Metrics:
    """The metrics of a run, from those of each cell."""
    if all("error" in cell for cell in cells):
        raise InputError(cells[0]["error"])
    for name, failed in zip(rec.cell_names, cells, strict=True):
        if "error" in failed:
            warn(f"Cell {name} was not fitted, and predicts its mean. {failed['error']}")
    summary: Metrics = {name: mean_score([c[name] for c in cells if name in c]) for name in PARTS}
    summary["converged"] = all(cell.get("converged", True) for cell in cells)
    summary["flags"] = sorted({flag for cell in cells for flag in cell.get("flags", [])})
    return summary | {"cells": cells}


def scores_before(model: Model | SeparateCells, rec: Recording, run: Settings) -> Metrics:
    """The scores of a model as it came, on the parts that its fine-tuned copy is given."""
    each: dict[str, list[Metrics]] = {name: [] for name in PARTS}
    for index, own in enumerate([model] if isinstance(model, Model) else model):
        data = rec if isinstance(model, Model) else rec.cell(index)
        split = make_split(data, run.val, run.test, run.split_by)
        for name, spans in split._asdict().items():
            each[name].append(score(Subset.scored_by(own, data, spans).tally(own)))
    return {name: mean_score(scores) for name, scores in each.items()}


@torch.no_grad()
def _constant(rec: Recording) -> Model:
    bank = layers.FreeFilters(1, rec.space, layers.LagBasis(rec.bin_width, rec.dt, rec.upsample))
    bank.weight.zero_()
    total, bins = rec.totals.sum(), rec.showings.sum()
    if rec.spiking:
        output: Output = layers.ExpOutput()
        output.threshold.fill_(-np.log(max(total, 0.5) / max(bins, rec.bins)))
    else:
        output = layers.LinearOutput(1, layers.Gaussian(total / max(bins, 1)))
        output.get_parameter("likelihood.baseline").zero_()
    return GLM(layers.Preprocess(rec.space, rec.dt, rec.upsample), bank, output)
