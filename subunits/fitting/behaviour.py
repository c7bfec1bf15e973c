"""The terms for covariates and drift: those that a fit starts with, and those that it may earn."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils.weak import WeakIdKeyDictionary

from subunits import layers
from subunits.data.checks import runs
from subunits.data.covariates import usual_names
from subunits.data.recording import Recording, Spans
from subunits.errors import InputError
from subunits.layers.base import default_tensor
from subunits.layers.terms import Term
from subunits.models import Model
from subunits.settings import unknown

_FUNCTIONS = 10  # of a covariate's filter
_TENTS, _MOST_TENTS = 8, 100
_KEPT_VALUES = 2**27


def starting_terms(
    rec: Recording, train: Spans, settings: Mapping[str, Any], likelihood: layers.Likelihood
) -> dict[str, Term]:
    """A weight for each covariate, a filter for those that have a window, and any drift."""
    terms, names = dict[str, Term](), rec.covariate_names
    windows = windows_of(rec, settings)
    if names:
        values = rec.covariates[..., rec.mask(train, 0), :].reshape(-1, len(names))
        values = np.ma.masked_invalid(values)
        mean, spread = values.mean(0).filled(0), values.std(0).filled(1)
        spread = np.where(values.max(0) > values.min(0), spread, 1)
        own = None if names == usual_names(len(names)) else names
        terms["covariates"] = layers.Covariates(mean, spread, rec.cells, own)
    for index, window in windows.items():
        basis = layers.RaisedCosineBasis(window, rec.bin_width, size=_FUNCTIONS, offset=0.3)
        moments = float(mean[index]), float(spread[index])
        terms[f"covariate{index}_filter"] = layers.CovariateFilter(
            index, *moments, basis, rec.cells
        )
    return terms | (
        _drifts(rec, train, settings["drift"], likelihood) if settings.get("drift") else {}
    )


def windows_of(rec: Recording, settings: Mapping[str, Any]) -> dict[int, float]:
    """Seconds, by column. A name stands for all the columns that were given under it."""
    given = settings.get("covariate_window") or {}
    stems = [n.partition("[")[0] for n in rec.covariate_names]
    if given and (rec.images or not stems):
        lack = "Still pictures have no time" if rec.images else "The recording has no covariates"
        raise InputError(f"{lack}, so leave out covariate_window.")
    given = given if isinstance(given, Mapping) else dict.fromkeys(stems, given)
    for name, window in given.items():
        if name not in stems:
            raise unknown("covariate", name, list(dict.fromkeys(stems)))
        if window >= np.diff(rec.trials).max() * rec.dt:
            raise InputError(f"covariate_window={window:g} s is longer than any trial. Shorten it.")
    return {n: given[stem] for n, stem in enumerate(stems) if given.get(stem)}


def _drifts(
    rec: Recording, train: Spans, drift: bool | float, likelihood: layers.Likelihood
) -> dict[str, Term]:
    mask = rec.mask(train, 0)
    seconds = np.broadcast_to(rec.elapsed, (rec.repeats, rec.bins))[:, mask].ravel()
    span = float(seconds.min()), float(seconds.max())
    tents = _TENTS if drift is True else int(np.clip(np.ptp(span) / drift - 1, 0, _MOST_TENTS))
    acts = "drive" if likelihood.pins_scale else "baseline"
    stretch = rec.original_bins(max(runs(mask), key=np.diff))
    identity = (stretch, rec.checksums(*stretch))
    level = layers.Drift(*span, tents, rec.cells, acts, *identity)
    if acts == "baseline":  # which may be far larger than the response, and so starts fitted
        x = np.vstack([level.features(default_tensor(seconds)).numpy(), np.ones(len(seconds))]).T
        y = likelihood.encode(rec.counts[..., mask, :]).reshape(len(x), -1)
        for cell, known in enumerate(rec.known[..., mask, :].reshape(len(x), -1).T):
            found = np.linalg.lstsq(x[known], y[known, cell], 1e-3)[0]
            level.weight.data[cell] = default_tensor(found[:-1])
    return {"drift": level, "drift_gain": layers.Drift(*span, tents, rec.cells, "gain", *identity)}


@contextmanager
def drive_held(model: Model) -> Iterator[None]:
    """While only a network's terms and output are trained, its drive is computed once."""
    if not model.trains_in_minibatches:
        yield
        return
    kept, compute = WeakIdKeyDictionary(), model.drive

    def drive(stimulus: Tensor) -> Tensor:
        if (found := kept.get(stimulus)) is None:
            with torch.no_grad():
                found = compute(stimulus)
            if len(kept) * found.numel() < _KEPT_VALUES:
                kept[stimulus] = found
        return found

    vars(model)["drive"] = drive
    try:
        yield
    finally:
        del vars(model)["drive"]
