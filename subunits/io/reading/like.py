"""New files, read as those of a fitted run were."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from subunits.data.recording import Recording
from subunits.errors import InputError
from subunits.io.reading import stimuli, unframed
from subunits.io.reading.files import read, recording
from subunits.io.reading.responses import Blank
from subunits.io.reading.source import RESPONSES, Source, as_list
from subunits.io.reading.tables import columns_of

# These keys make the frames that the model takes, so they always carry over.
_FRAMES = ("crop", "downsample", "downsample_time", "bands", "step", "frequencies")
_VIEW = ("gaze_offset", "gaze_scale", "images", "channels", "parameters")
# These carry over if the new files have the variable that they name.
_INPUTS = ("stimulus", "dt", "frame_times", "trial_starts", "covariates", "valid", "gaze")
_TABLES = ("events", "presentations")
_TIMING = ("spike_cells", "spike_trials", "response_times", "response_dt", "sampling_rate")
# These carry over if there is a response, and the user does not name its variable.
_STORAGE = ("time_unit", "spike_lists", "response_axis", "trial_separator")
_CELLS = ("cells", "labels", "neuropil", "response_scale")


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
    """Read new files with those keys of a fitted run that apply to them.

    Args:
        fitted: The run's keys of `data=file`.
        given: The user's keys, which overrule them.
        layout: What the run's model takes and gives.

    Returns:
        The recording, whether it has a response, and the keys that were taken from the run.
    """
    source = Source(given)
    known = {k: v for k, v in fitted.items() if v is not None and k not in given}
    taken = {key: known[key] for key in (*_FRAMES, *_VIEW) if key in known}
    taken |= _names(known, given, source)
    has_response = bool(source.spikes_apart or taken.keys() & RESPONSES or source.has(*RESPONSES))
    if has_response and not given.keys() & RESPONSES:
        taken |= {key: known[key] for key in (*_STORAGE, *_CELLS) if key in known}
    source = Source({**taken, **given})
    if unframed.has_frames(source):
        stimuli.stored(source)  # which may bring a clock
    if not source.has("dt", "frame_times"):
        frame = layout.dt / (source.options.downsample_time or 1)
        taken["dt"] = known["dt"] if isinstance(known.get("dt"), float) else frame
    options = {"upsample": layout.upsample, **taken, **given}
    if has_response:
        return read(**options), True, taken
    return _stimulus_alone(options, source.setting("time_axis"), layout), False, taken


def _names(known: dict[str, Any], given: Mapping[str, Any], source: Source) -> dict[str, Any]:
    """Return the run's keys that name variables which the new files have."""

    def is_there(name: Any) -> bool:
        if isinstance(name, Mapping):
            return all(is_there(each) for value in name.values() for each in as_list(value))
        files = source.all_files if isinstance(name, str) else []
        return any(f.matches(name) or name in f.texts or columns_of(f, name) for f in files)

    keys = {*_INPUTS, *_TABLES, *RESPONSES, *_TIMING}
    for alternatives in (RESPONSES, ("dt", "frame_times")):
        if given.keys() & alternatives:
            keys -= set(alternatives)
    found = {k: v for k, v in known.items() if k in keys and all(map(is_there, as_list(v)))}
    lacking = sorted((known.keys() & _TABLES) - found.keys())
    for key in lacking:
        if lacking[1:] or not isinstance(known[key], str) or source.files[0].kind != "text":
            raise InputError(
                f"The run read {known[key]}, which is not in the new file. Set data.{key}."
            )
        found[key] = "table"
    if found.keys() & {"frame_times", *_TABLES} and "frame_time_unit" in known:
        found["frame_time_unit"] = known["frame_time_unit"]
    if found.keys() & _TABLES and "time_unit" in known:
        found["time_unit"] = known["time_unit"]
    return found


def _stimulus_alone(options: dict[str, Any], axis: str | None, layout: Layout) -> Recording:
    """Take as time the axis that leaves frames of the model's shape, or else the longer one."""
    found, failures, kind = [], [], "counts" if layout.spiking else "response"
    for each in [axis] if axis else ["first", "last"]:
        try:
            source = Source(options | {"time_axis": each})
            found.append(recording(source, Blank(source, kind, layout.cells)))
        except InputError as error:
            failures.append(error)
    if not found:
        raise failures[0]
    return max(found, key=lambda rec: (rec.space == layout.space, rec.frames))
