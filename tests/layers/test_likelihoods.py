import numpy as np
import pytest
import torch
from helpers import assert_equals_twin
from hypothesis import given
from hypothesis import strategies as st
from scipy import signal, special, stats

from subunits import layers
from subunits.kernels.deviance import summed_loss
from subunits.layers.likelihoods import Observed

MEANS, SCALES = np.array([4.0, 9.0]), np.array([2.0, 0.5])
KINDS = {
    "negative_binomial": (
        lambda: layers.NegativeBinomial(2),
        lambda y, mean, a: (
            stats.nbinom.logpmf(y, 1 / a, 1 / (1 + a * mean)) + special.gammaln(y + 1)
        ),
    ),
    "gaussian": (
        lambda: layers.Gaussian(MEANS, SCALES),
        lambda y, mean, a: stats.norm.logpdf(y, mean, a**0.5),
    ),
    "gamma": (
        lambda: layers.Gamma(MEANS, SCALES),
        lambda y, mean, a: stats.gamma.logpdf(y, 1 / a, scale=a * mean),
    ),
}


def drawn(name, bins):
    likelihood, rng = KINDS[name][0]().double(), np.random.default_rng(0)
    likelihood.log_dispersion.copy_(torch.tensor([[-1.0], [-2.5]]))
    mean = rng.uniform(1, 6, (bins, 2))
    y = likelihood.sample(rng, likelihood.encode(mean))
    values = (torch.tensor(likelihood.encode(each).T).double() for each in (mean, y))
    return likelihood, mean, y, Observed(*values, torch.ones(2, bins).double())


@pytest.mark.parametrize("name", KINDS)
def test_the_density_is_scipys_and_the_loss_has_its_gradient(name):
    likelihood, mean, y, seen = drawn(name, 50)
    values = seen.mean.requires_grad_()
    density = likelihood.log_density(values, seen.y, likelihood.log_dispersion)
    np.testing.assert_allclose(density.detach().T, KINDS[name][1](y, mean, likelihood.dispersion))
    (slope,) = torch.autograd.grad(likelihood.loss(values, seen.y, seen.scored), values)
    torch.testing.assert_close(slope, -torch.autograd.grad(density.sum(), values)[0])
    torch.testing.assert_close(slope, (values - seen.y) / likelihood.variance(values))


@pytest.mark.parametrize("name", KINDS)
def test_the_dispersion_of_its_own_samples_is_found(name):
    likelihood, *_, seen = drawn(name, 40_000)
    torch.testing.assert_close(
        likelihood.estimate([seen]), likelihood.log_dispersion, rtol=0, atol=0.08
    )
    assert likelihood.take([1]).dispersion == likelihood.dispersion[1]


@given(st.integers(0, 2), st.integers(1, 3), st.integers(1, 2500), st.booleans())
def test_the_compiled_loss_equals_its_twin(family, cells, bins, shared):
    y, s = torch.poisson(torch.full((cells, bins), 2.0)) + (family == 1), torch.rand(cells, 1) + 0.2
    scored = torch.randint(3, (1 if shared else cells, bins)).float()
    assert_equals_twin(
        lambda mean: summed_loss(mean, y, scored, s, family), torch.rand_like(y) * 3 + 0.1
    )


def test_an_indicator_is_a_rise_times_a_decay():
    dye, x = layers.Indicator(2.0, 0.05, start=0.4), torch.randn(1, 200)
    t = (np.arange(40) + 0.5) * 0.05
    h = (1 - np.exp(-t / dye.rise[0])) * np.exp(-t / 0.4)
    expected = signal.lfilter(h / np.linalg.norm(h), 1, x.numpy())
    np.testing.assert_allclose(dye(x).detach(), expected, atol=1e-5)
