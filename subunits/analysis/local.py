"""Moved to `subunits.analysis.experiments`."""

from subunits.analysis.experiments import LocalFields, local_fields

__all__ = ["LocalFields", "local_fields"]
