"""Claims of the five papers. Each function gives the numbers on which its test decides."""

import copy
from collections.abc import Sequence
from typing import Any

import numpy as np
import yaml
from numpy.typing import NDArray
from scipy import signal

import subunits as su
from subunits.datasets.simulated import natural_movie
from subunits.settings import CONF

from measures.shared import Lines, seeds

SEED = seeds(6000)[0]
_BARE = {"resamples": 0, "verdicts": False}


def as_published(model: str) -> dict[str, Any]:
    """The settings of `experiment=MODEL_paper`."""
    return yaml.safe_load((CONF / "experiment" / f"{model}_paper.yaml").read_text("utf-8"))["model"]


def agreement(a: NDArray, b: NDArray) -> float:
    """The absolute correlation of two kernels' entries. Missing lags are zeros."""
    size = max(len(a), len(b))
    return abs(np.corrcoef(*(np.pad(q, (0, size - len(q))).ravel() for q in (a, b)))[0, 1])


def stc_kernel(rec: su.Recording) -> NDArray:
    """C⁻¹ ΔC C⁻¹, from the whitened STC."""
    found = su.analysis.stc(rec, rec.dt, project_out_sta=False, shifts=3)
    vectors = found.filters[:, 0] / (rec.stimulus @ found.filters[:, 0].T).std(0)[:, None]
    return vectors.T * found.eigenvalues @ vectors


def worst_cosines(rec: Any, **settings: Any) -> dict[str, float]:
    """Of an ON-OFF cell's two inputs with each model's filters."""
    sizes = {"excitatory": 2, "suppressive": 0, "history": 0, "window": 1.0} | _BARE | settings
    fits = {name: su.fit(name, rec, **sizes) for name in ("stc", "gqm")}
    fits["nim"] = su.fit("nim", rec, **as_published("nim") | sizes)
    return {
        name: su.analysis.match_filters(rec.truth.filters, fit.model.filters(), False)[1].min()
        for name, fit in fits.items()
    }


def stas_by_contrast(rec: su.Recording, **settings: Any) -> dict[str, tuple[float, float]]:
    """The latency of a GNM's STA, and its second lobe over its first.

    Low contrast is half the stimulus, and a third of the suppression.
    """
    high = su.fit("gnm", rec, **as_published("gnm") | _BARE | settings).model
    low, found = copy.deepcopy(high), {}
    low.w[:, 1:] /= 3
    noise = np.random.default_rng(SEED).normal(size=round(200 / rec.dt))
    for name, model, contrast in (("high", high, 1), ("low", low, 0.5)):
        x = np.mean(rec.stimulus) + contrast * np.std(rec.stimulus) * noise
        silent = np.zeros(len(x) * rec.upsample)
        shown = su.Recording(x, silent, dt=rec.dt, upsample=rec.upsample)
        spikes = su.simulate(model, shown, 4, SEED).sum((0, 2))
        sta = signal.correlate(spikes - spikes.mean(), noise.repeat(rec.upsample))[
            len(spikes) - 1 :
        ]
        sta = sta[: round(0.15 / rec.bin_width)]
        sta = sta * np.sign(sta[np.argmax(np.abs(sta) > np.abs(sta).max() / 2)])
        peak = np.where(sta > sta.max() / 2, sta, 0)
        found[name] = (
            rec.bin_width * np.average(range(len(sta)), weights=peak),
            -sta.min() / sta.max(),
        )
    return found


def conductance_errors(durations: Sequence[float], **settings: Any) -> list[float]:
    """1 − r² of the two conductances under a new stimulus, after so many seconds of spikes."""
    new, errors = su.datasets.parasol_conductance(10, SEED + 1), []
    keys = as_published("cbsm") | {"window": 0.15, "history": 0.03, "effort": "quick", "folds": 1}
    for duration in durations:
        rec = su.datasets.parasol_conductance(duration, SEED)
        model = su.fit("cbsm", rec, **keys | _BARE | settings).model
        found, true = (
            g[2000:] for g in (model.conductances(new), new.truth.details["conductances"])
        )
        errors.append(1 - su.analysis.compare_conductances(found, true).r2.mean())
    return errors


