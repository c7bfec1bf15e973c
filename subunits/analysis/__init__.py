"""Scores, and what can be learned from a recording or a fitted model."""

from subunits.analysis.agreement import (
    cc_norm,
    correlation,
    explainable_variance,
    explainable_variance_explained,
    variance_explained,
)
from subunits.analysis.currents import compare_conductances, effective_filters
from subunits.analysis.energies import information, spectrotemporal_sensitivity
from subunits.analysis.intervals import interval_histogram, time_rescaling
from subunits.analysis.matching import match_filters
from subunits.analysis.null import null_stimulus
from subunits.analysis.receptive_field import receptive_field
from subunits.analysis.repeats import (
    compare_psth,
    firing_events,
    psth,
    raster,
    response_time_scale,
    single_spike_information,
)
from subunits.analysis.scores import bits_per_spike
from subunits.analysis.spatial import (
    fit_gaussians,
    locality,
    neighbour_spacing,
    rate_shares,
    spatial_maps,
)
from subunits.analysis.triggered import sta, stc

__all__ = [
    "bits_per_spike",
    "cc_norm",
    "compare_conductances",
    "compare_psth",
    "correlation",
    "effective_filters",
    "explainable_variance",
    "explainable_variance_explained",
    "firing_events",
    "fit_gaussians",
    "information",
    "interval_histogram",
    "locality",
    "match_filters",
    "neighbour_spacing",
    "null_stimulus",
    "psth",
    "raster",
    "rate_shares",
    "receptive_field",
    "response_time_scale",
    "single_spike_information",
    "spatial_maps",
    "spectrotemporal_sensitivity",
    "sta",
    "stc",
    "time_rescaling",
    "variance_explained",
]
