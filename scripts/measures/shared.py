"""What the rows share: timed runs of the command line, the recordings and their protocols."""

import contextlib
import os
import re
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import lightning
import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

import subunits as su
from subunits.io.records import gain

Lines = Iterator[tuple[str, str]]

ROOT = Path(__file__).parents[2]
PROTOCOL = {"val": [14, 15, 16], "test": [17, 18, 19]}  # sounds of the auditory cortex recording
_WATCHER = """
import resource, subprocess, sys, time
began = time.perf_counter()
subprocess.run(sys.argv[1:], stdout=subprocess.DEVNULL, check=True)
print(time.perf_counter() - began, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)
"""


def seeds(first: int, count: int = 20) -> range:
    """The recipes were developed on seeds below 2000."""
    return range(*map(int, os.environ.get("SEEDS", f"{first}:{first + count}").split(":")))


class Timed(NamedTuple):
    fit: su.Fit
    seconds: float
    gigabytes: float
    announced: int | None  # the fit's whole time, as it first printed that

    @property
    def cost(self) -> str:
        told = f"{self.seconds:.0f} s, {self.gigabytes:.2f} GB"
        if self.announced is None:
            return told
        return f"{told}; announced {self.announced} s for {self.fit.metrics['fit_seconds']:.0f}"


def train(arguments: str, **variables: str) -> Timed:
    """`python train.py arguments`, in a fresh process; and then in any checkout named BEFORE."""
    run = _timed(arguments, ROOT, variables)
    if folder := os.environ.get("BEFORE"):
        old = _timed(arguments, Path(folder), variables)
        times = f"{run.seconds:.1f} s against {old.seconds:.1f} s before"
        print(f"{arguments}: {times}, {old.seconds / run.seconds:.2f} times as fast", flush=True)
    return run


def _timed(arguments: str, checkout: Path, variables: dict[str, str]) -> Timed:
    with tempfile.TemporaryDirectory() as out:
        # A child starts with its parent's peak, so a small process stands in between.
        command = [sys.executable, checkout / "train.py", *arguments.split(), f"out={out}"]
        env = os.environ | variables | {"PYTHONPATH": str(checkout)}
        done = subprocess.run(
            [sys.executable, "-c", _WATCHER, *command], env=env, capture_output=True, text=True
        )
        if done.returncode:
            raise RuntimeError(f"{arguments} failed:\n{done.stderr}")
        seconds, peak = map(float, done.stdout.split())
        gigabytes = peak / 1e9 * (1 if sys.platform == "darwin" else 1024)
        return Timed(su.Fit.load(out), seconds, gigabytes, _announced(done.stderr))


def _announced(log: str) -> int | None:
    if not (line := re.search(r"After (\S+), about (\S+) is left", log)):
        return None
    return sum(np.dot([*map(int, text.split(":"))], [3600, 60, 1]) for text in line.groups())


def recording(name: str) -> Path:
    return Path(os.environ["SUBUNITS_DATA"], f"{name}.npz")


def from_file(name: str) -> str:
    return f"data=file data.path={recording(name)}"


@cache
def cortex() -> su.Recording:
    return su.read(recording("harper2016"))


def cortex_score(model: Any) -> float:
    """The mean CCnorm as deepSTRF takes it: on every test bin, with each repeat smoothed."""
    rec = cortex()
    sounds = rec.trials[PROTOCOL["test"]]
    each = (rec.counts[:, start:stop].astype(float) for start, stop in sounds)
    smoothed = np.hstack([ndimage.convolve1d(y, np.hanning(5), 1, mode="constant") for y in each])
    rate = model.predict(rec.end_to_end(1))[rec.frame_mask(sounds)]
    return su.analysis.cc_norm(rate, smoothed).mean()


def test_score(fit: su.Fit) -> float:
    return gain(fit.metrics["test"])


def against_truth(model: Any, rec: Any, spans: Any) -> NDArray:
    """Each simulated cell's correlation with its true rate, after the model's reach."""
    part = rec.excerpt(np.array(spans))
    true = rec.truth.rate[rec.frame_mask(np.array(spans))]
    scored = part.mask(part.trials, model.memory)
    return su.analysis.correlation(model.predict(part)[scored], true[scored])


class _Reached(Exception):
    pass


class _Stopwatch(lightning.Callback):
    def __init__(self, reached: Callable[[Any], bool]) -> None:
        self.reached, self.began, self.total = reached, time.perf_counter(), 0.0

    def on_train_epoch_end(self, _: Any, task: Any) -> None:
        self.total += time.perf_counter() - self.began
        if self.reached(task.model):
            raise _Reached
        self.began = time.perf_counter()


def time_until(reached: Callable[[Any], bool], *arguments: Any, **settings: Any) -> float:
    """From the call of `su.fit` until its model has `reached` a score. Scoring is not timed."""
    watch = _Stopwatch(reached)
    with contextlib.suppress(_Reached):
        su.fit(*arguments, callbacks=watch, **settings)
        return np.inf
    return watch.total
