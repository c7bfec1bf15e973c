"""The options that would probably read a user's files as a recording."""

import itertools
import warnings
from typing import Any

import numpy as np

from subunits.data import checks
from subunits.data.recording import Recording
from subunits.errors import InputError
from subunits.io.formats.variables import Variables
from subunits.io.reading.files import read
from subunits.io.reading.guesses import Options, guesses, responses, stimuli
from subunits.io.reading.options import BLANK, Source
from subunits.io.reading.spike_lists import read_spikes
from subunits.settings import Settings, defaults

_MOST_GUESSES = 48
_STILL = 0.3  # the correlation of successive frames, below which they are separate pictures
_LEVELS = 16


def suggest(file: Variables, spikes: Variables | None, decimal: str | None) -> tuple[Options, str]:
    """Likely options, and what reading with them gave. `spikes` is their file, if another."""
    given: Options = {"path": file.path} | ({"spikes_path": spikes.path} if spikes else {})
    if decimal:
        given["decimal"] = decimal
    failed: list[tuple[Options, str]] = []
    for guess in itertools.islice(guesses(file, spikes), _MOST_GUESSES):
        options = given | guess | _colour(file, guess.get("stimulus", "stimulus"))
        timeless = BLANK in (guess.get("dt"), guess.get("response_dt"))
        step = "sample" if "response_dt" in guess else "frame"
        told = f"Give a {step}'s duration in seconds for {BLANK}."
        if "response" in guess and spikes:
            options["response_path"] = options.pop("spikes_path")
        if timeless and "response_dt" in guess:  # it cannot be tried without its clock
            return options, told
        tried: Options = options | ({"dt": 1.0} if timeless else {})
        try:
            with warnings.catch_warnings(record=True, action="always") as caught:
                if timeless and "spike_times" in guess:
                    seen = [
                        told,
                        _spikes_alone(options),
                        *(f"Warning: {w.message}" for w in caught),
                    ]
                    return options, "\n".join(seen)
                rec = read(**tried)
        except InputError as error:
            failed.append((options, f"It needs more: {error}"))
        else:
            if _are_stills(rec):
                options = {k: v for k, v in options.items() if v != BLANK or rec.spiking}
                note = "These seem to be still pictures. For a movie, leave out data.images."
                return options | {"images": "true"}, f"{note} {told * (BLANK in options.values())}"
            found = "\n".join([repr(rec), *(f"Warning: {w.message}" for w in caught)])
            return options, told if timeless else found
    if not spikes and not stimuli(file, tables=False) and (own := responses(file, alone=True)):
        what, key = (
            ("responses", "response_path") if "response" in own[0] else ("spikes", "spikes_path")
        )
        options = given | {"path": BLANK, key: file.path} | own[0] | {"dt": BLANK}
        return (
            options,
            f"These seem to be {what} alone. Run: subunits-inspect STIMULUS {what.upper()}",
        )
    return failed[:2][-1]  # the first guess that names variables, if there was one


def _spikes_alone(options: Options) -> str:
    """What can be checked without the frames' clock."""
    spikes = read_spikes(Source(Settings(defaults("data", "file") | options)))
    total, trials = sum(len(t) for cell in spikes.times for t in cell), len(spikes.times[0])
    return (
        f"It has {total} spikes in {len(spikes.times) * trials} list(s), the last at "
        f"{spikes.latest:.4g} s. If that is too late, set data.time_unit."
    )


def _colour(file: Variables, name: Any) -> Options:
    shape = file[name].shape if str(name) in file and "channels" not in file[name].facts else ()
    if shape[3:] == (3,):
        return {"channels": "last"}
    return {"channels": "first"} if len(shape) == 4 and shape[1] == 3 else {}


def _are_stills(rec: Recording) -> bool:
    """Photographs are smooth in space, as noise is not, yet each is unlike the one before."""
    if len(checks.without_channels(rec.space, rec.channels)) != 2 or rec.upsample > 1:
        return False
    x = rec.stimulus[: min(rec.frames, 64)].astype(np.float32)
    x = x - x.mean(0)
    across = 2 if rec.channels == -1 else -1
    in_time, in_space = ((x * np.roll(x, 1, axis)).mean() for axis in (0, across))
    alike = _STILL * np.square(x).mean()
    # Checkers are as smooth, but have few levels.
    return bool(in_time < alike < in_space and len(np.unique(rec.stimulus[0])) > _LEVELS)
