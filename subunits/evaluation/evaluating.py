"""The last step of a fit: scores, verdicts, error bands and flags. Only it reads the test data."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from subunits.data.recording import Split
from subunits.errors import warn
from subunits.evaluation.covariates import judge_covariates
from subunits.evaluation.error_bands import Bands, find_bands
from subunits.evaluation.flags import cell_flags, find_flags
from subunits.evaluation.lesions import judge_subunits
from subunits.evaluation.null_models import NullModels
from subunits.evaluation.readings import Reading
from subunits.evaluation.scores import Metrics
from subunits.evaluation.scoresheet import Scoresheet, further_measures
from subunits.evaluation.verdicts import all_untested, judge_cells, withhold
from subunits.fitting.candidate import Tuning
from subunits.fitting.groups import Place
from subunits.fitting.refitting import Fitted, Refit
from subunits.fitting.runner import StageRunner
from subunits.fitting.task import seeded
from subunits.models import Model
from subunits.training.subsets import Subset

_MISLEADING = ("drifting_latency",)  # flags whose cause a model would take for structure


class Findings(NamedTuple):
    """What was chosen, and what is claimed of the cells. Pooled sessions have the same."""

    family: str | None
    chosen: Metrics
    converged: bool
    bands: Bands
    subunits: list[Metrics]
    verdicts: Sequence[Reading]  # for each cell


class Work(NamedTuple):
    """What a fit took, in passes over its training data."""

    passes: float = 0
    passes_in_span: float = 0
    tried: Sequence[Metrics] = ()


@dataclass
class Evaluation:
    """A finished model of some cells of one session, and how far it can be trusted."""

    model: Model
    split: Split
    scores: dict[str, Scoresheet]  # by part of the split
    findings: Findings
    flags: dict[str, str]  # each with its warning
    measures: list[Metrics]  # for each cell: its likelihood, covariates and measures of repeats
    families: Sequence[Metrics]
    tuning: Tuning | None
    notes: list[str]
    work: Work = Work()  # noqa: RUF009

    @property
    def warnings(self) -> list[str]:
        return [*self.notes, *self.flags.values()]

    def metrics(self) -> Metrics:
        """As metrics.json holds it. With several cells, each has an entry in `cells`."""
        findings, factor = self.findings, self.findings.bands.factor
        metrics: Metrics = {part: sheet.mean for part, sheet in self.scores.items()}
        metrics |= {
            "converged": findings.converged,
            "flags": list(self.flags),
            "family": findings.family,
            "families": list(self.families),
            "chosen": findings.chosen,
            "verdicts": all_untested("each cell has its own"),
            "subunits": findings.subunits,
            "band_factor": None if factor is None else float(factor),
            "split": {part: spans.tolist() for part, spans in self.split._asdict().items()},
        }
        cells = [
            measures | claims.metrics
            for measures, claims in zip(self.measures, findings.verdicts, strict=True)
        ]
        if len(cells) == 1:
            metrics |= cells[0]
        else:
            metrics["cells"] = []
            for n, cell in enumerate(cells):
                scores = {part: sheet.cells[n] for part, sheet in self.scores.items()}
                metrics["cells"].append(scores | {"flags": cell_flags(scores)} | cell)
        metrics |= self.work._asdict() | {"tried": list(self.work.tried)}
        if self.tuning:
            metrics["tuning"] = {k: v for k, v in self.tuning._asdict().items() if v is not None}
        return metrics


def evaluate(refit: Refit, runner: StageRunner) -> dict[Place, Evaluation]:
    """Each session has its own scores. What is said of a pooled cell rests on them all."""
    found, pooled, bins = dict[Place, Evaluation](), None, 0
    if refit.pooled:
        with refit.failures.catching(*refit.each):
            pooled = _evaluation(refit.pooled)
            for message in pooled.warnings:
                warn(message)
    for place in runner.progress.through([at for at in refit.each if at not in refit.failures]):
        fitted = refit.each.pop(place)  # whose data can then be freed
        with refit.failures.catching(place):
            found[place] = _evaluation(fitted)
            bins += len(fitted.train.counts)
            if pooled:
                found[place] = _resting_on(pooled, found[place], fitted.stimulus_gain)
    passes = (runner.bins_read[in_subspace] / max(bins, 1) for in_subspace in (False, True))
    work = Work(next(passes), next(passes), runner.tried)
    return {place: replace(evaluation, work=work) for place, evaluation in found.items()}


def _evaluation(fitted: Fitted) -> Evaluation:
    session, winner, final, train, _ = fitted
    search, model, settings = winner.search, final.model, winner.search.settings
    test, model.fitted = Subset.scored_by(model, search.rec, session.split.test), True
    scores = {
        "train": Scoresheet([model], [train]),
        "val": Scoresheet(winner.models, [fold.val for fold in search.folds]),
        "test": Scoresheet([model], [test]),
    }
    resampled = settings.named("resamples", 0) > 0
    wanted = settings.named("verdicts", resampled or settings.effort != "quick")
    with seeded(search.seed):
        bands, null_models = find_bands(final, model, train), NullModels(final, model, train, test)
        subunits = judge_subunits(null_models, bands.stability, wanted)
        verdicts = judge_cells(null_models, subunits, wanted)
        covariates = judge_covariates(final, train, test, wanted)
    measures = further_measures(model, train, test, search.seed)
    for cell, answers in zip(measures, covariates, strict=True):
        cell |= {"covariates": answers} if answers else {}
    means = {part: sheet.mean for part, sheet in scores.items()}
    flags = find_flags(model, means | {"converged": final.converged}, train, test)
    if cause := next((flag for flag in _MISLEADING if flag in flags), None):
        for claims in verdicts:
            withhold(claims.metrics | {"subunits": subunits}, f"the fit is flagged as {cause}")
    notes = [*search.warnings, *winner.notes, *_gaps(train, test, scores["test"])]
    train.release()
    search.release()
    findings = Findings(
        settings.get("name"), winner.chosen, final.converged, bands, subunits, verdicts
    )
    extras = (flags, measures, winner.families, winner.tuning, notes)
    return Evaluation(model.cpu(), session.split, scores, findings, *extras)


def _gaps(train: Subset, test: Subset, scores: Scoresheet) -> list[str]:
    """A sentence for each thing that the data could not give."""
    rec, notes = train.rec, []
    for cell in np.flatnonzero(train.by_cell == 0):
        lack = "no spikes" if rec.spiking else "a constant response"
        name = rec.cell_names[cell]
        notes.append(f"Cell {name} has {lack} in the training data, so its weights mean nothing.")
    if len(test.spans) and not test.spikes:
        lack = "holds a spike" if rec.spiking else "can be scored"
        notes.append(f"No test bin {lack}, so there is no test score. Raise test=, or add data.")
    return [*notes, *scores.undefined(rec.cell_names)]


def _resting_on(pooled: Evaluation, session: Evaluation, stimulus_gain: float) -> Evaluation:
    bands = pooled.findings.bands
    if bands.filters is not None:
        bands = bands._replace(filters=np.float32(stimulus_gain) * bands.filters)
    # The filters rest on more than this session's spikes.
    flags = {flag: text for flag, text in session.flags.items() if not flag.startswith("few_")}
    return replace(session, findings=pooled.findings._replace(bands=bands), flags=flags)
