"""What is claimed of a cell: the best small model with a part, against the best without it."""

from contextlib import closing
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray

from subunits.analysis.scores import BlockScores
from subunits.errors import InputError
from subunits.evaluation import minimal, significance, subspaces
from subunits.evaluation.sampling import TEST, TRAIN, VAL, CellSample, Parts
from subunits.evaluation.scores import Metrics
from subunits.evaluation.significance import MARGIN, Claims, Improvement, untested, verdict
from subunits.evaluation.small_models import SmallModel
from subunits.evaluation.trials import Trial
from subunits.fitting.search.candidate import Candidate
from subunits.fitting.search.runner import seeded
from subunits.models import Clustering
from subunits.settings import Settings
from subunits.training import scoring
from subunits.training.cores import spread
from subunits.training.effort import MANY_CELLS
from subunits.training.penalties import Strengths
from subunits.training.subsets import Subset

ENOUGH = 0.7  # of the fit's score, which the minimal model must keep to speak for the cell
_CLEARED = 0.7  # of an interval's width: an effect of that size clears it in 80% of recordings
_NOT_SHOWN = untested("no model predicts better with it") | {"answer": False, "p": 1.0}
_ABSENT = "the training or the validation data hold none of its response; fit it alone"
_A_JOB = 8  # cells, which a worker is sent at one time
# For a cell alone, and for each of a population.
_AXES, _TOLERANCES = (24, 12), (4e-4, 1.5e-3)


class _Fit(NamedTuple):
    """What the verdicts need to know of how the model was fitted."""

    settings: Settings
    strengths: Strengths
    seed: int
    raced_a_nim: bool
    sought_suppression: bool

    @classmethod
    def of(cls, winner: Candidate) -> "_Fit":
        model, settings = winner.model, winner.search.settings
        raced = any(row["model"] == "nim" and "val" in row for row in winner.families)
        kept_its_size = winner.tuning is not None and winner.tuning.lead_over_fresh is None
        barred = settings.named("suppressive", None) == 0 or isinstance(model, Clustering)
        has_it = not model.identifiable or "suppressive" in model.roles()
        sought = has_it or raced or not (kept_its_size or barred)
        return cls(settings, winner.strengths, winner.search.seed, raced, sought)


def judge_cells(winner: Candidate, test: Subset, wanted: bool) -> list[Claims]:
    """Return each cell's verdicts, and its minimal model.

    An `answer` is true, false for not shown, or null with a `reason`. Of subunits, it is a number.
    """
    model, search, (train, val) = winner.model, winner.search, winner.search.folds[0]
    if test.rec.target or not test.rec.has_real_stimulus:
        return [_untested("there is no stimulus") for _ in range(model.cells)]
    if not wanted:
        reason = "effort=quick and verdicts=false leave this out"
        return [_untested(reason) for _ in range(model.cells)]
    window = None if model.identifiable else search.chosen.get("window")
    # These copies leave their cached batches behind, which a worker would be sent.
    parts = Parts(model, tuple(s.of_recording(s.rec) for s in (train, val, test)), window)
    scores = scoring.cell_scores([model], [val]).tolist()
    judge = partial(_judge, parts, _Fit.of(winner))
    pairs, runner = list(enumerate(scores)), search.runner
    jobs = [pairs[first : first + _A_JOB] for first in range(0, len(pairs), _A_JOB)]
    workers = runner.workers if model.cells >= MANY_CELLS else 1
    with closing(spread(judge, jobs, workers)) as done:  # closed, so that Ctrl-C ends the workers
        return [claims for _ in runner.progress.through(jobs) for claims in next(done)]


def _judge(parts: Parts, fit: _Fit, cells: list[tuple[int, float]]) -> list[Claims]:
    """Return the claims of some cells, each of which comes with the fit's validation score."""
    found = []
    for cell, score in cells:
        if not (parts.subsets[TRAIN].by_cell[cell] and parts.subsets[VAL].by_cell[cell]):
            found.append(_untested(_ABSENT))
            continue
        try:
            with seeded(fit.seed):
                found.append(_Cell(CellSample(parts, cell, fit.seed), fit).claims(score))
        except (torch.linalg.LinAlgError, InputError) as error:
            found.append(_untested(f"its small models failed: {error!r}"))  # the fit itself stands
    return found


def _untested(reason: str, **tested: Metrics) -> Claims:
    return Claims({"verdicts": significance.all_untested(reason) | tested}, {})


