"""The last step of a fit: scores, verdicts, error bands and flags. Only it reads the test data."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from subunits.analysis.curves import usual_range
from subunits.analysis.repeats import repeat_metrics
from subunits.analysis.triggered import pooled_information
from subunits.data.recording import Split
from subunits.evaluation.covariates import judge_covariates, note_limits
from subunits.evaluation.error_bands import Bands, find_bands
from subunits.evaluation.flags import cell_flags, find_flags, missing_scores
from subunits.evaluation.inputs import Explained
from subunits.evaluation.lesions import judge_subunits
from subunits.evaluation.scores import Metrics, Scoresheet
from subunits.evaluation.significance import Claims, all_untested, withhold
from subunits.evaluation.verdicts import judge_cells
from subunits.fitting.groups import Place
from subunits.fitting.refitting import Fitted, Refit
from subunits.fitting.search.candidate import Tuning
from subunits.fitting.search.runner import StageRunner, seeded
from subunits.layers import Gaussian
from subunits.models import Model
from subunits.training import scoring
from subunits.training.effort import wants_verdicts
from subunits.training.solvers.additive import set_levels
from subunits.training.subsets import Subset

_DRAWN_BINS = 2000  # from which the range of the drive is taken


class Findings(NamedTuple):
    """What was chosen, and what is claimed of the cells."""

    family: str | None
    chosen: Metrics
    converged: bool
    bands: Bands
    subunits: list[Metrics]
    claims: Sequence[Claims]  # for each cell
    warnings: Sequence[str] = ()  # of the fit to all the pooled sessions


class Cell(NamedTuple):
    """What was measured of one cell in one session."""

    scores: dict[str, Metrics]  # by part of the split
    measures: Metrics  # its likelihood, its covariates, and the measures of repeats


@dataclass
class Evaluation:
    """A finished model of some cells of one session, and how far it can be trusted."""

    model: Model
    split: Split
    scores: dict[str, Metrics]  # the mean over the cells, by part of the split
    cells: list[Cell]
    findings: Findings
    flags: list[str]
    warnings: Sequence[str] = ()
    families: Sequence[Metrics] = ()
    tuning: Tuning | None = None
    tried: Sequence[Metrics] = ()
    passes: Sequence[float] = (0, 0)  # over the training data: in all, and in a subspace

    def of_cell(self, n: int, families: Sequence[Metrics]) -> "Evaluation":
        """One cell's part of a shared model. `families` says how other models fared on it."""
        cell, model, whole = self.cells[n], self.model.holding(n)[0], self.findings
        chosen = dict(whole.chosen)
        if isinstance(chosen.get("ridge"), list):  # on a loss that is a mean over the cells
            chosen["ridge"] = chosen["ridge"][n] * len(self.cells)
        bands = whole.bands.of_cell(n)
        findings = whole._replace(chosen=chosen, bands=bands, claims=[whole.claims[n]])
        part = Evaluation(model, self.split, cell.scores, [cell], findings, cell_flags(cell.scores))
        return replace(part, families=families, passes=self.passes)

    def metrics(self) -> Metrics:
        """Return it as metrics.json holds it. With several cells, each has an entry in `cells`."""
        findings = self.findings
        metrics: Metrics = self.scores | {
            "converged": findings.converged,
            "flags": self.flags,
            "family": findings.family,
            "families": list(self.families),
            "chosen": findings.chosen,
            "verdicts": all_untested("each cell has its own"),
            "subunits": findings.subunits,
            "band_factor": findings.bands.factor,
            "split": {part: spans.tolist() for part, spans in self.split._asdict().items()},
        }
        if len(self.cells) == 1:
            metrics |= self.cells[0].measures | findings.claims[0].metrics
        else:
            metrics["cells"] = [
                {**cell.scores, "flags": cell_flags(cell.scores), **cell.measures, **claims.metrics}
                for cell, claims in zip(self.cells, findings.claims, strict=True)
            ]
        metrics["passes"], metrics["passes_in_span"] = self.passes
        metrics["tried"] = list(self.tried)
        if self.tuning:
            metrics["tuning"] = {k: v for k, v in self.tuning._asdict().items() if v is not None}
        return metrics


def evaluate(refit: Refit, runner: StageRunner) -> dict[Place, Evaluation]:
    """Score each session's model. Pooled sessions share their error bands, but no claims."""
    found, pooled, bins = dict[Place, Evaluation](), None, 0
    if refit.pooled:
        with refit.failures.catching(*refit.each):
            pooled = _evaluate(refit.pooled, judged=False)
    for place in runner.progress.through([at for at in refit.each if at not in refit.failures]):
        fitted = refit.each.pop(place)  # so that its data can be freed
        with refit.failures.catching(place):
            found[place] = _evaluate(fitted, pooled)
            bins += len(fitted.train.counts)
    passes = [runner.bins_read[in_subspace] / max(bins, 1) for in_subspace in (False, True)]
    return {at: replace(each, tried=runner.tried, passes=passes) for at, each in found.items()}


