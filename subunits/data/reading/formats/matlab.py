"""MATLAB files up to version 7. Structs and cell arrays become dotted names, counted from 0."""

import warnings
from pathlib import Path
from typing import Any

import numpy as np
from scipy import io, sparse

from subunits import limits
from subunits.data.reading.formats.variables import Variable, Variables


def read(path: Path) -> Variables:
    variables = Variables(path, "MATLAB 5 or 7")
    with warnings.catch_warnings(action="ignore"), path.open("rb") as file:
        for name, value in io.loadmat(file).items():
            if not name.startswith("__"):
                _add(variables, name, value, 0)
    return variables


def sparse_variable(matrix: Any) -> Variable:
    def dense() -> Any:
        limits.require_memory(8 * matrix.shape[0] * matrix.shape[1], "A sparse matrix, filled in,")
        matrix.check_format(full_check=True)
        return matrix.toarray()

    return Variable(matrix.shape, matrix.dtype, dense)


def _add(variables: Variables, name: str, value: Any, depth: int) -> Variable | None:
    """Text, function handles and objects are left out."""
    variables.check_depth(depth)
    if sparse.issparse(value):
        return variables.add(name, sparse_variable(value.tocsc()))
    if isinstance(value, str):  # SciPy's stand-in for a variable that it could not read
        raise ValueError(value)
    if type(value) is not np.ndarray:
        return None
    if value.dtype.names:
        for index, element in enumerate(value.ravel("F")):
            for key in value.dtype.names:
                prefix = name if value.size == 1 else f"{name}.{index}"
                _add(variables, f"{prefix}.{key}", element[key], depth + 1)
    elif value.dtype.hasobject:
        elements = enumerate(value.ravel("F"))
        items = [_add(variables, f"{name}.{i}", item, depth + 1) for i, item in elements]
        if all(items):
            return variables.add(
                name, Variable.listing([item for item in items if item], value.shape)
            )
    elif value.dtype.kind in "biufc":
        return variables.add(name, Variable.of(value))
    return None
