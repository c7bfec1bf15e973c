"""A recording from a user's file."""

import os
import zipfile
import zlib
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from subunits.data.recording import Recording
from subunits.errors import InputError


def read(
    path: str | os.PathLike[str],
    *,
    stimulus: str | None = None,
    counts: str | None = None,
    spike_times: str | None = None,
    dt: float | str | None = None,
    frame_times: str | None = None,
    upsample: int | str | None = None,
    trial_starts: str | list[int] | None = None,
    covariates: str | None = None,
    valid: str | None = None,
) -> Recording:
    """Read an .npz file. Each argument names the variable for that argument of `Recording`.

    Numbers may be given directly. A variable with the argument's own name is found unasked.
    """
    given = {key: value for key, value in locals().items() if key != "path" and value is not None}
    file = Path(path).expanduser()
    if not file.is_file():
        raise InputError(f"There is no file {file}.")
    if not zipfile.is_zipfile(file):
        raise InputError(f"{file} is not a whole .npz file. Save the arrays with numpy.savez.")
    with np.load(file, allow_pickle=False) as variables:
        names = _find(given, list(variables), file)
        arguments: dict[str, Any] = {
            key: _variable(variables, name, file) if isinstance(name, str) else name
            for key, name in names.items()
        }
    return Recording(**arguments, name=file.name)


def _find(given: dict[str, Any], present: list[str], file: Path) -> dict[str, Any]:
    """Add the variables that are found by their own names."""
    names, holds = dict(given), f"It holds: {', '.join(present) or 'nothing'}."
    for keys in (["stimulus"], ["counts", "spike_times"], ["dt", "frame_times"]):
        if not any(key in given for key in keys):
            found = [key for key in keys if key in present]
            settings = " or ".join(f"data.{key}" for key in keys)
            if not found:
                raise InputError(f"{file} has no {' or '.join(keys)}. {holds} Set {settings}.")
            if len(found) > 1:
                raise InputError(f"{file} has both {' and '.join(keys)}. Choose with {settings}.")
            names[found[0]] = found[0]
    for key in ("upsample", "trial_starts", "covariates", "valid"):
        if key in present:
            names.setdefault(key, key)
    for key, name in names.items():
        if isinstance(name, str) and name not in present:
            raise InputError(f"{file} has no variable {name!r} for {key}. {holds}")
    return names


def _variable(variables: Any, name: str, file: Path) -> NDArray:
    try:
        return variables[name]
    except (ValueError, OSError, EOFError, zipfile.BadZipFile, zlib.error) as error:
        if "pickle" in str(error):
            raise InputError(
                f"{name} in {file} holds Python objects, which could run code when read. "
                "Save it as an array of numbers."
            ) from None
        raise InputError(f"Cannot read {name} from {file}, which is damaged: {error}.") from None
