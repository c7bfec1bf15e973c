"""Moved to `subunits.analysis.drives`."""

from subunits.analysis.drives import linear_fields

__all__ = ["linear_fields"]
