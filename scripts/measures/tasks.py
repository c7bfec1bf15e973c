"""Events, tuning and recordings with no stimulus."""

import datetime
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
from numpy.typing import NDArray
from scipy import signal

import subunits as su

from measures.shared import Lines, recording, seeds, train

SEED, DT = seeds(5000)[0], 0.02
ONE_CORE = {"trainer": {"workers": 1}}


def _correlations(found: NDArray, true: NDArray) -> NDArray:
    return np.array(
        [np.corrcoef(a.ravel(), b.ravel())[0, 1] for a, b in zip(found, true, strict=True)]
    )


def _bits(expected: NDArray, counts: NDArray, mean: NDArray) -> NDArray:
    """Each cell's bits/spike over a constant at `mean`."""
    nats = (counts * np.log(expected.clip(min=1e-9) / mean) - expected + mean).sum(0)
    return nats / counts.sum(0).clip(min=1) / np.log(2)


def _places() -> tuple[su.Recording, int]:
    given = np.load(recording("place_cells"))
    inputs = {"position": given["position"]}
    rec = su.Recording(counts=given["counts"], dt=float(given["dt"]), covariates=inputs)
    return rec, int(0.85 * rec.bins)


def places() -> Lines:
    rec, cut = _places()
    for name in ("glm", "auto"):
        began = time.process_time()
        fit = su.fit(name, rec, covariate_basis="map", history=0, test=0.15, **ONE_CORE)
        took, expected = time.process_time() - began, fit.model.predict(rec)[cut:] * rec.dt
        median = np.median(_bits(expected, rec.counts[cut:], rec.counts[:cut].mean(0)))
        chosen = f", which chooses `{fit.metrics['family']}`" if name == "auto" else ""
        yield (
            f"`{name}` with a `map`{chosen}",
            f"Median {median:.3f} bits/spike; {took:.0f} s of CPU",
        )


def reaching_inputs() -> Lines:
    given = np.load(recording("m1_reach"))
    inputs = {name: given[name] for name in ("position", "velocity")}
    rec = su.Recording(counts=given["counts"], dt=float(given["dt"]), covariates=inputs)
    began, tested = time.process_time(), slice(round(0.85 * rec.bins), None)
    fit = su.fit("auto", rec, window=(-0.4, 0.25), history=0, test=0.15, **ONE_CORE)
    took = time.process_time() - began
    each = su.analysis.correlation(fit.model.predict(rec)[tested], rec.counts[tested])
    yield (
        f"`auto` with no stimulus, which chooses `{fit.metrics['family']}`",
        f"Correlation {np.ma.filled(each, 0).mean():.3f}; {took:.0f} s of CPU",
    )


def task() -> Lines:
    """100 cells for 20 min. Licks and rewards follow the cue, and each drives half of the cells."""
    rng, cells, seconds = np.random.default_rng(SEED), 100, 1200
    cue = np.cumsum(rng.uniform(3, 6, seconds))
    cue, bins = cue[cue < seconds - 6], round(seconds / DT)
    licks = (cue[:, None] + 0.4 + rng.gamma(3, 0.2, (len(cue), 3)))[rng.random((len(cue), 3)) < 0.7]
    reward = (cue + 1 + rng.exponential(0.25, len(cue)))[rng.random(len(cue)) < 0.7]
    events = {
        "cue": cue,
        "lick": np.sort(np.append(licks, rng.uniform(1, seconds - 1, 130))),
        "reward": reward,
    }
    lags, drive, truth = np.arange(-25, 50)[:, None] * DT, np.zeros((bins, cells)), {}
    for name, times in events.items():
        peaks = rng.uniform(*((-0.25, 0.3) if name == "lick" else (0.1, 0.5)), cells)
        sizes = rng.choice([-1, 0, 0, 1], cells) * rng.uniform(0.5, 1, cells)
        truth[name] = sizes * np.exp(-np.square((lags - peaks) / rng.uniform(0.08, 0.2, cells)) / 2)
        counted = np.bincount((times / DT).astype(int), minlength=bins)[:, None]
        drive += signal.fftconvolve(counted, truth[name], axes=0)[25 : 25 + bins]
    counts = rng.poisson(rng.uniform(5, 15, cells) * DT * np.exp(drive))
    rec = su.Recording(counts=counts, dt=DT, events=events)
    fit = su.fit("ln", rec, covariate_window=(-0.5, 1), **ONE_CORE)
    for name, found in su.analysis.covariate_curves(fit.model).items():
        real = truth[name].any(0)
        shown = np.array([cell["covariates"][name]["answer"] for cell in fit.metrics["cells"]])
        alike = _correlations(found["filter"][real], truth[name].T[real])
        yield (
            f"The {name}",
            f"Found in {shown[real].sum()} of {real.sum()}, and falsely in {shown[~real].sum()} of "
            f"{(~real).sum()}. Filters correlate {np.median(alike):.2f} (median), and under 0.9 in "
            f"{(alike < 0.9).sum()}",
        )


