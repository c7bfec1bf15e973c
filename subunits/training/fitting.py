"""From a recipe and a recording to a fitted model and its scores."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch

from subunits import layers
from subunits.analysis.energies import information
from subunits.analysis.precision import repeat_metrics
from subunits.analysis.scores import bit_gains
from subunits.data.recording import Recording, Split
from subunits.data.splits import split_recording
from subunits.errors import InputError, warn
from subunits.models import GLM, Model, SeparateCells
from subunits.models.feature import FeatureModel
from subunits.settings import AUTO, Settings
from subunits.training.data import Fold, Part
from subunits.training.job import Job
from subunits.training.monitor import Monitor
from subunits.training.recipes import Recipe

Metrics = dict[str, Any]
PARTS = Split._fields
_SHARE = 0.15


def make_split(rec: Recording, run: Settings) -> Split:
    if rec.split is not None and run.val == run.test == AUTO:
        return rec.split
    return split_recording(rec, run.named("val", _SHARE), run.named("test", _SHARE))


def score(pairs: Sequence[tuple[Model, Part]]) -> list[Metrics]:
    """Each cell's score over these parts together, each part under its own model."""
    spikes = sum(part.counts.sum(0) for _, part in pairs)
    gains = sum(
        bit_gains(part.expected(model), part.counts).sum(0) for model, part in pairs if part.spikes
    )
    if not np.isfinite(gains).all():
        raise InputError("The score is not finite. Check the data for extreme values.")
    bins = sum(len(part.counts) for _, part in pairs)
    return [
        {"bits_per_spike": float(gain / n) if n else None, "spikes": int(n), "bins": bins}
        for gain, n in np.broadcast(gains, spikes)
    ]


def _information(model: FeatureModel, part: Part) -> float | None:
    if not part.spikes:
        return None
    x = part.signal(model, lambda inputs: model.feature(inputs.stimulus))
    return information(x.T, part.counts, model.link.size)


def scores_before(models: Sequence[Model], rec: Recording, run: Settings) -> Metrics:
    """The scores of models as they came, on the parts that their fine-tuned copies are given."""
    each: dict[str, list[Metrics]] = {name: [] for name in PARTS}
    for index, model in enumerate(models):
        own = rec.cell(index) if len(models) > 1 else rec
        for name, spans in zip(PARTS, make_split(own, run), strict=True):
            each[name] += score([(model, Part(own, spans, model.reach))])
    return {name: mean_score(scores) for name, scores in each.items()}


def fit_together(
    recipe: Recipe,
    rec: Recording,
    settings: Settings,
    run: Settings,
    device: torch.device,
    monitors: Sequence[Monitor],
) -> tuple[Model, Metrics]:
    """One model of all the cells of the recording."""
    if not rec.counts[rec.valid].any():
        raise InputError("There are no spikes in the recording's valid bins, so nothing to fit.")
    split = make_split(rec, run)
    job = Job(rec, split, settings, device, monitors)
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(run.seed)
        winner = recipe(job)
        model, converged, trained_on = job.copy(winner.model), winner.converged, split.train
        if settings.refit or len(job.folds) > 1:
            trained_on = job.known_spans
            everything = Fold(job.part(trained_on, "training"), None)
            job.folds[0].train.release()
            converged = job.run(model, everything, winner.refit, winner.strengths)

    scores = {
        "train": score([(model, Part(rec, trained_on, model.reach))]),
        # Taken before the refit, which sees the validation data.
        "val": score([(m, f.val) for m, f in zip(winner.models, job.folds, strict=True) if f.val]),
        "test": score([(model, Part(rec, split.test, model.reach))]),
    }
    metrics: Metrics = {
        **{name: each[0] if rec.cells == 1 else mean_score(each) for name, each in scores.items()},
        "converged": converged,
        "chosen": {**job.chosen, **winner.choices, **winner.strengths},
        "split": {name: spans.tolist() for name, spans in split._asdict().items()},
        "tried": job.tried,
    }
    if rec.cells > 1:
        metrics["cells"] = [{n: scores[n][cell] for n in PARTS} for cell in range(rec.cells)]
    for cell in np.flatnonzero(job.folds[0].train.counts.sum(0) == 0):
        warn(f"Cell {cell} has no spikes in the training data, so its weights mean nothing.")
    if isinstance(model, FeatureModel):
        metrics["information"] = {
            name: _information(model, Part(rec, spans, model.reach))
            for name, spans in (("train", trained_on), ("test", split.test))
        }
    if repeats := repeat_metrics(model, rec, split.test, run.seed):
        metrics["repeats"] = repeats
    if len(split.test) and metrics["test"]["bits_per_spike"] is None:
        warn("No test bin holds a spike, so there is no test score. Raise test=, or add data.")
    if winner.score <= 0:
        warn("On validation data the model is no better than a constant rate.")
    for monitor in monitors:
        monitor.finish(model)
    return model.cpu(), metrics


def fit_separately(
    recipes: Sequence[Recipe],
    rec: Recording,
    settings: Settings,
    run: Settings,
    device: torch.device,
    monitors: Sequence[Monitor],
) -> tuple[SeparateCells, Metrics]:
    """Each cell as if it came alone. One that cannot be fitted does not stop the others."""
    models, cells = [], []
    for index, recipe in enumerate(recipes):
        for monitor in monitors:
            monitor.cell = index
        cell = rec.cell(index)
        try:
            model, metrics = fit_together(recipe, cell, settings, run, device, monitors)
        except InputError as error:
            model, metrics = _constant(cell), {"error": str(error)}
        models.append(model)
        cells.append(metrics)
    if all("error" in cell for cell in cells):
        raise InputError(cells[0]["error"])
    for index, failed in enumerate(cells):
        if "error" in failed:
            warn(f"Cell {index} was not fitted, and predicts its mean rate. {failed['error']}")
    summary: Metrics = {name: mean_score([c[name] for c in cells if name in c]) for name in PARTS}
    summary["converged"] = all(cell.get("converged", True) for cell in cells)
    return SeparateCells(models), summary | {"cells": cells}


def mean_score(scores: Sequence[Metrics]) -> Metrics:
    """Each cell counts once, however many spikes it fired."""
    values = [s["bits_per_spike"] for s in scores if s["bits_per_spike"] is not None]
    mean = float(np.mean(values)) if values else None
    return {"bits_per_spike": mean, "spikes": sum(s["spikes"] for s in scores)}


@torch.no_grad()
def _constant(rec: Recording) -> Model:
    bank = layers.FreeFilters(1, rec.space, layers.LagBasis(rec.bin_width, rec.dt, rec.upsample))
    bank.weight.zero_()
    output = layers.ExpOutput()
    output.threshold.fill_(-np.log(max(rec.counts.sum(), 0.5) / rec.bins))
    return GLM(layers.Preprocess(rec.space, rec.dt, rec.upsample), bank, output)