def _evaluate(fitted: Fitted, pooled: Evaluation | None = None, judged: bool = True) -> Evaluation:
    winner, final, train, split = fitted.winner, fitted.final, fitted.train, fitted.session.split
    search, model, settings = winner.search, final.model, winner.search.settings
    test, model.fitted = Subset.scored_by(model, search.rec, split.test), True
    note_limits([model, winner.model], test.rec)
    set_levels(model, train)
    sheets = {
        "train": Scoresheet([model], [train]),
        "val": Scoresheet(winner.models, [fold.val for fold in search.folds]),
        "test": Scoresheet([model], [test]),
    }
    scores = {part: sheet.mean for part, sheet in sheets.items()}
    flags = find_flags(model, scores, final.converged, train, test)
    wanted = judged and wants_verdicts(settings)
    with seeded(search.seed):
        if pooled:
            bands = pooled.findings.bands.scaled(fitted.stimulus_gain)
            findings = pooled.findings._replace(bands=bands, warnings=pooled.warnings)
            # The filters rest on more than this session's spikes.
            flags = {flag: text for flag, text in flags.items() if not flag.startswith("few_")}
        else:
            bands = find_bands(final, train)
            findings = Findings(settings.get("name"), winner.chosen, final.converged, bands, [], [])
        claims = judge_cells(winner, test, wanted)
        counts = [cell.metrics["verdicts"]["subunits"]["answer"] for cell in claims]
        most = None if None in counts else sum(counts)
        subunits = judge_subunits(model, train, test, bands.stability, most)
        covariates = judge_covariates(winner, final, train, test, wanted)
        for cell, explained in enumerate(covariates):
            claims[cell] = claims[cell]._replace(model=claims[cell].model or explained.model)
        findings = findings._replace(subunits=subunits, claims=claims)
    if "drifting_latency" in flags:  # two latencies would pass for two subunits
        withhold(findings.claims, findings.subunits, "the fit is flagged as drifting_latency")
    cells = [
        Cell({part: sheet.cells[n] for part, sheet in sheets.items()}, measures)
        for n, measures in enumerate(_measures(model, train, test, covariates, search.seed))
    ]
    notes = [*search.warnings, *winner.notes, *missing_scores(train, test, sheets["test"])]
    notes += model.head.unseen(test.rec, test.mask)
    train.release()
    search.release()
    extras = (list(flags), [*notes, *flags.values()], winner.families, winner.tuning)
    return Evaluation(model.cpu(), split, scores, cells, findings, *extras)


def _measures(
    model: Model, train: Subset, test: Subset, covariates: list[Explained], seed: int
) -> list[Metrics]:
    """For each cell, its likelihood and the measures that only some fits have."""
    repeats = repeat_metrics(model, test.rec, test.spans, seed) or [{}] * model.cells
    likelihood, found = model.likelihood, []
    drives = scoring.signal(model, train, model.generator, _DRAWN_BINS).cpu().numpy()
    for cell, explained in enumerate(covariates):
        noise: Metrics = {"name": likelihood.name}
        if likelihood.has_noise:
            noise["dispersion"] = float(likelihood.dispersion[cell])
        if isinstance(likelihood, Gaussian):
            noise["polarity"] = 1 if likelihood.scale[cell] > 0 else -1
        if dye := likelihood.indicator:
            noise |= {"rise": float(dye.rise[cell]), "decay": float(dye.decay[cell])}
        measures = {"repeats": repeats[cell], "likelihood": noise}
        measures["drive_range"] = usual_range(drives[cell]).tolist()
        measures |= {"covariates": explained.verdicts, "partition": explained.partition}
        found.append({key: value for key, value in measures.items() if value})
    if hasattr(model, "link") and hasattr(model, "feature") and train.rec.spiking:
        parts = {"train": train, "test": test}
        found[0]["information"] = {name: _information(model, p) for name, p in parts.items()}
    return found


def _information(model: Any, part: Subset) -> float | None:
    """The bits/spike that the model's feature carries."""
    if not part.spikes:
        return None
    feature = scoring.signal(model, part, lambda inputs: model.feature(inputs.stimulus))
    x = feature.T.cpu().double().numpy()
    return pooled_information(x, part.counts[:, 0], part.showings[:, 0], model.link.size)
