"""`fit`, and the few verbs beside it. Each of them goes through `pipeline.fit`."""

import warnings
from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import torch

from subunits.analysis.experiments import Subject
from subunits.data import combine
from subunits.data.recording import Recording, Split, require_recording
from subunits.errors import InputError, SubunitsWarning, warn
from subunits.evaluation import ranking
from subunits.evaluation.assembling import describe
from subunits.evaluation.conditions import Differences, conclude
from subunits.evaluation.predictions import scored
from subunits.evaluation.scores import Metrics, score, scores_on
from subunits.fitting import distilling, families, sessions
from subunits.fitting.network.foreign_cores import as_settings
from subunits.io.reading.files import PathLike
from subunits.models import Encoder, SeparateCells
from subunits.results import Comparison, ConditionComparison, CrossValidation, Distilled, Fit
from subunits.run import Run
from subunits.settings import AUTO, RULES, defaults, split_settings
from subunits.training.cores import spread, taking_cores

if TYPE_CHECKING:
    from lightning.pytorch import Callback
    from lightning.pytorch.loggers import Logger

Recordings = Recording | Sequence[Recording] | Mapping[str, Recording]
_SCORES_ONLY = {"resamples": 0, "verdicts": False}


def fit(
    model: str | torch.nn.Module,
    rec: Recordings,
    *,
    out: PathLike | None = None,
    trainer: str | Mapping[str, Any] = "auto",
    progress: bool = False,
    callbacks: "Callback | Sequence[Callback]" = (),
    logger: "Logger | Sequence[Logger] | None" = None,
    **settings: Any,
) -> Fit:
    """Fit a model, and score it on held-out data.

    Args:
        model: a family's name, a model to fine-tune, or any torch module from (batch, frames,
            *space) to a drive (batch, bins, cells). Those are copied and never changed.
        rec: one recording; or several sessions, in a list or by name.
        out: a folder in which to write the run.
        trainer: a name such as "gpu", or a dictionary of the `trainer.` keys.
        progress: whether to show a progress bar.
        callbacks: Lightning's own. Each sees every stage of the search as a Trainer of its own.
        logger: Lightning's own. It is given all the stages on one axis.
        settings: the command line's `model.` keys, and the run's, such as `seed` and `test`.

    Returns:
        The fitted model, with its scores and verdicts.

    >>> import subunits as su
    >>> fit = su.fit("ln", su.datasets.on_off(duration=200), window=0.8, effort="quick")
    >>> fit.metrics["test"]["bits_per_spike"] > 0.5
    True
    """
    return Run(model, settings, trainer, out, callbacks, logger).fit(rec, progress)


def build(model: str, rec: Recording, **settings: Any) -> Encoder:
    """Make an untrained model on the CPU, whose mean rate is the cell's.

    Args:
        model: a family's name.
        rec: its training frames give the window, the crop, and the stimulus's mean and scale.
        settings: those of `fit`. A size that `fit` would choose takes a small usual value.

    Returns:
        The model. Cells that share nothing each get their own, in a `SeparateCells`.

    >>> import subunits as su
    >>> build("nim", su.datasets.v1(20), excitatory=3, suppressive=1, window=0.1).filters().shape
    (4, 10, 24)
    """
    run, keys = split_settings(as_settings(settings), defaults("model", model), model)
    require_recording(rec)
    if rec.cells == 1 or keys.get("population"):
        return families.build(model, rec, keys, run)
    return SeparateCells(families.build(model, rec.cell(n), keys, run) for n in range(rec.cells))


def cross_validate(
    model: str | torch.nn.Module, rec: Recordings, *, k: int = 5, **settings: Any
) -> CrossValidation:
    """Hold out each of `k` folds in turn. Every choice is made again inside each fold.

    Args:
        model, rec, settings: as for `fit`, but without `test`.
        k: the number of folds.

    Returns:
        The fit on each fold, the score over all the held-out folds together, and the out-of-fold
        `predictions`.
    """
    run, folds = _run_for_folds(model, settings), _folds(rec, k, settings)
    fits = _fit_folds(run, folds)
    return CrossValidation(fits, score(ranking.held_out([[f.model for f in fits]], folds)[0]))