def _tuned(name: str, values: NDArray, basis: str, rate: Callable, rng: np.random.Generator) -> str:
    counts = rng.poisson(rate(*values.T).T * DT)
    rec = su.Recording(counts=counts, dt=DT, covariates={name: values})
    found = su.analysis.covariate_curves(
        su.fit("ln", rec, covariate_basis=basis, **ONE_CORE).model
    )[name]
    where = found.get("occurred", ...)
    true = rate(*(found[axis][where] for axis in "xy" if axis in found))
    rates, low, high = (found[key][:, where] for key in ("rate", "rate_low", "rate_high"))
    alike, covered = _correlations(rates, true), np.mean((low <= true) & (true <= high))
    return (
        f"Correlation {np.median(alike):.3f}, at least {alike.min():.3f}. Bands cover {covered:.0%}"
    )


def tuning() -> Lines:
    """20 cells of each kind for 20 min, in a box of 1 m. Grids are 0.3 to 0.6 m apart."""
    rng, bins = np.random.default_rng(SEED), 60_000
    turns = signal.lfilter([1], [1, -0.9], rng.normal(0, 0.03, bins))
    heading = np.cumsum(turns) % (2 * np.pi)
    best, width = rng.uniform(0, 2 * np.pi, (20, 1)), rng.uniform(1, 8, (20, 1))
    best[0] = 0

    def head_direction(angle: NDArray) -> NDArray:
        return 0.5 + 20 * np.exp(width * (np.cos(angle - best) - 1))

    yield "Head direction", _tuned("heading", heading[:, None], "circular", head_direction, rng)
    walked = np.cumsum(0.2 * DT * np.c_[np.cos(heading), np.sin(heading)], 0)
    angles = rng.uniform(0, np.pi, (20, 1, 1)) + np.arange(3)[:, None] * np.pi / 3
    waves, (x0, y0) = (
        4 * np.pi / 3**0.5 / rng.uniform(0.3, 0.6, (20, 1, 1)),
        rng.random((2, 20, 1, 1)),
    )

    def grid(x: NDArray, y: NDArray) -> NDArray:
        phases = waves * (np.cos(angles) * (x - x0) + np.sin(angles) * (y - y0))
        return 15 * np.exp(0.7 * (np.cos(phases).sum(1) - 3))

    yield "Grid cells", _tuned("position", np.abs(walked % 2 - 1), "map", grid, rng)


def shares() -> Lines:
    """60 cells for 10 min, under two covariates that correlate 0.6 and a third that is apart."""
    rng, bins, cells = np.random.default_rng(SEED), 30_000, 60
    x = signal.lfilter([0.6], [1, -0.8], rng.normal(size=(bins, 3)), axis=0)
    x[:, 1] = 0.6 * x[:, 0] + 0.8 * x[:, 1]
    covariance = np.array([[1, 0.6, 0], [0.6, 1, 0], [0, 0, 1]])
    weights = rng.uniform(0.1, 0.5, (3, cells))
    rec = su.Recording(
        counts=rng.poisson(0.2 * np.exp(x @ weights)),
        dt=DT,
        covariates=dict(zip("abc", x.T, strict=True)),
    )

    def bits(inputs: list[int]) -> NDArray:
        """Of Gaussian inputs under an exponential: half the variance of their drive."""
        cross = covariance[inputs] @ weights
        return (
            (cross * np.linalg.solve(covariance[np.ix_(inputs, inputs)], cross)).sum(0)
            / 2
            / np.log(2)
        )

    table = su.fit("ln", rec, **ONE_CORE).partition()
    true = {"alone": [bits([n]) for n in range(3)]}
    true["unique"] = [bits([0, 1, 2]) - bits([m for m in range(3) if m != n]) for n in range(3)]
    for key, values in true.items():
        flat = np.ravel(values, "F")
        inside = (table[f"{key}_low"] <= flat) & (flat <= table[f"{key}_high"])
        yield f"`{key}`", f"The true value lies in {inside.sum()} of {len(flat)} intervals"


