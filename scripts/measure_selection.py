"""Figures for `auto` in docs/results.md: python scripts/measure_selection.py [row ...]."""

import warnings

import numpy as np
from measuring import DOUBTS, run, salamander, share_of_truth, train
from random_cells import random_cell

import subunits as su
from subunits.analysis.scores import bits_per_spike

REPORTED = range(3000, 3030)  # the recipes were developed on seeds below 2000


def _families(fit: su.Fit) -> None:
    for cell in fit.metrics.get("cells", [fit.metrics]):
        scores = ", ".join(
            f"{row['model']} {row['val']:.3f}" for row in cell["families"] if "val" in row
        )
        print(f"  {cell['family']} won; validation: {scores}", flush=True)


def rust2005() -> None:
    _families(train("model=auto data=rust2005 model.history=0"))


def nim_alone() -> None:
    train("model=nim data=rust2005 model.history=0")


def butts2011() -> None:
    _families(train("model=auto data=butts2011"))


def liu2017() -> None:
    lead = np.subtract(salamander("model=auto"), salamander("model=ln"))
    print(f"the least lead of a cell over its LN fit: {lead.min():.3f}")


def random_cells(seeds: range = REPORTED) -> None:
    shares, misses = [], []
    for seed in seeds:
        rec = random_cell(seed)
        fit = su.fit("nim", rec)
        shares.append(share_of_truth(fit, rec))
        misses.append(abs(fit.model.bank.count - len(rec.truth.filters)))
        print(
            f"{seed}: {rec.truth.details['kind']} {rec.truth.filters.shape}, {rec.counts.sum()} "
            f"spikes: {shares[-1]:.1%} with {fit.model.bank.count} subunits, "
            f"{fit.metrics['fit_seconds']:.0f} s",
            flush=True,
        )
    print(
        f"median {np.median(shares):.1%}, worst {min(shares):.1%}; number of subunits within one "
        f"in {np.mean(np.array(misses) <= 1):.0%}"
    )


def unrelated_spikes() -> None:
    flagged = stable = 0
    for seed in range(20):
        rng = np.random.default_rng(seed)
        stimulus = rng.normal(size=(10_000, *[(), (8,)][seed % 2]))
        with warnings.catch_warnings(action="ignore"):
            metrics = su.fit(
                "nim", su.Recording(stimulus, rng.poisson(0.3, 10_000), dt=0.01)
            ).metrics
        flagged += bool(DOUBTS & set(metrics["flags"]))
        stable += sum(subunit["stable"] for subunit in metrics["subunits"])
    print(f"flagged in {flagged} of 20; {stable} subunits called stable")


def coverage() -> None:
    """The truth is the fitted model's score on a very long new recording."""
    long, covered = su.datasets.on_off(duration=20_000, seed=999), []
    for seed in range(200):
        rec = su.datasets.on_off(duration=400, seed=seed)
        fit = su.fit("ln", rec, effort="quick", window=0.8, output="softplus")
        low, high = fit.metrics["test"]["interval"]
        covered.append(
            low <= bits_per_spike(fit.model.predict(long) * long.dt, long.counts) <= high
        )
    print(f"{np.mean(covered):.1%} of {len(covered)} intervals cover the truth")


if __name__ == "__main__":
    run(random_cells, unrelated_spikes, coverage, butts2011, rust2005, nim_alone, liu2017)