def compare(
    models: Sequence[str | torch.nn.Module] | Mapping[str, Any],
    rec: Recordings,
    *,
    k: int = 5,
    **settings: Any,
) -> Comparison:
    """Cross-validate several models on the same folds and bins, and rank them.

    Args:
        models: a list of what `fit` takes; or those or their settings by label, as in
            {"mine": module, "two": {"model": "nim", "excitatory": 2}}.
        rec, k: as for `cross_validate`.
        settings: those that apply to all the models.

    Returns:
        The ranking, and each model's fit on each fold.
    """
    listed = models if isinstance(models, Collection) and not isinstance(models, str) else ()
    labelled = {each if isinstance(each, str) else type(each).__name__: each for each in listed}
    named = models if isinstance(models, Mapping) else labelled
    if not named or len(named) < len(listed):
        raise InputError(
            f"models must list different models, such as [glm,nim], not {models!r}. Two of one "
            'kind need labels, as in {"small": a, "large": b}.'
        )
    runs = {}
    for label, keys in named.items():
        merged = settings | (dict(keys) if isinstance(keys, Mapping) else {"model": keys})
        runs[label] = _run_for_folds(merged.pop("model", label), merged)
    folds = _folds(rec, k, settings)
    fits = {label: _fit_folds(run, folds) for label, run in runs.items()}
    scores = ranking.held_out([[f.model for f in each] for each in fits.values()], folds)
    return Comparison(ranking.ranked(dict(zip(fits, scores, strict=True))), fits)


def compare_predictions(predictions: Mapping[str, Any], rec: Recordings) -> Comparison:
    """Rank held-out predictions from any tool, by the paired test of `compare`.

    Args:
        predictions: by label, each shaped like the response and in the units of `predict`:
            spikes/s, or the response's own. NaN leaves a bin out. For sessions, each is by name.
        rec: the recording, or the sessions, that they predict.

    Returns:
        The ranking, without fits.

    >>> import subunits as su
    >>> rate = np.tile([5.0, 50.0], 1000)
    >>> rec = su.Recording(rate, np.random.default_rng(0).poisson(rate * 0.01), dt=0.01)
    >>> compare_predictions({"true": rate, "flat": 0 * rate + 27}, rec).ranking[0]["model"]
    'true'
    """
    if not (isinstance(predictions, Mapping) and predictions):
        raise InputError('Give the predictions by label, as in {"ours": a, "theirs": b}.')
    data, by_session = sessions.by_name(rec), []
    for name, session in sessions.recordings(data).items():
        given = dict(predictions)
        for label, each in predictions.items() if name is not None else ():
            if not (isinstance(each, Mapping) and name in each):
                raise InputError(f"{label} lacks session {name!r}. Give each by session name.")
            given[label] = each[name]
        by_session.append(scored(given, session))
    scores = dict(zip(predictions, ranking.over_sessions(by_session), strict=True))
    return Comparison(ranking.ranked(scores), {}, describe(data))


def compare_conditions(
    model: str | Encoder, conditions: Mapping[str, Recording], **settings: Any
) -> ConditionComparison:
    """Fit one model to the same cells under several conditions, and test what differs.

    Args:
        model, settings: as for `fit`, but without `drift`.
        conditions: recordings by name, all in the same units. Each change is from the first.

    Returns:
        Verdicts on the gain, the offset, the latency and the filters.
    """
    trainer = settings.pop("trainer", "auto")
    asked = Run(model, settings, trainer)
    if asked.settings.get("drift"):
        raise InputError(
            "A drift would absorb what differs between conditions, so leave out drift."
        )
    if isinstance(conditions, Mapping):  # they may be one recording, each masking the others
        given = sessions.recordings(sessions.by_name(conditions)) if conditions else {}
        conditions = {name: combine.without_gaps(rec) for name, rec in given.items()}
    recs = sessions.split_conditions(conditions, asked.run)
    settled = {"val": AUTO, "test": AUTO, "fit_gaze": False}
    run = Run(model, _SCORES_ONLY | settings | settled, trainer)
    with taking_cores(run.trainer):
        joined = combine.end_to_end(list(recs.values()), [(1, 0)] * len(recs), same_units=True)
        pooled = run.fit(joined)
        fits = {name: _with_own_filters(pooled.model, rec, run) for name, rec in recs.items()}
        found = Differences(pooled.model, joined, recs, [each.model for each in fits.values()])
        cells: list[Metrics] = [
            {"name": name, "verdicts": found.verdicts([cell])}
            for cell, name in enumerate(joined.cell_names)
        ]
        whole = found.verdicts(range(len(cells))) if len(cells) > 1 else cells[0]["verdicts"]
    discoveries = conclude(whole, cells)
    for flag in ("drifting_rate", "drifting_baseline", "drifting_latency"):
        if names := [name for name in fits if flag in fits[name].metrics["flags"]]:
            warn(
                f"Within {names[0]}, the fit is flagged as {flag}. Drift can pass for an effect "
                "of the condition."
            )
    return ConditionComparison(whole, cells, discoveries, pooled, fits, found.curves(0))


