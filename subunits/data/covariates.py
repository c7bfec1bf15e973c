"""What else a cell may respond to, as named columns with a row for each bin."""

import re
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from subunits.data import checks, foreign, labels, naming, plausibility, sampling
from subunits.data.arrays import Column
from subunits.data.clock import Clock
from subunits.errors import InputError, warn

_SAME = 0.9999  # the correlation above which two covariates count as one
_MISSING = ("", ".", "nan", "<na>", "n/a", "null")


def usual_names(count: int) -> list[str]:
    return [f"covariate{n}" for n in range(count)]


def by_bin(value: Any, name: str, clock: Clock, label: str | None = None) -> NDArray:
    """(bins, columns), from a row for each bin or frame, or from a signal on any clock.

    Blinks and wild samples become NaN. Messages call it `label`, or else by its argument's `name`.
    """
    signal, name = clock.timing(foreign.signal(value, name)), label or name
    array = checks.columns(signal.values, name)
    if name != "valid" and signal.continuity != "step":
        step = clock.frames * clock.dt / len(array) if signal.times is None else signal.step
        array = plausibility.without_artefacts(array, step, name, signal.names)
    array = sampling.binned(signal._replace(values=array), name, clock)
    if len(array) == clock.frames:
        array = np.repeat(array, clock.upsample, axis=0)
    remedy = "Trim it, or give its own times: as a Series's index, or as NAME_times in a file."
    checks.one_row_a_bin(array, name, clock.frames, clock.upsample, remedy)
    return array


def are_words(values: Any) -> bool:
    """Whether an array, a list or a pandas column holds text or categories."""
    if foreign.is_categorical(values):
        return True
    dtype = getattr(values, "dtype", None)
    if getattr(dtype, "kind", "O") not in "OUST" or isinstance(values, Mapping):
        return False
    cells = values if isinstance(values, list | tuple) else np.asarray(values).flat
    return any(isinstance(cell, str | bytes) for cell in cells)


def spelt_alike(words: Any) -> NDArray:
    """Return the words, each in its commonest spelling, and with "" where one is missing."""
    cells = np.asarray(words, object)
    texts = [naming.as_name(cell).strip() if cell is not None else "" for cell in cells.flat]
    usual, spelt = dict[str, str](), {}
    for text, _ in Counter(texts).most_common():
        if text.lower() not in _MISSING:
            key = naming.as_label(text) if len(text) > 2 else text  # a and A may be two phonemes
            spelt[text] = usual.setdefault(key, text)
            if spelt[text] != text:
                warn(f"The label {text!r} is taken as {spelt[text]!r}.")
    return np.reshape([spelt.get(text, "") for text in texts], cells.shape)


def encoded(words: Any) -> tuple[NDArray, list[str]]:
    """Return each word's place among the sorted labels, and those. A missing word gets NaN.

    >>> encoded(["run", "rest", "", "run"])
    (array([ 1.,  0., nan,  1.]), ['rest', 'run'])
    """
    words = spelt_alike(words)
    names = np.setdiff1d(words, "")
    return np.where(words == "", np.nan, names.searchsorted(words)), names.tolist()


def in_radians(value: Any) -> Any:
    """Convert a quantity of angles. Anything else stays as it is."""
    unit = foreign.unit_of(value)
    if not foreign.has_unit(value) or unit not in ("deg", "degree", "arcdeg", "turn"):
        return value
    if foreign.library(value) == "neo":
        return value.rescale("rad")
    return foreign.in_unit(value, "rad", "An angle")


def named_columns(given: Any, clock: Clock, repeats: int) -> list[Column]:
    """Return the columns of the covariates, and warn of those that can show no effect."""
    if foreign.kind(given) == "DataFrame" and any(are_words(given[key]) for key in given):
        timed = clock.timing(foreign.signal(given, "covariates"))
        given = {
            name: timed._replace(values=foreign.covariate(column), names=None)
            for key, column in given.items()
            if (name := naming.as_name(key)) in (timed.names or ())
        }
    if given is None:
        return []
    if isinstance(given, Mapping):
        found = [x for name in given for x in _named(str(name), given[name], clock, repeats)]
    else:
        found = _named(None, given, clock, repeats)
    whole = attributes(found, clock.bins)
    for cause in dict.fromkeys(useless(whole["covariates"], whole["covariate_names"]).values()):
        warn(f"No effect can be told, since {cause}.")
    return found


