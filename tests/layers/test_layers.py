import numpy as np
import pytest
import torch
from helpers import assert_equals_twin, randomise
from hypothesis import given
from hypothesis import strategies as st
from torch.func import functional_call

from subunits import layers
from subunits.layers.nonlinearities import weighted_sum


@pytest.mark.parametrize("basis", [layers.LagBasis, layers.TentBasis, layers.RaisedCosineBasis])
@pytest.mark.parametrize("bank", [layers.FreeFilters, layers.SeparableFilters])
@pytest.mark.parametrize("upsample", [1, 4])
def test_filtering_frames_equals_filtering_the_held_stimulus(basis, bank, upsample):
    filters = randomise(bank(2, [3], basis(0.115, 0.01, upsample)))
    x = torch.randn(3, 200)
    held = x.repeat_interleave(upsample, 1).numpy()
    expected = [
        sum(np.convolve(held[i], k[:, i])[: held.shape[1]] for i in range(3))
        for k in filters.kernels().detach()
    ]
    result = filters(x) - filters.bias[:, None]
    np.testing.assert_allclose(result.detach(), expected, atol=1e-4)


def test_separable_filters_take_a_filter_of_their_rank_exactly():
    filters = layers.SeparableFilters(3, [4, 5], layers.LagBasis(6, 1), rank=2)
    target = (torch.randn(3, 6, 2) @ torch.randn(3, 2, 20)).view(3, 6, 4, 5)
    filters.assign(target)
    torch.testing.assert_close(filters.coefficients(), target, atol=1e-4, rtol=0)


@given(st.integers(2, 300), st.integers(2, 15))
def test_bases_have_full_rank(lags, size):
    for kind in (layers.TentBasis, layers.RaisedCosineBasis):
        basis = kind(lags, 1, size=size)
        assert torch.linalg.matrix_rank(basis.matrix, rtol=1e-3) == min(size, lags)


def test_tents_interpolate_their_knots():
    tents, g = randomise(layers.Tents(1), 1), torch.rand(1, 500) * 6 - 3
    expected = np.interp(g[0], tents.knots[0], tents.heights[0].detach())
    np.testing.assert_allclose(tents(g)[0].detach(), expected, atol=1e-4)


@given(st.floats(0.01, 10), st.floats(-5, 5), st.sampled_from(["even", "quantile"]))
def test_monotone_tents_rise_through_zero_whatever_their_parameters(spread, centre, spacing):
    tents = layers.MonotoneTents(2).place(torch.randn(2, 999) + centre, layers.Rectified(), spacing)
    randomise(tents, spread)
    assert (tents(torch.linspace(-9, 9, 200).repeat(2, 1)).diff() > -1e-3).all()
    assert tents(torch.zeros(2, 1)).abs().max() < 1e-3


def test_quantile_knots_hold_equal_shares():
    g = torch.randn(1, 20000) ** 3
    knots = layers.Tents(1, 9).place(g, layers.Linear(), "quantile").knots[0]
    assert np.histogram(g, knots)[0].max() < 0.45 * 20000  # even knots put half in one interval


def test_softplus_output_is_the_papers():
    output, u = randomise(layers.SoftplusOutput(), 1), torch.linspace(-3, 3, 9)[None]
    alpha, beta = output.log_alpha.exp(), output.log_beta.exp()
    torch.testing.assert_close(
        output(u), alpha * torch.log(1 + torch.exp(beta * (u - output.threshold)))
    )


@pytest.mark.parametrize("mean", [1e-4, 1.0, 300.0])
@pytest.mark.parametrize("kind", [layers.ExpOutput, layers.SoftplusOutput, layers.SaturatingOutput])
def test_calibration_reaches_any_mean_rate(kind, mean):
    output, u = kind(), torch.randn(1, 1000)
    output.calibrate(u, torch.tensor([[mean]]))
    assert output(u).mean().item() == pytest.approx(mean, rel=1e-2)


@pytest.mark.parametrize(
    "layer",
    [
        layers.MonotoneTents(2, 5),
        layers.SeparableFilters(2, [2], layers.TentBasis(0.04, 0.01, 2, size=3)),
        layers.SaturatingOutput(2),
    ],
)
def test_gradients(layer):
    parameters = dict(randomise(layer).double().named_parameters())
    x = torch.randn(2, 12, dtype=torch.float64)

    def call(*values):
        return functional_call(layer, dict(zip(parameters, values, strict=True)), x)

    assert torch.autograd.gradcheck(call, tuple(parameters.values()))


@pytest.mark.parametrize("f", [layers.Rectified(), layers.Tents(3), layers.MonotoneTents(3)])
def test_the_fused_sum_of_subunits_is_their_sum(f):
    w, g = torch.tensor([[1.0, -1, 2]]), torch.randn(3, 5000)
    torch.testing.assert_close(weighted_sum(w, randomise(f), g), w @ f(g), atol=1e-4, rtol=1e-4)
    assert_equals_twin(lambda g, *_: weighted_sum(w, f, g), g, *f.parameters())
