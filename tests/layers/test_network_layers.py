import numpy as np
import torch
from helpers import randomise
from scipy.integrate import solve_ivp

from subunits import layers


def test_membranes_solve_their_equation():
    layer, g = layers.Membranes(2, 0.005, 0.02, 0.2), torch.rand(4, 6)
    leak, v = layer.leak.detach().numpy(), np.zeros(2)
    for found, (e, i) in zip(layer(g).T, g.T.view(6, 2, 2).numpy() / 0.02, strict=True):
        slope = lambda _, v, e=e, i=i: e * (1 - v) + i * (-1 - v) - leak * v  # noqa: E731
        v = solve_ivp(slope, (0, 0.005), v, rtol=1e-8).y[:, -1]
        np.testing.assert_allclose(found.detach(), v, atol=1e-4)


def test_adaptation_answers_a_step_with_on_and_its_end_with_off():
    layer, step = layers.Adaptation(1, 0.1, 0.01), torch.tensor([[1.0] * 30 + [0.0] * 30])
    on, off = layer(step).detach()
    share = float(layer.logit_share.detach().sigmoid())
    assert on[0] > on[5] > on[20] and abs(on[20] - (1 - share)) < 1e-5
    assert not off[:30].any() and off[30] > off[35] > 0 and not on[30:].any()


def test_a_readout_is_its_equation():
    layer = randomise(layers.Readout(3, 2, layers.TentBasis(0.04, 0.01, size=3), (4,), maps=2))
    x = torch.randn(8, 20)
    layer.level += torch.randn(2)
    centred = x.view(2, 4, 20) - layer.level[:, None, None]
    lagged = torch.nn.functional.pad(centred, (3, 0)).unfold(2, 4, 1).flip(3)
    kernels = layer.kernels().view(3, 4, 2, 2, 4)
    y = (
        torch.einsum("cijnl,cjp,nptl->ict", kernels, layer.pooling(), lagged)
        + layer.bias.T[..., None]
    )
    f = torch.nn.functional.softplus
    torch.testing.assert_close(layer(x), (y[0] + f(y[1]) - f(y[2])) * 2 / (1 + y[3].exp()))
    torch.testing.assert_close(torch.sub(*layer.components(x).chunk(2)), layer(x))
    torch.testing.assert_close(layer.pooling().sum(2), torch.ones(3, 2))
