"""Figures on verdicts in docs/results.md: python scripts/measure_claims.py [row ...].

SEEDS=0:5 in the environment takes other seeds than the reported ones.
"""

import os
import time
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from measuring import run, test_score
from numpy.typing import NDArray
from scipy import signal

import subunits as su
from subunits.datasets.simulated import biphasic, filtered, softplus, softplus_rate, unit

SEEDS = range(*map(int, os.environ.get("SEEDS", "3000:3020").split(":")))  # developed below 100
SPIKES, DT = 6000, 0.004
TIMES = np.arange(20) * DT
EARLY, LATE = unit(np.array([biphasic(TIMES, 0.02), biphasic(TIMES, 0.028)]))
BUMPS = np.exp(-np.square(np.arange(8) - np.array([[2], [3.5], [5]])) / 2)
BARS = unit(EARLY[2:10:2, None] * BUMPS[:, None])  # three places, four lags


def cell(filters: NDArray, drive: Callable[[NDArray], NDArray], seed: int) -> su.Recording:
    """Under white noise, with about 6,000 spikes."""
    rng = np.random.default_rng(seed)
    stimulus = rng.normal(size=(5 * SPIKES, *filters.shape[2:]))
    rate = softplus_rate(drive(filtered(stimulus, filters).T), 0.2)
    return su.Recording(stimulus, rng.poisson(rate), dt=DT)


def one_exponential(seed: int) -> su.Recording:
    rng = np.random.default_rng(seed)
    stimulus = rng.normal(size=(5 * SPIKES, 8))
    rate = 0.1 * np.exp(1.2 * filtered(stimulus, BARS[1:2]))
    return su.Recording(stimulus, rng.poisson(rate), dt=DT)


FLICKER = np.array([EARLY, LATE])
LINEAR = partial(cell, FLICKER, lambda g: g[0])
LINEAR_BARS = partial(cell, BARS, lambda g: g.sum(0))
SUPPRESSED = partial(cell, FLICKER, lambda g: softplus(3 * g[0]) - 1.5 * softplus(3 * g[1] - 1))
SUMMED_BARS = partial(cell, BARS[::2], lambda g: np.maximum(g, 0).sum(0))
SUPPRESSED_BARS = partial(cell, BARS[::2], lambda g: g[0] - 0.4 * g[1] ** 2)
DIVIDED = partial(cell, BARS[::2], lambda g: np.maximum(g[0], 0) / (1 + 3 * np.maximum(g[1], 0)))
RECTIFIED = partial(cell, BARS[::2], lambda g: np.maximum(g[0], 0))
# A smaller kernel could shift against its pooling, and two fits would not be of the same entries.
PINNED = {"kernel_size": 5, "kernel_window": 4 * DT}
ONE_EACH = {"excitatory": 1, "suppressive": 1}
# A family, settings that force the part on it, the question, and cells without and with it.
TRIALS: dict[str, tuple[str, dict[str, Any], str, Any, Any]] = {
    "nim": ("nim", ONE_EACH, "suppression", LINEAR, SUPPRESSED),
    "gqm": ("gqm", ONE_EACH, "suppression", LINEAR_BARS, SUPPRESSED_BARS),
    "gnm": ("gnm", {"excitation": "linear", "suppressive": 1}, "suppression", LINEAR, SUPPRESSED),
    "cbsm": ("cbsm", ONE_EACH, "suppression", LINEAR, SUPPRESSED),
    "conv": ("conv", ONE_EACH, "nonlinear", LINEAR_BARS, SUMMED_BARS),
    "clustering": (
        "clustering",
        {"subunits": 4, "free_filters": False},
        "nonlinear",
        one_exponential,
        SUMMED_BARS,
    ),
    "divisive": (
        "nim",
        {"excitatory": 1, "suppressive": 0, "divisive": 1},
        "gain",
        RECTIFIED,
        DIVIDED,
    ),
}


def quiet_fit(name: str, rec: su.Recording, **settings: Any) -> su.Fit:
    window = (4 if rec.space else len(TIMES) + 2) * DT
    with warnings.catch_warnings(action="ignore"):
        return su.fit(name, rec, **{"history": 0, "window": window} | settings)


def without_the_part() -> None:
    """Any claim counts: a verdict, a second stable subunit, or a stable suppressive one."""
    for label, (name, settings, _, make, _) in TRIALS.items():
        false = 0
        for seed in SEEDS:
            fit = quiet_fit(name, make(seed), **settings)
            roles = [
                r
                for r, s in zip(fit.model.roles(), fit.metrics["subunits"], strict=True)
                if s["stable"]
            ]
            claims = [
                fit.metrics["verdicts"][key]["answer"]
                for key in ("nonlinear", "suppression", "gain")
            ]
            false += any(claims) or len(roles) > 1 or "suppressive" in roles
        print(f"{label}: called real in {false} of {len(SEEDS)}", flush=True)


def with_the_part() -> None:
    for label, (name, settings, question, _, make) in TRIALS.items():
        fits = (quiet_fit(name, make(seed), **settings, resamples=0) for seed in SEEDS)
        found = sum(bool(fit.metrics["verdicts"][question]["answer"]) for fit in fits)
        print(f"{label}: {question} found in {found} of {len(SEEDS)}", flush=True)


