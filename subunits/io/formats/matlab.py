"""MATLAB files. Structs and cell arrays become dotted names, counted from 0.

SciPy reads versions 4 to 7. Version 7.3 is HDF5 with every array transposed.
"""

import re
import struct
import warnings
from collections.abc import Iterator
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from subunits import limits
from subunits.data import foreign, naming
from subunits.io.formats import hdf5
from subunits.io.formats.variables import Variable, Variables

_NUMBERS = re.compile(r"double|single|logical|u?int(8|16|32|64)|canonical empty")
_DECODABLE = re.compile("a MATLAB (table|timetable|string|categorical) ")


def is_matlab(head: bytes) -> bool:
    """Whether a file's first bytes are MATLAB's. SciPy's test takes most binary files for that."""
    if head.startswith(b"MATLAB") or head[124:128] in (b"\x00\x01IM", b"\x01\x00MI"):
        return True
    for order in "<>":  # version 4 has no signature, and starts with a variable's header
        kind, _, _, imaginary, length = struct.unpack_from(f"{order}5I", head.ljust(20))
        if kind < 1053 and imaginary < 2 and 1 < length < 65:
            return bool(re.fullmatch(rb"\w+\x00", head[20 : 20 + length]))
    return False


def read(path: Path) -> Variables:
    from scipy import io

    variables = Variables(path, "MATLAB 4, 5 or 7")
    with warnings.catch_warnings(action="ignore"), path.open("rb") as file:
        content = io.loadmat(file)
        if isinstance(content.get("None"), io.matlab.MatlabOpaque):
            del content["None"]  # SciPy calls every object so, and keeps only the last
            parts = (part for name, part in io.matlab.varmats_from_mat(file) if name == "None")
            objects = (io.loadmat(part)["None"] for part in parts)
            content |= {naming.as_name(value[0][0]): value for value in objects}
    for name, value in content.items():
        if not name.startswith("__"):
            _add(variables, name, value, 0)
    return _with_objects(variables)


def _add(variables: Variables, name: str, value: Any, depth: int) -> Variable | None:
    variables.check_depth(depth)
    if isinstance(value, str):  # SciPy's stand-in for a variable that it could not read
        raise ValueError(value)
    if hasattr(value, "tocsc"):
        return variables.add(name, _filled_in(value.tocsc()))
    if type(value).__name__ == "MatlabOpaque":
        _skip_object(variables, name, naming.as_name(value[0][2]))
    elif type(value) is not np.ndarray:
        _skip_object(variables, name, getattr(value, "classname", None) or "function")
    elif value.dtype.kind == "U":
        variables.add_text(name, np.char.strip(value))
    elif value.dtype.names:
        for index, element in enumerate(value.ravel("F")):
            prefix = name if value.size == 1 else f"{name}.{index}"
            for key in value.dtype.names:
                _add(variables, f"{prefix}.{key}", element[key], depth + 1)
    elif value.dtype.hasobject:
        elements = enumerate(value.ravel("F"))
        items = [_add(variables, f"{name}.{n}", item, depth + 1) for n, item in elements]
        return _add_cell_array(variables, name, items, value.shape)
    elif value.dtype.kind in "biufc":
        return variables.add(name, Variable.of(value))
    return None


def read_hdf5(path: Path, file: h5py.File) -> Variables:
    variables = Variables(path, "MATLAB 7.3")
    for name, node in hdf5.children(variables, file):
        if not name.startswith("#"):
            _add_node(variables, name, node, 0)
    return _with_objects(variables)


def _add_node(variables: Variables, name: str, node: Any, depth: int) -> Variable | None:
    variables.check_depth(depth)
    kind = naming.as_name(node.attrs.get("MATLAB_class", ""))
    is_group = isinstance(node, h5py.Group)
    if "MATLAB_sparse" in node.attrs:
        return variables.add(name, _filled_in(_sparse(node)))
    if is_group and kind == "struct":
        for key, child in hdf5.children(variables, node):
            if isinstance(child, h5py.Dataset) and "MATLAB_class" not in child.attrs:
                for index, item in _elements(variables, child):  # of a struct array
                    _add_node(variables, f"{name}.{index}.{key}", item, depth + 1)
            else:
                _add_node(variables, f"{name}.{key}", child, depth + 1)
    elif node.attrs.get("MATLAB_empty"):  # the dataset then holds the shape
        if _NUMBERS.fullmatch(kind):
            return variables.add(name, Variable.of(np.zeros(node[()].astype(int).ravel())))
    elif kind == "cell":
        elements = _elements(variables, node)
        items = [_add_node(variables, f"{name}.{n}", item, depth + 1) for n, item in elements]
        return _add_cell_array(variables, name, items, node.shape[::-1])
    elif kind == "char":
        rows = np.atleast_2d(node[()]).T
        variables.add_text(name, ["".join(map(chr, row.flat)).strip() for row in rows])
    elif not is_group and _NUMBERS.fullmatch(kind):
        source = partial(hdf5.load, variables.path, node.ref, transposed=True)
        return variables.add(name, Variable(node.shape[::-1], node.dtype, source))
    else:
        _skip_object(variables, name, kind)
    return None


