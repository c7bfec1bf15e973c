"""The time scales of a whole fit: whether it has a slow indicator, and whether its window suits."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from subunits.errors import InputError, WriteError
from subunits.fitting.candidate import Candidate, on_common_bins
from subunits.fitting.choosing import clearly_better
from subunits.fitting.observation import is_slow
from subunits.fitting.recipes import Recipe, find_recipe
from subunits.fitting.task import Task
from subunits.layers import RaisedCosineBasis, SineBasis
from subunits.models import Model
from subunits.settings import AUTO, Settings, defaults

_CUT_OFF = 0.15  # of the peak's power, in the last lags
_TEMPORAL = ("basis", "basis_size", "kernel_window")


def _excess_power(model: Model) -> NDArray:
    """At each lag, above what noise puts at every lag."""
    filters = model.within_crop().filters()
    filters = filters * model.preprocess.scales if model.preprocess.unlike else filters
    power = np.square(filters).reshape(len(filters), filters.shape[1], -1).sum((0, -1))
    return power - power.min()


def cut_off(model: Model) -> bool:
    """Whether the filters are still strong at the end of their window."""
    if not model.identifiable:  # later layers carry the past too
        return False
    excess, basis = _excess_power(model), model.bank.basis
    # These bases fall to zero at the window's end, whatever the filter does.
    tapered = isinstance(basis, SineBasis | RaisedCosineBasis)
    tail = 1 + (2 * len(excess) // basis.size if tapered else 0)
    return len(excess) > 2 and excess[-tail:].mean() > _CUT_OFF * excess.max()


def with_indicator(task: Task) -> Task:
    """Where the response is slow, quick fits with an indicator and without decide."""
    name = task.settings.get("name", "")
    if not task.is_open("indicator") or name in ("cbsm", "") or not is_slow(task):
        return task
    name = "nim" if name == AUTO else name
    usual = {key: task.settings.get(key, value) for key, value in defaults("model", name).items()}
    quick = Settings(usual | {"name": name, "effort": "quick", "members": 1, "folds": 1})
    pilots = []
    for slow in (True, False):
        pilots.append(replace(task, settings=quick, slow=slow).run(find_recipe(name)))
        pilots[-1].search.release()
    return replace(task, slow=clearly_better(*on_common_bins(*pilots)))


def with_fitting_window(recipe: Recipe, task: Task) -> Candidate:
    """Run the recipe, and once more at twice the length if an automatic window proves too short.

    A linear fit has measured the window, and cannot see all that a nonlinear one does.
    """
    first = task.run(recipe)
    own, open_to_change = first.search, task.is_open("window") and task.settings.effort != "quick"
    if not (open_to_change and first.beats_a_constant() and cut_off(first.model)):
        return first
    own.release()
    # What the search found still holds, but for what is measured in parts of the window.
    found = {k: v for k, v in first.choices.items() if k not in _TEMPORAL}
    found |= {"window": 2 * first.chosen["window"], "folds": len(own.folds)}
    try:
        longer = replace(task, settings=own.settings).under(**found)
        second = longer.run(find_recipe(own.settings.name))
    except WriteError:
        raise
    except InputError:  # the trials leave no room for it, or the bins
        return first
    before, after = on_common_bins(first, second)
    return replace(second, families=first.families) if after.score > before.score else first
