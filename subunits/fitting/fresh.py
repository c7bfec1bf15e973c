"""A named family, fitted from the start, with or without an indicator."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import stats

from subunits.data.recording import Split
from subunits.fitting.families import recipes
from subunits.fitting.layout import inputs
from subunits.fitting.layout.observation import is_slow
from subunits.fitting.recipes import additive
from subunits.fitting.search import Candidate, Task, on_common_bins
from subunits.fitting.search.choosing import clearly_better
from subunits.fitting.search.sketch import Recipe, Sketch, in_full
from subunits.fitting.search.task import KnownData
from subunits.settings import AUTO, Settings, defaults, lag_range

_STRETCHES = 20  # of the validation data, which are taken as independent


def fit_afresh(tasks: Sequence[Task], recipe: Recipe | None = None) -> list[Candidate]:
    """A winner for each task, by the recipe that they name. Several share their cores."""
    if not tasks[0].rec.has_stimulus and tasks[0].settings.name not in additive.FAMILIES:
        tasks = _with_stand_in(tasks)
    first, family = _with_indicator(tasks[0]), recipes(tasks[0].settings.name)
    if len(tasks) > 1:
        return list(family.together([first, *tasks[1:]]))
    return [in_full(first, recipe or family.recipe)]


def _with_stand_in(tasks: Sequence[Task]) -> list[Task]:
    """The inputs serve as the stimulus, in a window that holds all of theirs."""
    first = tasks[0]
    layer = inputs.stand_in_for(first.rec, first.data.train, first.settings)
    found = inputs.inputs_of(first.rec, first.settings)
    named = inputs.as_settings(found)
    if lags := [lag for each in found if each.window for lag in lag_range(each.window)]:
        named["window"] = first.settings.named("window", [min(lags), max(lags)])
    splits = (Split(task.data.train, task.data.val, task.data.val[:0]) for task in tasks)
    return [
        replace(task.under(**named), data=KnownData(layer(task.rec), split))
        for task, split in zip(tasks, splits, strict=True)
    ]


def _with_indicator(task: Task) -> Task:
    """Where the response is slow, rough fits with an indicator and without decide."""
    name = task.settings.name
    solved = (task.linear and task.rec.cells > 1) or not task.rec.has_real_stimulus
    if not task.is_open("indicator") or name == "cbsm" or solved or not is_slow(task):
        return task
    name = "nim" if name == AUTO else name
    keys = task.settings if name == task.settings.name else defaults("model", name)
    usual = {key: task.settings.get(key, value) for key, value in keys.items()}
    quick = Settings(usual | {"name": name, "effort": "quick", "members": 1, "folds": 1})
    pilots = []
    for slow in (True, False):
        pilot = replace(task, settings=quick, slow=slow)
        pilots.append(Sketch(pilot, recipes(name).recipe).candidate)
        pilots[-1].search.release()
    dyed, plain = on_common_bins(*pilots)
    if clearly_better(plain, dyed):
        return replace(task, slow=False)
    return replace(task, slow=clearly_better(dyed, plain) or _follows_changes_better(dyed, plain))


def _follows_changes_better(dyed: Candidate, plain: Candidate) -> bool:
    """Compare the validation errors without their slow part, which drowns a difference in score."""
    rec, spans = plain.search.rec, plain.search.data.val
    held = rec.mask(spans, max(dyed.model.memory, plain.model.memory)) & rec.recorded
    if held.sum() <= _STRETCHES:
        return False
    means = (each.model.predict(rec).reshape(-1, rec.bins, rec.cells) for each in (dyed, plain))
    errors = np.array([(rec.mean_counts - mean.mean(0))[held] for mean in means])
    errors /= errors[1].std(0) + 1e-30
    kept = np.mean(errors[1, 1:] * errors[1, :-1]) / (np.mean(errors[1] ** 2) + 1e-30)
    squares = np.square(errors[:, 1:] - kept * errors[:, :-1]).sum(2)
    gains = [part.sum() for part in np.array_split(squares[1] - squares[0], _STRETCHES)]
    return bool(np.mean(gains) > stats.sem(gains))
