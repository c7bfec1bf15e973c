"""Which of a file's cells to keep. A cell is its position: names and labels only find it."""

import numpy as np
from numpy.typing import NDArray

from subunits.data import naming
from subunits.errors import InputError, warn
from subunits.io.formats import regions
from subunits.io.formats.variables import failing_as_damaged
from subunits.io.reading.options import Source

_LEFT_OUT = ("noise", "unassigned")


def pick_cells(source: Source, names: list[str]) -> tuple[list[int], list[str]]:
    """Their positions and distinct names. Noise is left out unless it is asked for."""
    columns, own = _columns(source, len(names)), naming.distinct(names)
    labels, wanted = _labels(source, names, columns), source.setting("cells")
    if (rejected := _rejected(source, len(names))) or "rejected" in source.facts:
        labels = ["noise" if n in rejected else own or "cell" for n, own in enumerate(labels)]
    chosen = list(range(len(names)))
    if wanted is not None:
        others = {k: [*map(naming.as_name, columns[k])] for k in naming.with_role(columns, "cell")}
        each = wanted if isinstance(wanted, list) else [wanted]
        chosen = [_find(str(name), names, own, others) for name in each]
    if (asked := source.setting("labels")) is not None:
        asked = [naming.as_label(word) for word in (asked if isinstance(asked, list) else [asked])]
        chosen = [cell for cell in chosen if labels[cell] in asked]
    elif wanted is None and (noise := [n for n in chosen if labels[n] in _LEFT_OUT]):
        chosen = [cell for cell in chosen if labels[cell] not in _LEFT_OUT]
        by = f" by {rejected[noise[0]]}" if noise[0] in rejected else ""
        warn(
            f"{len(noise)} of {len(names)} cells, such as {own[noise[0]]}, are labelled "
            f"{labels[noise[0]]}{by} and left out. data.labels or data.cells would keep them."
        )
    if not chosen:
        present = ", ".join(sorted(set(labels) - {""})) or "none"
        raise InputError(
            f"No cell is left by data.cells and data.labels. The labels are: {present}."
        )
    return chosen, [own[cell] for cell in chosen]


def _rejected(source: Source, cells: int) -> dict[int, str]:
    """By what the format says, or by variables that lie beside the response."""
    if "rejected" in source.facts or "response" not in source.used:
        return source.facts.get("rejected", {})
    file, group = source.spike_file, source.used["response"][0].rpartition(".")[0]
    beside = [name for name in file if name.rpartition(".")[0] == group]
    with failing_as_damaged(file.path):
        return regions.rejected(beside, lambda name: file[name].load(), cells)


def _columns(source: Source, cells: int) -> dict[str, NDArray]:
    """What else the file says of each cell: other numberings, and labels."""
    if "cell_columns" in source.facts:
        return source.facts["cell_columns"]
    file = source.spike_file
    with failing_as_damaged(file.path):
        beside = file.beside(cells, "cell", "label") if cells > 1 else []
        taken = {name for names in source.used.values() for name in names}
        return {name: file.get_any(name).names() for name in beside if name not in taken}


def _labels(source: Source, names: list[str], columns: dict[str, NDArray]) -> list[str]:
    known = {"-1": "unassigned"} | source.facts.get("cell_labels", {})
    labels = [known.get(name, "") for name in names]
    worded = [
        k
        for k in naming.with_role(columns, "label")
        if columns[k].dtype.kind in "USO" or k == "quality"
    ]
    for key in sorted(worded, key=naming.label_rank):
        labels = [a or naming.as_label(b) for a, b in zip(labels, columns[key], strict=True)]
    return labels


def _find(name: str, names: list[str], own: list[str], others: dict[str, list[str]]) -> int:
    """By the file's own name, or else by another numbering, which COLUMN:NAME asks for."""
    column, _, within = name.rpartition(":")
    if name in own:
        for key, numbering in others.items():
            if name in numbering and numbering[own.index(name)] != name:
                warn(
                    f"Cell {name} is taken by the file's own numbering, but another cell has that "
                    f"{key}. For that one, set data.cells={key}:{name}."
                )
        return own.index(name)
    if column in others:
        sought, lists = within, [others[column]]
    else:
        sought, lists = name, [names] if name in names else list(others.values())
    found = sorted({n for each in lists for n, other in enumerate(each) if other == sought})
    if len(found) > 1:
        choices = " or ".join(np.take(own, found))
        raise InputError(f"{len(found)} cells are called {name}. Name one, as {choices}.")
    if not found:
        raise InputError(f"There is no cell {name}. The cells are: {', '.join(own[:50])}.")
    return found[0]
