"""Scores as metrics.json holds them."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from subunits.analysis.bootstrap import Tally, estimate
from subunits.data.recording import Split

Metrics = dict[str, Any]
PARTS = Split._fields


def score(tally: Tally) -> Metrics:
    """For several cells, the mean of their scores. Without spikes there is none."""
    spikes = int(tally.spikes.sum())
    value, interval = estimate(tally) if spikes else (None, None)
    bins = int(tally.bins.sum(0).max())
    return {"bits_per_spike": value, "interval": interval, "spikes": spikes, "bins": bins}


def mean_score(scores: Sequence[Metrics]) -> Metrics:
    """Over cells that were scored apart. Each counts once, however many spikes it fired.

    Neighbours under one stimulus err together, so the interval is the mean of theirs.
    """
    known = [s for s in scores if s["spikes"]]
    keys = dict.fromkeys(["bits_per_spike", "interval", *(key for s in scores for key in s)])
    mean: Metrics = {}
    for key in (key for key in keys if key not in ("spikes", "bins")):
        defined = [s[key] for s in known if s.get(key) is not None]
        mean[key] = np.mean(defined, 0).tolist() if defined else None
    return mean | {"spikes": sum(s["spikes"] for s in known)}
