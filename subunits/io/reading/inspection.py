"""What a file holds, as a table."""

import math

import numpy as np

from subunits.data.movie import Movie
from subunits.errors import InputError
from subunits.io.formats.variables import Variable, Variables, failing_as_damaged

_SAMPLED_VALUES = 2**24


def describe(file: Variables) -> list[tuple[str, str, str, str]]:
    """Each variable's name, shape, type and range."""
    with failing_as_damaged(file.path):
        rows = [(name, *_summary(file[name])) for name in file.outline()]
    return rows + [(name, str(math.prod(v.shape)), "text", "") for name, v in file.texts.items()]


def _summary(variable: Variable) -> tuple[str, str, str]:
    shape, kind = " × ".join(map(str, variable.shape)) or "1", str(variable.dtype)
    items, note = [variable], ""
    if variable.is_list:
        shape, items = f"list of {shape}", [item for item in variable.source() if not item.is_list]
        kind = str(items[0].dtype) if items else ""
    ends = []
    for item in (item for item in items if item.dtype.kind in "biuf" and all(item.shape)):
        try:
            values = item.load(lazily=True)
        except InputError:  # the others may still serve
            return shape, kind, "cannot be read"
        if isinstance(values, Movie):
            frames = max(1, _SAMPLED_VALUES // math.prod(values.shape[1:]))
            values, note = values[:frames], (" at its start" if frames < len(values) else "")
        known = np.asarray(values)[np.isfinite(values)]
        if known.size:
            ends += [known.min(), known.max()]
    span = " to ".join(dict.fromkeys(f"{float(f(ends)):g}" for f in (min, max))) if ends else ""
    return shape, kind, span + note