def _named(name: str | None, value: Any, clock: Clock, repeats: int) -> list[Column]:
    label = "covariates" if name is None else f"the covariate {name}"
    signal, words = clock.timing(foreign.signal(in_radians(value), "covariates")), None
    if are_words(signal.values):
        codes, words = encoded(signal.values)
        signal = signal._replace(values=codes, continuity="step")
    values = _columns(signal, clock, repeats, label)
    count, headers = values.shape[-1], _headers(signal.names or [], values)
    if name is None:
        names = headers or usual_names(count)
    else:
        names = [f"{name}[{x}]" for x in headers or range(count)] if count > 1 else [name]
    return [Column(names[n], values[..., n], None, words) for n in range(count)]


def attributes(columns: Sequence[Column], bins: int) -> dict[str, Any]:
    """Return the attributes in which a Recording holds these columns.

    Its `covariates` are (bins, k), or (repeats, bins, k) if any differs between repeats.
    """
    if twice := [name for name, count in Counter(x.name for x in columns).items() if count > 1]:
        raise InputError(f"Two columns of covariates are called {twice[0]}. Rename one.")
    used = [column for column in columns if column.varies]
    rows = max((column.values.shape for column in used), key=len, default=(bins,))
    values = np.empty((*rows, len(used)))
    for n, column in enumerate(used):
        values[..., n] = column.values
    return {
        "covariates": values,
        "covariate_names": [column.name for column in used],
        "covariate_kinds": {column.name: column.kind for column in used if column.kind},
        "categories": {column.name: column.labels for column in used if column.labels},
        "constants": [column for column in columns if not column.varies],
    }


def _headers(names: list[str], columns: NDArray) -> list[str]:
    """Return a table's names for these columns, if each has one that somebody chose."""
    chosen = labels.are_chosen(names) and not all(map(str.isdigit, names))
    return names if chosen and len(set(names)) == columns.shape[-1] else []


def stem(name: str) -> str:
    """Return the name under which a column was given, with others: `eye` for `eye[x]`."""
    return re.sub(r"\[[^[]*]$", "", name)


def same_column(first: str, second: str) -> bool:
    """Whether two names agree. A bare array's `eye[0]` stands for a table's `eye[x]`."""
    numbered = any(re.search(r"\[\d+]$", name) for name in (first, second))
    return first == second or (numbered and stem(first) == stem(second))


def _columns(signal: foreign.Signal, clock: Clock, repeats: int, label: str) -> NDArray:
    shape: Any = np.shape(signal.values) if signal.times is None else ()
    lengths = (clock.frames, clock.bins)
    has_rows_of_bins = len(shape) == 2 and shape[0] not in lengths and shape[1] in lengths
    if not (len(shape) == 3 or has_rows_of_bins):
        return by_bin(signal, "covariates", clock, label)
    if shape[0] != repeats:
        raise InputError(
            f"{label} has {shape[0]} rows, but there are {repeats} repeat(s) of {clock.bins} "
            "bins. Give (bins,), (bins, k), (repeats, bins) or (repeats, bins, k)."
        )
    each = np.stack([by_bin(signal._replace(values=x), label, clock) for x in signal.values])
    return each if repeats > 1 else each[0]


def useless(values: NDArray, names: list[str]) -> dict[str, str]:
    """Return, by name, why a covariate can show no effect, with the remedy."""
    if not names:
        return {}
    masked = np.ma.masked_invalid(values.reshape(-1, len(names)))
    varies = np.ma.filled(masked.max(0) > masked.min(0), False)
    found = {}
    for n in np.flatnonzero(~varies):
        fault = "is constant" if masked[:, n].count() else "has only NaN"
        found[names[n]] = f"the covariate {names[n]} {fault}. Leave it out, or check the variable"
    rows = np.ma.filled(masked - masked.mean(0), 0)  # a parameter is NaN between showings
    others = [name for name in names if name not in found]
    alike = np.abs(np.corrcoef(rows[:, varies].T)) > _SAME if others[1:] else np.zeros((0, 0))
    for pair in np.array(others)[np.argwhere(np.triu(alike, 1))].tolist():
        cause = f"the covariates {' and '.join(pair)} are the same but for their units"
        found |= dict.fromkeys(pair, f"{cause}. Leave one out")
    return found
