"""MATLAB files up to version 7. Structs and cell arrays become dotted names, counted from 0."""

import re
import struct
import warnings
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np
from scipy import io, sparse

from subunits import limits
from subunits.data import foreign, naming
from subunits.io.formats.variables import Variable, Variables

_DECODED = re.compile("a MATLAB (table|timetable|string|categorical) ")


def read(path: Path) -> Variables:
    variables = Variables(path, "MATLAB 4, 5 or 7")
    with warnings.catch_warnings(action="ignore"), path.open("rb") as file:
        content = io.loadmat(file)
        for name, value in content.items():
            if not name.startswith("__") and not (name == "None" and _is_object(value)):
                _add(variables, name, value, 0)
        if _is_object(content.get("None")):  # SciPy calls every object so, and keeps the last
            for name, part in io.matlab.varmats_from_mat(file):
                if name == "None":
                    value = io.loadmat(part)[name]
                    _add(variables, naming.as_name(value[0][0]), value, 0)
    return with_objects(variables)


def is_version_4(head: bytes) -> bool:
    """It has no signature, only a first header: type, rows, columns, complex, name's length."""
    for order in "<>" if len(head) > 20 else "":
        kind, rows, columns, imaginary, length = struct.unpack(f"{order}5i", head[:20])
        if 0 <= kind < 1053 and min(rows, columns) >= 0 and imaginary in (0, 1) and 1 < length < 65:
            return bool(re.fullmatch(rb"\w+\x00", head[20 : 20 + length]))
    return False


def _is_object(value: Any) -> bool:
    return isinstance(value, io.matlab.MatlabOpaque)


def skip_object(variables: Variables, name: str, kind: str) -> None:
    remedy = "Save its numbers as plain arrays."
    if kind in ("table", "timetable"):
        remedy = "Run pip install mat-io, or save it as a CSV file with writetable."
    variables.skip(name, f"a MATLAB {kind} object", remedy)


def with_objects(variables: Variables) -> Variables:
    """With the columns of tables, and strings, where mat-io is installed and can decode them."""
    wanted = [n for n, what in variables.skipped.items() if _DECODED.match(what)]
    if not wanted or not find_spec("matio"):
        return variables
    from matio import load_from_mat

    try:
        with warnings.catch_warnings(action="ignore"):
            content = load_from_mat(
                variables.path, variable_names=[n.split(".")[0] for n in wanted]
            )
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
            variables.add_text(f"{name}.{key}", values.astype(str))
        else:
            _add(variables, f"{name}.{key}", values, 1)


def add_cells(
    variables: Variables, name: str, items: list[Variable | None], shape: tuple[int, ...]
) -> Variable | None:
    """A cell array, whose elements have been added. One of texts becomes a list of names."""
    if all(items):
        return variables.add(name, Variable.listing([item for item in items if item], shape))
    own = [f"{name}.{index}" for index in range(len(items))]
    if all(each in variables.texts for each in own):
        texts = ["".join(variables.texts.pop(each).load().ravel()) for each in own]
        variables.add_text(name, np.array(texts))
    elif not any(items) and not any(each in variables.skipped for each in own):
        return None  # of structs, whose fields are there
    else:
        variables.skip(name, "a cell array of mixed contents", f"Name elements, such as {name}.0.")
    return None


def sparse_variable(matrix: Any) -> Variable:
    def dense() -> Any:
        limits.require_memory(8 * matrix.shape[0] * matrix.shape[1], "A sparse matrix, filled in,")
        matrix.check_format(full_check=True)
        return matrix.toarray()

    return Variable(matrix.shape, matrix.dtype, dense)


def _add(variables: Variables, name: str, value: Any, depth: int) -> Variable | None:
    variables.check_depth(depth)
    if sparse.issparse(value):
        return variables.add(name, sparse_variable(value.tocsc()))
    if isinstance(value, str):  # SciPy's stand-in for a variable that it could not read
        raise ValueError(value)
    if _is_object(value):
        skip_object(variables, name, naming.as_name(value[0][2]))
    elif type(value) is not np.ndarray:
        skip_object(variables, name, getattr(value, "classname", None) or "function")
    elif value.dtype.kind == "U":
        variables.add_text(name, np.char.strip(value))
    elif value.dtype.names:
        for index, element in enumerate(value.ravel("F")):
            for key in value.dtype.names:
                prefix = name if value.size == 1 else f"{name}.{index}"
                _add(variables, f"{prefix}.{key}", element[key], depth + 1)
    elif value.dtype.hasobject:
        elements = enumerate(value.ravel("F"))
        items = [_add(variables, f"{name}.{i}", item, depth + 1) for i, item in elements]
        return add_cells(variables, name, items, value.shape)
    elif value.dtype.kind in "biufc":
        return variables.add(name, Variable.of(value))
    return None
