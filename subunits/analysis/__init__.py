"""Scores, and what can be learned from a recording or a fitted model."""

from subunits.analysis.matching import match_filters
from subunits.analysis.scores import bits_per_spike

__all__ = ["bits_per_spike", "match_filters"]
