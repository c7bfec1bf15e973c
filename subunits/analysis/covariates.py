"""Moved to `subunits.analysis.curves`."""

from subunits.analysis.curves import covariate_curves

__all__ = ["covariate_curves"]
