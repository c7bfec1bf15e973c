"""Figures for files and clusters in docs/results.md: python scripts/measure_files.py [row ...]."""

import os
import subprocess
import sys
import tempfile
import time
import warnings
from collections import Counter
from pathlib import Path

import numpy as np
from measuring import TRAIN, run, timed, train

import subunits as su

sys.path.append(str(TRAIN.parent / "tests"))


def mat_files() -> None:
    for name, options in {
        "544l029.p21_stc": "stimulus=stim counts=spikes_per_frm dt=0.01",
        "LGN_FFdata": "stimulus=FFstim spike_times=FFspks dt=DTstim",
        "cbem_example": "stimulus=X counts=Y dt=CBEM_true.dt",
        "cbem_example_spatiotemporal": "stimulus=X counts=Y dt=CBEM_true.dt",
    }.items():
        words = [f"path={os.environ['SUBUNITS_DATA']}/{name}.mat", *options.split()]
        train("model=glm model.effort=quick data=file " + " ".join(f"data.{w}" for w in words))


def large_movie() -> None:
    """The five-subunit cell in a corner of a 200 × 200 movie of bytes: 0.8 GB, then 8 GB."""
    for frames in (20_000, 200_000):
        with tempfile.TemporaryDirectory() as folder:
            rng, field = np.random.default_rng(0), []
            movie = np.lib.format.open_memmap(
                f"{folder}/movie.npy", "w+", np.int8, (frames, 200, 200)
            )
            for block in np.split(movie, frames // 1000):
                block[:] = rng.integers(-128, 128, block.shape, np.int8)
                field.append(block[:, 60:68, 120:128] / 74)
            movie.flush()
            np.savez(
                f"{folder}/spikes.npz",
                counts=su.datasets.five_subunits(stimulus=np.vstack(field)).counts,
            )
            files = f"data.path={folder}/movie.npy data.spikes_path={folder}/spikes.npz"
            fit = train(f"model=clustering data=file {files} data.dt=0.033")
            print(
                f"  {frames} frames: {fit.model.bank.count} subunits, {fit.model.preprocess.crop}"
            )


def finished(out: Path) -> int:
    return len(list(out.glob("checkpoints/stages/*.safetensors")))


def kills() -> None:
    command = [sys.executable, TRAIN, "data=on_off", "data.duration=300", "model.effort=quick"]
    with tempfile.TemporaryDirectory() as folder:
        timed(*command, f"out={folder}/whole")
        stages = len(su.Fit.load(f"{folder}/whole").metrics["tried"])
        whole, same, stopped = Path(folder, "whole/model.safetensors").read_bytes(), 0, []
        for n, share in enumerate(np.random.default_rng(0).uniform(0, 1, 10)):
            out = Path(folder, str(n))
            with subprocess.Popen([*command, f"out={out}"], stdout=subprocess.DEVNULL) as process:
                while process.poll() is None and finished(out) < share * stages:
                    time.sleep(0.01)
                time.sleep(share * stages % 1 / 5)  # into the next stage
                process.kill()
            stopped.append(finished(out))
            timed(*command, f"out={out}", "resume=true")
            same += (out / "model.safetensors").read_bytes() == whole
    print(
        f"{same} of 10 models equal the unbroken one, byte for byte; killed after {stopped} stages"
    )


def first_run() -> None:
    """Whether the run that compiles the loops gives the same model as one that finds them."""
    for words in ("model=nim data=v1", "model=clustering data=v1", "model=cbsm data=lgn"):
        with tempfile.TemporaryDirectory() as folder:
            command = ["env", f"NUMBA_CACHE_DIR={folder}/loops", sys.executable, TRAIN]
            seconds = [timed(*command, *words.split(), f"out={folder}/{n}")[0] for n in "ab"]
            first, second = (Path(folder, n, "model.safetensors").read_bytes() for n in "ab")
        print(f"{words}: equal {first == second}; {seconds[0]:.0f} s, then {seconds[1]:.0f} s")


def damage() -> None:
    from data.writers import WRITERS

    outcomes, slowest = Counter[str](), 0.0
    for write in WRITERS:
        with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
            (path, options), rng = write(Path(folder)), np.random.default_rng(1)
            target = next(Path(folder).glob("*/spike_times.npy"), path)
            whole = np.frombuffer(target.read_bytes(), np.uint8)
            for kind in ["cut", "corrupted"] * 6:
                damaged = whole[: rng.integers(len(whole))] if kind == "cut" else whole.copy()
                if kind == "corrupted":
                    damaged[rng.integers(len(whole), size=30)] = rng.integers(256, size=30)
                target.write_bytes(damaged.tobytes())
                began, outcome = time.perf_counter(), "read"
                try:
                    su.read(path, **options)
                except su.InputError:
                    outcome = "refused"
                outcomes[f"{kind} and {outcome}"] += 1
                slowest = max(slowest, time.perf_counter() - began)
    print(f"{dict(outcomes)}; the slowest took {slowest:.1f} s")


def sweep() -> None:
    rec, rng = su.datasets.on_off(duration=200), np.random.default_rng(0)
    counts = rng.poisson(rec.truth.rate * rec.dt * rng.uniform(1, 2, 32))
    with tempfile.TemporaryDirectory() as folder:
        np.savez(path := f"{folder}/cells.npz", stimulus=rec.stimulus, counts=counts, dt=rec.dt)
        words = f"-m model=gqm model.effort=quick data=file data.path={path}".split()
        lone = [
            su.fit("gqm", su.read(path, cells=cell), effort="quick", trainer={"threads": 1}).model
            for cell in range(32)
        ]
        # Submitit's local executor starts all its jobs at once, so it is given few.
        for launcher, cells in {"joblib hydra.launcher.n_jobs=2": 32, "submitit_local": 2}.items():
            out = Path(folder, str(cells))
            own = f"hydra/launcher={launcher} data.cells=range({cells}) out={out}".split()
            seconds, _ = timed(sys.executable, TRAIN, *words, *own)
            fits = [su.Fit.load(run.parent) for run in out.glob("*/metrics.json")]
            same = [
                np.array_equal(f.model.filters(), lone[f.config["data"]["cells"]].filters())
                for f in fits
            ]
            print(f"{launcher}: {sum(same)} of {cells} equal their lone runs; {seconds:.0f} s")


if __name__ == "__main__":
    run(mat_files, large_movie, kills, first_run, damage, sweep)
