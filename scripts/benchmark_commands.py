"""Whole commands in fresh processes, for docs/performance.md: benchmark_commands.py [row ...].

BEFORE in the environment may name another checkout, whose commands are then timed too.
"""

import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path

import numpy as np
from measuring import TRAIN, recording, run

import subunits as su
from subunits.records import gain

ROUNDS = int(os.environ.get("ROUNDS", 3))
CHECKOUTS = {"now": TRAIN.parent}
if "BEFORE" in os.environ:
    CHECKOUTS["before"] = Path(os.environ["BEFORE"])
SMALL = "model=nim data=v1 data.duration=400 model.excitatory=6 model.suppressive=0 model.history=0"
FIRST = "model=nim data=v1"
RUST = "data=rust2005 model.history=0"
SALAMANDER = f"model.history=0 test={1 / 6} data=file data.path="


def command(words: str, checkout: Path = TRAIN.parent, **variables: str) -> tuple[float, su.Fit]:
    """Its wall time, and its fit."""
    with tempfile.TemporaryDirectory() as out:
        env, began = os.environ | variables | {"PYTHONPATH": str(checkout)}, time.perf_counter()
        every = [sys.executable, checkout / "train.py", *words.split(), f"out={out}"]
        subprocess.run(every, env=env, capture_output=True, check=True)
        return time.perf_counter() - began, su.Fit.load(out)


@contextmanager
def busy_process() -> Iterator[None]:
    with subprocess.Popen([sys.executable, "-c", "while True: pass"]) as process:
        try:
            yield
        finally:
            process.kill()


def show(times: list[dict[str, float]]) -> None:
    print("; ".join(f"{key} {np.median([t[key] for t in times]):.2f} s" for key in times[0]))


def sharing() -> None:
    def once() -> dict[str, float]:
        times = {f"alone, {name}": command(SMALL, at)[0] for name, at in CHECKOUTS.items()}
        with ThreadPoolExecutor(2) as pool:
            times["two at once"] = max(seconds for seconds, _ in pool.map(command, [SMALL] * 2))
        with busy_process():
            times["beside a busy process"] = command(SMALL)[0]
            return times | {"there on one thread": command(SMALL, OMP_NUM_THREADS="1")[0]}

    show([once() for _ in range(ROUNDS)])


def cells() -> None:
    words = f"model=conv {SALAMANDER}{recording('liu2017_crop')}"
    (two, fit), (one, other) = command(words), command(words, OMP_NUM_THREADS="1")
    same = np.array_equal(fit.model.filters(), other.model.filters())
    scores = [round(gain(cell["test"]), 3) for cell in fit.metrics["cells"]]
    print(f"{two:.0f} s on two cores, {one:.0f} s on one; the same filters: {same}")
    print(f"test {gain(fit.metrics['test']):.3f}, cells {json.dumps(scores)}")


def versus(*rows: str) -> None:
    """Each command in each checkout, in turn."""
    for words in rows:
        found = {name: command(words, checkout) for name, checkout in CHECKOUTS.items()}
        for name, (seconds, fit) in found.items():
            own, scores = fit.metrics, f"{fit} {fit.metrics['flags']}"
            work = f"{seconds:.1f} s, {own['fit_seconds']:.1f} s of fitting"
            passes = f", {own['passes']:.0f} passes" if "passes" in own else ""
            print(f"{words}, {name}: {work}{passes}; {scores}", flush=True)


def nim() -> None:
    versus(FIRST, "model=nim data=butts2011", f"model=nim {RUST}")


def salamander() -> None:
    versus(f"model=nim {SALAMANDER}{recording('liu2017_crop')}")


def families() -> None:
    versus("model=gnm data=butts2011", "model=cbsm data=butts2011")
    sizes = ("conv model.excitatory=1 model.suppressive=1", "clustering model.subunits=8")
    versus(*(f"model={words} {RUST}" for words in (*sizes, "energy model.rank=10")))


def auto() -> None:
    versus(f"model=auto {RUST}", "model=auto data=butts2011")


def refusals() -> None:
    def seconds(*words: object) -> float:
        began = time.perf_counter()
        subprocess.run([sys.executable, *map(str, words)], capture_output=True, check=False)
        return time.perf_counter() - began

    with tempfile.TemporaryDirectory() as folder:
        np.savez(small := Path(folder, "a.npz"), stimulus=np.ones(9))
        with (large := Path(folder, "large.csv")).open("wb") as file:
            file.truncate(3 * 10**9)
        wrong = {
            "a missing file": ["data.path=none.npz"],
            "a wrong variable": [f"data.path={small}", "data.stimulus=x"],
            "a file past a limit": [f"data.path={large}"],
        }
        commands = {name: [TRAIN, "data=file", *words] for name, words in wrong.items()}
        commands["import torch"] = ["-c", "import torch"]
        show([{name: seconds(*own) for name, own in commands.items()} for _ in range(ROUNDS)])


def first_command() -> None:
    def once() -> dict[str, float]:
        times = {name: command(FIRST, at)[0] for name, at in CHECKOUTS.items()}
        with tempfile.TemporaryDirectory() as empty:
            return times | {"now, compiling": command(FIRST, NUMBA_CACHE_DIR=empty)[0]}

    show([once() for _ in range(ROUNDS)])


if __name__ == "__main__":
    run(sharing, refusals, first_command, cells, nim, salamander, families, auto)
