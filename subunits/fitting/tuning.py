"""Fine-tuning: from the source that suits best, and never worse than a fresh fit."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

from subunits.errors import NotApplicable
from subunits.fitting.candidate import Candidate, on_common_bins
from subunits.fitting.choosing import count_parameters, serves
from subunits.fitting.recipes import Recipe, continue_from, find_recipe
from subunits.fitting.task import Task
from subunits.fitting.transfer import adapting as transfer
from subunits.fitting.transfer import placing
from subunits.fitting.windows import with_fitting_window, with_indicator
from subunits.layers.base import Layer
from subunits.models import Model
from subunits.settings import AUTO, Settings, defaults, module_defaults, options

_FRESH_SHARE = 0.5  # of the work


def continuing(*sources: Model) -> Recipe:
    """The recipe that fine-tunes one of these models."""
    return partial(_fine_tune, sources)


def _fine_tune(sources: Sequence[Model], task: Task) -> Candidate:
    source, progress = likeliest(sources, task), task.runner.progress
    with progress.share(0, _FRESH_SHARE):
        fresh = _afresh(source, task)
    if fresh is None:
        return explained(task.run(partial(continue_from, source)))
    fresh.search.release()
    try:
        with progress.share(_FRESH_SHARE, 1):
            alike = task.under(folds=len(fresh.search.folds))
            tuned = alike.run(partial(continue_from, source, reserves=fresh.search.reserves))
    except NotApplicable as error:
        return _discarded(fresh, f"it could not be fitted. {error}")
    return better_of(tuned, fresh, *on_common_bins(tuned, fresh))


def better_of(tuned: Candidate, fresh: Candidate, ours: Candidate, theirs: Candidate) -> Candidate:
    """The last two are how the first two score on the same bins."""
    lead, error = ours.improvement_over(theirs)
    found = {**(tuned.tuning or {}), "lead_over_fresh": lead, "error": error}
    # A source that keeps its filters is the simpler model, so a near tie goes to it.
    kept = tuned.choices.get("tune") != "all" and tuned.model.identifiable
    if lead > 0 or (kept and serves(ours, theirs, count_parameters(fresh.model))):
        return explained(replace(tuned, tuning=found))
    scores = f"it scored {ours.score:.4f} on validation data, against {theirs.score:.4f}."
    return _discarded(replace(fresh, tuning=found), scores)


def likeliest(sources: Sequence[Model], task: Task) -> Model:
    """Of those with as many cells, the one whose drive follows the training data best."""
    rec = task.rec
    alike = [source for source in sources if source.cells == rec.cells]
    if len(alike) < 2:
        return (alike or sources)[0]

    def follows(source: Model) -> float:
        measure = placing.agreement(transfer.in_time(source, rec).model, rec, task.data.train)
        return max(map(measure, placing.likely_grids(source.preprocess, rec)))

    return max(alike, key=follows)


def fresh_settings(source: Model, task: Task) -> Settings | None:
    """For a fit of the source's family, unless the user has asked for this very model."""
    settings, family = task.settings, type(source).__name__.lower()
    ours = all("." not in module.kind() for module in source.modules() if isinstance(module, Layer))
    left_open = (settings.tune, settings.anchor, settings.freeze) == (AUTO, AUTO, "none")
    if not (source.fitted and ours and left_open and family in options("model")):
        return None
    if family == "glm" and "history" not in source.terms:
        family = "ln"
    usual, own = module_defaults(), defaults("model", family)
    own |= {key: value for key, value in settings.items() if value != usual[key] and key in own}
    return Settings(own)


def _afresh(source: Model, task: Task) -> Candidate | None:
    if (settings := fresh_settings(source, task)) is None:
        return None
    try:
        fresh = with_indicator(replace(task, settings=settings))
        return with_fitting_window(find_recipe(settings.name), fresh)
    except NotApplicable:  # the family cannot start from these data
        return None


def explained(tuned: Candidate) -> Candidate:
    found = {"changes": [], **(tuned.tuning or {}), "source_used": True}
    line = f"The model was adapted to this recording: {'; '.join(found['changes'])}."
    notes = [line, *tuned.notes] if found["changes"] else tuned.notes
    return replace(tuned, tuning=found, notes=notes)


def _discarded(fresh: Candidate, reason: str) -> Candidate:
    line = f"The source did not help, so this is a fresh fit. Fine-tuned, {reason}"
    found = {"changes": [], **(fresh.tuning or {}), "source_used": False}
    return replace(fresh, tuning=found, notes=[line, *fresh.notes])
