"""NumPy's .npy and .npz. Nothing is unpickled."""

import math
import struct
import zipfile
from collections.abc import Callable
from contextlib import nullcontext
from functools import partial
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy

from subunits import limits
from subunits.data.movie import Movie
from subunits.errors import InputError
from subunits.io.formats.variables import Variable, Variables


def read_npy(path: Path) -> Variables:
    variables = Variables(path, "NumPy array")
    variables.add_fields("array", npy_variable(path))
    return variables


def npy_variable(path: Path) -> Variable:
    with path.open("rb") as file:
        return _variable(f"The array in {path}", file, partial(_mapped, path))


def read_npz(path: Path) -> Variables:
    variables = Variables(path, "NumPy archive")
    with zipfile.ZipFile(path) as archive:
        for member in archive.infolist():
            if (name := member.filename.removesuffix(".npy")) == member.filename:
                variables.skip(name, "no NumPy array", "Unpack the archive, and name it.")
                continue
            with archive.open(member) as file:
                load = partial(_member, path, member)
                variables.add_fields(name, _variable(f"{name} in {path}", file, load))
    if not variables:
        raise InputError(f"{path} is a zip archive without NumPy arrays. Save them with savez.")
    return variables


def _variable(name: str, file: IO[bytes], load: Callable[..., Any]) -> Variable:
    """Read an array's header. `load` later reads its values, given their place and layout."""
    old = npy.read_magic(file) == (1, 0)
    shape, fortran, dtype = (npy.read_array_header_1_0 if old else npy.read_array_header_2_0)(file)
    if dtype.hasobject:
        return Variable.refusing(
            f"{name} holds Python objects, which could run code when read. Save arrays of "
            "numbers: for lists of unequal length one for each, named like spike_times_0.",
            shape,
            dtype,
        )
    return Variable(shape, dtype, partial(load, file.tell(), shape, fortran, dtype))


def _mapped(path: Path, offset: int, shape: tuple[int, ...], fortran: bool, dtype: Any) -> Any:
    if not math.prod(shape):
        return np.zeros(shape, dtype)
    if offset + math.prod(shape) * dtype.itemsize > path.stat().st_size:
        raise ValueError("it ends before its last value")
    mapping = partial(np.memmap, path, dtype, "r", offset, shape or (1,), "F" if fortran else "C")
    return Movie(partial(_opened, mapping), shape, dtype) if shape else np.array(mapping()[0])


def _member(path: Path, member: zipfile.ZipInfo, offset: int, *layout: Any) -> Any:
    if member.compress_type == zipfile.ZIP_STORED and member.file_size > limits.IN_MEMORY_BYTES:
        with path.open("rb") as file:  # the entry's header has two fields of variable length
            file.seek(member.header_offset + 26)
            start = member.header_offset + 30 + sum(struct.unpack("<HH", file.read(4)))
        return _mapped(path, start + offset, *layout)
    shape, _, dtype = layout
    limits.require_memory(math.prod(shape) * dtype.itemsize, f"Compressed {member.filename}")
    with zipfile.ZipFile(path) as archive, archive.open(member) as stream:
        array = npy.read_array(stream, allow_pickle=False)
        stream.read()  # reaching the end checks the checksum
        return array


def _opened(mapping: Any) -> Any:
    return nullcontext(mapping())
