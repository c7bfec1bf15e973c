"""HDF5, and MATLAB 7.3, which is HDF5 with every array transposed."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from scipy import sparse

from subunits.data import naming
from subunits.data.movie import Movie
from subunits.errors import InputError
from subunits.io.formats.matlab import add_cells, skip_object, sparse_variable, with_objects
from subunits.io.formats.variables import Variable, Variables

_NUMBERS = {
    "double",
    "single",
    "logical",
    *(f"{u}int{n}" for u in ("", "u") for n in (8, 16, 32, 64)),
}
_SMALL = 2**20  # values, which are read at once: the name of a cell array's element is slow to find


@contextmanager
def _dataset(path: Path, name: str) -> Iterator[h5py.Dataset]:
    with h5py.File(path, "r") as file:
        yield file[name]


def _why_unread(path: Path, dataset: h5py.Dataset) -> str | None:
    if dataset.is_virtual or dataset.external or not path.samefile(dataset.file.filename):
        return "points to another file. Give that file itself"
    settings = dataset.id.get_create_plist()
    for code, _, _, name in map(settings.get_filter, range(settings.get_nfilters())):
        if not h5py.h5z.filter_avail(code):
            return f"needs the HDF5 filter {naming.as_name(name) or code}. Save it with gzip"
    return None


def stored_movie(path: Path, dataset: h5py.Dataset) -> Callable[[], Movie]:
    """What gives the dataset as a Movie, or refuses it, after the file has been closed."""
    name, shape, dtype = dataset.name, dataset.shape, dataset.dtype
    cause = _why_unread(path, dataset)

    def movie() -> Movie:
        if cause:
            raise InputError(f"{name} in {path} {cause}.")
        return Movie(partial(_dataset, path, name), shape, dtype)

    return movie


def _load(path: Path, reference: Any, transposed: bool) -> Any:
    with h5py.File(path, "r") as file:
        dataset = file[reference]
        if not dataset.shape or not dataset.size:
            return np.asarray(dataset[()]).T if transposed else np.asarray(dataset[()])
        at_once = dataset.size <= _SMALL or dataset.dtype.hasobject
        if at_once and not _why_unread(path, dataset):
            return dataset[()].T if transposed else dataset[()]
        movie = stored_movie(path, dataset)()
    return movie.transpose(range(movie.ndim)[::-1]) if transposed else movie


def _text(path: Path, name: str) -> Any:
    values = np.ravel(_load(path, name, False))
    return np.array([naming.as_name(value) for value in values])


def read(path: Path) -> Variables:
    with path.open("rb") as raw:
        is_matlab = raw.read(6) == b"MATLAB"
    variables = Variables(path, "MATLAB 7.3" if is_matlab else "HDF5")
    with h5py.File(path, "r") as file:
        for name, node in _children(variables, file):
            if not (is_matlab and name.startswith("#")):
                add = _matlab if is_matlab else _plain
                add(variables, name, node, 0)
    return with_objects(variables)


def _children(variables: Variables, group: h5py.Group) -> Iterator[tuple[str, Any]]:
    """Links to elsewhere are not followed."""
    for name in group:
        if isinstance(link := group.get(name, getlink=True), h5py.HardLink):
            yield name, group[name]
        else:
            own = f"{group.name}/{name}".strip("/").replace("/", ".")
            target = f"{link.path} in {getattr(link, 'filename', 'this file')}"
            variables.skip(own, f"a link to {target}", "Name that itself.")


def _plain(variables: Variables, name: str, node: Any, depth: int) -> None:
    variables.check_depth(depth)
    if isinstance(node, h5py.Group):
        variables.check_count(1)
        for key, child in _children(variables, node):
            _plain(variables, f"{name}.{key}", child, depth + 1)
    elif isinstance(node, h5py.Dataset) and node.shape is not None:
        ragged = h5py.check_vlen_dtype(node.dtype)
        if isinstance(ragged, np.dtype) and node.ndim == 1:
            variables.check_count(len(node))
            variables.add(name, Variable.listing([Variable.of(row) for row in node[()]]))
        elif h5py.check_string_dtype(node.dtype):
            own = Variable(node.shape, np.dtype(str), partial(_text, variables.path, node.name))
            variables.texts[name] = own
        else:
            source = partial(_load, variables.path, node.name, False)
            unit = node.attrs.get("units", node.attrs.get("unit"))
            facts = {"unit": naming.unit_called(naming.as_name(unit))}
            variables.add_fields(
                name, Variable(node.shape, node.dtype, source, facts | _axis(node))
            )


def _axis(dataset: h5py.Dataset) -> dict[str, Any]:
    """Where time is, if the axes have labels."""
    labels = [axis.label for axis in dataset.dims]
    timed = naming.time_axes([label for label in labels if label])
    places = {0: "first", len(labels) - 1: "last"}
    where = places.get(labels.index(timed[0])) if len(labels) > 1 and timed else None
    return {"time_axis": where} if where else {}


def _matlab(variables: Variables, name: str, node: Any, depth: int) -> Variable | None:
    variables.check_depth(depth)
    kind = node.attrs.get("MATLAB_class", b"")
    kind = kind.decode() if isinstance(kind, bytes) else str(kind)
    if isinstance(node, h5py.Group):
        if "MATLAB_sparse" in node.attrs:
            return variables.add(name, _sparse(node))
        if kind != "struct":
            skip_object(variables, name, kind)
        else:
            for key, child in _children(variables, node):
                if isinstance(child, h5py.Dataset) and "MATLAB_class" not in child.attrs:
                    for index, item in enumerate(_referenced(variables, child)):  # a struct array
                        _matlab(variables, f"{name}.{index}.{key}", item, depth + 1)
                else:
                    _matlab(variables, f"{name}.{key}", child, depth + 1)
    elif node.attrs.get("MATLAB_empty"):  # the dataset then holds the shape
        if kind in _NUMBERS or kind == "canonical empty":
            return variables.add(name, Variable.of(np.zeros(node[()].astype(int).ravel())))
    elif kind == "cell":
        elements = enumerate(_referenced(variables, node))
        items = [_matlab(variables, f"{name}.{i}", item, depth + 1) for i, item in elements]
        return add_cells(variables, name, items, node.shape[::-1])
    elif kind == "char":
        rows = np.atleast_2d(node[()]).T
        variables.add_text(name, np.array(["".join(map(chr, row.flat)).strip() for row in rows]))
    elif kind in _NUMBERS:
        source = partial(_load, variables.path, node.ref, True)
        return variables.add(name, Variable(node.shape[::-1], node.dtype, source))
    else:
        skip_object(variables, name, kind)
    return None


def _referenced(variables: Variables, dataset: h5py.Dataset) -> Iterator[Any]:
    variables.check_count(dataset.size)
    return (dataset.file[reference] for reference in dataset[()].ravel())


def _sparse(group: h5py.Group) -> Variable:
    starts = group["jc"][()].astype(np.int64)
    values, rows = (group[key][()] if key in group else np.zeros(0) for key in ("data", "ir"))
    shape = (int(group.attrs["MATLAB_sparse"]), len(starts) - 1)
    return sparse_variable(sparse.csc_array((values, rows.astype(np.int64), starts), shape))
