"""What a file holds beside the frames: covariates, a gaze, and the time that is masked."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from subunits.data import checks, intake, naming
from subunits.data.clock import Clock
from subunits.data.foreign import Signal
from subunits.errors import InputError, warn
from subunits.io.formats.variables import Variable
from subunits.io.reading import tables
from subunits.io.reading.source import Files, Source, are_names, as_list, filled, side_by_side
from subunits.io.reading.trials import Screen


def covariates(source: Source, clock: Clock, repeats: int) -> Any:
    """Return each variable under its name, or under the name that a dictionary gives it."""

    def one(given: Any) -> Any:
        if not isinstance(given, str):
            return _time_first(given, clock, repeats)
        if (table := tables.timed_table(source, given)) is not None:
            return table
        return _combined(source, "covariates", source.locate("covariates", [given]), clock, repeats)

    given, found = source.options.covariates, dict[str, Any]()
    if isinstance(given, Mapping):
        return {name: one(value) for name, value in given.items()}
    if not are_names(given):
        return read(source, "covariates", clock, repeats=repeats)
    for name in as_list(given):
        if (table := tables.timed_table(source, name)) is not None:
            found |= dict(table.items())
        elif len(matches := source.locate("covariates", [name])) == 1:
            found[name] = one(name)
        else:
            found |= {x.name: one(x.name) for x in matches if not _timed_stem(x.name)}
    return found


def read(source: Source, key: str, clock: Clock, files: Files = None, repeats: int = 1) -> Any:
    """Return the value of `covariates`, `gaze` or `valid`, with its times if it has any."""
    if found := source.variables(key, files):
        return _combined(source, key, found, clock, repeats)
    return _time_first(source.options[key], clock, repeats)


def _combined(source: Source, key: str, found: list[Variable], clock: Clock, repeats: int) -> Any:
    """Read variables as the columns of one signal."""
    each = [_signal(source, key, variable, clock, repeats) for variable in found]
    if len(each) == 1:
        return each[0]
    timed: Any = [signal for signal in each if signal.times is not None] or each[:1]
    names = [variable.name for variable in found]
    if not all(np.array_equal(timed[0].times, signal.times) for signal in timed):
        raise InputError(f"The variables for {key} have different times: {names}.")
    values = side_by_side([signal.values for signal in each], found)
    return timed[0]._replace(values=values, names=names if key == "gaze" else None)


def _signal(source: Source, key: str, variable: Variable, clock: Clock, repeats: int) -> Signal:
    """Read a variable, with the times that its format gives or that its file holds beside it.

    Those called NAME_times are its own. Others count only if it has not a row for each bin.
    """
    facts, file = variable.known_facts(), variable.file
    if "frame_times" in facts:
        times = facts["frame_times"] - source.offset(file)
        return Signal(variable.load(), times, **facts.get("series", {}))
    values, names = source.load(key, variable), facts.get("columns")
    if isinstance(values, np.ndarray) and (stamps := _stamps(source, variable, values, clock)):
        times = checks.numeric(stamps.load(), stamps.name).ravel()
        unit, offset = stamps.unit or source.unit_in(file, times, "time_unit"), source.offset(file)
        rows = values.T if values.ndim == 2 and len(values) != len(times) else values
        (rows,) = filled([rows], variable, len(times))
        seconds = times / source.per_second(unit) - offset
        timed = Signal(rows, seconds, names=names, unitless=not (unit or offset))
        if _timed_stem(stamps.name) == variable.name or not clock.has_rows_of(timed):
            return timed
    if "rows" in facts and len(values) != clock.frames:
        (values,) = filled([values], variable, clock.bins)
    return Signal(_time_first(values, clock, repeats), names=names)


def _stamps(source: Source, variable: Variable, values: NDArray, clock: Clock) -> Variable | None:
    """Return the variable of times whose name best fits this one's, unless it times the frames."""
    file, name, rows = variable.file, variable.name, max(values.shape, default=0)
    sizes = (rows, variable.facts.get("rows"))  # a column of text may end early
    stems = {other: _timed_stem(other) for other in file.outline() if other != name}
    fitting = {
        stem: file[other]
        for other, stem in stems.items()
        if stem is not None and re.match(rf"{re.escape(stem)}(\b|_)", name)
        if file[other].size in sizes or (stem == name and rows not in (clock.frames, clock.bins))
    }
    best = fitting.get(max(fitting, key=len, default=""))
    return None if best in source.used["frame_times"] else best


def _timed_stem(name: str) -> str | None:
    """Return what a variable of times is the clock of: pupil for pupil_times, or "" for time."""
    found = re.fullmatch(r"(|.*?[_. ]|.*?[a-z](?=T))(?i:ts?|times?|time_?stamps?)([_ ].*)?", name)
    if not found or (found[2] and not naming.unit_called(found[2].strip("_"))):
        return None
    return found[1].rstrip("_. ")


def _time_first(values: Any, clock: Clock, repeats: int) -> Any:
    """Turn a matrix round if only its last axis can be time, unless its rows are the repeats."""
    if type(values) is not np.ndarray or values.ndim != 2 or len(values) == repeats > 1:
        return values
    lengths = (clock.frames, clock.bins)
    return values.T if len(values) not in lengths and values.shape[1] in lengths else values


def trials_and_mask(source: Source, screen: Screen) -> tuple[Any, NDArray[np.bool_]]:
    """Return the trials' first frames and the usable bins, by what all the files say."""
    clock = screen.clock()
    usable, trials = np.ones(clock.bins, bool), [*filter(len, _intervals(source, "trials"))]
    for observed in (*trials, *_intervals(source, "observed")):
        usable &= clock.covered(observed, "observed")
    for invalid in _intervals(source, "invalid_times"):
        usable &= ~clock.touched(invalid)
    if not usable.any():
        raise InputError(
            "The trials, observed and invalid times in the files leave no bin of the recording, "
            f"which starts at {clock.start:g} s. If the clocks differ, set data.time_offset."
        )
    if not usable.all() and source.spikes_apart:
        warn(f"{(~usable).sum()} bins lie outside the trials, or in invalid_times, and are masked.")
    for files in source.files_with("valid"):
        usable &= intake.valid_bins(read(source, "valid", clock, files), clock)
    if trials and screen.trial_starts is None:
        return np.union1d(0, clock.frames_at(np.concatenate(trials)[:, 0])), usable
    return screen.trial_starts, usable


def _intervals(source: Source, key: str) -> list[NDArray]:
    """Return tables of (start, stop) on the stimulus's clock, from formats and from variables."""
    found = [
        checks.intervals(file.facts[key], f"{key} in {file.path}") - source.offset(file)
        for file in source.all_files
        if key in file.facts
    ]
    for files in source.files_with(key) if key in source.options else ():
        rows, file = source.value(key, files), files[0] if files else None
        name = f"{key} in {file.path}" if file else key
        if isinstance(rows, list) and rows and np.ndim(rows[0]) > 1:
            raise InputError(f"{name} must be (start, stop) rows that hold for all cells.")
        scale = source.per_second(source.setting("time_unit"))
        found.append(checks.intervals(rows, name) / scale - source.offset(file))
    return found
