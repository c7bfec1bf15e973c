import numpy as np
import pytest
import torch
from scipy import signal, special, stats

from subunits import layers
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


def test_an_indicator_is_a_rise_times_a_decay():
    dye, x = layers.Indicator(2.0, 0.05, start=0.4), torch.randn(1, 200)
    t = (np.arange(40) + 0.5) * 0.05
    h = (1 - np.exp(-t / dye.rise[0])) * np.exp(-t / 0.4)
    expected = signal.lfilter(h / np.linalg.norm(h), 1, x.numpy())
    np.testing.assert_allclose(dye(x).detach(), expected, atol=1e-5)
