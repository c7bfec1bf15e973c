"""Whether the filters suit their window, and a second fit where they do not."""

import numpy as np
from numpy.typing import NDArray

from subunits.errors import InputError, WriteError
from subunits.layers import RaisedCosineBasis, SineBasis
from subunits.models import Model
from subunits.search.attempts import Attempt, on_common_bins
from subunits.search.candidate import Candidate
from subunits.search.recipes import Recipe, find_recipe
from subunits.search.search import Search
from subunits.settings import AUTO, Settings

_CUT_OFF = 0.15  # of the peak's power, in the last lags
_TEMPORAL = ("basis", "basis_size", "kernel_window", "smooth_time")


def _excess_power(model: Model) -> NDArray:
    """At each lag, above what noise puts at every lag."""
    filters = model.within_crop().filters()
    power = np.square(filters).reshape(len(filters), filters.shape[1], -1).sum((0, -1))
    return power - power.min()


def cut_off(model: Model) -> bool:
    """Whether the filters are still strong at the end of their window."""
    if model.distributed:  # later layers carry the past too
        return False
    excess, basis = _excess_power(model), model.bank.basis
    # These bases fall to zero at the window's end, whatever the filter does.
    tapered = isinstance(basis, SineBasis | RaisedCosineBasis)
    tail = 1 + (2 * len(excess) // basis.size if tapered else 0)
    return len(excess) > 2 and excess[-tail:].mean() > _CUT_OFF * excess.max()


def with_fitting_window(recipe: Recipe, search: Search) -> Candidate:
    """Run the recipe, and once more at twice the length if an automatic window proves too short."""
    first = Attempt.run(recipe, search, search.settings)
    own, fitted = first.search, first.candidate
    open_to_change = search.settings.get("window") == AUTO and search.settings.effort != "quick"
    if not (open_to_change and fitted.beats_a_constant() and cut_off(fitted.model)):
        return first.win(search)
    first.release()
    # What the search found still holds, but for what is measured in parts of the window.
    found = {k: v for k, v in {**fitted.choices, **fitted.strengths}.items() if k not in _TEMPORAL}
    found |= {"window": 2 * own.chosen["window"], "folds": len(own.folds)}
    try:
        second = Attempt.run(find_recipe(own.settings.name), own, Settings(own.settings | found))
    except WriteError:
        raise
    except InputError:  # the trials leave no room for it, or the bins
        return first.win(search)
    before, after = on_common_bins([first, second])
    return (second if after.score > before.score else first).win(search)
