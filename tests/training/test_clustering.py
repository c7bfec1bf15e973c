import numpy as np
import pytest
import torch
from helpers import like, score
from hypothesis import given
from hypothesis import strategies as st

import subunits as su
from subunits.kernels.clustering import chunked, weigh
from subunits.kernels.runtime import plain_torch
from subunits.training.solvers.clustering import SpikeTriggered, update

FIT_ONLY = {"history": 0, "verdicts": False, "resamples": 0}
QUICK = FIT_ONLY | {"effort": "quick"}


def worst_cosine(rec, fit):
    return su.analysis.match_filters(rec.truth.filters, fit.model.filters())[1].min()


@given(st.integers(1, 5), st.integers(1, 3), st.booleans(), st.integers(0, 99))
def test_the_loss_never_rises_and_the_subunits_sum_to_the_sta(subunits, cells, white, seed):
    torch.manual_seed(seed)
    mixing = (torch.eye(6) + (0 if white else 0.3) * torch.randn(6, 6)).double()
    covariance, x = mixing @ mixing.T, mixing @ torch.randn(6, 400).double()
    y = torch.poisson(x[:cells].abs())
    data = SpikeTriggered(chunked(x), chunked(y), 1000, covariance, covariance.inverse())
    filters, log_weight = 0.3 * torch.randn(subunits, 6).double(), y.new_zeros(cells, subunits)
    losses = []
    for _ in range(8):
        filters, log_weight, _ = update(filters, log_weight, data, torch.tensor(0))
        rates = log_weight.exp() * torch.exp((filters @ covariance * filters).sum(1) / 2)
        torch.testing.assert_close(rates.sum(0) @ filters @ covariance, x @ y.sum(0) / 1000)
        losses.append(
            rates.sum() - (y * (log_weight.exp() @ (filters @ x).exp()).log()).sum() / 1e3
        )
    assert np.diff(losses).max() < 1e-9


@given(st.integers(1, 9), st.integers(1, 3), st.integers(1, 30), st.integers(1, 5000))
def test_the_compiled_step_equals_its_twin(subunits, cells, size, bins):
    x, y = chunked(torch.randn(size, bins)), chunked(torch.poisson(torch.ones(cells, bins)))
    arguments = (torch.randn(subunits, size), torch.randn(cells, subunits), x, y)
    with plain_torch():
        plain = weigh(*arguments)
    for ours, twin in zip(weigh(*arguments), plain, strict=True):
        torch.testing.assert_close(ours.float(), twin, rtol=1e-3, atol=1e-2)


@pytest.mark.slow
def test_five_subunits_are_found_with_equal_shares(five, five_fit):
    assert worst_cosine(five, five_fit) > 0.95
    np.testing.assert_allclose(su.analysis.rate_shares(five_fit.model, five), 0.2, atol=0.05)


@pytest.mark.slow
@pytest.mark.parametrize("settings", [{"hierarchical": True}, {"free_filters": False}])
def test_the_papers_variants_find_them_too(five, settings):
    assert worst_cosine(five, su.fit("clustering", five, **FIT_ONLY, **settings)) > 0.9


@pytest.mark.slow
def test_one_repeated_kernel_explains_equal_subunits(five, five_fit):
    fit = su.fit("clustering", five, convolutional=True, kernel_size=2, **QUICK)
    assert fit.model.filters().shape == (49, 1, 8, 8)
    assert score(fit) > 0.95 * score(five_fit)


@pytest.mark.slow
def test_a_correlated_gaussian_stimulus_does_not_blur_the_subunits():
    noise = np.random.default_rng(0).normal(size=(30000, 8, 8))
    rec = su.datasets.five_subunits(stimulus=0.7 * noise + 0.4 * np.roll(noise, 1, 1))
    fit = su.fit("clustering", rec, subunits=5, free_filters=False, **FIT_ONLY)
    assert worst_cosine(rec, fit) > 0.9


@pytest.mark.slow
def test_a_population_shares_its_bank_and_survives_a_silent_cell():
    rec = su.datasets.neighbours()
    counts = np.column_stack([rec.counts, np.zeros(rec.bins)])
    population = like(rec, counts=counts, cell_names=list("abcde"))
    with pytest.warns(su.SubunitsWarning, match="Cell e has no spikes"):
        fit = su.fit("clustering", population, subunits=12, cell_scales=True, **QUICK)
    assert worst_cosine(rec, fit) > 0.9
    scores = [cell["test"]["bits_per_spike"] for cell in fit.metrics["cells"]]
    assert min(scores[:4]) > 0.4 and scores[4] is None
    assert score(fit) == pytest.approx(np.mean(scores[:4]))


def test_a_stimulus_far_from_gaussian_is_named():
    rng = np.random.default_rng(0)
    stimulus = rng.exponential(size=4000) ** 2
    rec = su.Recording(stimulus, rng.poisson(0.1 + 0.2 * stimulus), dt=0.01)
    with pytest.raises(su.InputError, match=r"too far from Gaussian.*free_filters"):
        su.fit("clustering", rec, free_filters=False, **QUICK)


@pytest.mark.slow
def test_subunits_that_lose_everything_are_reported_and_stay_finite(five):
    with pytest.warns(su.SubunitsWarning) as caught:
        fit = su.fit("clustering", five, subunits=8, lnl1=0.05, **QUICK)
    assert any("lost all their spikes" in str(w.message) for w in caught)
    assert np.isfinite(fit.model.predict(five)).all()
