"""A rehearsal in another process, since a damaged file can crash or hang a compiled reader."""

import contextlib
import math
import subprocess
import sys
from functools import cache
from pathlib import Path

from subunits import limits
from subunits.errors import InputError
from subunits.io.formats import hdf5, matlab, nwb
from subunits.io.formats.variables import Variables

_SECONDS, _BYTES_A_SECOND = 20, 5e6
_PROGRAM = (
    "import sys; sys.path[:] = sys.argv[3:];"
    "from subunits.io.formats.guard import read_all; read_all(*sys.argv[1:3])"
)


def _read_hdf5(path: Path) -> Variables:
    return nwb.read(path) if nwb.is_nwb(path) else hdf5.read(path)


READERS = {"hdf5": _read_hdf5, "matlab": matlab.read}


def read_guarded(path: Path, reader: str) -> Variables:
    state = path.stat()
    _rehearse(path.resolve(), reader, (state.st_size, state.st_mtime_ns, state.st_ctime_ns))
    return READERS[reader](path)


@cache
def _rehearse(path: Path, reader: str, version: object) -> None:
    command = [sys.executable, "-P", "-c", _PROGRAM, str(path), reader, *sys.path]
    seconds = _SECONDS + path.stat().st_size / _BYTES_A_SECOND
    try:
        crashed = subprocess.run(command, capture_output=True, timeout=seconds).returncode
    except subprocess.TimeoutExpired:
        raise InputError(f"Cannot read {path}, which is damaged: its reader hangs on it.") from None
    if crashed:
        raise InputError(f"Cannot read {path}, which is damaged: its reader crashes on it.")


def read_all(path: str, reader: str) -> None:
    """Ordinary errors pass in silence: the real reading will meet and report them."""
    with contextlib.suppress(Exception):
        variables = READERS[reader](Path(path))
        budget = limits.IN_MEMORY_BYTES
        for variable in sorted(variables.values(), key=lambda v: math.prod(v.shape)):
            budget -= math.prod(variable.shape) * variable.dtype.itemsize
            if budget > 0 and not (variable.is_list or variable.facts.get("external")):
                with contextlib.suppress(Exception):
                    variable.load()
