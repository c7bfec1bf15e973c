"""Moved to `subunits.analysis.filters`."""

from subunits.analysis.filters import match_filters

__all__ = ["match_filters"]
