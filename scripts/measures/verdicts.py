"""How often a verdict, an interval or a band on one simulated cell is right."""

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

import subunits as su
from subunits.datasets.simulated import biphasic, filtered, softplus, softplus_rate, unit

from measures.shared import Lines, seeds

SEEDS = seeds(3000)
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


def suppression() -> Lines:
    """Any claim counts as false: a verdict, or a second stable subunit."""
    name, settings, question, lacking, having = TRIALS["nim"]
    false = found = 0
    for seed in SEEDS:
        metrics = quiet_fit(name, lacking(seed), **settings).metrics
        claims = (
            metrics["verdicts"][key]["answer"] for key in ("nonlinear", "suppression", "gain")
        )
        false += any(claims) or sum(bool(own["stable"]) for own in metrics["subunits"]) > 1
        metrics = quiet_fit(name, having(seed), **settings, resamples=0).metrics
        found += bool(metrics["verdicts"][question]["answer"])
    yield "`nim` with suppression, on a linear cell", f"Called real in {false} of {len(SEEDS)}"
    yield "The same, where it is worth about 15% of the score", f"Found in {found} of {len(SEEDS)}"


def error_bands() -> Lines:
    """Against the scatter of each filter's shape about its mean, over recordings of one cell."""
    shapes, errors = [], []
    for seed in SEEDS:
        fit = quiet_fit("nim", SUMMED_BARS(seed), excitatory=2, suppressive=0, verdicts=False)
        k = fit.model.filters()
        order = su.analysis.match_filters(BARS[::2], k, False)[0]
        k, error = (each[order].reshape(len(k), -1) for each in (k, fit.filter_errors))
        size = np.linalg.norm(k, axis=1, keepdims=True)
        shapes.append(k / size)
        errors.append(fit.metrics["band_factor"] * error / size)
    misses = (shapes - np.mean(shapes, 0)) * (len(SEEDS) / (len(SEEDS) - 1)) ** 0.5
    fitted = np.array(shapes) != 0  # a sparse penalty's zeros are no estimates
    yield (
        "The 95% bands of a `nim`'s filters",
        f"Cover {(np.abs(misses) <= errors)[fitted].mean():.0%}",
    )


def intervals() -> Lines:
    """The truth is the fitted model's score on a very long new recording."""
    long, covered = su.datasets.on_off(duration=20_000, seed=SEEDS[0] - 1), []
    for seed in seeds(3000, 100):
        rec = su.datasets.on_off(duration=400, seed=seed)
        fit = su.fit("ln", rec, effort="quick", window=0.8, output="softplus")
        low, high = fit.metrics["test"]["interval"]
        true = su.analysis.bits_per_spike(fit.model.predict(long) * long.dt, long.counts)
        covered.append(low <= true <= high)
    yield "The 95% intervals of `ln` scores", f"Cover the truth in {sum(covered)} of {len(covered)}"


ROWS = (suppression, error_bands, intervals)
