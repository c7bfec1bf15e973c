"""Gains in likelihood with their intervals, as metrics.json holds them."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from subunits.analysis.bootstrap import estimate
from subunits.analysis.scores import BlockScores
from subunits.io.records import gain

Metrics = dict[str, Any]


def score(sums: BlockScores) -> Metrics:
    """The gain and its interval, as a mean over the cells. Without spikes, both are None."""
    spikes, bins = int(sums.spikes.sum()), int(sums.bins.sum(0).max())
    value, interval = estimate(sums) if spikes else (None, None)
    if not sums.spiking:
        return {"bits_per_bin": value, "interval": interval, "bins": bins}
    if sums.constant is None:
        return {"bits_per_spike": value, "interval": interval, "spikes": spikes, "bins": bins}
    # Bits/spike are always over a constant Poisson rate, so that likelihoods can be compared.
    beyond = {"beyond_dispersion": value, "beyond_dispersion_interval": interval}
    return score(sums._replace(constant=None)) | beyond


def mean_score(scores: Sequence[Metrics]) -> Metrics:
    """The mean over cells that were scored apart. Each counts once, however many spikes it fired.

    Cells under one stimulus have correlated errors, so the interval is the mean of theirs.
    """
    known, mean = [s for s in scores if gain(s) is not None], Metrics()
    for key in dict.fromkeys(key for s in scores for key in s if key != "bins"):
        defined = [s[key] for s in known if s.get(key) is not None]
        mean[key] = np.mean(defined, 0).tolist() if defined else None
    return mean | ({"spikes": sum(s["spikes"] for s in known)} if "spikes" in mean else {})