def error_bands() -> None:
    """Against the scatter of each filter's shape about its mean, over recordings of one cell."""
    fits = {
        "ln": (LINEAR, {}),
        "nim": (SUMMED_BARS, {"excitatory": 2, "suppressive": 0}),
        "gnm": (SUPPRESSED, {"excitation": "rectified", **ONE_EACH}),
        "cbsm": (SUPPRESSED, ONE_EACH),
        "conv": (SUMMED_BARS, {"excitatory": 1, "suppressive": 0, "linear": False} | PINNED),
    }
    for name, (make, settings) in fits.items():
        shapes, errors = [], []
        for seed in SEEDS:
            fit = quiet_fit(name, make(seed), **settings, verdicts=False, seed=seed)
            k = fit.model.filters()
            order = su.analysis.match_filters(
                shapes[0].reshape(k.shape) if shapes else k, k, False
            )[0]
            k, error = (each[order].reshape(len(k), -1) for each in (k, fit.filter_errors))
            size = np.linalg.norm(k, axis=1, keepdims=True)
            shapes.append(
                k / size * np.sign((k * (shapes[0] if shapes else k)).sum(1, keepdims=True))
            )
            errors.append(error / size)
        misses = (shapes - np.mean(shapes, 0)) * (len(SEEDS) / (len(SEEDS) - 1)) ** 0.5
        ratio = np.sqrt(np.square(errors).mean() / np.square(misses).mean())
        fitted = np.array(shapes) != 0  # a sparse penalty's zeros are no estimates
        inside = np.abs(misses) <= fit.metrics["band_factor"] * np.array(errors)
        print(
            f"{name}: errors {ratio:.2f} of the scatter; bands cover {inside[fitted].mean():.1%}",
            flush=True,
        )


def integrate_and_fire(membrane: float, adaptation: float, seed: int) -> su.Recording:
    """Times in ms, under a current that is correlated over 3 ms."""
    rng = np.random.default_rng(seed)
    current = signal.lfilter([1], [1, -np.exp(-1 / 3)], rng.normal(size=100_000))
    current *= 0.4 * membrane**0.5 / current.std()
    voltage, slow, counts = 0.0, 0.0, np.zeros(len(current), int)
    for t, noise in enumerate(rng.gumbel(size=len(current))):
        voltage += (1 + current[t] - slow - voltage) / membrane
        slow *= np.exp(-1 / adaptation)
        if voltage + 0.08 * noise > 1.4:
            counts[t], voltage, slow = 1, 0.0, slow + 5 / adaptation**0.5
    return su.Recording(current, counts, dt=0.001)


def time_scales() -> None:
    for seed, (membrane, adaptation) in zip(
        SEEDS, [(5, 30), (5, 500), (50, 30), (50, 500)], strict=False
    ):
        rec, plain = (
            integrate_and_fire(membrane, adaptation, seed),
            {"resamples": 0, "verdicts": False},
        )
        with warnings.catch_warnings(action="ignore"):
            grid = [(w, h) for w in (0.02, 0.06, 0.2) for h in (0.05, 0.25, 1.0)]
            top = max(test_score(su.fit("glm", rec, window=w, history=h, **plain)) for w, h in grid)
            shares = {n: test_score(su.fit(n, rec, **plain)) / top for n in ("glm", "auto")}
        told = ", ".join(f"{name} {share:.1%}" for name, share in shares.items())
        print(
            f"membrane {membrane} ms, adaptation {adaptation} ms: {told} of {top:.3f}", flush=True
        )


def cost() -> None:
    cells = {
        "nim": su.datasets.v1(),
        "gnm": su.datasets.lgn(),
        "conv": su.datasets.five_subunits(600),
    }
    for name, rec in cells.items():
        seconds = []
        su.fit(name, rec, effort="quick")  # loads the compiled loops
        for settings in ({"resamples": 0, "verdicts": False}, {}):
            began = time.perf_counter()
            su.fit(name, rec, **settings)
            seconds.append(time.perf_counter() - began)
        print(
            f"{name}: {seconds[0]:.0f} s, and {seconds[1] / seconds[0] - 1:.0%} more with them",
            flush=True,
        )


def factorisation() -> None:
    """Needs the package stnmf."""
    from stnmf.mf import SparseSemiNMF

    ensemble = su.analysis.spike_triggered_ensemble(su.datasets.five_subunits(1200))
    start = np.random.default_rng(SEEDS[0]).random((5, *ensemble.shape[1:]))
    for sparsity in (0, 1.7):
        ours = su.analysis.semi_nmf(ensemble, start, sparsity, 1000).modules
        flat = (each.reshape(len(each), -1).T for each in (ensemble, start))
        theirs = SparseSemiNMF(next(flat), 5, w0=next(flat), sparsity=sparsity, dtype="float64")
        theirs.factorize(1000, disp=False)
        cosines = su.analysis.match_filters(ours.reshape(5, -1), theirs.w.T)[1]
        print(f"sparsity {sparsity}: cosines with stnmf's modules {cosines.round(4)}")


if __name__ == "__main__":
    run(without_the_part, with_the_part, error_bands, time_scales, cost, factorisation)
