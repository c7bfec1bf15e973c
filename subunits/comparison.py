"""Cross-validation, and the ranking of several models on the same folds."""

import json
import warnings
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch

from subunits.analysis.bootstrap import BlockScores, estimate
from subunits.api import Run
from subunits.data import splits
from subunits.data.recording import Recording, Split, require_recording
from subunits.errors import InputError, SubunitsWarning
from subunits.evaluation.scores import Metrics, score
from subunits.io.reading.files import PathLike
from subunits.io.records import FORMAT_VERSION, claim, gain, gain_unit
from subunits.io.storage import write_atomically
from subunits.models import Encoder
from subunits.runs import Fit
from subunits.settings import RULES
from subunits.training import scoring
from subunits.training.cores import taking_cores
from subunits.training.devices import pick_devices
from subunits.training.subsets import Subset
from subunits.training.workers import Workers

_FIT_SCATTER = 0.005  # of the score: seeds of one model differ so, and no interval covers that


@dataclass
class CrossValidation:
    """A model's fit on each fold, and its score over all the held-out folds together."""

    fits: list[Fit]
    metrics: Metrics  # bits_per_spike, interval, spikes and bins


@dataclass
class Comparison:
    """`ranking` has a row for each model, the best first. `fits` has its fit on each fold."""

    ranking: list[Metrics]
    fits: dict[str, list[Fit]]

    @property
    def verdict(self) -> str:
        first, *others = self.ranking
        tied = [row["model"] for row in others if not row["distinguishable"]]
        if tied:
            return f"The data cannot tell {first['model']} from {' or '.join(tied)}."
        if not others:
            return f"{first['model']} scores {gain(first):.4f} {gain_unit(first)}."
        return f"{first['model']} is the best, by {others[0]['behind']:.4f} {gain_unit(first)}."

    def save(self, path: PathLike, overwrite: bool = False) -> None:
        """Write the ranking into a folder, as metrics.json and report.html."""
        from subunits.report.html import comparison_report  # Matplotlib is slow to import

        folder, first = claim(path, overwrite), next(iter(self.fits.values()))
        metrics = {
            "format_version": FORMAT_VERSION,
            "data": first[0].metrics["data"],
            "folds": len(first),
            "verdict": self.verdict,
            "ranking": self.ranking,
        }
        write_atomically(folder / "report.html", comparison_report(metrics))
        write_atomically(folder / "metrics.json", json.dumps(metrics, indent=1) + "\n")

    def __repr__(self) -> str:
        scores = ", ".join(f"{row['model']} {gain(row):.3f}" for row in self.ranking)
        return f"Comparison({scores} {gain_unit(self.ranking[0])}. {self.verdict})"


def cross_validate(
    model: str | Encoder, rec: Recording, *, k: int = 5, **settings: Any
) -> CrossValidation:
    """Hold out each of k folds in turn. Every choice is made again inside each fold."""
    fits = _fit_folds(_prepare(model, settings), rec, _folds(rec, k, settings))
    return CrossValidation(fits, score(_tallies([fits], rec)[0]))


def compare(
    models: Sequence[str] | Mapping[str, Mapping[str, Any]],
    rec: Recording,
    *,
    k: int = 5,
    **settings: Any,
) -> Comparison:
    """Cross-validate several models on the same folds and bins, and rank them.

    `models` lists names, or maps labels to settings with the name under "model", as in
    {"two": {"model": "nim", "excitatory": 2}}. `settings` apply to all.
    """
    named = models if isinstance(models, Mapping) else {name: {} for name in models}
    if isinstance(models, str) or not named or len(named) < len(models):
        raise InputError(f"models must list different models, such as [glm,nim], not {models!r}.")
    runs = {}
    for label, own in named.items():
        merged = settings | dict(own)
        runs[label] = _prepare(merged.pop("model", label), merged)
    folds = _folds(rec, k, settings)
    fits = {label: _fit_folds(run, rec, folds) for label, run in runs.items()}
    tallies = dict(zip(fits, _over_one_constant(_tallies(list(fits.values()), rec)), strict=True))
    rows = [{"model": label, **score(block_scores)} for label, block_scores in tallies.items()]
    rows.sort(key=lambda row: -gain(row))
    margin = _FIT_SCATTER * abs(gain(rows[0]))
    for row in rows:
        behind, interval = estimate(tallies[rows[0]["model"]], tallies[row["model"]])
        row |= {
            "behind": behind,
            "behind_interval": interval,
            "distinguishable": interval[0] > margin,
        }
    return Comparison(rows, fits)


