"""Moved to `subunits.analysis.repeats`."""

from subunits.analysis.repeats import repeat_metrics

__all__ = ["repeat_metrics"]
