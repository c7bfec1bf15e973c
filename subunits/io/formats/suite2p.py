"""A suite2p folder. Its pickled files, ops.npy and stat.npy, are never opened."""

from functools import partial
from pathlib import Path

import numpy as np

from subunits.errors import InputError
from subunits.io.formats import regions
from subunits.io.formats.arrays import npy_variable
from subunits.io.formats.variables import Variable, Variables

_FILES = ("F.npy", "Fneu.npy", "spks.npy", "iscell.npy")


def plane_in(folder: Path) -> Path | None:
    """The folder that holds F.npy: this one, or its only plane."""
    if (folder / "F.npy").is_file():
        return folder
    planes = sorted(path.parent for path in folder.glob("plane*/F.npy"))
    if len(planes) > 1:
        names = ", ".join(plane.name for plane in planes)
        raise InputError(
            f"{folder} holds several planes: {names}. Name the folder of one, or combined."
        )
    return planes[0] if planes else None


def is_trace(path: Path) -> bool:
    """Whether it is one file of a plane's folder, where the others say more about it."""
    beside = map(path.with_name, ("F.npy", "iscell.npy"))
    return path.name in _FILES[:-1] and all(own.is_file() for own in beside)


def read(folder: Path, response: str = "F") -> Variables:
    """F, Fneu and spks as (frames, regions). One of them is also `response`, and `array`."""
    variables = Variables(folder, "suite2p folder")
    stored = {
        path.stem: npy_variable(path) for path in map(folder.joinpath, _FILES) if path.exists()
    }
    count, facts = stored["F"].shape[0], dict[str, object](response_axis="first")
    if (marks := stored.pop("iscell", None)) is not None:
        if marks.shape[:1] != (count,):
            raise InputError(f"{folder} has {count} regions in F.npy, but iscell is {marks.shape}.")
        facts["rejected"] = regions.rejected(["iscell"], lambda _: marks.load(), count)
    for name, own in stored.items():
        traces = partial(_by_time, own, None if name == "F" else stored["F"])
        variables.add(
            name, Variable(own.shape[::-1], own.dtype, traces, facts | {"corrected": name != "F"})
        )
    variables.add("response", variables[response])
    variables.aliases["array"] = response
    return variables


def _by_time(traces: Variable, fluorescence: Variable | None) -> np.ndarray:
    """Only F shows where a shorter plane is filled up, since zero is a usual value of spks."""
    values = traces.load().T
    if fluorescence and fluorescence.shape == traces.shape:
        raw = fluorescence.load().T
        padded = (np.abs(raw[::-1]).cumsum(0)[::-1] == 0) & raw.any(0)
        return np.where(padded, np.nan, values) if padded.any() else values
    return values
