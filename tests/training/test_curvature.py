"""The Fisher matrix against autograd and closed forms, and the block algebra against NumPy."""

import numpy as np
import pytest
import torch
from helpers import ZOO, built, driven_recording, like, noise_recording, randomise
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import linalg

import subunits as su
from subunits.training import curvature
from subunits.training.curvature import BlockMatrix, Partition
from subunits.training.objective import Objective
from subunits.training.stages import Stage
from subunits.training.subsets import Subset

REC = driven_recording(150)


def objective_of(model, rec):
    free = Stage("all").parameters(model)
    return Objective(model, Subset.scored_by(model, rec, rec.trials), free, {})


def whole(objective, bins=None):
    ((_, matrix),) = objective.fisher(objective.active(), bins, joint=10_000)
    return matrix


def by_autograd(objective):
    """Σ ∇r ∇rᵀ / variance, one bin at a time."""
    (batch,), model = objective.batches, objective.model
    mean = model.expected(batch.inputs)[0, batch.where]
    each = (
        torch.autograd.grad(rate, objective.free, retain_graph=True, materialize_grads=True)
        for rate in mean
    )
    rows = torch.stack([torch.cat([part.flatten() for part in parts]) for parts in each])
    rows = rows / model.likelihood.variance(mean.detach()[None]).T.sqrt()
    return (rows.T @ rows).double().numpy()


def assert_near(found, true, share):
    """Each entry is measured against its own parameters' curvatures, however small those are."""
    sizes = np.sqrt(true.diagonal() + 1e-4 * true.diagonal().max())
    assert np.abs((found - true) / np.outer(sizes, sizes)).max() < share


@pytest.mark.parametrize("name", [name for name in ZOO if name != "network"])
def test_every_models_fisher_matrix_is_that_of_autograd(name):
    torch.manual_seed(0)
    model = built(name, REC, **{"position_scales": True} if name == "conv" else {})
    objective = objective_of(randomise(model, 0.05), REC)
    assert objective.has_fisher
    # A membrane's memory is cut off where a few percent are left.
    assert_near(whole(objective), by_autograd(objective), 0.1 if name == "cbsm" else 0.03)


@pytest.mark.parametrize("likelihood", ["negative_binomial", "gaussian", "gamma"])
def test_so_it_is_under_every_likelihood(likelihood):
    rec, rng = REC, np.random.default_rng(0)
    if likelihood != "negative_binomial":
        rec = su.Recording(REC.stimulus, response=rng.gamma(2, 1 + REC.counts[::2]), dt=REC.dt)
    torch.manual_seed(0)
    model = built("nim", rec, likelihood=likelihood, history=0, indicator=False)
    objective = objective_of(randomise(model, 0.05), rec)
    objective.follow_noise()
    assert_near(whole(objective), by_autograd(objective), 0.03)


@pytest.mark.slow
def test_a_few_thousand_bins_stand_for_all():
    rec = noise_recording(40_000)
    model = su.build("glm", rec, window=0.03, history=0, output="exp", filters="free")
    model.bank.weight.data.normal_(0, 0.2, generator=torch.Generator().manual_seed(0))
    rec = like(rec, counts=su.simulate(model, rec)[0])
    objective = objective_of(model, rec)
    assert_near(whole(objective), whole(objective, rec.bins), 0.1)


@pytest.mark.slow
def test_the_blocks_of_a_million_weights_take_bounded_memory():
    weights = [torch.zeros(100, 10_000)]
    blocks = curvature.partition(weights, np.ones(10**6, bool))
    assert blocks.inside.all() and blocks.ends[-1] <= 2**22


@pytest.mark.slow
def test_a_layer_that_remembers_without_saying_so_is_noticed_and_still_fitted():
    class Late(su.layers.Layer):
        def forward(self, g):
            return torch.nn.functional.pad(g, (2, -2))

    rec = driven_recording(6000)
    model = built("nim", rec, divisive=0).rebuilt(upstream=Late())
    assert not objective_of(randomise(model, 0.3), rec).has_fisher
    fit = su.fit(model, rec, effort="quick", tune="all")
    assert fit.metrics["val"]["bits_per_spike"] > 0.3


@settings(max_examples=30, deadline=None, derandomize=True)
@given(st.lists(st.integers(1, 5), min_size=1, max_size=4), st.integers(0, 99))
def test_block_algebra_is_that_of_the_dense_matrix(sizes, seed):
    rng = np.random.default_rng(seed)
    order = rng.permutation(sum(sizes) + 2)[2:]  # two entries are held
    blocks = [(root := rng.normal(size=(n, n + 2))) @ root.T + np.eye(n) for n in sizes]
    partition = Partition(np.split(order, np.cumsum(sizes)[:-1]), len(order) + 2)
    matrix, inverse = BlockMatrix.of(partition, blocks), linalg.inv(linalg.block_diag(*blocks))
    b = rng.normal(size=partition.size)
    x = matrix.solver()(b)
    np.testing.assert_allclose(x[order], inverse @ b[order], atol=1e-9)
    assert not x[~partition.inside].any()
    np.testing.assert_allclose(matrix.inverse().diagonal()[order], inverse.diagonal())
    draws = matrix.draws(rng, 20_000)[:, order]
    np.testing.assert_allclose(draws.T @ draws / len(draws), inverse, atol=0.05)


@pytest.mark.parametrize("block", [[[1, 1], [1, 1]], [[0, 0], [0, 0]], [[1, 9], [9, -4]]])
def test_a_singular_or_indefinite_matrix_still_gives_a_way_down(block):
    matrix, b = BlockMatrix.of(Partition([np.arange(2)], 2), [np.array(block, float)]), np.ones(2)
    x = matrix.solver()(b)
    assert np.isfinite(x).all() and x @ b > 0 and np.isfinite(matrix.inverse().values).all()


def test_filters_without_tangents_of_their_own_get_those_of_autograd():
    torch.manual_seed(0)
    objective = objective_of(randomise(built("glm", REC, filters="centre_surround"), 0.05), REC)
    assert_near(whole(objective), by_autograd(objective), 0.003)
