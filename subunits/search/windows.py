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
_LONGER, _IDLE = 1.7, 0.4  # of the window
_TEMPORAL = ("basis", "basis_size", "kernel_window", "smooth_time")
_FEW_FRAMES = 20


def lag_power(model: Model) -> NDArray:
    filters = model.within_crop().filters()
    return np.square(filters).reshape(*filters.shape[:2], -1).sum((0, 2))


def cut_off(model: Model) -> bool:
    """Whether the filters are still strong at the end of their window."""
    power = lag_power(model)
    # Noise puts some power at every lag.
    excess = power - power.min()
    basis = model.bank.basis
    # These bases fall to zero at the window's end, whatever the filter does.
    tapered = isinstance(basis, SineBasis | RaisedCosineBasis)
    tail = 1 + (2 * len(power) // basis.size if tapered else len(power) // 20)
    return len(power) > 2 and excess[-tail:].mean() > _CUT_OFF * excess.max()


def with_fitting_window(recipe: Recipe, search: Search) -> Candidate:
    """Run the recipe, and once more if an automatic window proves too short or far too long."""
    first = Attempt.run(recipe, search, search.settings)
    own, fitted = first.search, first.candidate
    open_to_change = search.settings.get("window") == AUTO and search.settings.effort != "quick"
    factor = _LONGER if cut_off(fitted.model) else _used_share(fitted.model)
    if not (open_to_change and fitted.beats_a_constant()) or _IDLE < factor < _LONGER:
        return first.win(search)
    first.release()
    # What the search found still holds, but for what is measured in parts of the window.
    changed = {
        k: v for k, v in {**fitted.choices, **fitted.strengths}.items() if k not in _TEMPORAL
    }
    changed |= {"window": factor * own.chosen["window"], "folds": len(own.folds)}
    try:
        second = Attempt.run(find_recipe(own.settings.name), own, Settings(own.settings | changed))
    except WriteError:
        raise
    except InputError:  # the trials leave no room for it, or the bins
        return first.win(search)
    before, after = on_common_bins([first, second])
    return (second if after.score > before.score else first).win(search)


def _used_share(model: Model) -> float:
    """Of the window, with a margin. One of a few frames counts as full."""
    power = lag_power(model)
    total = np.cumsum((power - np.median(power)).clip(min=0))
    used = 1.5 * (np.searchsorted(total, 0.98 * total[-1]) + 1) + model.preprocess.upsample
    return min(1.0, float(used / len(power))) if model.bank.basis.reach > _FEW_FRAMES else 1.0
