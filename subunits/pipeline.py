"""From a recipe and a recording to a fitted model and its scores."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray

from subunits import layers
from subunits.data.recording import Recording, Split
from subunits.data.splits import make_split
from subunits.errors import InputError, WriteError
from subunits.evaluation import lesions
from subunits.evaluation.covariates import judge_covariates
from subunits.evaluation.error_bands import find_bands
from subunits.evaluation.flags import cell_flags, find_flags
from subunits.evaluation.null_models import NullModels
from subunits.evaluation.scores import PARTS, Metrics, mean_score, score
from subunits.evaluation.scoresheet import Scoresheet, further_measures
from subunits.evaluation.verdicts import all_untested, judge_cells, withhold
from subunits.fitting.candidate import Candidate, refitted
from subunits.fitting.cells import cell_by_cell
from subunits.fitting.modulation import with_modulation
from subunits.fitting.recipes import Recipe
from subunits.fitting.runner import StageRunner
from subunits.fitting.task import KnownData, Task, seeded
from subunits.fitting.windows import with_fitting_window, with_indicator
from subunits.layers.outputs import Output
from subunits.models import GLM, Encoder, Model, SeparateCells
from subunits.models.separate import join_filters
from subunits.settings import Settings
from subunits.training import scoring
from subunits.training.subsets import Subset

_SEARCHING = 0.8  # of a fit's work
_MISLEADING = ("drifting_latency",)  # flags whose cause a model would take for structure
PASSES = {"passes": False, "passes_in_span": True}


class Outcome(NamedTuple):
    model: Encoder
    metrics: Metrics
    filter_errors: NDArray | None = None
    curve_errors: dict[str, NDArray] | None = None
    warnings: Sequence[str] = ()
    readings: dict[str, NDArray] | None = None

    def of_cell(self, name: str) -> "Outcome":
        return self._replace(warnings=[f"Cell {name}: {message}" for message in self.warnings])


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
    return conclude(
        find_winner(recipe, Task(KnownData(rec, split), settings, run.seed, runner)), split
    )


def find_winner(recipe: Recipe, task: Task) -> Candidate:
    with task.runner.progress.share(0, _SEARCHING):
        winner = with_fitting_window(recipe, with_indicator(task))
        if task.settings.refit or len(winner.search.folds) > 1 or winner.converged:
            return winner
        # No refit will take it to the end.
        stages = [stage for stage in winner.refit if not stage.stops_early]
        with seeded(task.seed):
            return winner.train(*stages) if stages else winner


def conclude(winner: Candidate, split: Split) -> Outcome:
    """Refit the winner and assess it. Only here are the test data read."""
    search = winner.search
    rec, runner, settings = search.rec, search.runner, search.settings
    with seeded(search.seed):
        winner = with_modulation(winner)
    # Taken before the refit, which sees the validation data.
    val = Scoresheet(winner.models, [fold.val for fold in search.folds])
    with runner.progress.share(_SEARCHING, 1), seeded(search.seed):
        final, train = refitted(winner)
        model, bands = final.model, find_bands(final, final.model, train)
        test, model.fitted = Subset.scored_by(model, rec, split.test), True
        fits, resampled = NullModels(final, model, train, test), settings.named("resamples", 0)
        wanted = settings.named("verdicts", resampled > 0 or settings.effort != "quick")
        subunits = lesions.judge_subunits(fits, bands.stability, wanted)
        judged = judge_cells(fits, subunits, wanted)
        covariates = judge_covariates(final, train, test, wanted)

    sheets = {
        "train": Scoresheet([model], [train]),
        "val": val,
        "test": Scoresheet([model], [test]),
    }
    metrics: Metrics = {name: sheet.mean for name, sheet in sheets.items()}
    metrics["converged"] = final.converged
    flags = find_flags(model, metrics, train, test)
    metrics |= {
        "flags": list(flags),
        "family": settings.get("name"),
        "families": list(winner.families),
        "chosen": winner.chosen,
        "verdicts": all_untested("each cell has its own"),
        "subunits": subunits,
        "band_factor": bands.factor and float(bands.factor),
        "split": {name: spans.tolist() for name, spans in split._asdict().items()},
    }
    if model.cells > 1:
        cells = [{n: sheet.cells[c] for n, sheet in sheets.items()} for c in range(model.cells)]
        metrics["cells"] = [cell | {"flags": cell_flags(cell)} for cell in cells]
    further = further_measures(model, train, test, search.seed)
    for n, own in enumerate(metrics.get("cells", [metrics])):
        own |= (
            further[n]
            | judged[n].metrics
            | ({"covariates": covariates[n]} if covariates[n] else {})
        )
        if cause := next((flag for flag in _MISLEADING if flag in flags), None):
            withhold(own, f"the fit is flagged as {cause}")
    readings = {
        f"cell{n}_{key}": v for n, own in enumerate(judged) for key, v in own.arrays.items()
    }
    metrics |= {key: runner.bins_read[span] / len(train.counts) for key, span in PASSES.items()}
    metrics["tried"] = runner.tried
    if winner.tuning:
        metrics["tuning"] = winner.tuning
    train.release()
    notes = [*search.warnings, *winner.notes]
    for cell in np.flatnonzero(train.by_cell == 0):
        name = train.rec.cell_names[cell]
        lack = "no spikes" if rec.spiking else "a constant response"
        notes.append(f"Cell {name} has {lack} in the training data, so its weights mean nothing.")
    if len(split.test) and not test.spikes:
        lack = "holds a spike" if rec.spiking else "can be scored"
        notes.append(f"No test bin {lack}, so there is no test score. Raise test=, or add data.")
    notes += [*flags.values(), *sheets["test"].undefined(rec.cell_names)]
    for monitor in runner.monitors:
        monitor.finish(model, rec, metrics)
    return Outcome(model.cpu(), metrics, bands.filters, bands.curves, notes, readings or None)


def fit_alone(
    recipe: Recipe,
    rec: Recording,
    cell: int,
    settings: Settings,
    run: Settings,
    runner: StageRunner,
) -> Outcome:
    """One cell as if it came alone. If it cannot be fitted, its metrics hold the `error`."""
    runner.start_cell(cell)
    try:
        outcome = fit_together(recipe, rec.cell(cell), settings, run, runner)
    except WriteError:
        raise
    except InputError as error:
        return Outcome(constant_model(rec.cell(cell)), {"error": str(error)})
    return outcome.of_cell(rec.cell_names[cell])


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
    """Of all the cells. Where only some have errors, those of the others' filters are zero."""
    cells, failed = [outcome.metrics for outcome in outcomes], []
    if all("error" in cell for cell in cells):
        raise InputError(cells[0]["error"])
    for name, cell in zip(rec.cell_names, cells, strict=True):
        if "error" in cell:
            failed.append(f"Cell {name} was not fitted, and predicts its mean. {cell['error']}")
    summary: Metrics = {name: mean_score([c[name] for c in cells if name in c]) for name in PARTS}
    summary["converged"] = all(cell.get("converged", True) for cell in cells)
    summary["flags"] = sorted({flag for cell in cells for flag in cell.get("flags", [])})
    summary |= {key: float(np.mean([c[key] for c in cells if key in c])) for key in PASSES}
    errors = None
    if any(o.filter_errors is not None for o in outcomes):
        zeros = (
            0 * o.model.filters() if o.filter_errors is None else o.filter_errors for o in outcomes
        )
        errors = join_filters(list(zeros))
    each = enumerate(o.curve_errors or {} for o in outcomes)
    curves = {f"cell{n}_{name}": values for n, own in each for name, values in own.items()}
    notes = [message for outcome in outcomes for message in outcome.warnings]
    model = SeparateCells(o.model for o in outcomes if isinstance(o.model, Model))
    readings = {
        f"cell{n}_{name.removeprefix('cell0_')}": values
        for n, outcome in enumerate(outcomes)
        for name, values in (outcome.readings or {}).items()
    }
    metrics = summary | {"cells": cells}
    return Outcome(model, metrics, errors, curves or None, [*notes, *failed], readings or None)


def scores_before(model: Encoder, rec: Recording, run: Settings) -> Metrics:
    """The scores of a model as it came, on the parts that its fine-tuned copy is given."""
    each: dict[str, list[Metrics]] = {name: [] for name in PARTS}
    for own, data in model.over(rec):
        split = make_split(data, run.val, run.test, run.split_by)
        for name, spans in split._asdict().items():
            each[name].append(score(scoring.block_scores(own, Subset.scored_by(own, data, spans))))
    return {name: mean_score(scores) for name, scores in each.items()}


@torch.no_grad()
def constant_model(rec: Recording) -> Model:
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