def gratings() -> Lines:
    """Ten cells under 800 gratings of 0.25 s in eight directions, from an NWB file."""
    import pynwb

    rng, step = np.random.default_rng(SEED), 0.001
    onsets, angles = 1 + np.arange(800) / 2, rng.integers(8, size=800) * 45.0
    best = rng.uniform(0, np.pi, (10, 1))

    def preference(degrees: NDArray) -> NDArray:
        return np.exp(2 * (np.cos(2 * (np.radians(degrees) - best)) - 1))

    since = np.arange(500) * step
    course = np.where((since > 0.04) & (since < 0.29), 0.5 + np.exp(-(since - 0.04) / 0.06), 0)
    rates = 3 + 30 * (preference(angles)[..., None] * course).reshape(10, -1)
    file = pynwb.NWBFile("simulated", "gratings", datetime.datetime.now(datetime.UTC))
    table = file.create_time_intervals("gratings", "drifting gratings")
    table.add_column("orientation", "degrees")
    for onset, angle in zip(onsets, angles, strict=True):
        table.add_row(start_time=onset, stop_time=onset + 0.25, orientation=angle)
    for rate in rates:
        file.add_unit(
            spike_times=1 + step * (np.flatnonzero(rng.random(len(rate)) < rate * step) + 0.5)
        )
    with tempfile.TemporaryDirectory() as folder:
        with pynwb.NWBHDF5IO(path := Path(folder) / "gratings.nwb", "w") as io:
            io.write(file)
        run = train(
            f"model=glm data=file data.path={path} data.dt=0.01 "
            "data.presentations=intervals.gratings"
        )
    shown = {"onset": onsets - 1, "duration": 0.25, "orientation": angles}
    again = su.Recording(counts=np.ones((40_000, 10)), dt=0.01, presentations=shown)
    found, predicted = su.analysis.covariate_curves(run.fit.model), run.fit.model.predict(again).T
    tuned = _correlations(found["orientation"]["rate"], preference(found["orientation"]["x"]))
    timed = _correlations(predicted, rates.reshape(10, -1, 10).mean(2))
    yield (
        "`model=glm data=file`",
        f"Tuning correlates at least {tuned.min():.2f}, "
        f"and the rate over time {timed.min():.2f}; {run.cost}",
    )


def nemos() -> Lines:
    """The place cells, under one fixed prior. NeMoS gets our regressors, whitened by that prior."""
    import nemos as nmo

    rec, cut = _places()
    rec, strength = (
        rec.under(su.Split(*np.array([[[0, cut]], [[cut, rec.bins]]]), np.zeros((0, 2), int))),
        1e-6,
    )
    keys = {"covariate_basis": "map", "smooth_covariates": strength, "refit": False, "folds": 1}
    began = time.process_time()
    fit = su.fit("ln", rec, **keys, verdicts=False, **ONE_CORE)
    ours, counts = time.process_time() - began, rec.counts[:cut]
    (effect,) = fit.model.head.effects().values()
    x = effect.features(effect.weight.new_tensor(rec.covariates[:cut]).T).T.double().numpy()
    prior = sum(each.gram(effect.weight[:1].shape).toarray() for each in effect.priors())
    x = np.linalg.solve(np.linalg.cholesky(2 * strength * counts.sum() * prior), x.T).T
    score = _bits(fit.model.predict(rec)[:cut] * rec.dt, counts, counts.mean(0)).mean()
    yield "`ln`, with `verdicts=false`", f"{score:.5f} bits/spike; {ours:.1f} s of CPU"
    began, limits = time.process_time(), {"maxiter": 2000}
    theirs = nmo.glm.PopulationGLM(
        regularizer="Ridge", regularizer_strength=1 / cut, solver_name="LBFGS", solver_kwargs=limits
    )
    expected = np.asarray(theirs.fit(x, counts).predict(x), np.float64)
    took, score = time.process_time() - began, _bits(expected, counts, counts.mean(0)).mean()
    yield f"NeMoS {nmo.__version__}, by L-BFGS", f"{score:.5f} bits/spike; {took:.1f} s of CPU"


ROWS = (places, reaching_inputs, task, tuning, shares, gratings, nemos)
