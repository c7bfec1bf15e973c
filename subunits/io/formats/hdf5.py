"""HDF5 files, and what MATLAB 7.3 and NWB share with them. No link to another file is followed."""

from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from subunits.data import naming
from subunits.data.movie import Movie, open_dataset
from subunits.io.formats.variables import Variable, Variables

_SMALL = 2**20  # values, which are read at once: the name of a cell array's element is slow to find


def read(path: Path, file: h5py.File) -> Variables:
    variables = Variables(path, "HDF5")
    for name, node in children(variables, file):
        _add(variables, name, node, 0)
    return variables


def children(variables: Variables, group: h5py.Group) -> Iterator[tuple[str, Any]]:
    """Yield a group's members by name, and record its links as skipped."""
    for name in group:
        if isinstance(link := group.get(name, getlink=True), h5py.HardLink):
            yield name, group[name]
        else:
            dotted = f"{group.name}/{name}".strip("/").replace("/", ".")
            target = f"{link.path} in {getattr(link, 'filename', 'this file')}"
            variables.skip(dotted, f"a link to {target}", "Name that itself.")


def _add(variables: Variables, name: str, node: Any, depth: int) -> None:
    variables.check_depth(depth)
    if isinstance(node, h5py.Group):
        variables.check_count(1)
        for key, child in children(variables, node):
            _add(variables, f"{name}.{key}", child, depth + 1)
    elif isinstance(node, h5py.Dataset) and node.shape is not None:
        source = partial(load, variables.path, node.name)
        if isinstance(h5py.check_vlen_dtype(node.dtype), np.dtype) and node.ndim == 1:
            variables.check_count(len(node))
            variables.add(name, Variable.listing([Variable.of(row) for row in node[()]]))
        elif h5py.check_string_dtype(node.dtype):
            variables.add_text(name, Variable(node.shape, np.dtype(str), partial(_texts, source)))
        else:
            unit = naming.as_name(node.attrs.get("units", node.attrs.get("unit")))
            facts = {"unit": naming.unit_called(unit)} | _time_axis(node)
            variables.add_fields(name, Variable(node.shape, node.dtype, source, facts))


def _time_axis(dataset: h5py.Dataset) -> dict[str, Any]:
    """Return where time is, if the axes have labels."""
    labels = [axis.label for axis in dataset.dims]
    timed = naming.time_axes([label for label in labels if label])
    if len(labels) < 2 or not timed or timed[0] not in (labels[0], labels[-1]):
        return {}
    return {"time_axis": "first" if timed[0] == labels[0] else "last"}


def load(path: Path, reference: Any, transposed: bool = False) -> Any:
    """Return a small dataset as an array, and a large one as a Movie."""
    with open_dataset(path, reference) as dataset:
        small = dataset.size <= _SMALL or dataset.dtype.hasobject
        if not (dataset.shape and dataset.size) or (small and not _why_unreadable(path, dataset)):
            return np.asarray(dataset[()]).T if transposed else np.asarray(dataset[()])
        movie = stored_movie(path, dataset)()
    return movie.transpose(range(movie.ndim)[::-1]) if transposed else movie


def stored_movie(path: Path, dataset: h5py.Dataset) -> Callable[[], Movie]:
    """Return a function that gives the dataset as a Movie, or refuses it, once the file is shut."""
    if cause := _why_unreadable(path, dataset):
        return Variable.refusing(f"{dataset.name} in {path} {cause}.").source
    return partial(Movie, partial(open_dataset, path, dataset.name), dataset.shape, dataset.dtype)


def _texts(source: Callable[[], Any]) -> list[str]:
    return [*map(naming.as_name, np.ravel(source()))]


def _why_unreadable(path: Path, dataset: h5py.Dataset) -> str | None:
    if dataset.is_virtual or dataset.external or not path.samefile(dataset.file.filename):
        return "points to another file. Give that file itself"
    settings = dataset.id.get_create_plist()
    for code, _, _, name in map(settings.get_filter, range(settings.get_nfilters())):
        if not h5py.h5z.filter_avail(code):
            return f"needs the HDF5 filter {naming.as_name(name) or code}. Save it with gzip"
    return None
