"""The strengths of the layers' priors, as settings name them.

A penalty is added to the negative log-likelihood per spike, and acts on filters of the
standardised stimulus. So a strength means the same whatever the stimulus's scale and the
recording's length.
"""

import math
from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any

import torch
from torch import Tensor

from subunits.errors import InputError, NotApplicable
from subunits.models import Model
from subunits.settings import AUTO

Strengths = Mapping[str, Any]  # a number, or a list with one for each subunit

# Where the strengths start: these over the number of spikes, or for a sparse one over its root.
SPARSE = {"lnl1": 0.012, "l1": 0.15, "l1_pooling": 0.05}
SMOOTH = {
    "smooth_time": 3,
    "smooth_space": 8,
    "smooth_pooling": 3,
    "ridge_kernel": 1,
    "smooth_link": 0.3,
    "ridge": 0.05,
    "smooth_upstream": 40,
    "smooth_psc": 5,
    "balance": 1e-4,
    "smooth_history": 0.01,
    "smooth_covariates": 0.01,
}
PENALTIES = (*SPARSE, *SMOOTH)
SHAPING = (*SPARSE, "smooth_time", "smooth_space", "smooth_pooling", "ridge_kernel")  # of filters

_LNL1_EPSILON = 0.01
_TEMPORAL_SPARSENESS = 0.15  # a time course alone has few zeros to find


def local_weights(maps: Tensor, axes: Sequence[int]) -> Tensor:
    """Return the weights of locally normalised L1: 1 / (ε + Σ |neighbours|) (Shah et al. 2020).

    An entry among large neighbours is hardly shrunk, and an isolated one is removed.
    """
    total, size = torch.full_like(maps, _LNL1_EPSILON), maps.detach().abs()
    for axis in axes:
        inner = size.shape[axis] - 1
        total.narrow(axis, 0, inner).add_(size.narrow(axis, 1, inner))
        total.narrow(axis, 1, inner).add_(size.narrow(axis, 0, inner))
    return 1 / total


def starting_strengths(
    settings: Mapping[str, Any], spikes: float, model: Model
) -> dict[str, float]:
    """Return the named strengths, and a start for each of those on `auto`."""
    noise = (spikes / model.cells) ** -0.5  # of a weight that one cell's spikes determine
    strengths = {name: start * noise / model.cells for name, start in SPARSE.items()}
    strengths |= {name: start / spikes for name, start in SMOOTH.items()}
    if model.preprocess.pixels == 1:
        strengths["l1"] *= _TEMPORAL_SPARSENESS
        strengths["lnl1"] *= _TEMPORAL_SPARSENESS
    else:  # LNL1 divides by the neighbours, which are as noisy
        strengths["lnl1"] *= 0.6 + 2.2 * noise / _LNL1_EPSILON
    strengths = {
        name: value if settings[name] == AUTO else settings[name]
        for name, value in strengths.items()
        if name in settings
    }
    # The two sparse penalties are alternatives, unless the user names both.
    if settings["l1"] == AUTO and strengths["lnl1"]:
        strengths["l1"] = 0.0
    elif settings["lnl1"] == AUTO and strengths["l1"]:
        strengths["lnl1"] = 0.0
    return strengths


def open_strengths(settings: Mapping[str, Any]) -> frozenset[str]:
    """Return the names of the strengths that the user left to the evidence."""
    return frozenset(name for name in PENALTIES if settings.get(name) == AUTO)


def check_lists(settings: Mapping[str, Any], subunits: int | None) -> None:
    """Raise unless each list of strengths has one for each of a fixed number of subunits."""
    for name, given in ((name, settings.get(name)) for name in PENALTIES):
        if not isinstance(given, list):
            continue
        if subunits is None:
            raise NotApplicable(
                f"{name} lists a strength for each subunit, which needs model=nim with excitatory "
                "and suppressive both named."
            )
        valid = all(isinstance(v, Real) and 0 <= float(v) < math.inf for v in given)
        if len(given) != subunits or not valid:
            raise InputError(f"{name} must list {subunits} numbers from 0 up, but it is {given}.")
