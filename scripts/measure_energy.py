"""Figures for stimulus energies in docs/results.md: python scripts/measure_energy.py [row ...]."""

import warnings

import numpy as np
from measuring import run, test_score, train
from numpy.typing import NDArray
from scipy import linalg

import subunits as su
from subunits.datasets.energy_cells import natural_images


def agreement(a: NDArray, b: NDArray) -> float:
    """The absolute correlation of two kernels' entries. Missing lags are zeros."""
    size = max(len(a), len(b))
    return abs(np.corrcoef(*(np.pad(q, (0, size - len(q))).ravel() for q in (a, b)))[0, 1])


def stc_kernel(rec: su.Recording) -> NDArray:
    """C⁻¹ ΔC C⁻¹, from the whitened STC."""
    found = su.analysis.stc(rec, rec.dt, project_out_sta=False, shifts=3)
    vectors = found.filters[:, 0] / (rec.stimulus @ found.filters[:, 0].T).std(0)[:, None]
    return vectors.T * found.eigenvalues @ vectors


def random_kernel() -> None:
    rec = su.datasets.random_kernel()
    true, model = rec.truth.details["kernel"], su.fit("energy", rec, history=0).model
    print(
        f"{rec.counts.sum()} spikes: energy {agreement(model.kernel(), true):.4f}, "
        f"whitened STC {agreement(stc_kernel(rec), true):.4f}"
    )


def kernel_error(size: int, spikes_a_parameter: float, seed: int) -> float:
    spikes = spikes_a_parameter * size * (size + 1) / 2
    rec = su.datasets.random_kernel(spikes / 5, seed, size)
    settings = {"form": "full", "linear": False, "window": rec.dt, "history": 0, "folds": 1}
    with warnings.catch_warnings(action="ignore"):  # few spikes are the point here
        kernel = su.fit("energy", rec, **settings, test=0).model.kernel()
    return 1 - agreement(kernel, rec.truth.details["kernel"])


def scaling() -> None:
    for size in (5, 10, 20):
        errors = [np.median([kernel_error(size, n, s) for s in range(3)]) for n in (3, 10, 30, 100)]
        print(f"{size} dimensions, 3/10/30/100 spikes a parameter:", *(f"{e:.1e}" for e in errors))


def auditory() -> None:
    kernel, rec = train("model=energy data=auditory").model.kernel(), su.datasets.auditory()
    found = su.analysis.spectrotemporal_sensitivity(kernel, rec.dt)
    peak = found.frequencies[found.values.max(0).argmax()]
    print(
        f"correlation {agreement(kernel, rec.truth.details['kernel']):.3f}, peak at {peak:.0f} Hz"
    )


def complex_cell() -> None:
    rec = su.datasets.complex_cell()
    for rank in (2, 3):
        fit = su.fit("energy", rec, rank=rank, history=0)
        planes = (k[:2, 0].reshape(2, -1).T for k in (rec.truth.filters, fit.model.filters()))
        cosines = np.cos(linalg.subspace_angles(*planes)).round(3)
        held_out = fit.metrics["information"]["test"]
        print(f"rank {rank}: cosines {cosines}, held-out information {held_out:.3f}", flush=True)


def ratio_cell() -> None:
    rec = su.datasets.ratio_cell()
    fit, truth = su.fit("energy", rec, form="ratio", history=0), rec.truth.details
    test = rec.mask(np.array(fit.metrics["split"]["test"]), fit.model.reach)
    true = su.analysis.information(truth["feature"][test], rec.counts[test])
    print(
        f"{fit.metrics['information']['test'] / true:.1%} of the true feature's information; "
        f"kernels {agreement(fit.model.kernel(), truth['kernel']):.3f} and "
        f"{agreement(fit.model.kernel(denominator=True), truth['denominator']):.3f}"
    )


def mid() -> None:
    rng, x = np.random.default_rng(0), np.arange(16) - 7.5
    images, true = natural_images(rng, 50_000, (16,)) ** 3, np.exp(-((x / 3) ** 2)) * np.sin(x)
    drive = images @ true
    rec = su.Recording(images, rng.poisson(drive > np.quantile(drive, 0.8)), dt=0.02)
    found = {
        "MID": su.fit("mid", rec, history=0).model.filters(),
        "STA": su.analysis.sta(rec, rec.dt)[None],
        "whitened STA": su.analysis.sta(rec, rec.dt, whiten=True)[None],
    }
    for name, k in found.items():
        print(f"{name}: cosine {su.analysis.match_filters(true[None, None], k, False)[1][0]:.3f}")


def rust2005() -> None:
    train("model=energy data=rust2005 model.history=0 model.rank=10")
    fit = train("model=stc data=rust2005 model.history=0")
    chosen = fit.metrics["chosen"]
    print(f"{test_score(fit):.3f} from {chosen['excitatory']} + {chosen['suppressive']} filters")


if __name__ == "__main__":
    run(random_kernel, scaling, auditory, complex_cell, ratio_cell, mid, rust2005)
