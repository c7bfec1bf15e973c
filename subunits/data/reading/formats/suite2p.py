"""A suite2p folder. Its pickled files, ops.npy and stat.npy, are never opened."""

from pathlib import Path

import numpy as np

from subunits.data.reading.formats.arrays import npy_variable
from subunits.data.reading.formats.variables import Variable, Variables
from subunits.errors import InputError

_FILES = ("F.npy", "Fneu.npy", "spks.npy", "iscell.npy")


def plane_in(folder: Path) -> Path | None:
    """The folder that holds F.npy: this one, or its only plane."""
    if (folder / "F.npy").is_file():
        return folder
    planes = sorted(path.parent for path in folder.glob("plane*/F.npy"))
    if len(planes) > 1:
        names = ", ".join(plane.name for plane in planes)
        raise InputError(f"{folder} holds several planes: {names}. Name the folder of one.")
    return planes[0] if planes else None


def read(folder: Path) -> Variables:
    """F, Fneu and spks as (frames, regions). F is also `response`."""
    variables = Variables(folder, "suite2p folder")
    stored = {
        path.stem: npy_variable(path) for path in map(folder.joinpath, _FILES) if path.exists()
    }
    regions, facts = stored["F"].shape[0], {}
    if (marks := stored.pop("iscell", None)) is not None:
        if marks.shape[:1] != (regions,):
            raise InputError(
                f"{folder} has {regions} regions in F.npy, but iscell is {marks.shape}."
            )
        flags = marks.load().reshape(regions, -1)[:, 0]
        facts["cell_labels"] = {str(n): "cell" if own else "noise" for n, own in enumerate(flags)}
    for name, traces in stored.items():
        variables.add(name, _by_time(traces, facts))
    variables.add("response", variables["F"])
    return variables


def _by_time(traces: Variable, facts: dict) -> Variable:
    own = facts | {"response_axis": "first"}
    return Variable(traces.shape[::-1], traces.dtype, lambda: np.asarray(traces.load()).T, own)
