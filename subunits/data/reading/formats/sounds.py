"""WAV sound."""

import warnings
from pathlib import Path

import numpy as np
from scipy.io import wavfile

from subunits.data.reading.formats.variables import Variable, Variables


def read(path: Path) -> Variables:
    """Integer samples are scaled to lie from −1 to 1."""
    with warnings.catch_warnings(action="ignore"):
        warnings.filterwarnings("error", "Reached EOF prematurely")
        rate, samples = wavfile.read(path)
    if samples.dtype.kind != "f":
        half = 2 ** (8 * samples.dtype.itemsize - 1)
        samples = samples.astype(np.float32) / half - (samples.dtype.kind == "u")
    variables = Variables(path, "WAV")
    variables.add("stimulus", Variable.of(samples, dt=1 / rate, time_axis="first"))
    return variables
