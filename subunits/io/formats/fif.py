"""MNE's files of raw data."""

from pathlib import Path

from subunits.data import foreign
from subunits.errors import InputError, optional_import
from subunits.io.formats.variables import Variable, Variables


def read(path: Path) -> Variables:
    """Read the good channels of brain data as `response`, with NaN in the bad spans."""
    mne = optional_import("mne", path)
    if (kind := mne.what(path)) not in ("raw", "unknown"):
        raise InputError(f"{path} holds {kind}. Open it with MNE, and give that to su.Recording.")
    raw = mne.io.read_raw_fif(path, verbose="error")
    found = foreign.signal(raw, "response")
    facts = {"frame_times": found.times, "first_time": raw.first_time or None}
    response = Variable.of(found.values, cell_names=found.names, time_axis="first", **facts)
    return Variables(path, "FIF", response=response)
