"""Many cells, large frames and fine bins."""

import ctypes
import multiprocessing
import resource
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import psutil
from scipy import signal

import subunits as su
from subunits.settings import options

from measures import baselines
from measures.shared import Lines, against_truth, recording, seeds, test_score, time_until, train

SEED = seeds(5000)[0]
_PEER_SECONDS = 480
# Frames, pixels along each side, and cells; then with ten times the pixels, frames and cells.
_SIZES = ((2000, 12, 1), (2000, 38, 1), (20_000, 12, 1), (2000, 12, 10))
_NEEDED = {"gnm": {"psc": 0.015}}


def _truth(fit: su.Fit, rec: su.Recording) -> str:
    found = against_truth(fit.model, rec, fit.metrics["split"]["test"])
    return f"Correlation with the true rate {found.mean():.3f}, and {found.min():.3f} at least"


def retina() -> Lines:
    run = train(f"model=network data=retina data.seed={SEED}")
    told = f"{_truth(run.fit, su.datasets.retina(seed=SEED))}; {run.cost}"
    yield "`network` on `retina`: 100 cells, 30,000 frames of 72 × 64", told


def open_retina() -> Lines:
    """Needs the package's `benchmark` extra."""
    rec = su.datasets.retina(seed=SEED)
    peer, spent, best = baselines.OpenRetina(rec), 0.0, (-np.inf, 0.0)
    while spent < _PEER_SECONDS:
        began = time.perf_counter()
        peer.steps(20)
        spent += time.perf_counter() - began
        best = max(best, (against_truth(peer, rec, rec.split.val).mean(), spent))
    told = f"Validation correlation {best[0]:.3f} after {best[1]:.0f} s"
    yield f"open-retina's core and readout on the same, stopped after {spent:.0f} s", told
    ours = time_until(
        lambda m: against_truth(m, rec, rec.split.val).mean() >= best[0], "network", rec
    )
    yield "`network`, until it has that score", f"{ours:.0f} s: {best[1] / ours:.1f} times as fast"


def growth() -> Lines:
    usual = {"cells": 10, "height": 24, "width": 24, "duration": 100, "seed": SEED}
    changes = {
        "A quick `network` on 10 cells and 3,000 frames of 24 × 24": {},
        "Ten times the cells": {"cells": 100},
        "Ten times the pixels": {"height": 76, "width": 76},
        "Ten times the frames": {"duration": 1000},
    }
    for what, change in changes.items():
        sizes = " ".join(f"data.{key}={value}" for key, value in (usual | change).items())
        form = "model.effort=quick model.membranes=false model.adaptation=0"
        yield what, train(f"model=network {form} data=retina {sizes}").cost


def _megabytes(family: str, frames: int, side: int, cells: int) -> float:
    """Fit briefly, and return the rise of this process's peak memory, without libraries' files."""
    ctypes.CDLL(None).malloc_trim(0)  # or the fit would reuse what earlier ones have freed
    before, rng = psutil.Process().memory_info(), np.random.default_rng(SEED)
    movie = rng.standard_normal((frames, side, side), np.float32)
    centre = movie[:, side // 2 - 1 : side // 2 + 1, side // 2 - 1 : side // 2 + 1].mean((1, 2))
    rate = np.logaddexp(0, 4 * np.roll(centre, 1) - 1)
    rec = su.Recording(movie, counts=rng.poisson(rate[:, None], (frames, cells)), dt=0.005)
    brief = {"effort": "quick", "steps": 10, "folds": 1, "trainer": {"workers": 1}}
    su.fit(family, rec, window=0.02, crop="none", **brief, **_NEEDED.get(family, {}))
    peak = 1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return (peak - psutil.Process().memory_info().shared - (before.rss - before.shared)) / 1e6


def memory() -> Lines:
    """Each fit runs in a fork of this process, once that has loaded its loops. It needs Linux."""
    families = [name for name in options("model") if name != "auto"]
    for family in families:
        _megabytes(family, 600, 6, 1)
    yield (
        "A brief fit of one cell under 2,000 frames of 12 × 12: its peak above the imports",
        "MB; then with ten times the pixels, the frames and the cells",
    )
    for family in families:
        found = []
        for sizes in _SIZES:
            with ProcessPoolExecutor(1, multiprocessing.get_context("fork")) as child:
                found.append(child.submit(_megabytes, family, *sizes).result())
        larger = (f"{each:.0f} (× {each / found[0]:.1f})" for each in found[1:])
        yield f"`{family}`", f"{found[0]:.0f}; {', '.join(larger)}"


def thousand_cells() -> Lines:
    sizes = "data.cells=1000 data.duration=600 data.repeats=1"
    run = train(f"model=network model.effort=quick data=auditory_population {sizes}")
    rec = su.datasets.auditory_population(600, cells=1000, repeats=1)
    yield "A quick `network` on 1,000 auditory cells", f"{_truth(run.fit, rec)}; {run.cost}"
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "cells.npz")
        arrays = {key: getattr(rec, key) for key in ("stimulus", "counts", "dt", "trial_starts")}
        np.savez(path, **arrays)
        run = train(f"model=network model.effort=quick data=file data.path={path}")
    what = f"The same from a file, without the simulator's {rec.truth.rate.nbytes / 1e9:.2f} GB"
    yield f"{what} of true rates", f"{_truth(run.fit, rec)}; {run.cost}"


def fine_bins() -> Lines:
    data = dict(np.load(recording("moving_bars")))
    psth, timing = data["test_counts"].mean(0), {"trial_starts": data["trial_starts"], "dt": 1 / 60}
    psth = psth.reshape(-1, 10, 6).sum(1)[20:]
    for upsample in (1, 10):
        counts = data["counts"].reshape(-1, 10 // upsample, 6).sum(1)
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder, "bars.npz")
            np.savez(path, stimulus=data["stimulus"], counts=counts, upsample=upsample, **timing)
            run = train(f"model=network model.effort=quick test=0 data=file data.path={path}")
        rate = run.fit.model.predict(data["test_stimulus"]).reshape(-1, upsample, 6).sum(1)[20:]
        told = f"PSTH correlation {su.analysis.correlation(rate, psth).mean():.3f}; {run.cost}"
        yield f"A quick `network` on `moving_bars.npz`, at {upsample} bin(s) a frame", told


def many_coupled() -> Lines:
    """Three slow gains, which each cell follows in its own way, correlate their noise."""
    alone, rng = su.datasets.auditory_population(100, SEED, 300, 1), np.random.default_rng(SEED)
    slow = signal.lfilter([0.6], [1, -0.8], rng.normal(size=(alone.frames, 3)), axis=0)
    gain = np.exp(slow @ rng.normal(0, 0.3, (3, alone.cells)))
    counts = rng.poisson(alone.truth.rate * alone.dt * gain / gain.mean(0))
    rec = su.Recording(alone.stimulus, counts, dt=alone.dt, trial_starts=alone.trial_starts)
    su.fit("network", rec.cell([0, 1]), effort="quick", steps=1, coupling=0.05)  # imports, compiles
    for what, coupling in {
        "A quick `network` of 300 cells": 0,
        "With `coupling=0.05`": 0.05,
    }.items():
        began = time.process_time()
        fit = su.fit("network", rec, effort="quick", coupling=coupling)
        yield what, f"{test_score(fit):.3f} bits/spike; {time.process_time() - began:.0f} CPU s"


ROWS = (retina, open_retina, growth, memory, thousand_cells, fine_bins, many_coupled)
