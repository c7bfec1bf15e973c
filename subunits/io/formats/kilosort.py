"""A Kilosort or phy folder."""

import re
from pathlib import Path

from subunits.data import naming
from subunits.errors import InputError
from subunits.io.formats import text
from subunits.io.formats.arrays import npy_variable
from subunits.io.formats.variables import Variables

# params.py is Python, but is only searched, never run.
_RATE = re.compile(r"^\s*sample_rate\s*=\s*([\d.]+(?:[eE]\+?\d+)?)\s*(?:#.*)?$", re.MULTILINE)
_TABLES = (".tsv", ".csv", ".txt")
# Later ones overrule earlier ones.
_LABEL_FILES = ("cluster_kslabel", "cluster_info", "cluster_groups", "cluster_group")


def read(folder: Path) -> Variables:
    owners = [folder / f"spike_{name}.npy" for name in ("clusters", "templates")]
    owners = [path for path in owners if path.is_file()]
    if not (folder / "spike_times.npy").is_file() or not owners:
        raise InputError(
            f"{folder} is a folder, but not Kilosort's: it needs spike_times.npy and "
            "spike_clusters.npy. Nor does it hold suite2p's F.npy, or pictures. Name a file."
        )
    times = npy_variable(folder / "spike_times.npy")
    times.facts |= {"time_unit": "samples", "cell_labels": _labels(folder)}
    params = folder / "params.py"
    if params.is_file() and (found := _RATE.search(params.read_text("utf-8", errors="replace"))):
        times.facts["sampling_rate"] = float(found[1])
    cells = npy_variable(owners[0])
    return Variables(folder, "Kilosort folder", spike_times=times, spike_cells=cells)


def _labels(folder: Path) -> dict[str, str]:
    """Return Kilosort's label for each cluster, unless one was set in phy."""
    files = {p.stem.lower(): p for p in sorted(folder.iterdir()) if p.suffix.lower() in _TABLES}
    labels: dict[str, str] = {}
    for path in (files[name] for name in _LABEL_FILES if name in files):
        if re.search(rb"\d", path.read_bytes()):  # or it has no rows
            labels |= _read_labels(text.read(path))
    return labels


def _read_labels(table: Variables) -> dict[str, str]:
    """Find the columns by their headers. Without any, the numbers are the clusters."""
    names = [name for name in table if name != "table"]
    words = [name for name in names if table[name].dtype.kind == "U"]
    bare = all(name.startswith("column_") for name in names) and len(names) == 2
    ids = naming.with_role(names, "cell") or [n for n in names if n.lower() == "id"]
    ids = ids or [name for name in names if bare and name not in words]
    kinds = naming.with_role(names, "label") or (words if bare else [])
    if not (ids and kinds):
        raise InputError(
            f"{table.path} needs a column cluster_id, and one of labels such as group. "
            f"{table.holds()}"
        )
    clusters = table[min(ids, key=lambda n: "cluster" not in n.lower())].load()
    labels = dict[str, str]()
    for name in sorted(set(kinds) & set(words), key=naming.label_rank, reverse=True):
        in_column: dict[str, str] = {}
        for cluster, label in zip(map(naming.as_name, clusters), table[name].load(), strict=False):
            if (word := naming.as_label(label)) and in_column.setdefault(cluster, word) != word:
                raise InputError(f"{table.path} labels cluster {cluster} twice. Remove one row.")
        labels |= in_column
    return labels
