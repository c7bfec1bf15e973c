import numpy as np
import pytest
import torch
from helpers import noise_recording
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

import subunits as su
from subunits import analysis
from subunits.analysis.triggered import nats_per_spike
from subunits.layers.link import Taming


def test_the_sta_has_lag_zero_first_and_counts_every_spike():
    stimulus, counts = np.zeros(1000), np.zeros(1000)
    stimulus[[100, 500]], counts[[102, 501]] = 8, [3, 1]
    found = analysis.sta(su.Recording(stimulus, counts, dt=0.1), 0.4)
    np.testing.assert_allclose(found + 16 / 997, [0, 2, 6, 0], atol=1e-4)


@pytest.mark.parametrize("upsample", [1, 2])
def test_the_sta_and_stc_equal_numpys_on_the_valid_bins(upsample):
    valid = np.arange(400 * upsample) % 7 > 0
    rec = noise_recording(400, (3,), upsample, valid=valid)
    held = np.repeat(rec.stimulus, upsample, 0)
    x = np.hstack([np.roll(held, lag, 0) for lag in range(3)])[2:][valid[2:]]
    y, window = rec.counts[2:, 0][valid[2:]], 3 * rec.bin_width
    shift = np.average(x, 0, y) - x.mean(0)
    np.testing.assert_allclose(analysis.sta(rec, window).ravel(), shift, atol=1e-5)
    whitened = np.linalg.solve(np.cov(x.T, ddof=0), shift)
    np.testing.assert_allclose(analysis.sta(rec, window, True).ravel(), whitened, atol=1e-4)
    change = np.linalg.eigvalsh(np.cov(x.T, fweights=y, ddof=0) - np.cov(x.T, ddof=0))
    found = analysis.stc(rec, window, whiten=False, project_out_sta=False)
    np.testing.assert_allclose(found.eigenvalues, change[::-1], atol=1e-4)
    projected = analysis.stc(rec, window, whiten=False).filters.reshape(8, -1)
    np.testing.assert_allclose(projected @ shift, 0, atol=1e-5)


def test_the_stc_finds_the_one_squared_filter_and_nothing_in_unrelated_spikes():
    rng = np.random.default_rng(0)
    stimulus = ndimage.gaussian_filter1d(rng.normal(size=(20000, 8)), 0.7)
    true = np.array([0, 0, 1, -2, 1, 0, 0, 0]) / 6**0.5
    found = analysis.stc(
        su.Recording(stimulus, rng.poisson(20 * (stimulus @ true) ** 2), dt=1), 2, True, False
    )
    assert found.significant.tolist() == [True] + [False] * 15
    assert abs(found.filters[0, 0] @ true) > 0.98
    for seed in range(5):
        assert not analysis.stc(noise_recording(3000, seed=seed), 0.05).significant.any()


@pytest.mark.parametrize("gain", [0.5, 1])
def test_information_has_its_closed_form_for_an_exponential_cell(gain):
    x = np.random.default_rng(0).normal(size=400_000)
    found = analysis.information(x, np.exp(gain * x), knots=60)
    assert found == pytest.approx(gain**2 / 2 / np.log(2), rel=0.03)


@given(st.floats(-6, 6), st.sampled_from([-1, 1]), st.floats(-10, 10))
def test_information_ignores_scale_sign_and_offset(power, sign, offset):
    rng = np.random.default_rng(0)
    x = rng.standard_cauchy(2000)
    y = rng.poisson(x > 1)
    moved = analysis.information(sign * 10**power * (x + offset), y)
    assert moved == pytest.approx(analysis.information(x, y), rel=1e-6)
    assert moved > 0.8 * np.log2(1 / np.mean(x > 1))  # heavy tails do not hide the threshold


def test_autograd_agrees_with_the_papers_gradient():
    s, (true, q) = torch.randn(400_000, 3).double(), torch.randn(2, 3, 3).double()
    y = torch.sigmoid((s @ true * s).sum(1) - 2)
    q = (true + 0.7 * q).requires_grad_()
    x = (s @ q * s).sum(1)
    nats_per_spike(Taming.of(x[None])(x[None]), y, 60).backward()

    # ∫ P(x) [⟨ssᵀ | x, spike⟩ − ⟨ssᵀ | x⟩] d/dx [P(x | spike) / P(x)] dx, in bins of equal mass
    order = x.argsort()
    s, y, x = s[order].view(200, -1, 3), y[order].view(200, -1), x.detach()[order].view(200, -1)
    excess = torch.einsum("bt,bti,btj->bij", y / y.sum(1, True) - 1 / y.shape[1], s, s)
    slope = np.gradient((y.mean(1) / y.mean()).numpy(), x.mean(1).numpy())
    formula = (excess * torch.tensor(slope)[:, None, None]).mean(0)
    assert (q.grad - formula).norm() < 0.15 * formula.norm()


def test_the_sensitivity_of_a_quadrature_pair_peaks_at_its_frequency_and_lag():
    t = np.arange(60) / 8000
    wave = np.exp(-(((t - 0.003) / 0.001) ** 2) + 2j * np.pi * 1500 * t)
    found = analysis.spectrotemporal_sensitivity(np.outer(wave, wave.conj()).real, 1 / 8000)
    lag, frequency = np.unravel_index(found.values.argmax(), found.values.shape)
    assert (found.lags[lag], found.frequencies[frequency]) == pytest.approx((0.003, 1500), 0.02)
