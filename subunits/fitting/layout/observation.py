"""The observation model: the likelihood of the response, and any slow indicator."""

from functools import partial

import numpy as np
from numpy.typing import NDArray

from subunits import layers
from subunits.analysis.timescales import correlation_time, decay_time
from subunits.data.recording import ANY_LIKELIHOOD, require_spikes
from subunits.errors import InputError, NotApplicable
from subunits.fitting.search import Task
from subunits.layers.continuous import Continuous
from subunits.settings import AUTO

_LIKELIHOODS = (layers.Poisson, layers.NegativeBinomial, layers.Gaussian, layers.Gamma)
KINDS = {kind.name: kind for kind in _LIKELIHOODS}
_SLOW = 1.5  # bins: a faster decay is left to the filters
_DECAYS = 8  # that an indicator's window holds, since the first guess of the decay is rough
_TAIL, _LOPSIDED = 0.02, 1.25  # a response dips if its lower tail is so many times its upper one
_CHANCE = 4.6  # two standard errors of that ratio's logarithm, times the root of the sample's size


def kind_of(task: Task) -> type[layers.Likelihood]:
    return KINDS[task.settings.named("likelihood", "poisson" if task.rec.spiking else "gaussian")]


def require_poisson(task: Task) -> None:
    name = task.settings.name
    require_spikes(task.rec, f"model={name}")
    if kind_of(task) is not layers.Poisson:
        raise NotApplicable(
            f"model={name} needs Poisson spikes. The models {ANY_LIKELIHOOD} take any likelihood."
        )


def apparent_decay(task: Task) -> float:
    """Return the decay in seconds of the response's autocorrelation, or 0 without a slow part."""
    rec = task.rec
    if rec.spiking or rec.images or not rec.active.any():
        return 0.0
    values = rec.mean_counts[rec.mask(task.data.train, 0)][:, rec.active]
    return rec.bin_width * decay_time(values)


def is_slow(task: Task) -> bool:
    """Whether an indicator is worth a try."""
    return apparent_decay(task) >= _SLOW * task.rec.bin_width


def measure_likelihood(task: Task, signed: bool = True) -> layers.Likelihood:
    """Make the likelihood, with its units from the training data.

    On `indicator=auto` it has an indicator if `task.slow` says so. With `signed`, a response that
    is made of dips is turned over.
    """
    rec, settings, kind = task.rec, task.settings, kind_of(task)
    found = task.data.measured(kind.name, partial(kind.measure, rec, task.data.train))
    found = found.take(range(rec.cells))
    if isinstance(found, layers.Gaussian) and signed:
        found.scale = found.scale * task.data.measured("polarity", partial(_polarity, task))
    if rec.images or not rec.spiking:
        for key in ("history", "coupling"):
            if settings.named(key, 0):
                cause = "images=true" if rec.images else "a continuous response"
                raise InputError(f"With {cause}, there are no earlier spikes to read. Set {key}=0.")
    named = settings.indicator
    if not (task.slow if named == AUTO else named):
        return found
    if rec.images or not isinstance(found, Continuous):
        raise InputError("An indicator needs a continuous response in time. Set indicator=false.")
    start = named if type(named) is float else max(apparent_decay(task), rec.bin_width)
    window = max(min(_DECAYS * start, task.room / 2), rec.bin_width)
    found.indicator = layers.Indicator(float(window), rec.bin_width, start, rec.cells)
    return found


def _polarity(task: Task) -> NDArray:
    """Return −1 for each cell whose response is plainly made of dips, as an inward current is."""
    rec, signs = task.rec, np.ones(task.rec.cells)
    known = rec.known & rec.mask(task.data.train, 0)[:, None]
    for cell in np.flatnonzero(rec.active):
        y = rec.counts[..., cell][known[..., cell]]
        if len(y):  # by quantiles, so that a few artefacts decide nothing
            low, middle, high = np.quantile(y, [_TAIL, 0.5, 1 - _TAIL])
            if middle - low > _LOPSIDED * (high - middle):
                by_chance = np.exp(_CHANCE * np.sqrt(correlation_time(y[:, None]) / len(y)))
                signs[cell] = -1 if middle - low > by_chance * (high - middle) else 1
    return signs
