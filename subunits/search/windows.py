"""The time scales of a fit: whether it has a slow indicator, and whether its window suits."""

import numpy as np
import torch
from numpy.typing import NDArray

from subunits.errors import InputError, WriteError
from subunits.layers import RaisedCosineBasis, SineBasis
from subunits.models import Model
from subunits.search.attempts import Attempt, on_common_bins
from subunits.search.candidate import Candidate
from subunits.search.observation import apparent_decay
from subunits.search.recipes import Recipe, find_recipe
from subunits.search.search import Search
from subunits.settings import AUTO, Settings, defaults

_CUT_OFF = 0.15  # of the peak's power, in the last lags
_SLOW = 1.5  # bins: a faster decay is left to the filters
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


def settle_indicator(search: Search) -> None:
    """Where the response is slow, quick fits with an indicator and without decide."""
    settings, name = search.settings, search.settings.get("name", "")
    if settings.get("indicator") != AUTO or name == "cbsm":
        return
    if apparent_decay(search) < _SLOW * search.rec.bin_width:
        return
    name = "nim" if name == AUTO else name
    usual = {key: settings.get(key, value) for key, value in defaults("model", name).items()}
    usual |= {"name": name, "effort": "quick", "members": 1, "folds": 1}
    pilots = []
    for flag in (False, True):
        with torch.random.fork_rng(devices=[]):
            pilots.append(
                Attempt.run(find_recipe(name), search, Settings(usual | {"indicator": flag}))
            )
        pilots[-1].release()
    without, with_one = on_common_bins(pilots)
    search.data.remember["indicator"] = with_one.score > without.score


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
