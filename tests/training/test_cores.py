"""Threads and workers change how long a fit takes, and nothing else."""

import os
import subprocess
import sys
import time
import warnings

import numpy as np
import pytest
import torch
from helpers import driven_recording
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import subunits as su
from subunits.fitting import cells
from subunits.io.storage import state_of
from subunits.kernels import convolution, runtime, threads, tiles
from subunits.training import workers
from subunits.training.workers import Workers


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


def test_quotas_and_slurm_bound_the_cores(tmp_path, monkeypatch):
    (tmp_path / "job" / "step").mkdir(parents=True)
    files = {"own": "0::/job/step", "cpu.max": "max 100000", "job/cpu.max": "250000 100000"}
    for name, text in files.items():
        (tmp_path / name).write_text(text, "utf-8")
    assert threads._quotas(tmp_path, tmp_path / "own") == [3]
    monkeypatch.setenv("SLURM_CPUS_PER_TASK", "1")
    assert threads.usable_cores() == 1


def test_compiled_code_is_cached_under_the_lanes_and_the_sources_that_made_it(monkeypatch):
    key = runtime.build_key()
    assert key in convolution._forward._cache._cache_file._index_name
    monkeypatch.setattr(tiles, "LANES", 2 * tiles.LANES)
    assert runtime.build_key.__wrapped__() != key
    monkeypatch.undo()
    real = runtime.Path.read_bytes
    edited = lambda path: real(path) + b" " * (path.name == "elementary.py")  # noqa: E731
    monkeypatch.setattr(runtime.Path, "read_bytes", edited)
    assert runtime.build_key.__wrapped__() != key


@pytest.mark.parametrize("name", ["nim", "network"])
def test_a_fit_is_the_same_on_one_thread_and_on_two_and_leaves_torch_as_it_was(name, monkeypatch):
    rec, before, models = su.datasets.v1(120), torch.get_num_threads(), []
    own = {"members": 2, "membranes": True, "convolutional": False} if name == "network" else {}
    monkeypatch.setattr(threads, "usable_cores", lambda: 2)
    try:
        for count in (1, 2):
            torch.set_num_threads(count)
            models.append(su.fit(name, rec, effort="quick", steps=10, history=0, **own).model)
            assert torch.get_num_threads() == count
    finally:
        torch.set_num_threads(before)
    assert same(*models)


def test_cells_fitted_by_a_worker_equal_those_fitted_in_turn(tmp_path, monkeypatch):
    one = driven_recording(3000)
    counts = np.column_stack([one.counts[:, 0], np.roll(one.counts[:, 0], 1), 0 * one.counts[:, 0]])
    rec, received = su.Recording(one.stimulus, counts, dt=one.dt, upsample=2), []
    settings = {"window": 0.05, "effort": "quick"}
    alone = su.fit("glm", rec, trainer={"workers": 1}, **settings)
    real = cells.Relay.replay
    monkeypatch.setattr(cells.Relay, "replay", lambda *a: (received.append(1), real(*a)))
    monkeypatch.setattr(workers, "PATIENCE", 0)
    take, main = Workers._take, workers.threading.current_thread()
    monkeypatch.setattr(
        Workers,
        "_take",
        lambda self: None if workers.threading.current_thread() is main else take(self),
    )
    shared = su.fit("glm", rec, trainer={"workers": 2}, out=tmp_path, **settings)
    assert len(received) == 3 and same(alone.model, shared.model)
    assert alone.metrics["warnings"] == shared.metrics["warnings"] != []
    assert (tmp_path / "checkpoints" / "cell1.safetensors").exists()
    assert "cell1/val/best_so_far" in EventAccumulator(str(tmp_path)).Reload().Tags()["scalars"]


def test_the_job_of_a_worker_that_dies_is_done_here(monkeypatch, tmp_path):
    here = os.getpid()

    def job(item):
        if os.getpid() != here:
            (tmp_path / "died").touch()
            os._exit(1)
        while not (tmp_path / "died").exists():
            time.sleep(0.05)
        warnings.warn(f"of {item}", stacklevel=1)
        return 2 * item

    monkeypatch.setattr(workers, "PATIENCE", 0)
    with pytest.warns(UserWarning, match="of") as caught, Workers(job, 2, 3) as pool:
        assert pool.map([1, 2, 3]) == [2, 4, 6]
    assert [str(each.message) for each in caught] == ["of 1", "of 2", "of 3"]


@pytest.mark.parametrize("words", ["data.path=none.npz", "data.path=a.npz data.stimulus=x"])
def test_a_wrong_file_is_refused_before_torch_is_imported(words, tmp_path):
    np.savez(tmp_path / "a.npz", stimulus=np.ones(9))
    code = "import atexit, sys; atexit.register(lambda: print('torch' in sys.modules));"
    code += "from subunits.cli import main; main()"
    command = [sys.executable, "-c", code, "data=file", *words.split()]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert done.stdout.strip() == "False" and "npz" in done.stderr
