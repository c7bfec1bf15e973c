"""Spike-triggered semi-nonnegative matrix factorisation (Liu et al. 2017)."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from subunits.analysis.receptive_field import receptive_field
from subunits.data import checks
from subunits.data.recording import Recording, require_spikes
from subunits.errors import InputError

_SWEEPS = 3  # over the modules, for each update of their weights
_LEAST = 1e-16  # a module of zeros could never return


class Factorisation(NamedTuple):
    modules: NDArray  # (subunits, *space), none below zero
    weights: NDArray  # (spikes, subunits), each column of unit norm
    residual: float  # the share of the ensemble's power that is left


def spike_triggered_ensemble(rec: Recording, window: float | None = None) -> NDArray:
    """(spikes, *space): the standardised frames before each spike, under the STA's time course."""
    require_spikes(rec, "A spike-triggered ensemble")
    course = receptive_field(rec, window).time_course
    counts = rec.totals[:, 0] * rec.mask(rec.trials, len(course) - 1)
    frames = np.repeat(np.arange(rec.bins), counts) // rec.upsample
    stimulus = np.asarray(rec.stimulus)
    mean, scale = np.nanmean(stimulus, 0), np.sqrt(np.nanvar(stimulus, 0).mean())
    return sum(w * (stimulus[frames - lag] - mean) for lag, w in enumerate(course)) / scale


def semi_nmf(
    ensemble: ArrayLike,
    subunits: int | ArrayLike,
    sparsity: float = 0.0,
    iterations: int = 200,
    seed: int = 0,
) -> Factorisation:
    """Minimise ‖ensemble − weights · modules‖² / 2 + sparsity Σ modules, for modules ≥ 0.

    `ensemble` is (spikes, *space). `subunits` is their number, or the modules to start from.
    """
    given = checks.numeric(ensemble, "ensemble").astype(np.float64)
    if given.ndim < 2 or not np.isfinite(given).all() or not given.any():
        raise InputError("ensemble must be finite numbers (spikes, *space), and not all zero.")
    x = given.reshape(len(given), -1)
    if np.ndim(subunits) == 0:
        count = int(checks.positive(subunits, "subunits"))
        modules = np.random.default_rng(seed).random((count, x.shape[1]))
    elif np.shape(subunits)[1:] == given.shape[1:]:
        modules = np.array(subunits, np.float64).reshape(-1, x.shape[1]).clip(min=_LEAST)
    else:
        raise InputError(f"subunits must be a number, or modules of shape {given.shape[1:]}.")
    for _ in range(int(checks.positive(iterations, "iterations"))):
        weights = x @ np.linalg.pinv(modules)
        weights /= np.linalg.norm(weights, axis=0).clip(min=_LEAST)
        seen, overlap = weights.T @ x, weights.T @ weights
        for n in [*range(len(modules))] * _SWEEPS:  # each is exact, given the others
            modules[n] = (modules[n] + seen[n] - overlap[n] @ modules - sparsity).clip(min=_LEAST)
    left = np.square(x - weights @ modules).sum() / np.square(x).sum()
    return Factorisation(modules.reshape(-1, *given.shape[1:]), weights, float(left))
