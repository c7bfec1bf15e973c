"""Every model on a real GPU, against the CPU."""

import numpy as np
import pytest
import torch
from helpers import ZOO, built, driven_recording, randomise, score

import subunits as su
from subunits.training.devices import without_tf32

PRESENT = {"cuda": torch.cuda.is_available(), "mps": torch.backends.mps.is_available()}
REC = driven_recording(6000)


@pytest.fixture(params=PRESENT)
def device(request):
    if not PRESENT[request.param]:
        pytest.skip(f"PyTorch finds no {request.param} device")
    with without_tf32():
        yield request.param


@pytest.mark.parametrize("name", ZOO)
def test_rates_and_gradients_equal_the_cpus(name, device):
    model, found = randomise(built(name, REC), 0.05), []
    for place in ("cpu", device):
        x = torch.tensor(REC.stimulus, dtype=torch.float32, device=place, requires_grad=True)
        rate = model.to(place)(x)
        found.append(
            [value.detach().cpu() for value in (rate, *torch.autograd.grad(rate.sum(), x))]
        )
    for due, there in zip(*found, strict=True):
        np.testing.assert_allclose(there, due, atol=1e-3 * float(due.abs().max()))


@pytest.mark.parametrize("name", ZOO)
def test_a_fit_scores_as_on_the_cpu(name, device):
    keys = {"window": 0.04, "effort": "quick"} | ZOO[name]
    here, there = (su.fit(name, REC, trainer={"accelerator": a}, **keys) for a in ("cpu", device))
    assert there.metrics["device"].startswith(device)
    assert score(there) == pytest.approx(score(here), rel=0.1)


@pytest.mark.skipif(not PRESENT["cuda"], reason="PyTorch finds no cuda device")
@pytest.mark.parametrize("name", ZOO)
def test_a_seed_fixes_the_result(name):
    keys = {"window": 0.04, "effort": "quick", "trainer": "gpu"} | ZOO[name]
    first, second = (su.fit(name, REC, **keys).model.predict(REC) for _ in range(2))
    np.testing.assert_array_equal(first, second)
    assert not torch.are_deterministic_algorithms_enabled()
