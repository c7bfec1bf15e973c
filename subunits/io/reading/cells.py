"""Which of a file's cells to keep. A cell is its position: names and labels only find it."""

import re

import numpy as np
from numpy.typing import NDArray

from subunits.data import naming
from subunits.errors import InputError, warn
from subunits.io.formats.imaging import rejected_regions
from subunits.io.reading.source import Source, as_list

_LEFT_OUT = ("noise", "unassigned")


def names_in(source: Source, key: str, cells: int) -> list[str]:
    """Return the file's names for so many cells, or else their positions."""
    found, names = source.used[key], source.facts.get("cell_names", [])
    if len(found) > 1:
        names = [re.sub(r".*_(?=\d+$)", "", variable.name) for variable in found]
        names = names if len(set(names)) == len(found) else [variable.name for variable in found]
    elif found and any(not x.startswith("column_") for x in found[0].facts.get("columns", ())):
        names = found[0].facts["columns"]
        if key != "spike_times":
            source.facts["cell_columns"] = {"cell": np.arange(cells)}
    return names if len(names) == cells else [str(n) for n in range(cells)]


def pick(source: Source, names: list[str]) -> tuple[list[int], list[str]]:
    """Return the chosen cells' positions and distinct names. Noise is kept only if asked for."""
    columns, rejected = _columns(source, len(names)), _rejected(source, len(names))
    distinct, labels = naming.distinct(names), _labels(source, names, columns)
    if rejected or "rejected" in source.facts:
        labels = ["noise" if n in rejected else label or "cell" for n, label in enumerate(labels)]
    chosen, wanted = list(range(len(names))), source.options.cells
    if wanted is not None:
        others = {k: [*map(naming.as_name, columns[k])] for k in naming.with_role(columns, "cell")}
        chosen = [_find(str(name), names, distinct, others) for name in as_list(wanted)]
    if source.options.labels is not None:
        asked = [*map(naming.as_label, as_list(source.options.labels))]
        chosen = [cell for cell in chosen if labels[cell] in asked]
    elif wanted is None and (noise := [n for n in chosen if labels[n] in _LEFT_OUT]):
        chosen = [cell for cell in chosen if labels[cell] not in _LEFT_OUT]
        by = f" by {rejected[noise[0]]}" if noise[0] in rejected else ""
        warn(
            f"{len(noise)} of {len(names)} cells, such as {distinct[noise[0]]}, are labelled "
            f"{labels[noise[0]]}{by} and left out. data.labels or data.cells would keep them."
        )
    if not chosen:
        known = ", ".join(sorted(set(labels) - {""})) or "none"
        raise InputError(f"No cell is left by data.cells and data.labels. The labels are: {known}.")
    return chosen, [distinct[cell] for cell in chosen]


def _rejected(source: Source, cells: int) -> dict[int, str]:
    """Return the regions rejected by the format, or by variables beside the response."""
    if "rejected" in source.facts or not source.used["response"]:
        return source.facts.get("rejected", {})
    file, group = source.spike_file, source.used["response"][0].name.rpartition(".")[0]
    beside = [name for name in file if name.rpartition(".")[0] == group]
    return rejected_regions(beside, lambda name: file[name].load(), cells)


def _columns(source: Source, cells: int) -> dict[str, NDArray]:
    """Return what else the file says of each cell: other numberings, and labels."""
    if "cell_columns" in source.facts or cells < 2:
        return source.facts.get("cell_columns", {})
    taken = {variable for found in source.used.values() for variable in found}
    beside = source.spike_file.beside(cells, "cell", "label")
    return {variable.name: variable.names() for variable in beside if variable not in taken}


def _labels(source: Source, names: list[str], columns: dict[str, NDArray]) -> list[str]:
    known = {"-1": "unassigned"} | source.facts.get("cell_labels", {})
    labels = [known.get(name, "") for name in names]
    for key in sorted(naming.with_role(columns, "label"), key=naming.label_rank):
        if columns[key].dtype.kind in "USO" or key == "quality":
            labels = [a or naming.as_label(b) for a, b in zip(labels, columns[key], strict=True)]
    return labels


def _find(name: str, names: list[str], distinct: list[str], others: dict[str, list[str]]) -> int:
    """Find a cell by the file's name for it, or by another numbering, as in COLUMN:NAME."""
    if name in distinct:
        for key, numbering in others.items():
            if name in numbering and numbering[distinct.index(name)] != name:
                warn(
                    f"Cell {name} is taken by the file's own numbering, but another cell has that "
                    f"{key}. For that one, set data.cells={key}:{name}."
                )
        return distinct.index(name)
    column, _, sought = name.rpartition(":")
    lists = [others.get(column, [])]
    if column not in others:
        sought, lists = name, [names] if name in names else list(others.values())
    found = sorted({n for each in lists for n, other in enumerate(each) if other == sought})
    if len(found) > 1:
        choices = " or ".join(np.take(distinct, found))
        raise InputError(f"{len(found)} cells are called {name}. Name one, as {choices}.")
    if not found:
        raise InputError(f"There is no cell {name}. The cells are: {', '.join(distinct[:50])}.")
    return found[0]
