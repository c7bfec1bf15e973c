"""Simulated cells with their truth, and public recordings. Each is a `data=` choice."""

# ruff: noqa: F401 (each recording is a public name)

from collections.abc import Mapping
from typing import Any

from subunits.data.recording import Recording
from subunits.datasets.cells import (
    auditory,
    calcium,
    centre_surround,
    complex_cell,
    five_subunits,
    lgn,
    neighbours,
    on_off,
    parasol,
    parasol_conductance,
    random_kernel,
    ratio_cell,
    v1,
    v1_squared,
    voltage,
)
from subunits.datasets.populations import auditory_population, colour_pictures, retina
from subunits.datasets.public import butts2011, harper2016, rust2005, stevenson2011
from subunits.io.reading.files import read_config
from subunits.settings import defaults, options, override

__all__ = sorted(globals().keys() & options("data"))


def from_config(config: Mapping[str, Any]) -> Recording:
    """The recording that a `data` config describes. A config can only pick from `__all__`."""
    if config["name"] == "file":
        return read_config(config)
    arguments = override(defaults("data", config["name"]), config, "data", group="data")
    return globals()[arguments.pop("name")](**{k: v for k, v in arguments.items() if v is not None})
