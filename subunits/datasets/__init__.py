"""Simulated cells with their truth, and public recordings. Each is a `data=` choice."""

from collections.abc import Mapping
from typing import Any

from subunits.data.recording import Recording
from subunits.datasets.energy_cells import auditory, complex_cell, random_kernel, ratio_cell
from subunits.datasets.graded_cells import calcium, voltage
from subunits.datasets.mosaic import retina
from subunits.datasets.nim_cells import on_off, v1, v1_squared
from subunits.datasets.populations import auditory_population, colour_pictures
from subunits.datasets.public import butts2011, rust2005
from subunits.datasets.retina_cells import five_subunits, neighbours, parasol
from subunits.datasets.timing_cells import centre_surround, lgn, parasol_conductance
from subunits.io.reading.files import read_config
from subunits.settings import defaults, override

__all__ = [
    "auditory",
    "auditory_population",
    "butts2011",
    "calcium",
    "centre_surround",
    "colour_pictures",
    "complex_cell",
    "five_subunits",
    "lgn",
    "neighbours",
    "on_off",
    "parasol",
    "parasol_conductance",
    "random_kernel",
    "ratio_cell",
    "retina",
    "rust2005",
    "v1",
    "v1_squared",
    "voltage",
]


def from_config(config: Mapping[str, Any]) -> Recording:
    """The recording that a `data` config describes. A config can only pick from `__all__`."""
    if config["name"] == "file":
        return read_config(config)
    arguments = override(defaults("data", config["name"]), config, "data", group="data")
    return globals()[arguments.pop("name")](**{k: v for k, v in arguments.items() if v is not None})
