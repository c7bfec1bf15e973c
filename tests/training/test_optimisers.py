import numpy as np
import pytest
import torch
from scipy import ndimage
from sklearn.linear_model import Lasso

from subunits.layers.priors import laplacian
from subunits.training.lbfgs import LBFGS
from subunits.training.penalties import local_weights


def minimise(loss, x, l1=0.0):
    optimiser = LBFGS([x])
    optimiser.restart(np.copy, iterations=300)
    optimiser.l1[:] = l1

    def closure():
        value = loss(x)
        value.backward()
        return value.detach()

    optimiser.step(closure)
    return x.detach()


def test_l1_gives_the_lassos_solution_with_exact_zeros():
    design = torch.randn(200, 30).double() + torch.randn(200, 1)
    y = design[:, :4].sum(1) + torch.randn(200)
    expected = Lasso(0.1, fit_intercept=False, tol=1e-12, max_iter=10**5).fit(design, y).coef_
    start = torch.randn(30).double().requires_grad_()
    found = minimise(lambda x: (design @ x - y).square().mean() / 2, start, l1=0.1)
    np.testing.assert_allclose(found, expected, atol=1e-4)
    np.testing.assert_array_equal(found == 0, expected == 0)


def test_rosenbrocks_valley():
    start = torch.tensor([-1.2, 1.0], dtype=torch.float64, requires_grad=True)
    found = minimise(lambda x: (1 - x[0]) ** 2 + 100 * (x[1] - x[0] ** 2) ** 2, start)
    np.testing.assert_allclose(found, 1, atol=1e-3)


def test_a_step_into_nan_is_taken_back():
    start = torch.tensor([0.5], dtype=torch.float64, requires_grad=True)
    assert minimise(lambda x: (100 * x - x.log()).sum(), start).item() == pytest.approx(0.01, 1e-2)


@pytest.mark.parametrize("shape", [(9,), (5, 6)])
def test_laplacian_equals_scipys(shape):
    x = torch.randn(shape)
    expected = ndimage.laplace(x.numpy(), mode="nearest")
    np.testing.assert_allclose(laplacian(x, range(len(shape))), expected, atol=1e-5)


def test_local_weights_are_the_papers():
    weights = local_weights(torch.tensor([1.0, -2.0, 0.0, 0.0]), [0])
    np.testing.assert_allclose(weights, 1 / np.array([2.01, 1.01, 2.01, 0.01]), rtol=1e-5)
