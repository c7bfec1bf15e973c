"""Moved to `subunits.analysis.experiments`."""

from subunits.analysis.experiments import Subject, model_of

__all__ = ["Subject", "model_of"]