class _Cell:
    """One cell's trials. Where its stimulus is too large to take whole, the fit shapes them.

    A linear fit has then sought no subunits, unless it has raced a NIM and won.
    """

    def __init__(self, sample: CellSample, fit: _Fit) -> None:
        model, raced, self.fit = sample.parts.model, fit.raced_a_nim, fit
        self.sample, self.parts, self.alone = sample, sample.parts, model.cells == 1
        self.tolerance = _TOLERANCES[not self.alone]
        self.part, self.place, self.preprocess = sample.cell_model()
        self.whole, self.why = subspaces.whole_space(self.preprocess, self.parts.frames), ""
        if not model.banks():
            self.why = "a core from elsewhere has no filters to compare"
        elif set(self.part.roles()) == {"linear"} and not (raced or (self.whole and self.alone)):
            self.why = "a linear model cannot tell; fit a nim"
        self.shaped = bool(self.why) or self.whole is None

    @cached_property
    def of_drive(self) -> Trial:
        """With the fit's own drive as the one signal. That may show more than a small model."""
        drive = self.parts.drives[self.sample.bins, self.sample.cell, None]
        return Trial(self.sample.signals(drive), True, self.tolerance)

    def claims(self, val_score: float) -> Claims:
        sample, parts, bank = self.sample, self.parts, self.whole
        if self.shaped and not parts.subsets[TEST].by_cell[sample.cell]:
            return _untested("it needs test data")
        if self.why:
            return _untested(self.why, responsive=_responsive(self.of_drive))
        if bank is None:
            where = parts.rec, sample.responses(), parts.frames, _AXES[not self.alone]
            bank = subspaces.principal_fields(self.part, self.place, *where)
        outputs = sample.outputs(bank, self.preprocess)
        signals = sample.signals(outputs, bank)
        trial = self.of_drive.of(signals) if self.shaped else Trial(signals, False, self.tolerance)
        if not self.shaped or _responsive(self.of_drive)["answer"]:
            trial.ladder.climb(patient=self.alone)
        kernels = torch.tensordot(signals.whitening, bank.kernels().to(signals.whitening), 1)
        small = trial.ladder.minimal(kernels)
        refit = self.fit.settings, self.fit.strengths
        model = minimal.as_a_model(small, sample, signals, bank, self.preprocess, *refit)
        score = scoring.score(model, parts.subsets[VAL].of_cell(sample.cell))
        kept = score / val_score if val_score > 0 else None
        verdicts = self._verdicts(trial, outputs, len(small.kinds), kept)
        if self.shaped and not self.fit.sought_suppression:  # the subspace may well lack it
            for key in ("nonlinear", "suppression", "gain"):
                verdicts[key]["detectable"] = 1.0
        kept = kept if verdicts["responsive"]["answer"] else None
        metrics = {"verdicts": verdicts, "minimal": minimal.counted(model) | {"kept": kept}}
        arrays = minimal.readings(trial.ladder.linear, small, trial.fitted, kernels)
        arrays["crop"] = np.array(self.preprocess.crop, int).reshape(-1, 2)
        return Claims(metrics, arrays, model.cpu())

    def _weights(self) -> float:
        """How many weights a further subunit would have had, in a fit that shapes the subspace."""
        if not (self.shaped and self.part.identifiable):
            return 0
        bank = self.part.banks()[0]
        return sum(int(each.count_nonzero()) for each in bank.parameters()) / bank.count

    def _verdicts(self, trial: Trial, outputs: NDArray, count: int, kept: float | None) -> Metrics:
        ladder = trial.ladder
        responsive = _responsive(self.of_drive if self.shaped else trial)
        score, best = max(responsive["lead"], 0), trial.scores(ladder.with_gain or ladder.best)
        detectable = {"detectable": trial.detectable(score * responsive["answer"], self._weights())}

        def against(null: SmallModel | None, premise: Metrics, rich: BlockScores = best) -> Metrics:
            if null is None:
                return _NOT_SHOWN | detectable
            improvement = Improvement.of(rich, trial.scores(null))
            return verdict([improvement], MARGIN * score, premise["p"]) | detectable

        richest, null = best, ladder.linear if ladder.best.subunits else None
        if self.shaped and not self.part.identifiable:  # a network may know more than small models
            full = self.of_drive.ladder
            if null is None or full.val_loss(full.best) < ladder.val_loss(ladder.best):
                richest, null = self.of_drive.scores(full.best), ladder.linear
        nonlinear = against(null, responsive, richest)
        if self.shaped and nonlinear["p"] <= significance.FALSE_SHARE:
            # A filter in a shaped subspace can overfit, so its leading axis must be beaten too.
            axis = trial.of(self.sample.signals(outputs[:, -1:]))
            nulls = trial.scores(ladder.linear), axis.scores(axis.ladder.best)
            both = [Improvement.of(richest, each) for each in nulls]
            nonlinear |= verdict(both, MARGIN * score, responsive["p"])
        if nonlinear["interval"] and score and not nonlinear["answer"]:  # which may be unduly wide
            least = MARGIN + _CLEARED * float(np.ptp(nonlinear["interval"])) / score
            detectable["detectable"] = min(1.0, max(detectable["detectable"], least))
            nonlinear |= detectable
        found = {
            "responsive": responsive,
            "nonlinear": nonlinear,
            "suppression": against(ladder.all_excitatory, nonlinear),
            "gain": against(ladder.best if ladder.with_gain else None, nonlinear),
            "subunits": responsive | {"answer": int(responsive["answer"])},
        }
        if nonlinear["answer"]:
            speaks = kept is None or kept >= ENOUGH
            found["subunits"] = {key: nonlinear[key] for key in responsive}
            found["subunits"]["answer"] = max(2, count) if speaks else 2
            for key in () if speaks else ("suppression", "gain"):
                found[key] = untested(f"no small model keeps {ENOUGH:.0%} of the score")
        return found


def _responsive(trial: Trial) -> Metrics:
    best, blind = map(trial.scores, (trial.ladder.best, trial.ladder.blind))
    return verdict([Improvement.of(best, blind)], 0)
