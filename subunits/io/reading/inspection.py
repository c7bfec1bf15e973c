"""What a file holds, and the keys that would probably read it as a recording."""

import itertools
import math
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np

from subunits.data import checks
from subunits.data.movie import Movie
from subunits.data.recording import Recording
from subunits.errors import InputError
from subunits.io.formats.variables import Variable, Variables
from subunits.io.reading import guesses
from subunits.io.reading.files import read
from subunits.io.reading.guesses import PEEKED, Options
from subunits.io.reading.source import BLANK, Source
from subunits.io.reading.spikes import Spikes

_MOST_GUESSES = 48
_STILL = 0.3  # the correlation of successive frames, below which they are separate pictures
_LEVELS = 16  # of brightness: a photograph has more, and a checkerboard fewer


def describe(file: Variables) -> list[tuple[str, ...]]:
    """Return each variable's name, shape, type and range."""
    rows: list[tuple[str, ...]] = [(name, *_summary(file[name])) for name in file.outline()]
    return rows + [(name, str(text.size), "text", "") for name, text in file.texts.items()]


def _summary(variable: Variable) -> tuple[str, str, str]:
    shape, items = " × ".join(map(str, variable.shape)) or "1", [variable]
    if variable.is_list:
        shape, items = f"list of {shape}", [item for item in variable.source() if not item.is_list]
    kind, ends, note = str(items[0].dtype) if items else "", [], ""
    for item in (item for item in items if item.dtype.kind in "biuf" and item.size):
        try:
            values = item.load(lazily=True)
            if isinstance(values, Movie):
                frames = max(1, PEEKED // math.prod(values.shape[1:]))
                values, note = values[:frames], (" at its start" if frames < len(values) else "")
        except InputError:  # the other variables may still serve
            return shape, kind, "cannot be read"
        if (known := np.asarray(values)[np.isfinite(values)]).size:
            ends += [float(known.min()), float(known.max())]
    extremes = dict.fromkeys(f"{end:g}" for end in (min(ends), max(ends))) if ends else {}
    return shape, kind, " to ".join(extremes) + note


def suggest(
    file: Variables,
    spikes: Variables | None,
    decimal: str | None,
    covariates: Sequence[Variables] = (),
) -> tuple[Options, str]:
    """Propose keys of `data=file`, and try them.

    Args:
        file: The stimulus's file.
        spikes: The file of the spikes or the response, if it is another.
        decimal: The decimal mark of text files, if the user named it.
        covariates: Further files, which hold covariates.

    Returns:
        The first keys that read the files, or else the likeliest, and a report on the attempt.
    """
    given: Options = {"path": file.path} | ({"decimal": decimal} if decimal else {})
    further = [each.path for each in covariates]
    given |= {"covariates": further} if further else {}
    if not guesses.is_covariate(last := spikes or file):
        options, report = _first_that_reads(given, file, spikes)
        for each in (file, spikes) if spikes else [file] if options["path"] == BLANK else []:
            if guesses.timed_columns(each)[1] and "presentations" not in options:
                remedy = f"give it as data.covariates=[{each.path}] instead"
                report += f"\nIf {each.path} holds a covariate, {remedy}."
        return options, report
    given |= {"covariates": [last.path, *further]}
    clock, columns = guesses.timed_columns(last)
    options, report = given | {"path": BLANK}, f"Give the file of the spikes for {BLANK}."
    if spikes:
        options, report = _first_that_reads(given, file, None)
    return options, (
        f"{last.path} holds values at times, and is taken as a covariate. If it is a stimulus, "
        f"run: subunits-inspect {last.path} SPIKES. If it is a response, set data.response_path to "
        f"it, data.response to its column {columns[0]!r}, and data.response_times to {clock!r}."
        f"\n{report}"
    )


def _first_that_reads(given: Options, file: Variables, spikes: Any) -> tuple[Options, str]:
    failed: list[tuple[Options, str]] = []
    for guess in itertools.islice(guesses.guesses(file, spikes), _MOST_GUESSES):
        options = given | (_with_path(guess, spikes) if spikes else guess)
        if "covariates" in given and "covariates" in guess:
            options["covariates"] = [*guess["covariates"].values(), *given["covariates"]]
        options |= _colour(file, guess.get("stimulus", "stimulus"))
        try:
            return _try(options)
        except InputError as error:
            failed.append((options, f"It needs more: {error}"))
    if not (spikes or guesses.stimuli(file)) and (found := guesses.responses(file, alone=True)):
        what = "responses" if "response" in found[0] else "spikes"
        advice = f"These seem to be {what} alone. Run: subunits-inspect STIMULUS {what.upper()}"
        return given | {"path": BLANK} | _with_path(found[0], file) | {"dt": BLANK}, advice
    return failed[:2][-1]  # the first guess that names variables, if there was one


def _with_path(keys: Options, file: Variables) -> Options:
    """Add the file that holds the spikes or the response."""
    return {"response_path" if "response" in keys else "spikes_path": file.path} | keys


def _try(options: Options) -> tuple[Options, str]:
    """Read with these keys, as far as that is possible where a clock is still blank."""
    timeless = BLANK in (options.get("dt"), options.get("response_dt"))
    step = "sample" if "response_dt" in options else "frame"
    request = f"Give a {step}'s duration in seconds for {BLANK}."
    if timeless and "response_dt" in options:
        return options, request
    tried: Options = options | ({"dt": 1.0} if timeless else {})
    with warnings.catch_warnings(record=True, action="always") as caught:
        if timeless and "spike_times" in options:
            last = Spikes(Source(options)).latest
            report = f"{request}\nThe last spike is at {last:.4g} s. If not, set data.time_unit."
        elif _are_stills(rec := read(**tried)):
            options = {k: v for k, v in options.items() if v != BLANK or rec.spiking}
            note = "These seem to be still pictures. For a movie, leave out data.images."
            note = f"{note} {request}" if BLANK in options.values() else note
            return options | {"images": "true"}, note
        elif timeless:
            return options, request
        else:
            report = repr(rec)
    return options, "\n".join([report, *(f"Warning: {each.message}" for each in caught)])


def _colour(file: Variables, name: Any) -> Options:
    shape = file[name].shape if str(name) in file and "channels" not in file[name].facts else ()
    if shape[3:] == (3,):
        return {"channels": "last"}
    return {"channels": "first"} if len(shape) == 4 and shape[1] == 3 else {}


def _are_stills(rec: Recording) -> bool:
    """Whether the frames are smooth in space, as noise is not, but each unlike the one before."""
    if len(checks.without_channels(rec.space, rec.channels)) != 2 or rec.upsample > 1:
        return False
    x = rec.stimulus[: min(rec.frames, 64)].astype(np.float32)
    x = x - x.mean(0)
    across = 2 if rec.channels == -1 else -1
    in_time, in_space = ((x * np.roll(x, 1, axis)).mean() for axis in (0, across))
    alike = _STILL * np.square(x).mean()
    return bool(in_time < alike < in_space and len(np.unique(rec.stimulus[0])) > _LEVELS)
