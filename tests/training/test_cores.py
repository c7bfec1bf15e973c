"""Threads and workers change how long a fit takes, and nothing else."""

import json
import os
import signal
import subprocess
import sys
import threading
import time
import uuid
import warnings
from contextlib import suppress
from pathlib import Path

import joblib
import numpy as np
import psutil
import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import subunits as su
from subunits import limits
from subunits.evaluation import verdicts
from subunits.io.storage import state_of
from subunits.kernels import threads
from subunits.settings import Settings
from subunits.training.cores import count_workers, spread, taking_cores
from subunits.training.monitor import ProgressShares

pytestmark = pytest.mark.usefixtures("no_report")


def same(first, second):
    a, b = state_of(first), state_of(second)
    return a.keys() == b.keys() and all(torch.equal(a[key], b[key]) for key in a)


def test_threads_are_kept_while_they_pay_and_tried_again_later():
    now, used = [0.0], []
    governor = threads.Governor(lambda: now[0])

    def work(seconds, size, busy):
        def call(count):
            used.append(count)
            now[0] += size / count + 0.01 * (busy and count > 1)

        used.clear()
        until = now[0] + seconds
        while now[0] < until:
            governor.run(size, 16, call)

    work(1, 0.002, False)
    assert used[:2] == [1, 1] and set(used[2:]) == {16}
    work(30, 0.002, True)
    assert len(used) > 0.9 * 30 / 0.002
    work(10, 0.002, False)
    assert used[-1] == 16
    work(0.1, 1.5e-4, False)
    assert set(used) == {1}


@pytest.mark.slow
@pytest.mark.parametrize("name", ["nim", "network"])
def test_a_fit_is_the_same_on_one_thread_and_on_two_and_leaves_torch_as_it_was(name, monkeypatch):
    rec, before, models = su.datasets.v1(120), torch.get_num_threads(), []
    keys = {"members": 2, "membranes": True, "convolutional": False} if name == "network" else {}
    brief = {"effort": "quick", "steps": 3, "folds": 1, "history": 0}
    monkeypatch.setattr(joblib, "cpu_count", lambda: 2)
    monkeypatch.delenv("SLURM_CPUS_PER_TASK", raising=False)
    try:
        for count in (1, 2):
            torch.set_num_threads(count)
            models.append(su.fit(name, rec, **brief, **keys).model)
            assert torch.get_num_threads() == count
    finally:
        torch.set_num_threads(before)
    assert same(*models)


@pytest.fixture
def eight_cores(monkeypatch):
    monkeypatch.setattr(joblib, "cpu_count", lambda: 8)
    monkeypatch.delenv("SLURM_CPUS_PER_TASK", raising=False)
    before = torch.get_num_threads()
    torch.set_num_threads(12)
    yield
    torch.set_num_threads(before)


@pytest.mark.parametrize(
    ("slurm", "memory", "job_bytes", "expected"),
    [("", 64e9, 0, 8), ("3", 64e9, 0, 3), ("", 12e9, 0, 4), ("", 64e9, 15e9, 2)],
)
def test_cores_slurm_and_memory_bound_the_workers(
    eight_cores, monkeypatch, slurm, memory, job_bytes, expected
):
    monkeypatch.setenv("SLURM_CPUS_PER_TASK", slurm)
    monkeypatch.setattr(limits, "memory_size", lambda: memory)
    with taking_cores(Settings(threads="auto")):
        assert count_workers("auto", 100, job_bytes) == expected


CELLS = {"window": 0.02, "effort": "quick", "steps": 10, "folds": 1, "resamples": 2}


def three_cells(in_worker=None):
    """The last is silent. A worker calls `in_worker(rec)` whenever it takes out a cell."""
    parent = os.getpid()

    class Watched(su.Recording):
        def cell(self, *arguments):
            if in_worker and os.getpid() != parent and self.cells > 1:
                in_worker(self)
            return super().cell(*arguments)

    rng = np.random.default_rng(0)
    stimulus = rng.normal(size=(20_000, 16))  # over 1 MB, from which joblib maps an array
    counts = rng.poisson(np.exp(0.5 * stimulus[:, :3] - 2) * [1, 1, 0])
    return Watched(stimulus, counts, dt=0.01)


def fit_cells(rec, workers, **keys):
    with pytest.warns(su.SubunitsWarning, match="was not fitted"):
        return su.fit("glm", rec, trainer={"workers": workers}, **CELLS, **keys)


@pytest.fixture(scope="module")
def in_turn():
    return fit_cells(three_cells(), 1)


def assert_same_fit(first, second):
    assert same(first.model, second.model)
    assert first.metrics["warnings"] == second.metrics["warnings"] != []
    assert first.metrics["cells"] == second.metrics["cells"]


def assert_all_end(pids):
    assert pids
    deadline = time.monotonic() + 20
    for pid in pids:
        with suppress(psutil.NoSuchProcess):
            while psutil.Process(pid).status() != psutil.STATUS_ZOMBIE:
                assert time.monotonic() < deadline
                time.sleep(0.1)


