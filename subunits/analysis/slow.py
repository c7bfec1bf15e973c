"""Moved to `subunits.analysis.timescales`."""

from subunits.analysis.timescales import chance_of_product

__all__ = ["chance_of_product"]
