"""Moved to `subunits.analysis.timescales`."""

from subunits.analysis.timescales import correlation_time, decay_time

__all__ = ["correlation_time", "decay_time"]