@pytest.mark.slow
def test_workers_give_the_same_fit_from_one_copy_of_the_stimulus(in_turn, tmp_path, monkeypatch):
    def note(rec):
        seen = [str(getattr(rec.stimulus, "filename", "")), count_workers(2, 2)]
        (tmp_path / f"{uuid.uuid4()}.json").write_text(json.dumps(seen), "utf-8")

    assert_same_fit(fit_cells(three_cells(note), 2), in_turn)
    notes = {tuple(json.loads(path.read_text("utf-8"))) for path in tmp_path.glob("*.json")}
    ((mapped_file, nested_workers),) = notes
    assert mapped_file and nested_workers == 1

    monkeypatch.chdir(tmp_path)  # the same workers go on, and must follow
    assert_same_fit(fit_cells(three_cells(), 2, out="run"), in_turn)
    assert Path("run/checkpoints/cell1.safetensors").exists()
    assert "verbose/cell1/val/best_so_far" in EventAccumulator("run").Reload().Tags()["scalars"]


@pytest.mark.slow
def test_workers_give_a_networks_cells_the_same_verdicts(monkeypatch):
    def judged(workers):
        keys = {"effort": "quick", "steps": 10, "verdicts": True, "window": 0.04, "history": 0}
        fit = su.fit("network", rec, trainer={"workers": workers}, **keys)
        return [(cell["verdicts"], cell["minimal"]) for cell in fit.metrics["cells"]]

    rng = np.random.default_rng(0)
    x = rng.normal(size=(3000, 3))
    rec = su.Recording(x, rng.poisson(np.abs(x[:, :2])), dt=0.01)
    alone = judged(1)
    assert [cell["nonlinear"]["answer"] for cell, _ in alone] == [True, True]
    monkeypatch.setattr(verdicts, "MANY_CELLS", 2)
    monkeypatch.setattr(verdicts, "_A_JOB", 1)
    monkeypatch.setattr(verdicts, "_Cell", None)  # so only a worker can judge
    assert judged(2) == alone


@pytest.mark.slow
def test_the_workers_tell_how_far_they_are_before_a_result_is_read(monkeypatch):
    def watched(job, items, workers):
        results = list(spread(job, items, workers))
        seen.append(shares.done)
        yield from results

    shares, seen = ProgressShares(), []
    monkeypatch.setattr("subunits.run.ProgressShares", lambda: shares)
    monkeypatch.setattr("subunits.fitting.parallel.spread", watched)
    fit_cells(three_cells(), 2)
    assert seen == [pytest.approx(1)]


@pytest.mark.slow
@pytest.mark.skipif(os.name == "nt", reason="sends signals")
def test_ctrl_c_ends_the_workers(tmp_path):
    parent = os.getpid()

    def press(_):
        (tmp_path / str(os.getpid())).touch()
        with suppress(FileExistsError):
            (tmp_path / "pressed").mkdir()
            os.kill(parent, signal.SIGINT)
        time.sleep(100)

    with pytest.raises(KeyboardInterrupt):
        su.fit("glm", three_cells(press), trainer={"workers": 2}, **CELLS)
    assert_all_end([int(path.name) for path in tmp_path.glob("[0-9]*")])


@pytest.mark.slow
def test_data_that_cannot_be_pickled_are_fitted_here(in_turn):
    lock = threading.Lock()
    with pytest.warns(RuntimeWarning, match="workers failed"):
        fit = fit_cells(three_cells(lambda _: lock), 2)
    assert_same_fit(fit, in_turn)


@pytest.mark.slow
def test_the_job_of_a_worker_that_dies_is_done_here():
    parent = os.getpid()

    def job(item):
        if item == 2 and os.getpid() != parent:
            os._exit(1)
        warnings.warn(f"of {item}", stacklevel=1)
        return 2 * item

    with warnings.catch_warnings(record=True, action="always") as caught:
        assert list(spread(job, [1, 2, 3], 2)) == [2, 4, 6]
    assert [str(w.message) for w in caught if w.category is UserWarning] == ["of 1", "of 2", "of 3"]
    assert any("workers failed" in str(w.message) for w in caught)


@pytest.mark.slow
def test_workers_end_when_their_parent_is_killed():
    code = """
import os, time
from subunits.training.cores import spread
def job(_):
    os.write(1, f"{os.getpid()}{os.linesep}".encode())
    time.sleep(100)
list(spread(job, [0, 1], 2))
"""
    with subprocess.Popen([sys.executable, "-c", code], stdout=subprocess.PIPE) as parent:
        pids = [int(parent.stdout.readline()) for _ in range(2)]
        parent.kill()
        assert_all_end(pids)


@pytest.mark.slow
@pytest.mark.parametrize("words", ["data.path=none.npz", "data.path=a.npz data.stimulus=x"])
def test_a_wrong_file_is_refused_before_torch_is_imported(words, tmp_path):
    np.savez(tmp_path / "a.npz", stimulus=np.ones(9))
    code = "import atexit, sys; atexit.register(lambda: print('torch' in sys.modules));"
    code += "from subunits.cli import main; main()"
    command = [sys.executable, "-c", code, "data=file", *words.split()]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert done.stdout.strip() == "False" and "npz" in done.stderr
