"""Scores as metrics.json holds them."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from subunits.analysis.bootstrap import BlockScores, estimate
from subunits.data.recording import Split
from subunits.io.records import gain

Metrics = dict[str, Any]
PARTS = Split._fields


def score(block_scores: BlockScores) -> Metrics:
    """For several cells, the mean of their scores. Without spikes there is none."""
    spikes, bins = int(block_scores.spikes.sum()), int(block_scores.bins.sum(0).max())
    value, interval = estimate(block_scores) if spikes else (None, None)
    if not block_scores.spiking:
        return {"bits_per_bin": value, "interval": interval, "bins": bins}
    found = {"bits_per_spike": value, "interval": interval, "spikes": spikes, "bins": bins}
    if block_scores.constant is None:
        return found
    # Bits/spike are always over a constant Poisson rate, so that likelihoods can be compared.
    own = {"beyond_dispersion": value, "beyond_dispersion_interval": interval}
    return score(block_scores._replace(constant=None)) | own


def mean_score(scores: Sequence[Metrics]) -> Metrics:
    """Over cells that were scored apart. Each counts once, however many spikes it fired.

    Neighbours under one stimulus err together, so the interval is the mean of theirs.
    """
    known, mean = [s for s in scores if gain(s) is not None], Metrics()
    for key in dict.fromkeys(key for s in scores for key in s if key != "bins"):
        defined = [s[key] for s in known if s.get(key) is not None]
        mean[key] = np.mean(defined, 0).tolist() if defined else None
    return mean | ({"spikes": sum(s["spikes"] for s in known)} if "spikes" in mean else {})
