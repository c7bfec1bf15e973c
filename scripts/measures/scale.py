"""Many cells and large frames, all simulated."""

import tempfile
import time
from pathlib import Path

import numpy as np

import subunits as su

from measures import baselines
from measures.shared import Lines, against_truth, seeds, time_until, train

SEED = seeds(5000)[0]
_PEER_SECONDS = 480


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


ROWS = (retina, open_retina, growth, thousand_cells)
