"""What a file holds, and the options that would read it as a recording."""

import itertools
import math
import re
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np

from subunits.data.files import read
from subunits.data.formats.variables import Variable, Variables, failing_as_damaged
from subunits.data.movie import Movie
from subunits.errors import InputError

_SAMPLED_VALUES = 2**24
_SIGNS = {
    "stimulus": r"^stimulus$|stim(?!.*(t(i?me?s)|dt))|movie|^x$|^s$|^table$|^array$",
    "counts": r"count|per_fr|binned|psth|^rho$|^y$|^r$|resp",
    "spike_times": r"sp(i?ke?|_?t)",
    "dt": r"(^|[._])dt|dt$",
    "frame_times": r"frame_?t|stim_?t(i?me?s)|onset",
}


def describe(file: Variables) -> list[tuple[str, str, str, str]]:
    """Each variable's name, shape, type and range."""
    with failing_as_damaged(file.path):
        return [(name, *_summary(file[name])) for name in file.outline()]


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
            values, note = values[:frames], " at its start" * (frames < len(values))
        known = np.asarray(values)[np.isfinite(values)]
        ends += [known.min(), known.max()] if known.size else []
    span = " to ".join(dict.fromkeys(f"{float(f(ends)):g}" for f in (min, max))) if ends else ""
    return shape, kind, span + note


def suggest(file: Variables, decimal: str | None = None) -> tuple[dict[str, Any], str]:
    """Likely options, and what reading with them gave. "???" marks a value that the file lacks."""
    if file.path.is_dir():
        return {
            "path": "???",
            "spikes_path": file.path,
            "dt": "???",
        }, "Give the stimulus's file, and a frame's duration."
    first: tuple[dict[str, Any], str] | None = None
    for guess in itertools.islice(_guesses(file), 24):
        options = guess | ({"decimal": decimal} if decimal else {})
        tried = {k: 1.0 if v == "???" else v for k, v in options.items()}
        try:
            with warnings.catch_warnings(record=True, action="always") as caught:
                rec = read(file.path, **tried)
        except InputError as error:
            first = first or (options, f"It needs more: {error}")
        else:
            unknown = "???" in options.values()
            told = "\n".join([repr(rec), *(f"Warning: {w.message}" for w in caught)])
            return options, "Give a frame's duration in seconds for ???." if unknown else told
    assert first is not None
    return first


def _guesses(file: Variables) -> Iterator[dict[str, Any]]:
    def candidates(key: str) -> list[str]:
        names = [n for n in file.outline() if re.search(_SIGNS[key], n.rpartition(".")[2], re.I)]
        names = [
            n for n in names if (math.prod(file[n].shape) == 1) == (key == "dt") or file[n].is_list
        ]
        # Top-level and short names first: the rest are usually settings, or a second recording.
        return sorted(names, key=lambda n: (n.count("."), n.lower() != key, len(n)))[:2]

    yield {}
    spikes = [{key: name} for key in ("counts", "spike_times") for name in candidates(key)]
    clocks = [{key: name} for key in ("dt", "frame_times") for name in candidates(key)]
    stimuli = [{"stimulus": name} for name in candidates("stimulus")]
    for stimulus, response, clock in itertools.product(stimuli, spikes, [*clocks, {"dt": "???"}]):
        if "counts" in response or "???" not in clock.values():
            yield stimulus | response | clock
            yield from [stimulus | response | clock | {"time_unit": "ms"}] * (
                "counts" not in response
            )
