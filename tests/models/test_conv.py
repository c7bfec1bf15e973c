import numpy as np
import pytest
import torch
from helpers import assert_equals_twin, noise_recording, randomise, score
from scipy import signal

import subunits as su
from subunits import layers, models


def random_conv(rec, form, stride=2):
    kernel = form(2, (3, 2), layers.LagBasis(0.03, rec.dt))
    bank = layers.ConvFilters(kernel, rec.space, stride, scaled=True)
    pooling = layers.Pooling(2, bank.grid, layers.LagBasis(0.02, rec.dt), outputs=2)
    parts = (bank, layers.Tents(2), pooling, layers.SoftplusOutput())
    return randomise(models.Conv(layers.Preprocess(rec.space, rec.dt), *parts))


@pytest.mark.parametrize("form", [layers.FreeFilters, layers.SeparableFilters])
def test_a_convolutional_bank_is_scipys_correlation(form):
    rec = noise_recording(space=(7, 6))
    model = random_conv(rec, form)
    bank = model.bank.requires_grad_(False)
    found = model.trace(rec, lambda x: bank(x.stimulus)).reshape(-1, 2, 3, 3)
    for n, kernel in enumerate(model.kernels()):
        full = signal.correlate(rec.stimulus, kernel[::-1], "valid")[:, ::2, ::2]
        expected = (full + float(bank.kernel.bias[n])) * bank.weight[n].numpy()
        np.testing.assert_allclose(found[2:, n], expected, atol=1e-4)
    x = torch.randn(42, 300)
    assert_equals_twin(lambda _: bank(x), bank.kernel.weight)


@pytest.mark.parametrize("form", [layers.FreeFilters, layers.SeparableFilters])
def test_a_released_model_predicts_the_same(form):
    rec = noise_recording(space=(7, 6))
    model = random_conv(rec, form)
    free = model.release()
    assert type(free.bank) is form and free.bank.count == 18
    np.testing.assert_allclose(free.predict(rec), model.predict(rec), rtol=1e-3, atol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("settings", [{}, {"divisive": 1}, {"convolutional": False}])
def test_the_five_subunit_cell_is_explained_by_one_kernel(five, five_fit, settings):
    fit = su.fit("conv", five, history=0, effort="quick", excitatory=1, suppressive=0, **settings)
    assert score(fit) > 0.9 * score(five_fit)
