"""Figures for other responses in docs/results.md: python scripts/measure_responses.py [row ...]."""

import warnings
from collections import Counter

import numpy as np
from measuring import DOUBTS, recording, run, test_score, train
from scipy import signal

import subunits as su

REPORTED = range(1000, 1020)  # the recipes were developed on seeds below 100


def _public(model: str, name: str, arguments: str) -> None:
    metrics = train(f"model={model} data=file data.path={recording(name)} {arguments}").metrics
    winners = Counter(cell.get("family", model) for cell in metrics["cells"])
    print(f"  test correlation {metrics['test']['correlation']:.4f}; {dict(winners)}", flush=True)


def v4_network() -> None:
    _public("network", "cowley2023", "data.images=true data.channels=last test=0.5")


def v4_auto() -> None:
    _public("auto", "cowley2023", "data.images=true data.channels=last test=0.5")


def dendrites_auto() -> None:
    _public("auto", "dendrite_calcium", "test=0.2")


def dendrites_ln() -> None:
    _public("ln", "dendrite_calcium", "test=0.2")


def calcium() -> None:
    for seed in REPORTED[:3]:
        fit = su.fit("nim", rec := su.datasets.calcium(seed=seed))
        cosines = su.analysis.match_filters(rec.truth.filters, fit.model.filters())[1]
        decay = fit.metrics["likelihood"].get("decay")
        print(f"{len(fit.model.signs)} subunits, cosines {cosines.round(3)}, decay {decay}")


def voltage() -> None:
    for seed in REPORTED[:3]:
        model = su.fit("cbsm", su.datasets.voltage(seed=seed)).model
        new = su.datasets.voltage(20, seed + 100)
        found, true = (
            g[model.reach :] for g in (model.conductances(new), new.truth.details["conductances"])
        )
        print(
            "r², with no scale fitted:",
            (1 - np.square(found - true).mean(0) / true.var(0)).round(4),
        )


def overdispersed() -> None:
    for seed in REPORTED[:3]:
        cell, rng = su.datasets.on_off(seed=seed), np.random.default_rng(seed)
        counts = rng.poisson(rng.gamma(2, cell.truth.rate * cell.dt / 2))
        rec = su.Recording(cell.stimulus, counts, dt=cell.dt)
        plain, wide = (su.fit("nim", rec, likelihood=n) for n in ("poisson", "negative_binomial"))
        found = wide.metrics["likelihood"]["dispersion"]
        print(f"{test_score(wide):.3f} against {test_score(plain):.3f}; {found:.3f} for 0.5")


def slow_noise() -> None:
    """Of a correlation time from 0.2 s to 20 s, under 5 min of flicker on 6 bars."""
    flagged = stable = 0
    for seed, seconds in zip(REPORTED, np.geomspace(0.2, 20, len(REPORTED)), strict=True):
        rng, dt = np.random.default_rng(seed), 0.05
        noise = signal.lfilter([1], [1, -np.exp(-dt / seconds)], rng.normal(size=6000))
        with warnings.catch_warnings(action="ignore"):
            rec = su.Recording(rng.normal(size=(6000, 6)), response=noise, dt=dt)
            metrics = su.fit("nim", rec).metrics
        flagged += bool(DOUBTS & set(metrics["flags"]))
        stable += sum(bool(subunit["stable"]) for subunit in metrics["subunits"])
    print(f"{flagged} of {len(REPORTED)} flagged; {stable} subunits called stable")


if __name__ == "__main__":
    run(
        v4_network,
        v4_auto,
        dendrites_auto,
        dendrites_ln,
        calcium,
        voltage,
        overdispersed,
        slow_noise,
    )
