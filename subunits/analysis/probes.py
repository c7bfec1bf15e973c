"""Moved to `subunits.analysis.tuning`."""

from subunits.analysis.tuning import drifting

__all__ = ["drifting"]