def scene_correlations(counts: Sequence[int], duration: float, **settings: Any) -> list[float]:
    """With a parasol cell's rate under jittered scenes, for so many subunits from white noise."""
    noise = su.datasets.parasol(duration, SEED)
    movie = natural_movie(np.random.default_rng(SEED), noise.frames // 2, noise.space)
    scenes = su.datasets.parasol(seed=SEED + 1, stimulus=(movie - movie.mean()) / movie.std())
    keys, found = as_published("clustering") | {"window": 10 / 60} | _BARE | settings, []
    for count in counts:
        source = su.fit("clustering", noise, subunits=count, **keys).model
        fit = su.fit(source, scenes, tune="scales", units="same", **_BARE | settings)
        test = scenes.mask(np.array(fit.metrics["split"]["test"]), fit.model.memory)
        found.append(
            su.analysis.correlation(fit.model.predict(scenes)[test], scenes.truth.rate[test])[0]
        )
    return found


def recovered_subunits(duration: float, starts: int, **settings: Any) -> dict[str, list[float]]:
    """The mean cosine with five true subunits, from each random start and without priors."""
    rec = su.datasets.five_subunits(duration, SEED)
    keys = as_published("clustering") | {"start": "random", "restarts": 1, "window": rec.dt}
    keys |= dict.fromkeys(["lnl1", "l1", "smooth_space", "smooth_time"], 0) | _BARE | settings
    ensemble, true = su.analysis.spike_triggered_ensemble(rec, rec.dt), rec.truth.filters
    found = {
        "clustering": [
            su.fit("clustering", rec, subunits=5, seed=n, **keys).model.filters()
            for n in range(starts)
        ],
        "factorisation": [
            su.analysis.semi_nmf(ensemble, 5, seed=n).modules[:, None] for n in range(starts)
        ],
    }
    return {
        name: [su.analysis.match_filters(true, k)[1].mean() for k in own]
        for name, own in found.items()
    }


def kernel_agreements(rec: Any, **settings: Any) -> dict[str, float]:
    fit = su.fit("energy", rec, form="full", start="random", history=0, **_BARE | settings)
    kernels = {"information": fit.model.kernel(), "the STC": stc_kernel(rec)}
    return {name: agreement(own, rec.truth.details["kernel"]) for name, own in kernels.items()}


def _listed(values: Any) -> str:
    named = values.items() if isinstance(values, dict) else (("", value) for value in values)
    return ", ".join(f"{name} {value:.3f}".strip() for name, value in named)


def mcfarland2013() -> Lines:
    for noise in ("gaussian", "student"):
        found = worst_cosines(su.datasets.on_off(seed=SEED, noise=noise))
        yield (
            f"The NIM finds the ON and OFF inputs, under {noise} noise",
            f"Worst cosine: {_listed(found)}",
        )


def butts2011() -> Lines:
    found = stas_by_contrast(su.datasets.butts2011()).items()
    told = (
        f"{name}: {1e3 * latency:.1f} ms, second lobe {lobe:.2f}" for name, (latency, lobe) in found
    )
    yield (
        "At high contrast, the LGN cell's GNM is faster and more biphasic (Fig. 8)",
        "; ".join(told),
    )


def latimer2014() -> Lines:
    told = f"1 − r² from 15, 60 and 240 s: {_listed(conductance_errors((15, 60, 240)))}"
    yield "The conductances' error falls with more spikes (Fig. 2)", told


def shah2020() -> Lines:
    told = f"Correlation with 1, 4 and 8: {_listed(scene_correlations((1, 4, 8), 1440))}"
    yield "More subunits predict responses to jittered scenes better (Fig. 7)", told
    found = {name: np.mean(own) for name, own in recovered_subunits(1200, 3).items()}
    yield (
        "Clustering finds subunits that the factorisation misses (Fig. 9)",
        f"Mean cosine: {_listed(found)}",
    )


def rajan2013() -> Lines:
    found = kernel_agreements(su.datasets.random_kernel(seed=SEED))
    yield "A full kernel is recovered under natural images", f"Correlation: {_listed(found)}"


ROWS = (mcfarland2013, butts2011, latimer2014, shah2020, rajan2013)
