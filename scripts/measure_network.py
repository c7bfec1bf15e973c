"""Figures for populations in docs/results.md: python scripts/measure_network.py [row ...]."""

import time
import warnings
from collections import Counter

import numpy as np
from measuring import PROTOCOL, cortex, cortex_score, recording, run, salamander, test_score, train

import subunits as su


def _cortex(arguments: str) -> su.Fit:
    parts = " ".join(f"{key}={sounds}".replace(" ", "") for key, sounds in PROTOCOL.items())
    fit = train(
        f"{arguments} model.history=0 {parts} data=file data.path={recording('harper2016')}"
    )
    each = cortex_score(fit.model.predict(cortex().end_to_end(1)))
    print(f"  CCnorm {each.mean():.4f}; cells 5, 15, ..., 105: {each[5:106:10].mean():.4f}")
    return fit


def harper_unrefitted() -> None:
    _cortex("model=network model.refit=false")


def harper2016() -> None:
    _cortex("model=network")


def harper_auto() -> None:
    cells = _cortex("model=auto").metrics["cells"]
    tried = sum(bool(cell["families"]) for cell in cells)
    print(f"  {tried} cells tried alone; winners: {dict(Counter(c['family'] for c in cells))}")


def new_cells() -> None:
    """Every sixth cell is left out of the core's fit."""
    new = list(range(5, 119, 6))
    old, rec = (
        su.read(recording("harper2016"), cells=c) for c in (sorted({*range(119)} - {*new}), new)
    )
    core = su.fit("network", old, history=0, **PROTOCOL).model
    for name, model, settings in (("tune=cells", core, {"tune": "cells"}), ("nim", "nim", {})):
        began = time.perf_counter()
        with warnings.catch_warnings(action="ignore"):
            fit = su.fit(model, rec, **settings or {"history": 0}, **PROTOCOL)
        seconds = time.perf_counter() - began
        score = cortex_score(fit.model.predict(rec.end_to_end(1)), new).mean()
        print(f"{name}: CCnorm {score:.4f}, {test_score(fit):.4f} bits/spike, {seconds:.0f} s")


def liu2017() -> None:
    salamander("model=network")


def scaling() -> None:
    for cells in (100, 300, 1000):
        sizes = f"data.cells={cells} data.duration=600 data.repeats=1"
        fit = train(f"model=network model.effort=quick data=auditory_population {sizes}")
        rec = su.datasets.auditory_population(600, cells=cells, repeats=1)
        test = rec.frame_mask(np.array(fit.metrics["split"]["test"]))
        found = su.analysis.correlation(fit.model.predict(rec)[test], rec.truth.rate[test])
        print(f"  correlation with the true rate: {found.mean():.3f}, least {found.min():.3f}")


if __name__ == "__main__":
    run(harper_unrefitted, harper2016, harper_auto, new_cells, liu2017, scaling)
