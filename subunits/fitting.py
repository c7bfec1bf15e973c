"""From a recipe and a recording to a fitted model and its scores."""

import warnings
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray

from subunits import layers
from subunits.analysis.bootstrap import Tally
from subunits.analysis.energies import information
from subunits.analysis.precision import repeat_metrics
from subunits.assessment import error_bands, lesions
from subunits.assessment.flags import find_flags
from subunits.assessment.scores import PARTS, Metrics, mean_score, score
from subunits.data.recording import Recording
from subunits.data.splits import make_split
from subunits.errors import InputError, WriteError, warn
from subunits.models import GLM, Model, SeparateCells
from subunits.models.feature import FeatureModel
from subunits.models.separate import join_filters
from subunits.search.candidate import Candidate
from subunits.search.folds import KnownData
from subunits.search.recipes import Recipe
from subunits.search.runner import StageRunner
from subunits.search.search import Search
from subunits.search.windows import with_fitting_window
from subunits.settings import Settings
from subunits.training.datamodule import RecordingDataModule
from subunits.training.subsets import Subset


class Outcome(NamedTuple):
    model: Model | SeparateCells
    metrics: Metrics
    filter_errors: NDArray | None = None


def fit_together(
    recipe: Recipe, rec: Recording, settings: Settings, run: Settings, runner: StageRunner
) -> Outcome:
    """One model of all the cells of the recording."""
    if not rec.counts[rec.valid].any():
        raise InputError("There are no spikes in the recording's valid bins, so nothing to fit.")
    split = make_split(rec, run.val, run.test)
    search = Search(KnownData(rec, split), settings, runner)
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(run.seed)
        winner = with_fitting_window(recipe, search)
        # Taken before the refit, which sees the validation data.
        held_out = zip(winner.models, search.folds, strict=True)
        val = Tally.joined([fold.val.tally(model) for model, fold in held_out if fold.val])
        model, converged, train = _refit(search, winner)
        train.release()
        refits = error_bands.resample(search, winner, model, train.spans)
        test = Subset(rec, split.test, model.reach)
        subunits = lesions.judge_subunits(search, winner, model, refits, train, test)

    tallies = {"train": train.tally(model), "val": val, "test": test.tally(model)}
    metrics: Metrics = {name: score(tally) for name, tally in tallies.items()}
    metrics["converged"] = converged
    flags = find_flags(model, metrics, train)
    metrics |= {
        "flags": list(flags),
        "family": search.settings.get("name"),
        "families": search.families,
        "chosen": {**search.chosen, **winner.choices, **winner.strengths},
        "subunits": subunits,
        "split": {name: spans.tolist() for name, spans in split._asdict().items()},
        **_further_measures(model, tallies, train, test, run.seed),
        "tried": runner.tried,
    }
    train.release()
    for cell in np.flatnonzero(train.counts.sum(0) == 0):
        name = train.rec.cell_names[cell]
        warn(f"Cell {name} has no spikes in the training data, so its weights mean nothing.")
    if len(split.test) and not test.spikes:
        warn("No test bin holds a spike, so there is no test score. Raise test=, or add data.")
    for message in flags.values():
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
    known = search.data.subset(search.data.spans, search.reach)
    return (
        model,
        search.run(model, RecordingDataModule.of(known), winner.refit, winner.strengths),
        known,
    )


def _further_measures(
    model: Model, tallies: dict[str, Tally], train: Subset, test: Subset, seed: int
) -> Metrics:
    """Those that only some models and recordings have."""
    found: Metrics = {}
    if model.cells > 1:
        cells = range(model.cells)
        found["cells"] = [{n: score(t.cell(cell)) for n, t in tallies.items()} for cell in cells]
    if isinstance(model, FeatureModel):
        found["information"] = {
            "train": _information(model, train),
            "test": _information(model, test),
        }
    repeats = repeat_metrics(model, test.rec, test.spans, seed)
    for own, measures in zip(found.get("cells", [found]), repeats, strict=False):
        own |= {"repeats": measures} if measures else {}
    return found


def _information(model: FeatureModel, part: Subset) -> float | None:
    if not part.spikes:
        return None
    x = part.signal(model, lambda inputs: model.feature(inputs.stimulus))
    return information(x.T, part.counts, model.link.size)


def fit_separately(
    recipes: Sequence[Recipe],
    rec: Recording,
    settings: Settings,
    run: Settings,
    runner: StageRunner,
) -> Outcome:
    """Each cell as if it came alone. One that cannot be fitted does not stop the others."""
    outcomes = []
    for index, recipe in enumerate(recipes):
        runner.turn_to(index)
        with warnings.catch_warnings(record=True) as caught:
            try:
                outcomes.append(fit_together(recipe, rec.cell(index), settings, run, runner))
            except WriteError:
                raise
            except InputError as error:
                outcomes.append(Outcome(_constant(rec.cell(index)), {"error": str(error)}))
        for warning in caught:
            message = f"Cell {rec.cell_names[index]}: {warning.message}"
            warnings.warn(message, warning.category, stacklevel=2)
    cells = [outcome.metrics for outcome in outcomes]
    if all("error" in cell for cell in cells):
        raise InputError(cells[0]["error"])
    for name, failed in zip(rec.cell_names, cells, strict=True):
        if "error" in failed:
            warn(f"Cell {name} was not fitted, and predicts its mean rate. {failed['error']}")
    summary: Metrics = {name: mean_score([c[name] for c in cells if name in c]) for name in PARTS}
    summary["converged"] = all(cell.get("converged", True) for cell in cells)
    summary["flags"] = sorted({flag for cell in cells for flag in cell.get("flags", [])})
    errors = [o.model.filters() if "error" in o.metrics else o.filter_errors for o in outcomes]
    known = [each for each in errors if each is not None]
    model = SeparateCells(o.model for o in outcomes if isinstance(o.model, Model))
    joined = join_filters(known) if len(known) == len(cells) else None
    return Outcome(model, summary | {"cells": cells}, joined)


def scores_before(models: Sequence[Model], rec: Recording, run: Settings) -> Metrics:
    """The scores of models as they came, on the parts that their fine-tuned copies are given."""
    each: dict[str, list[Metrics]] = {name: [] for name in PARTS}
    for index, model in enumerate(models):
        own = rec.cell(index) if len(models) > 1 else rec
        for name, spans in zip(PARTS, make_split(own, run.val, run.test), strict=True):
            each[name].append(score(Subset(own, spans, model.reach).tally(model)))
    return {name: mean_score(scores) for name, scores in each.items()}


@torch.no_grad()
def _constant(rec: Recording) -> Model:
    bank = layers.FreeFilters(1, rec.space, layers.LagBasis(rec.bin_width, rec.dt, rec.upsample))
    bank.weight.zero_()
    output = layers.ExpOutput()
    output.threshold.fill_(-np.log(max(rec.counts.sum(), 0.5) / rec.bins))
    return GLM(layers.Preprocess(rec.space, rec.dt, rec.upsample), bank, output)
