"""What else a cell may respond to, as named columns with a row for each bin."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from subunits.data import checks, foreign
from subunits.data.clock import Clock
from subunits.errors import InputError, warn

_SAME = 0.9999  # the correlation of two that say the same


def usual_names(count: int) -> list[str]:
    return [f"covariate{n}" for n in range(count)]


def by_bin(value: Any, name: str, clock: Clock) -> NDArray:
    """(bins, columns), from a row for each bin or frame, or from a signal on any clock."""
    array = checks.columns(clock.binned(foreign.signal(value, name), name), name)
    if len(array) == clock.frames:
        array = np.repeat(array, clock.upsample, axis=0)
    checks.one_row_a_bin(array, name, clock.frames, clock.upsample)
    return array


def named_columns(given: Any, clock: Clock, repeats: int) -> tuple[NDArray, list[str]]:
    """(bins, k), or (repeats, bins, k) if any differs between repeats; and the k names."""

    def columns(value: Any) -> NDArray:
        shape: tuple[int, ...] = (
            np.shape(value) if foreign.signal(value, "covariates").times is None else ()
        )
        lengths = (clock.frames, clock.bins)
        if len(shape) == 3 or (len(shape) == 2 and shape[0] not in lengths and shape[1] in lengths):
            if shape[0] != repeats:
                raise InputError(
                    f"covariates has {shape[0]} rows, but there are {repeats} repeat(s) of "
                    f"{lengths[1]} bins. Give (bins,), (bins, k), (repeats, bins) or "
                    "(repeats, bins, k)."
                )
            each = np.stack([by_bin(row, "covariates", clock) for row in value])
            return each if repeats > 1 else each[0]
        return by_bin(value, "covariates", clock)

    if not isinstance(given, Mapping):
        values, own = columns(given), foreign.signal(given, "covariates").names
        named = own and len(set(own)) == values.shape[-1] and not all(map(str.isdigit, own))
        names = list(own) if own and named else usual_names(values.shape[-1])
        return values.astype(np.float64), names
    parts = {str(name): columns(value) for name, value in given.items()}
    names = [
        name if own.shape[-1] == 1 else f"{name}[{n}]"
        for name, own in parts.items()
        for n in range(own.shape[-1])
    ]
    rows = max((own.shape[:-1] for own in parts.values()), key=len, default=(clock.bins,))
    whole = [np.broadcast_to(own, (*rows, own.shape[-1])) for own in parts.values()]
    return np.concatenate([np.zeros((*rows, 0)), *whole], -1, dtype=np.float64), names


def useless(values: NDArray, names: list[str]) -> dict[str, str]:
    """By name, why nothing can be said of a covariate, with the remedy."""
    rows = values.reshape(-1, len(names))
    rows = rows[np.isfinite(rows).all(1)]
    varies = np.ptp(rows, axis=0) > 0 if len(rows) else np.zeros(len(names), bool)
    found = {
        name: f"the covariate {name} is constant. Leave it out, or check the variable"
        for name, own in zip(names, varies, strict=True)
        if not own
    }
    others = [name for name in names if name not in found]
    alike = np.abs(np.corrcoef(rows[:, varies].T)) > _SAME if others[1:] else np.zeros((0, 0))
    for first, second in zip(*np.nonzero(np.triu(alike, 1)), strict=True):
        pair = others[first], others[second]
        cause = (
            f"the covariates {' and '.join(pair)} are the same but for their units. Leave one out"
        )
        found |= dict.fromkeys(pair, cause)
    return found


def remark_on(values: NDArray, names: list[str]) -> None:
    if names:
        for cause in dict.fromkeys(useless(values, names).values()):
            warn(f"No effect can be told, since {cause}.")
