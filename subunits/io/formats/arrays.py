"""NumPy's .npy and .npz. Nothing is unpickled."""

import math
import struct
import zipfile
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


def _header(file: IO[bytes]) -> tuple[tuple[int, ...], bool, np.dtype]:
    read = (
        npy.read_array_header_1_0 if npy.read_magic(file) == (1, 0) else npy.read_array_header_2_0
    )
    return read(file)


def _refuse(name: str, path: Path) -> None:
    raise InputError(
        f"{name} in {path} holds Python objects, which could run code when read. Save arrays of "
        "numbers: for lists of unequal length one for each, named like spike_times_0."
    )


def _mapped(path: Path, offset: int, shape: tuple[int, ...], fortran: bool, dtype: Any) -> Any:
    if not math.prod(shape):
        return np.zeros(shape, dtype)
    if offset + math.prod(shape) * dtype.itemsize > path.stat().st_size:
        raise ValueError("it ends before its last value")
    mapping = partial(np.memmap, path, dtype, "r", offset, shape or (1,), "F" if fortran else "C")
    return Movie(lambda: nullcontext(mapping()), shape, dtype) if shape else np.array(mapping()[0])


def npy_variable(path: Path) -> Variable:
    with path.open("rb") as file:
        shape, fortran, dtype = _header(file)
        source = partial(_mapped, path, file.tell(), shape, fortran, dtype)
    return Variable(
        shape, dtype, partial(_refuse, "The array", path) if dtype.hasobject else source
    )


def read_npy(path: Path) -> Variables:
    variables = Variables(path, "NumPy array")
    variables.add_fields("array", npy_variable(path))
    return variables


def read_npz(path: Path) -> Variables:
    variables = Variables(path, "NumPy archive")
    with zipfile.ZipFile(path) as archive:
        members = [member for member in archive.infolist() if member.filename.endswith(".npy")]
        if not members:
            raise InputError(f"{path} is a zip archive without NumPy arrays. Save them with savez.")
        for member in set(archive.infolist()) - set(members):
            variables.skip(member.filename, "no NumPy array", "Unpack the archive, and name it.")
        for member in members:
            name = member.filename.removesuffix(".npy")
            with archive.open(member) as file:
                shape, fortran, dtype = _header(file)
                source = partial(_member, path, member, file.tell(), shape, fortran, dtype)
            source = partial(_refuse, name, path) if dtype.hasobject else source
            variables.add_fields(name, Variable(shape, dtype, source))
    return variables


def _member(path: Path, member: zipfile.ZipInfo, header: int, *layout: Any) -> Any:
    if member.compress_type == zipfile.ZIP_STORED and member.file_size > limits.IN_MEMORY_BYTES:
        with path.open("rb") as file:  # the entry's own header has two fields of variable length
            file.seek(member.header_offset + 26)
            start = member.header_offset + 30 + sum(struct.unpack("<HH", file.read(4)))
        return _mapped(path, start + header, *layout)
    shape, _, dtype = layout
    limits.require_memory(math.prod(shape) * dtype.itemsize, f"Compressed {member.filename}")
    with zipfile.ZipFile(path) as archive, archive.open(member) as stream:
        array = npy.read_array(stream, allow_pickle=False)
        stream.read()  # reaching the end checks the checksum
        return array
