"""Scores, and what can be learned from a recording or a fitted model."""

from subunits.analysis.currents import compare_conductances, effective_filters
from subunits.analysis.intervals import interval_histogram, time_rescaling
from subunits.analysis.matching import match_filters
from subunits.analysis.repeats import (
    compare_psth,
    firing_events,
    psth,
    raster,
    response_time_scale,
    single_spike_information,
)
from subunits.analysis.scores import bits_per_spike

__all__ = [
    "bits_per_spike",
    "compare_conductances",
    "compare_psth",
    "effective_filters",
    "firing_events",
    "interval_histogram",
    "match_filters",
    "psth",
    "raster",
    "response_time_scale",
    "single_spike_information",
    "time_rescaling",
]
