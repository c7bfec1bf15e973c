"""Moved to `subunits.datasets.simulated`."""

from subunits.datasets.simulated import natural_movie

__all__ = ["natural_movie"]
