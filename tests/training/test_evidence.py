"""Strengths from the evidence, lengths that are trimmed, and work in the span of the filters."""

import copy

import numpy as np
import pytest
import torch
from helpers import built, driven_recording, like, noise_recording, random_nim, randomise
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize, signal

import subunits as su
from subunits import layers
from subunits.fitting.recipes.sizes import into_subspace, out_of_subspace
from subunits.training import scoring
from subunits.training.curvature import BlockMatrix, Partition
from subunits.training.evidence import Priors
from subunits.training.subsets import Subset

PLAIN = {"effort": "quick", "history": 0, "filters": "free", "folds": 1}


def test_a_ridge_settles_where_the_marginal_likelihood_peaks():
    rng, size = np.random.default_rng(0), 30
    x = rng.normal(size=(60, size))
    y = x @ rng.normal(0, 0.2, size) + rng.normal(size=len(x))

    def surprise(log_nats):  # under the prior exp(−nats ‖w‖²), and unit noise
        covariance = np.eye(len(x)) + x @ x.T / (2 * np.exp(log_nats))
        return np.linalg.slogdet(covariance)[1] + y @ np.linalg.solve(covariance, y)

    model = su.build("ln", noise_recording(space=()), window=0.01 * size, basis="lags")
    weight = model.bank.weight
    priors = Priors(model, [weight], {"ridge": 1.0}, 1, {"ridge"})
    fisher = BlockMatrix.of(Partition([np.arange(size)], size), [x.T @ x])
    for _ in range(30):
        fitted = (fisher + priors.curvature(fisher.partition)).solver()(x.T @ y)
        weight.data.copy_(torch.from_numpy(fitted).view_as(weight))
        priors.learn(fisher, 1)
    peak = np.exp(optimize.minimize_scalar(surprise, bounds=(-5, 10)).x)
    assert priors.strengths()["ridge"] == pytest.approx(peak, rel=0.01)


def linear_cell(kernel, frames=20_000, seed=0):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(frames, kernel.shape[1]))
    drive = sum(signal.lfilter(k, [1], column) for k, column in zip(kernel.T, x.T, strict=True))
    return su.Recording(x, rng.poisson(0.1 * np.exp(drive)), dt=0.01)


def test_a_smooth_filter_is_given_more_smoothing_than_a_rough_one():
    bump = 0.3 * np.exp(-np.square(np.arange(20) - 8.0) / 18)[:, None]
    found = [
        su.fit("ln", linear_cell(k), window=0.2, lnl1=0, l1=0, **PLAIN).metrics["chosen"]
        for k in (bump, bump * (-1) ** np.arange(20)[:, None])
    ]
    assert found[0]["smooth_time"] > 30 * found[1]["smooth_time"]


def test_a_compact_filter_ends_in_exact_zeros_and_a_named_strength_stands():
    kernel = np.zeros((8, 12))
    kernel[2:4, 5:7] = 0.4
    fit = su.fit("ln", linear_cell(kernel), window=0.08, ridge=1e-6, crop="none", filters="free")
    found = fit.model.filters()[0]
    assert (found[kernel == 0] == 0).mean() > 0.5 and found[kernel > 0].all()
    assert fit.metrics["chosen"]["ridge"] == 1e-6


def test_with_few_spikes_the_starting_strengths_stand_and_the_fit_is_flagged():
    rec = linear_cell(np.full((3, 1), 0.5), frames=550)
    with pytest.warns(su.SubunitsWarning):
        fits = [su.fit("ln", rec, window=0.05, seed=seed, **PLAIN) for seed in range(2)]
    assert rec.counts.sum() < 100 and "few_spikes" in fits[0].metrics["flags"]
    first, second = (fit.metrics["chosen"] for fit in fits)
    assert first["smooth_time"] == second["smooth_time"] and first["lnl1"] == second["lnl1"]


def test_overdispersion_counts_against_the_evidence():
    rec = noise_recording(30_000)
    torch.manual_seed(0)
    model = randomise(su.build("ln", rec, window=0.02, output="exp", filters="free"), 0.1)
    counts = su.simulate(model, rec)[0]
    found = []
    for burst in (1, 4):  # the same mean, from a quarter as many events
        kept = np.random.default_rng(0).binomial(counts, 1 / burst) * burst
        bursty = like(rec, counts=kept)
        found.append(scoring.inflation(model, Subset.scored_by(model, bursty, bursty.trials)))
    assert found == pytest.approx([1, 4], rel=0.2)


@settings(max_examples=40, deadline=None, derandomize=True)
@given(st.integers(2, 300), st.integers(1, 299), st.integers(0, 40), st.sampled_from([1, 4]))
def test_a_shorter_widening_basis_has_the_first_tents_of_a_longer_one(frames, cut, fine, upsample):
    long, short = (
        layers.WideningBasis(0.01 * n, 0.01, upsample, 0.01 * fine)
        for n in (frames, min(cut, frames))
    )
    np.testing.assert_allclose(short.functions(), long.functions()[: short.lags, : short.size])
    assert long.functions().any(1).all() and long.size <= 50 + 3 * fine


@pytest.mark.parametrize("bank", [layers.FreeFilters, layers.SeparableFilters])
def test_a_model_is_the_same_in_its_span_and_after_it(bank):
    rec = noise_recording()
    model = random_nim(rec, bank)
    moved, rate = copy.deepcopy(model), model.predict(rec)
    into_subspace(moved)
    np.testing.assert_allclose(moved.predict(rec), rate, rtol=1e-3)
    out_of_subspace(moved)
    assert type(moved.bank) is bank
    np.testing.assert_allclose(moved.predict(rec), rate, rtol=1e-3)


def test_banks_share_a_span_and_leave_it_as_the_mixtures_that_they_became():
    rec = driven_recording(200)
    model = randomise(built("nim", rec), 0.1)
    before = model.filters().reshape(5, -1)
    into_subspace(model)
    mixing = torch.cat([randomise(bank).weight.detach() for bank in (model.bank, model.gain.bank)])
    rate = model.predict(rec)
    out_of_subspace(model)
    np.testing.assert_allclose(model.filters().reshape(5, -1), mixing.numpy() @ before, atol=1e-6)
    np.testing.assert_allclose(model.predict(rec), rate, rtol=1e-3)


def test_a_fit_counts_its_passes(nim_fit):
    assert 10 < nim_fit.metrics["passes"] < 400 and nim_fit.metrics["passes_in_span"] > 0


def test_a_responses_sign_does_not_change_its_score():
    rng = np.random.default_rng(0)
    x = rng.normal(size=6000)
    y = -(np.maximum(signal.lfilter([0.2, 1, 0.5], [1], x), 0) ** 2) + 0.3 * rng.normal(size=len(x))
    fits = [
        su.fit("ln", su.Recording(x, response=sign * y, dt=0.01), effort="quick").metrics
        for sign in (1, -1)
    ]
    assert [fit["likelihood"]["polarity"] for fit in fits] == [-1, 1]
    first, second = (fit["test"]["variance_explained"] for fit in fits)
    assert first > 0.9 and first == pytest.approx(second, abs=1e-3)
