"""Which regions the imaging software rejected, in the words of suite2p, CaImAn and NWB's tools."""

from collections.abc import Callable, Iterable

import numpy as np
from numpy.typing import NDArray

from subunits.errors import warn

# Whether each marks those that are kept, or those that are not.
_FLAGS = {"iscell": True, "validroi": True, "accepted": True, "isaccepted": True, "rejected": False}
_LISTS = {"idxcomponents": True, "idxcomponentsbad": False, "rejectedlist": False}


def rejected(names: Iterable[str], load: Callable[[str], NDArray], count: int) -> dict[int, str]:
    """The positions among so many regions, each with the name that rejects it."""
    found: dict[int, str] = {}
    for name in names:
        word = name.rpartition(".")[2].replace("_", "").lower()
        if word not in _FLAGS and word not in _LISTS:
            continue
        values = np.asarray(load(name))
        values = values.T if values.ndim == 2 and len(values) != count else values
        if values.dtype.kind not in "biuf" or not values.size:
            continue
        if word in _FLAGS and values.shape[:1] == (count,):
            marked = values.reshape(count, -1)[:, 0] != 0  # suite2p adds a probability
        elif word in _LISTS and np.isin(values, np.arange(count)).all():
            marked = np.isin(np.arange(count), values)
        else:
            warn(f"{name} does not fit the {count} regions, so it rejects none of them.")
            continue
        keeps = (_FLAGS | _LISTS)[word]
        found = dict.fromkeys(np.flatnonzero(marked != keeps).tolist(), name) | found
    return found
