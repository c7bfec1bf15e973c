"""A model's score trial by trial, which shows slow adaptation (Butts et al. 2011)."""

import numpy as np
from numpy.typing import NDArray

from subunits.analysis.scores import log_likelihood
from subunits.data.recording import Recording, require_recording, require_spikes
from subunits.models import Encoder


def trial_scores(model: Encoder, rec: Recording) -> NDArray:
    """(trials, cells): Poisson bits/spike over each trial's own mean rate, masked without spikes.

    With repeats in the counts, it is (repeats, trials, cells).
    """
    require_recording(rec)
    require_spikes(rec, "trial_scores")
    expected = model.predict(rec) * rec.bin_width
    memory = max(part.memory for part in model.parts())
    scored = rec.known & rec.mask(rec.trials, memory)[:, None]
    each = (log_likelihood(expected, rec.counts), rec.counts, 1)
    starts = rec.trial_starts * rec.upsample
    likelihood, spikes, bins = (np.add.reduceat(scored * v * 1.0, starts, -2) for v in each)
    constant = bins * log_likelihood(*[spikes / bins.clip(min=1)] * 2)
    return np.ma.masked_array((likelihood - constant) / spikes.clip(min=1) / np.log(2), spikes == 0)
