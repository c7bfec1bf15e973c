"""What the measuring scripts share: timed runs of the command line, and picking rows by name."""

import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

import subunits as su

TRAIN = Path(__file__).parents[1] / "train.py"


def train(arguments: str) -> su.Fit:
    """Run `python train.py arguments`, and print its score, wall time and peak memory."""
    with tempfile.TemporaryDirectory() as out:
        began = time.perf_counter()
        command = [sys.executable, str(TRAIN), *arguments.split(), f"out={out}"]
        process = subprocess.Popen(command, stdout=subprocess.DEVNULL)
        _, status, usage = os.wait4(process.pid, 0)
        seconds = time.perf_counter() - began
        if status:
            sys.exit(f"{arguments} failed")
        fit = su.Fit(su.load(out), json.loads(Path(out, "metrics.json").read_text()), {})
    gigabytes = usage.ru_maxrss / (1e9 if sys.platform == "darwin" else 1e6)
    scores = f"test {test_score(fit):.4f} (val {fit.metrics['val']['bits_per_spike']:.4f})"
    print(f"{arguments}: {scores} bits/spike, {seconds:.0f} s, {gigabytes:.2f} GB", flush=True)
    return fit


def salamander(arguments: str) -> list[float]:
    """Each of the eight salamander cells' test score: on the last 6,000 frames, without history."""
    path = Path(os.environ["SUBUNITS_DATA"], "liu2017_crop.npz")
    fit = train(f"{arguments} model.history=0 test={1 / 6} data=file data.path={path}")
    scores = [cell["test"]["bits_per_spike"] for cell in fit.metrics["cells"]]
    print("  cells:", *(f"{score:.3f}" for score in scores), flush=True)
    return scores


def score_on(model: Any, rec: su.Recording) -> float:
    """Bits/spike on a whole recording that the model has never seen."""
    return su.analysis.bits_per_spike(model.predict(rec) * rec.bin_width, rec.counts)


def test_score(fit: su.Fit) -> float:
    return fit.metrics["test"]["bits_per_spike"]


def share_of_truth(fit: su.Fit, rec: Any) -> float:
    """The fit's test score over that of the simulated cell's true rate, on the same bins."""
    scored = rec.mask(np.array(fit.metrics["split"]["test"]), fit.model.reach)
    truth = su.analysis.bits_per_spike(rec.truth.rate[scored] * rec.bin_width, rec.counts[scored])
    return test_score(fit) / truth


def worst_cosine(fit: su.Fit, rec: Any) -> float:
    return su.analysis.match_filters(rec.truth.filters, fit.model.filters())[1].min()


def run(*rows: Callable[[], None]) -> None:
    """Run the rows that the command line names, or all."""
    known = {row.__name__: row for row in rows}
    if wrong := set(sys.argv[1:]) - set(known):
        sys.exit(f"No such row: {', '.join(wrong)}. The rows are: {', '.join(known)}.")
    for name in sys.argv[1:] or known:
        print(f"# {name}", flush=True)
        known[name]()
