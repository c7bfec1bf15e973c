import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import subunits as su
from subunits.analysis import (
    cc_norm,
    correlation,
    explainable_variance,
    explainable_variance_explained,
)


def noisy(seed=0, repeats=6, bins=4000, cells=2):
    """A signal of variance 1, and repeats with noise of variance 3."""
    rng = np.random.default_rng(seed)
    signal = rng.normal(size=(bins, cells))
    return signal, signal + 3**0.5 * rng.normal(size=(repeats, bins, cells))


@given(st.integers(0, 1000), st.integers(3, 8))
def test_cc_norm_is_schoppes_formula_and_correlation_is_numpys(seed, n):
    signal, response = noisy(seed, n, 800, 1)
    p, y = np.tanh(signal[:, 0]), response[..., 0] + np.arange(n)[:, None]  # the repeats drift
    power = (y.sum(0).var() - y.var(1).sum()) / (n * (n - 1))
    expected = np.cov(p, y.mean(0), ddof=0)[0, 1] / np.sqrt(p.var() * power)
    assert cc_norm(p, y) == pytest.approx(expected)
    assert correlation(p, y) == pytest.approx(np.corrcoef(p, y.mean(0))[0, 1])


def test_the_true_signal_scores_one_however_many_repeats_are_missing():
    signal, response = noisy(bins=40_000)
    response[2:, :10_000, 0] = response[1:, -5000:, 1] = response[:, 100:200] = np.nan
    np.testing.assert_allclose(cc_norm(signal, response), 1, atol=0.02)
    np.testing.assert_allclose(explainable_variance(response), 0.25, atol=0.01)
    np.testing.assert_allclose(explainable_variance_explained(signal, response), 1, atol=0.03)
    np.testing.assert_allclose(
        explainable_variance_explained(signal / 2, response), 0.75, atol=0.03
    )


def test_an_undefined_cell_is_masked_and_named():
    signal, response = noisy()
    response[..., 1] = 0
    with pytest.warns(su.SubunitsWarning, match=r"cell\(s\) \[1\]"):
        found = cc_norm(signal, response)
    assert found.mask.tolist() == [False, True] and found.mean() == found[0]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda p, y: cc_norm(p, y[0]), "two repeats"),
        (lambda p, y: correlation(p, y.transpose(2, 0, 1)), "shaped like the prediction"),
        (lambda p, y: correlation(0 * p + 0.1, y), "undefined"),
        (lambda p, y: correlation(p * np.nan, y), "finite"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(su.InputError, match=message):
        call(*noisy())
