"""A Kilosort or phy folder."""

import csv
import re
from pathlib import Path
from typing import Any

from subunits.data.reading.formats.arrays import npy_variable
from subunits.data.reading.formats.variables import Variable, Variables
from subunits.errors import InputError

# params.py is Python, but is only searched, never run.
_RATE = re.compile(r"^\s*sample_rate\s*=\s*([\d.]+(?:[eE]\+?\d+)?)\s*(?:#.*)?$", re.MULTILINE)


def read(folder: Path) -> Variables:
    owners = [folder / f"spike_{name}.npy" for name in ("clusters", "templates")]
    owners = [path for path in owners if path.is_file()]
    if not (folder / "spike_times.npy").is_file() or not owners:
        raise InputError(
            f"{folder} is a folder, but not Kilosort's: it needs spike_times.npy and "
            "spike_clusters.npy. Nor does it hold suite2p's F.npy, or pictures. Name a file."
        )
    times = npy_variable(folder / "spike_times.npy")
    facts: dict[str, Any] = {"time_unit": "samples", "cell_labels": _labels(folder)}
    params = folder / "params.py"
    if params.is_file() and (found := _RATE.search(params.read_text("utf-8", errors="replace"))):
        facts["sampling_rate"] = float(found[1])
    variables = Variables(folder, "Kilosort folder")
    variables.add("spike_times", Variable(times.shape, times.dtype, times.source, facts))
    variables.add("spike_cells", npy_variable(owners[0]))
    return variables


def _labels(folder: Path) -> dict[str, str]:
    """Kilosort's own label for each cluster, unless one was set in phy."""
    labels: dict[str, str] = {}
    for name in ("cluster_KSLabel.tsv", "cluster_groups.csv", "cluster_group.tsv"):
        if (folder / name).is_file():
            rows = csv.reader((folder / name).read_text("utf-8-sig").splitlines(), delimiter="\t")
            labels |= {r[0].strip(): r[1].strip() for r in list(rows)[1:] if r[1:] and r[1].strip()}
    return labels
