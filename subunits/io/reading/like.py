"""New files, read as those of a fitted run were."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from subunits.data.recording import Recording
from subunits.errors import InputError
from subunits.io.reading.files import read, read_stimulus
from subunits.io.reading.options import Source
from subunits.settings import Settings, defaults, override

# These make the frames that the model takes.
_FRAMES = (
    "crop",
    "downsample",
    "downsample_time",
    "bands",
    "step",
    "frequencies",
    "gaze_offset",
    "gaze_scale",
    "images",
    "channels",
)
# These hold wherever the new files have the variable that they name.
_NAMES = ("stimulus", "dt", "frame_times", "trial_starts", "covariates", "valid", "gaze")
_ANSWERS = ("counts", "spike_times", "response")
_WITH_ANSWERS = ("spike_cells", "spike_trials", "response_times", "response_dt", "sampling_rate")
_OF_ANSWERS = (
    "time_unit",
    "spike_lists",
    "response_axis",
    "trial_separator",
    "cells",
    "labels",
    "neuropil",
    "response_scale",
)


class Layout(NamedTuple):
    """What a model takes and gives."""

    space: tuple[int, ...]
    dt: float
    upsample: int
    cells: int
    spiking: bool


def read_like(
    fitted: Mapping[str, Any], given: Mapping[str, Any], layout: Layout
) -> tuple[Recording, bool, dict[str, Any]]:
    """The recording, whether it has a response, and the keys taken over from the `fitted` ones."""
    source = Source(_settings(given))
    known = {k: v for k, v in fitted.items() if v is not None and k not in given}
    taken = {key: known[key] for key in _FRAMES if key in known} | _names(known, given, source)
    apart = source.spike_file is not source.files[0]
    answered = bool(apart or taken.keys() & set(_ANSWERS) or source.has(*_ANSWERS))
    if answered and not given.keys() & set(_ANSWERS):
        taken |= {key: known[key] for key in _OF_ANSWERS if key in known}
    source = Source(settings := _settings(taken | dict(given)))
    source.stimuli()  # which may bring its own clock
    if not source.has("dt", "frame_times"):
        frame = layout.dt / (settings.downsample_time or 1)
        taken["dt"] = known["dt"] if isinstance(known.get("dt"), float) else frame
    options = {"upsample": layout.upsample, **taken, **given}
    if answered:
        return read(options.pop("path"), **options), True, taken
    return _alone(options, source.setting("time_axis"), layout), False, taken


def _settings(options: Mapping[str, Any]) -> Settings:
    return override(defaults("data", "file"), options, "data", group="data")


def _names(known: dict[str, Any], given: Mapping[str, Any], source: Source) -> dict[str, Any]:
    def is_there(value: Any) -> bool:
        names = value if isinstance(value, list) else [value]
        return all(isinstance(n, str) and any(f.matches(n) for f in source.every) for n in names)

    keys = {*_NAMES, *_ANSWERS, *_WITH_ANSWERS}
    for alternatives in (set(_ANSWERS), {"dt", "frame_times"}):
        keys -= alternatives if given.keys() & alternatives else set()
    found = {key: value for key, value in known.items() if key in keys and is_there(value)}
    if "frame_times" in found and "frame_time_unit" in known:
        found["frame_time_unit"] = known["frame_time_unit"]
    return found


def _alone(options: dict[str, Any], axis: str | None, layout: Layout) -> Recording:
    """Time is the axis that leaves frames of the model's shape; if both do, the longer."""
    found, failures = [], []
    for each in [axis] if axis else ["first", "last"]:
        try:
            own = _settings(options | {"time_axis": each})
            found.append(read_stimulus(own, layout.cells, layout.spiking))
        except InputError as error:
            failures.append(error)
    if not found:
        raise failures[0]
    return max(found, key=lambda rec: (rec.space == layout.space, rec.frames))