def _elements(variables: Variables, dataset: h5py.Dataset) -> Iterator[tuple[int, Any]]:
    variables.check_count(dataset.size)
    return enumerate(dataset.file[reference] for reference in dataset[()].ravel())


def _sparse(group: h5py.Group) -> Any:
    from scipy import sparse

    starts = group["jc"][()].astype(np.int64)
    values, rows = (group[key][()] if key in group else np.zeros(0) for key in ("data", "ir"))
    shape = (int(group.attrs["MATLAB_sparse"]), len(starts) - 1)
    return sparse.csc_array((values, rows.astype(np.int64), starts), shape)


def _filled_in(matrix: Any) -> Variable:
    def dense() -> Any:
        limits.require_memory(8 * matrix.shape[0] * matrix.shape[1], "A sparse matrix, filled in,")
        matrix.check_format(full_check=True)
        return matrix.toarray()

    return Variable(matrix.shape, matrix.dtype, dense)


def _add_cell_array(
    variables: Variables, name: str, items: list[Variable | None], shape: tuple[int, ...]
) -> Variable | None:
    """Add a cell array whose elements have been added. One of texts becomes a list of names."""
    if all(items):
        return variables.add(name, Variable.listing([item for item in items if item], shape))
    elements = [f"{name}.{index}" for index in range(len(items))]
    if all(element in variables.texts for element in elements):
        texts = ["".join(variables.texts.pop(element).load().ravel()) for element in elements]
        variables.add_text(name, texts)
    elif any(items) or variables.skipped.keys() & elements:  # or it holds only structs
        variables.skip(name, "a cell array of mixed contents", f"Name elements, such as {name}.0.")
    return None


def _skip_object(variables: Variables, name: str, kind: str) -> None:
    remedy = "Save its numbers as plain arrays."
    if kind in ("table", "timetable"):
        remedy = "Run pip install mat-io, or save it as a CSV file with writetable."
    variables.skip(name, f"a MATLAB {kind} object", remedy)


def _with_objects(variables: Variables) -> Variables:
    """Add strings and the columns of tables, if mat-io is installed and can decode them."""
    wanted = [name for name, what in variables.skipped.items() if _DECODABLE.match(what)]
    if not wanted or not find_spec("matio"):
        return variables
    from matio import load_from_mat

    try:
        with warnings.catch_warnings(action="ignore"):
            roots = [name.split(".")[0] for name in wanted]
            content = load_from_mat(variables.path, variable_names=roots)
        decoded = {name: _descend(content, name.split(".")) for name in wanted}
    except Exception:  # the other variables still serve
        decoded = dict.fromkeys(wanted)
    for name, value in decoded.items():
        what = variables.skipped.pop(name).partition(". ")[0]
        if hasattr(value, "columns"):
            _add_table(variables, name, value)
        elif hasattr(value, "tolist"):
            variables.add_text(name, np.array(value.tolist(), str).ravel("F"))
        else:
            variables.skip(name, f"{what} that mat-io cannot decode")
    return variables


def _descend(value: Any, keys: list[str]) -> Any:
    for key in keys:
        if isinstance(value, np.ndarray):
            value = value.ravel("F")[int(key) if key.isdigit() else 0]
        value = value if key.isdigit() else value[key]
    return value


def _add_table(variables: Variables, name: str, table: Any) -> None:
    table = table.reset_index(drop=table.index.name is None)  # a timetable's times
    for key, column in table.items():
        values = column.to_numpy()
        if values.dtype.kind in "mM":
            variables.add(f"{name}.{key}", Variable.of(foreign.seconds(values, key), unit="s"))
        elif values.dtype.hasobject and all(isinstance(value, str) for value in values):
            variables.add_text(f"{name}.{key}", values)
        else:
            _add(variables, f"{name}.{key}", values, 1)
