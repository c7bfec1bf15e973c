"""Moved to `subunits.analysis.triggered`."""

from subunits.analysis.triggered import nats_per_spike, pooled_information

__all__ = ["nats_per_spike", "pooled_information"]
