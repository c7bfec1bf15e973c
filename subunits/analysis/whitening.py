"""Moved to `subunits.analysis.receptive_field`."""

from subunits.analysis.receptive_field import whitening_of

__all__ = ["whitening_of"]
