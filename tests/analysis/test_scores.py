import numpy as np
import pytest
from scipy.stats import poisson

from subunits import analysis


def test_bits_per_spike_equals_scipys_likelihood_ratio():
    rng = np.random.default_rng(0)
    rate = rng.gamma(1, 1, (500, 1))
    y = rng.poisson(rate)
    ratio = poisson.logpmf(y, rate).sum() - poisson.logpmf(y, y.mean()).sum()
    assert analysis.bits_per_spike(rate, y) == pytest.approx(ratio / y.sum() / np.log(2))


def test_firing_in_half_of_the_bins_carries_one_bit():
    y = np.array([[1], [0]] * 10)
    assert analysis.bits_per_spike(y * 1.0, y) == pytest.approx(1)


def test_matching_undoes_order_and_scale():
    filters = np.random.default_rng(0).normal(size=(3, 5, 4))
    partners, cosines = analysis.match_filters(filters, 7 * filters[[2, 0]])
    assert partners.tolist() == [1, -1, 0]
    np.testing.assert_allclose(cosines, [1, 0, 1])
