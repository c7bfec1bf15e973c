"""Adam along the principal axes of a readout's gradients."""

import torch

from subunits import layers
from subunits.training.solvers.rotation import Rotation, rotated_weights


def _regressed(cells, rotated, optimizer, steps=150):
    """The share of a linear target that is left, when the signals say much the same."""
    torch.manual_seed(0)
    x = torch.randn(1, 400) + 0.05 * torch.randn(8, 400)
    true = torch.randn(cells, 8)
    target = (true - true.mean(1, keepdim=True)) @ x  # only what sets the signals apart
    readout = layers.Readout(cells, 8, layers.LagBasis(1, 1), nonlinear=False)
    free = [readout.weight]
    rotation, stepper = (
        Rotation(rotated_weights([readout] if rotated else [])),
        optimizer(free, 0.03),
    )
    for step in range(steps):
        readout.weight.grad = None
        some = torch.randint(400, (32,))
        noisy = target[:, some] + 0.1 * torch.randn(cells, 32)
        (readout(x[:, some]) - noisy).square().mean().backward()
        rotation.turn()
        stepper.step()
        rotation.turn_back()
        if step % 25 == 0:
            rotation.renew(stepper)
    return float((readout(x).detach() - target).square().mean() / target.square().mean())


def test_what_sets_correlated_signals_apart_is_learned_sooner():
    assert _regressed(20, True, torch.optim.Adam) < _regressed(20, False, torch.optim.Adam) / 3


def test_few_cells_are_left_alone():
    assert _regressed(4, True, torch.optim.Adam) == _regressed(4, False, torch.optim.Adam)


def test_turning_there_and_back_keeps_the_weights_and_the_gradients_length():
    readout = layers.Readout(20, 5, layers.LagBasis(2, 1))
    rotation = Rotation([readout.weight])
    readout(torch.randn(5, 50)).square().sum().backward()
    optimizer = torch.optim.Adam([readout.weight])
    rotation.turn()
    optimizer.step()
    rotation.turn_back()
    rotation.renew(optimizer)
    before, gradient = readout.weight.detach().clone(), readout.weight.grad.clone()
    rotation.turn()
    turned = readout.weight.grad.view(80, 10)
    torch.testing.assert_close(turned.norm(), gradient.norm())
    products = turned.T @ turned
    assert (products - products.diag().diag()).abs().max() < 1e-4 * products.max()
    rotation.turn_back()
    torch.testing.assert_close(readout.weight, before)
