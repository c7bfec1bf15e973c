"""What the measuring scripts share: timed runs of the command line, and picking rows by name."""

import os
import subprocess
import sys
import tempfile
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

import subunits as su
from subunits.records import gain, gain_unit

TRAIN = Path(__file__).parents[1] / "train.py"
PROTOCOL = {"val": [14, 15, 16], "test": [17, 18, 19]}  # sounds of the auditory cortex recording
DOUBTS = {"no_better_than_constant", "too_little_held_out"}
_WATCHER = """
import resource, subprocess, sys, time
began = time.perf_counter()
subprocess.run(sys.argv[1:], stdout=subprocess.DEVNULL, check=True)
print(time.perf_counter() - began, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)
"""


def timed(*command: object) -> tuple[float, float]:
    """A command's wall time in seconds and its peak memory in GB."""
    # A child starts with its parent's peak, so a small process stands in between.
    words = [sys.executable, "-c", _WATCHER, *map(str, command)]
    seconds, peak = subprocess.run(words, stdout=subprocess.PIPE, check=True).stdout.split()
    return float(seconds), float(peak) / 1e9 * (1 if sys.platform == "darwin" else 1024)


def train(arguments: str) -> su.Fit:
    """Run `python train.py arguments`, and print its score, wall time and peak memory."""
    with tempfile.TemporaryDirectory() as out:
        seconds, gigabytes = timed(sys.executable, TRAIN, *arguments.split(), f"out={out}")
        fit = su.Fit.load(out)
    val = fit.metrics["val"]
    scores = f"test {test_score(fit):.4f} (val {gain(val):.4f}) {gain_unit(val)}"
    print(f"{arguments}: {scores}, {seconds:.0f} s, {gigabytes:.2f} GB", flush=True)
    return fit


def recording(name: str) -> Path:
    return Path(os.environ["SUBUNITS_DATA"], f"{name}.npz")


@cache
def cortex() -> su.Recording:
    return su.read(recording("harper2016"))


@cache
def _smoothed(part: str) -> NDArray:
    window, sounds = np.hanning(5), cortex().trials[PROTOCOL[part]]
    each = (cortex().counts[:, start:stop].astype(float) for start, stop in sounds)
    return np.hstack([ndimage.convolve1d(y, window, 1, mode="constant") for y in each])


def cortex_score(rate: NDArray, cells: Any = slice(None), part: str = "test") -> NDArray:
    """Each cell's CCnorm as deepSTRF takes it: on every bin, with each repeat smoothed."""
    scored = cortex().frame_mask(cortex().trials[PROTOCOL[part]])
    return su.analysis.cc_norm(rate[scored], _smoothed(part)[..., cells])


def salamander(arguments: str) -> list[float]:
    """Each of the eight salamander cells' test score: on the last 6,000 frames, without history."""
    path = recording("liu2017_crop")
    fit = train(f"{arguments} model.history=0 test={1 / 6} data=file data.path={path}")
    scores = [cell["test"]["bits_per_spike"] for cell in fit.metrics["cells"]]
    print("  cells:", *(f"{score:.3f}" for score in scores), flush=True)
    return scores


def score_on(model: Any, rec: su.Recording) -> float:
    """Bits/spike on a whole recording that the model has never seen."""
    return su.analysis.bits_per_spike(model.predict(rec) * rec.bin_width, rec.counts)


def test_score(fit: su.Fit) -> float:
    return gain(fit.metrics["test"])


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