def distil(
    fit: Fit, cell: int = 0, model: str | None = None, rec: Recording | None = None, **settings: Any
) -> Distilled:
    """Give a small model of one cell of a fit, and score it on real test data.

    That is the cell's minimal model. If you name a family or any of its settings, or if the fit has
    no minimal model, one of that form is fitted to the fit's predictions instead.

    Args:
        fit, cell: the fit, and which of its cells.
        model, settings: the small model's family, by default "nim", and settings as for `su.fit`.
        rec: the recording of a fit that was loaded from its folder.

    Returns:
        The small model, its test score beside the fit's, and how closely it follows the fit.
    """
    if not isinstance(fit, Fit):
        raise InputError(f"distil takes a Fit, whose split it needs, not a {type(fit).__name__}.")
    if named := [key for key in ("val", "test", "history", "coupling") if key in settings]:
        raise InputError(
            f"distil takes no {named[0]}: it keeps the fit's split, and fits mean rates."
        )
    teacher, rec = Subject(fit.model, cell), rec or fit.recording
    if rec is None:
        raise InputError("A loaded fit has no recording. Give the one that was fitted as rec.")
    require_recording(rec)
    if not rec.has_stimulus:
        raise InputError("distil needs a stimulus. See su.plots.covariate for the other inputs.")
    fit.model.check(rec)
    scores = fit.metrics["cells"][cell] if "cells" in fit.metrics else fit.metrics
    spans = fit.metrics.get("split", scores.get("split"))
    if not spans or max(np.max(part, initial=0) for part in spans.values()) > rec.frames:
        raise InputError(f"Cell {cell} was not fitted to this recording.")
    split = Split(*(np.array(spans[part], int).reshape(-1, 2) for part in Split._fields))
    trainer = settings.pop("trainer", "auto")
    window = teacher.model.lag_range if teacher.model.preprocess.ahead else AUTO
    run = Run(model or "nim", _SCORES_ONLY | {"history": 0, "window": window} | settings, trainer)

    def imitate(predictions: Recording) -> Any:
        with warnings.catch_warnings(action="ignore", category=SubunitsWarning):
            return run.fit(predictions).model

    with taking_cores(run.trainer):
        if fit.minimal_model and "minimal" in scores and not (model or settings):
            small, copies = fit.minimal_model.holding(cell)[0], 1
            fidelity = distilling.fidelity(small, teacher, rec, split)
        else:
            small, fidelity, copies = distilling.closest(imitate, teacher, rec, split, run.run.seed)
        test = scores_on(small, rec.cell(cell), split.test)["cells"][0]
    return Distilled(small, test, scores["test"], fidelity, copies)


def _run_for_folds(model: Any, settings: dict[str, Any]) -> Run:
    if "test" in settings:
        raise InputError("Each fold is the test set in turn, so there is no test=. Set k.")
    keys = {key: value for key, value in settings.items() if key not in ("val", "trainer")}
    return Run(model, _SCORES_ONLY | keys, settings.get("trainer", "auto"))


def _folds(rec: Recordings, k: int, settings: dict[str, Any]) -> list[sessions.Data]:
    val = RULES["val"].check("val", settings.get("val", AUTO))
    return sessions.folds(sessions.by_name(rec), RULES["k"].check("k", k), val)


def _fit_folds(run: Run, folds: list[sessions.Data]) -> list[Fit]:
    def job(fold: sessions.Data) -> Fit:
        return replace(run.fit(fold), recording=None)  # which a worker need not send back

    cost = run.cost(folds[0])
    workers = run.workers(cost._replace(work=len(folds) * cost.work))
    with (
        warnings.catch_warnings(action="ignore", category=SubunitsWarning),
        taking_cores(run.trainer),
    ):
        each = zip(spread(job, folds, workers, cost.bytes), folds, strict=True)
        fits = [replace(found, recording=fold) for found, fold in each]
    counts = Counter(text for found in fits for text in dict.fromkeys(found.metrics["warnings"]))
    for message, count in counts.items():
        where = f"{fits[0].metrics['model']}, in {count} of {len(fits)} folds"
        warnings.warn(f"{where}: {message}", SubunitsWarning, stacklevel=3)
    return fits


def _with_own_filters(pooled: Encoder, rec: Recording, run: Run) -> Fit:
    """Fine-tune on one condition. The output keeps its shape, so that drives can be compared."""
    shaped = any("threshold" not in name for name, _ in pooled.parts()[0].output.named_parameters())
    keys = {"tune": "all", "units": "same", "freeze": ["output.[!t]*"] if shaped else "none"}
    keys |= {"seed": run.run.seed, "modulation": "none"}
    keys |= {k: v for k, v in run.settings.items() if k in ("effort", "steps", "covariate_window")}
    with warnings.catch_warnings(action="ignore", category=SubunitsWarning):
        return Run(pooled, _SCORES_ONLY | keys, run.trainer).fit(rec)
