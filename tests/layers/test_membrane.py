from functools import partial

import numpy as np
import pytest
import torch
from helpers import assert_equals_twin, randomise
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import solve_ivp

from subunits import layers
from subunits.kernels.membrane import relax
from subunits.kernels.nonlinearities import gated, softplus


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])  # compiled, and the scan
def test_the_voltage_solves_the_differential_equation(dtype):
    step, g = 0.001, 400 * torch.rand(2, 60, dtype=dtype) ** 3
    expected = [-70.0]
    for e, i in g.T.tolist()[:-1]:

        def slope(_, v, e=e, i=i):
            return e * (0 - v) + i * (-80 - v) + 200 * (-70 - v)

        expected.append(solve_ivp(slope, (0, step), expected[-1:], rtol=1e-9).y[0, -1])
    np.testing.assert_allclose(layers.Membrane(step).to(dtype)(g).detach(), expected, atol=1e-3)


def test_gradcheck():
    inputs = torch.rand(2, 1, 21), torch.tensor([0.1]), torch.tensor([70.0, -10.0])
    assert torch.autograd.gradcheck(
        partial(relax, step=0.5), [x.double().requires_grad_() for x in inputs]
    )


@given(st.integers(1, 3000), st.sampled_from([0.001, 0.05, 3.0]))
def test_the_compiled_membrane_equals_the_scan(length, size):
    torch.manual_seed(length)  # each example then stands by itself
    inputs = (
        size * torch.rand(2, 2, length),
        size * torch.tensor([1, 0.1]),
        torch.tensor([70.0, -10.0]),
    )
    assert_equals_twin(partial(relax, step=0.5), *inputs, exact=True)


def test_compiled_softplus_equals_torchs():
    assert_equals_twin(softplus, torch.linspace(-100, 100, 5001))


@given(st.integers(1, 20), st.integers(1, 70), st.sampled_from([1, 50]))
def test_the_compiled_gate_equals_torchs(cells, bins, size):
    assert_equals_twin(gated, size * torch.randn(cells, 4, bins))


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("size", [0, 1e-30, 1e15])
def test_extreme_conductances_stay_finite_and_between_the_reversals(size, dtype):
    g = (size * torch.rand(2, 5000, dtype=dtype)).requires_grad_()
    v = layers.Membrane(1e-4).to(dtype)(g)
    v.sum().backward()
    assert v.min() >= -80.01 and v.max() <= 0.01 and g.grad.isfinite().all()


@given(st.floats(0.01, 10))
def test_a_psc_is_non_negative_with_unit_area_whatever_its_parameters(spread):
    kernels = randomise(layers.PSC(2, layers.TentBasis(30, 1, size=6)), spread).kernels()
    assert kernels.min() >= 0
    torch.testing.assert_close(kernels.sum(1), torch.ones(2))


def test_the_sine_basis_is_orthogonal_and_spans_the_papers_functions():
    matrix = layers.SineBasis(200, 1, size=8).matrix.numpy()
    np.testing.assert_allclose(matrix.T @ matrix, np.eye(8), atol=1e-5)
    x = (np.arange(200) + 0.5) / 200
    third = np.sin(3 * np.pi * (2 * x - x**2))
    np.testing.assert_allclose(matrix[:, :3] @ (third @ matrix[:, :3]), third, atol=1e-4)