def _over_one_constant(tallies: list[BlockScores]) -> list[BlockScores]:
    """Each likelihood has its own constant. Counts take Poisson's, and others the best."""
    own = [] if tallies[0].spiking else [t.constant for t in tallies if t.constant is not None]
    return [
        block_scores._replace(constant=max(own, key=np.sum, default=None))
        for block_scores in tallies
    ]


def _prepare(model: Any, settings: dict[str, Any]) -> Run:
    if "test" in settings:
        raise InputError("Each fold is the test set in turn, so there is no test=. Set k.")
    own = {key: value for key, value in settings.items() if key != "val"}
    trainer = own.pop("trainer", "auto")
    return Run(model, {"resamples": 0, "verdicts": False} | own, trainer)


def _folds(rec: Recording, k: int, settings: dict[str, Any]) -> list[Split]:
    require_recording(rec)
    val = RULES["val"].check("val", settings.get("val", "auto"))
    made = [
        Split(*splits.validation(rec, rest, splits.VALIDATION if val == "auto" else val), test)
        for rest, test in splits.folds(rec, rec.trials, RULES["k"].check("k", k))
    ]
    if not all(len(part) for split in made for part in split) or not rec.active.any():
        few = "spikes" if rec.spiking else "frames"
        raise InputError(f"The recording has too few {few} or trials for {k} folds. Lower k.")
    return made


def _fit_folds(run: Run, rec: Recording, folds: list[Split]) -> list[Fit]:
    def job(split: Split) -> Fit:
        return replace(run.fit(rec.under(split)), recording=None)

    on_one_cpu = pick_devices(run.trainer) == [torch.device("cpu")] and run.trainer.nodes == 1
    with (
        warnings.catch_warnings(action="ignore", category=SubunitsWarning),
        taking_cores(run.trainer),
        Workers(job, run.trainer.workers if on_one_cpu else 1, len(folds)) as workers,
    ):
        each = zip(workers.map(folds), folds, strict=True)
        fits = [replace(fit, recording=rec.under(split)) for fit, split in each]
    told = Counter(text for fit in fits for text in dict.fromkeys(fit.metrics["warnings"]))
    for message, count in told.items():
        where = f"{fits[0].metrics['model']}, in {count} of {len(fits)} folds"
        warnings.warn(f"{where}: {message}", SubunitsWarning, stacklevel=3)
    return fits


def _tallies(fits: list[list[Fit]], rec: Recording) -> list[BlockScores]:
    """For each model, over the held-out bins that all of the models can predict."""
    by_fold = []
    for fold in zip(*fits, strict=True):
        each = [fit.model.parts() for fit in fold]
        scorings = [(model.memory, model.learns_onsets) for models in each for model in models]
        metrics = fold[0].metrics
        test = next(
            m["split"]["test"] for m in [metrics, *metrics.get("cells", [])] if "split" in m
        )
        part = Subset.common(rec, np.array(test), scorings)
        by_fold.append([_tally(fit.model, part) for fit in fold])
    return [BlockScores.joined(tallies) for tallies in zip(*by_fold, strict=True)]


def _tally(model: Encoder, part: Subset) -> BlockScores:
    if len(parts := model.parts()) == 1:
        return scoring.block_scores(parts[0], part)
    # All on the blocks of the whole, so that they can stand side by side.
    cells = [scoring.block_scores(own, part.of_cell(cell)) for cell, own in enumerate(parts)]
    return BlockScores.joined(cells, 1)
