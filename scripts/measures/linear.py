"""Against ridge regression by scikit-learn, on every public recording."""

import time
import warnings
from typing import Any

import numpy as np
from numpy.typing import NDArray
from sklearn.linear_model import RidgeCV

import subunits as su

from measures.shared import PROTOCOL, Lines, from_file, recording, train

# The lags of the ridge regression, and the protocol.
_RECORDINGS: dict[str, tuple[int, dict[str, Any]]] = {
    "ribbon_binary": (50, {}),
    "ribbon_gaussian": (50, {}),
    "ribbon_binary_dff": (100, {}),
    "clamp_current": (100, {"val": [13, 14, 15], "test": [16, 17, 18, 19]}),
    "dendrite_calcium": (5, {"test": 0.2}),
    "m1_reach": (8, {"test": 0.15}),
    "place_cells": (1, {"test": 0.15}),
    "moving_bars": (24, {"test": 0.15}),
}
_LARGE: dict[str, tuple[int, dict[str, Any]]] = {
    "butts2011": (20, {}),
    "rust2005": (16, {}),
    "cowley2023": (1, {"test": 0.5}),
    "liu2017_crop": (12, {"test": 1 / 6}),
    "harper2016": (30, PROTOCOL),
}
_RADIUS = 5  # pixels round a listed centre
_EEG_LAGS, _FITTED_PASSAGES = 26, 8


def _ridge(rec: su.Recording, lags: int, known: NDArray) -> NDArray:
    """Return its prediction of every frame, from a fit to the `known` ones."""
    x = np.asarray(rec.stimulus, float).reshape(rec.frames, -1)
    x = (x - x[known].mean(0)) / x[known].std()
    x = np.hstack([np.roll(x, lag, 0) for lag in range(lags)])
    return RidgeCV(np.logspace(0, 6, 13)).fit(x[known], rec.mean_counts[known]).predict(x)


def _local_ridge(rec: su.Recording, lags: int, known: NDArray, centres: NDArray) -> NDArray:
    """The same on a patch round each cell's centre, which spares it most of the noise."""
    each = []
    for cell, centre in enumerate(centres.astype(int)):
        rows, columns = (slice(at - _RADIUS, at + _RADIUS + 1) for at in centre)
        patch = su.Recording(rec.stimulus[:, rows, columns], rec.counts[:, cell], dt=rec.dt)
        each.append(_ridge(patch, lags, known).ravel())
    return np.stack(each, 1)


def _correlation(predicted: NDArray, rec: su.Recording, frames: NDArray) -> float:
    predicted = predicted.reshape(-1, *rec.mean_counts.shape).mean(0)
    found = su.analysis.correlation(predicted[frames], rec.mean_counts[frames])
    return np.ma.filled(found, 0).mean()  # a constant prediction has none


def _fit(model: str, rec: su.Recording, **settings: Any) -> su.Fit:
    with warnings.catch_warnings(action="ignore"):
        return su.fit(model, rec, **settings)


def _read(name: str) -> su.Recording:
    """Behaviour stands as the stimulus where there is none. Spikes are counted by frame."""
    if name in ("butts2011", "rust2005"):
        rec = getattr(su.datasets, name)()
        counts = rec.counts.reshape(rec.frames, rec.upsample).sum(1)
        timing = {"dt": rec.dt, "trial_starts": rec.trial_starts}
        return su.Recording(rec.stimulus, counts, split=rec.split, **timing)
    if name == "cowley2023":
        return su.read(recording(name), images=True, channels="last")
    given = np.load(recording(name))
    if "position" in given:
        x = np.hstack([given[key] for key in ("position", "velocity") if key in given])
        return su.Recording(x, given["counts"], dt=float(given["dt"]))
    if "upsample" in given:
        counts = given["counts"].reshape(len(given["stimulus"]), int(given["upsample"]), -1).sum(1)
        timing = {"dt": float(given["dt"]), "trial_starts": given["trial_starts"]}
        return su.Recording(given["stimulus"], counts, **timing)
    return su.read(recording(name))


def _against_ridge(recordings: dict[str, tuple[int, dict[str, Any]]]) -> Lines:
    for name, (lags, protocol) in recordings.items():
        rec = _read(name)
        fit = _fit("auto", rec, history=0, verdicts=False, resamples=0, **protocol)
        spans = np.array(fit.metrics.get("network", fit.metrics)["split"]["test"])
        known, scored = ~rec.frame_mask(spans), rec.mask(spans, 0 if rec.images else lags)
        if name == "liu2017_crop":
            linear = _local_ridge(rec, lags, known, np.load(recording(name))["centers"])
        else:
            linear = _ridge(rec, lags, known)
        ours, theirs = (
            _correlation(each, rec, scored) for each in (fit.model.predict(rec), linear)
        )
        yield f"`auto` on `{name}`", f"Correlation {ours:.3f}; ridge {theirs:.3f}"


def against_ridge() -> Lines:
    return _against_ridge(_RECORDINGS)


def against_ridge_large() -> Lines:
    return _against_ridge(_LARGE)


def eeg() -> Lines:
    """Every passage has the same envelope, so the last two are held out by hand."""
    rec = su.read(recording("eeg_speech"))
    known, tested = np.split(rec.trials, [_FITTED_PASSAGES])

    def score(predicted: NDArray) -> float:
        return np.mean([_correlation(predicted, rec, np.arange(*span)) for span in tested])

    yield (
        "Ridge regression",
        f"Correlation {score(_ridge(rec, _EEG_LAGS, rec.frame_mask(known))):.4f}",
    )
    for model in ("ln", "auto"):
        began = time.process_time()
        fit = _fit(model, rec.excerpt(known), test=0, trainer={"workers": 1})
        took = time.process_time() - began
        yield f"`{model}`", f"Correlation {score(fit.model.predict(rec)):.4f}; {took:.0f} s"


def eeg_command() -> Lines:
    yield "`ln`, as a whole command", train(f"model=ln {from_file('eeg_speech')} test=0").cost


ROWS = (against_ridge, against_ridge_large, eeg, eeg_command)
