"""Moved to `subunits.analysis.experiments`."""

from subunits.analysis.experiments import extreme

__all__ = ["extreme"]
