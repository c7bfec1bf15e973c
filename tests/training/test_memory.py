"""Working memory grows no faster than the data, and what cannot fit is refused."""

import numpy as np
import pytest
import torch
from helpers import ZOO, noise_recording
from torch.utils._python_dispatch import TorchDispatchMode

import subunits as su
from subunits import limits
from subunits.kernels.clustering import chunked, weigh
from subunits.training.objective import Objective
from subunits.training.solvers.clustering import SpikeTriggered
from subunits.training.stages import Stage
from subunits.training.subsets import Subset


class Largest(TorchDispatchMode):
    """Finds the bytes of the largest tensor that is made."""

    bytes = 0

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        found = function(*args, **kwargs or {})
        if isinstance(found, torch.Tensor):
            self.bytes = max(self.bytes, found.untyped_storage().nbytes())
        return found


def largest_in_training(name, frames=200, side=6, cells=1):
    timed = name in ("gnm", "cbsm")  # these need fine bins
    rec = noise_recording(frames, (side, side), 4 if timed else 1, cells)
    settings = {"window": 0.02, "history": 0, "crop": "none"} | (ZOO[name] if timed else {})
    model = su.build(name, rec, **settings)
    with Largest() as largest:
        free = Stage("all").parameters(model)
        objective = Objective(model, Subset.scored_by(model, rec, rec.trials), free, {})
        objective()
        if objective.has_fisher:
            objective.fisher(objective.active(), joint=0)
    return largest.bytes


@pytest.mark.slow
@pytest.mark.parametrize("name", ZOO)
def test_ten_times_the_data_take_at_most_ten_times_the_memory(name):
    larger = [{"side": 19}, {"frames": 2000}]
    larger += [{"cells": 10}] if name in ("network", "clustering") else []
    limit = 11 * largest_in_training(name) + 4 * limits.CHUNK_VALUES
    assert all(largest_in_training(name, **sizes) < limit for sizes in larger)


def pictures(count, side):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(count, side, side))
    field = np.outer(*[np.exp(-np.square(np.linspace(-4, 4, side)))] * 2)
    field /= np.linalg.norm(field)
    counts = rng.poisson(np.exp(1 + 0.7 * np.tensordot(x, field)))
    return su.Recording(x, counts, dt=0.1, images=True), field


def test_clustering_of_few_pictures_has_their_covariance_without_forming_it():
    rec, _ = pictures(40, 30)
    model = su.build("clustering", rec, crop="none", subunits=2)
    part = Subset.scored_by(model, rec, rec.trials)
    with Largest() as largest, torch.no_grad():
        data = SpikeTriggered.of(model, part)
    assert largest.bytes < 4 * 900**2
    (batch,) = part.batches(model)
    x, filters = batch.inputs.stimulus[:, batch.where], torch.randn(2, 900)
    torch.testing.assert_close(data.power(filters), (filters @ x).square().mean(1))
    inverse = torch.linalg.pinv(x.double() @ x.double().T / batch.bins, rtol=1e-3, hermitian=True)
    torch.testing.assert_close(data.precision @ data.precision.T, inverse.float())


@pytest.mark.slow
def test_the_clustering_step_of_many_cells_keeps_to_the_budget(monkeypatch):
    monkeypatch.setattr("subunits.kernels.clustering.KEPT_VALUES", limits.CHUNK_VALUES)
    x, y = chunked(torch.randn(4, 50)), chunked(torch.ones(30, 50))
    with Largest() as largest:
        spikes = weigh(torch.randn(240, 4), torch.zeros(30, 240), x, y)[1]
    torch.testing.assert_close(spikes.sum(1), torch.full((30,), 50.0))
    assert largest.bytes <= 4 * limits.CHUNK_VALUES


def test_a_model_of_many_subunits_runs_in_shorter_blocks_with_the_same_loss(monkeypatch):
    rec = noise_recording(2000)
    model = su.build("nim", rec, window=0.02, history=0, excitatory=30)

    def loss():
        part = Subset.scored_by(model, rec, rec.trials)
        objective = Objective(model, part, Stage("all").parameters(model), {})
        return float(objective().sum()), max(batch.length for batch in objective.batches)

    whole, _ = loss()
    monkeypatch.setattr("subunits.training.subsets.KEPT_VALUES", 32 * 256)
    in_blocks, longest = loss()
    assert longest < 300
    assert in_blocks == pytest.approx(whole, rel=1e-5)


@pytest.mark.parametrize(
    ("name", "settings", "cells", "key"),
    [
        ("nim", {"excitatory": 9000}, 1, "excitatory=9000"),
        ("conv", {"suppressive": 9000}, 1, "suppressive=9000"),
        ("energy", {"rank": 9000}, 1, "rank=9000"),
        ("network", {"members": 10**6}, 2, "members"),
        ("clustering", {}, 400, "population=false"),
    ],
)
def test_a_job_beyond_the_memory_is_refused_with_its_size_and_key(
    name, settings, cells, key, monkeypatch
):
    monkeypatch.setattr(limits, "memory_size", lambda: 4e9)
    with pytest.raises(su.InputError, match=rf"about [\d.]+ GB.*{key}"):
        su.fit(name, noise_recording(600, (4,), cells=cells), window=0.03, **settings)
