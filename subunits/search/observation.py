"""How a search takes the response to be observed: its likelihood, and any slow indicator."""

from functools import partial

import numpy as np

from subunits import layers
from subunits.analysis.persistence import decay_time
from subunits.data.recording import ANY_LIKELIHOOD, Recording, require_spikes
from subunits.errors import InputError
from subunits.layers.continuous import Continuous
from subunits.layers.likelihoods import Likelihood
from subunits.search.search import Search
from subunits.settings import AUTO

KINDS = {
    kind.name: kind
    for kind in (layers.Poisson, layers.NegativeBinomial, layers.Gaussian, layers.Gamma)
}
_DECAYS = 8  # that an indicator's window holds, since the first guess of the decay is rough
_ROOM = 0.25  # of an unbroken stretch, which an indicator may leave unscored


def kind_of(search: Search) -> type[Likelihood]:
    return KINDS[
        search.settings.named("likelihood", "poisson" if search.rec.spiking else "gaussian")
    ]


def require_poisson(search: Search) -> None:
    name = search.settings.name
    require_spikes(search.rec, f"model={name}")
    if kind_of(search) is not layers.Poisson:
        raise InputError(
            f"model={name} needs Poisson spikes. The models {ANY_LIKELIHOOD} take any likelihood."
        )


def apparent_decay(search: Search) -> float:
    """Seconds, from the training data's autocorrelation. It is 0 without a slow part."""
    rec = search.rec
    if rec.spiking or rec.images:
        return 0.0
    values = rec.mean_counts[rec.mask(search.data.train, 0)][:, rec.active]
    return rec.bin_width * decay_time(values)


def measure_likelihood(search: Search) -> Likelihood:
    """On the training data. An indicator on `auto` is there if the search has found one to help."""
    rec, settings, kind = search.rec, search.settings, kind_of(search)
    found = search.data.remember(kind, partial(kind.measure, rec, search.data.train))
    found = found.take(range(rec.cells))
    for key in ("history", "coupling") if rec.images or not rec.spiking else ():
        if settings.named(key, 0):
            cause = "images=true" if rec.images else "a continuous response"
            raise InputError(f"With {cause}, there are no earlier spikes to read. Set {key}=0.")
    named = settings.indicator
    if not (search.data.remember.get("indicator") if named == AUTO else named):
        return found
    if rec.images or not isinstance(found, Continuous):
        raise InputError("An indicator needs a continuous response in time. Set indicator=false.")
    start = named if type(named) is float else max(apparent_decay(search), rec.bin_width)
    longest = min(np.diff(s).max(initial=0) for s in (search.data.train, search.data.val))
    window = max(min(_DECAYS * start, _ROOM * longest * rec.dt), rec.bin_width)
    found.indicator = layers.Indicator(float(window), rec.bin_width, start, rec.cells)
    return found


def for_new_cells(search: Search, old: Likelihood) -> Likelihood:
    """Of the same kind, in the units of this search's response."""
    new = type(old).measure(search.rec, search.data.train)
    new.indicator = old.indicator
    return new.to(search.device)


def sharpened(rec: Recording, indicator: layers.Indicator | None) -> Recording:
    """With the indicator's decay undone, so that correlations show the cell's own time course."""
    if indicator is None:
        return rec
    y, kept = rec.mean_counts, np.exp(-rec.bin_width / indicator.start)
    return rec.with_response(y - kept * np.vstack([y[:1], y[:-1]]))
