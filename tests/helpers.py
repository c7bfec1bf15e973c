import numpy as np
import torch

import subunits as su
from subunits import layers, models
from subunits.kernels.runtime import plain_torch
from subunits.training.evidence import Priors


def noise_recording(frames=300, space=(3,), upsample=1, cells=1, seed=0, **options):
    rng = np.random.default_rng(seed)
    counts = rng.poisson(0.3, (frames * upsample, cells))
    stimulus = rng.normal(size=(frames, *space))
    return su.Recording(stimulus, counts, dt=0.01, upsample=upsample, **options)


def like(rec, **changes):
    """The recording with some of its arguments replaced."""
    names = ("stimulus", "counts", "dt", "upsample", "trial_starts")
    return su.Recording(**{name: getattr(rec, name) for name in names} | changes)


def randomise(model, spread=0.2):
    with torch.no_grad():
        for name, parameter in model.named_parameters():
            parameter += spread * torch.randn_like(parameter) * (not name.endswith("scale"))
    return model


def random_nim(rec, bank=layers.FreeFilters):
    basis = layers.TentBasis(0.06, rec.dt, rec.upsample, size=5)
    history = layers.SpikeHistory(layers.RaisedCosineBasis(0.1, rec.bin_width, size=4))
    return randomise(
        models.NIM(
            layers.Preprocess.measure(rec),
            bank(3, rec.space, basis),
            layers.MonotoneTents(3),
            [1, 1, -1],
            layers.SoftplusOutput(),
            {"history": history},
        )
    )


def score(fit, part="test"):
    return fit.metrics[part]["bits_per_spike"]


def assert_equals_twin(function, *inputs, exact=False):
    """The compiled kernel gives its plain twin's values and gradients, in float64 if `exact`."""
    inputs = [x.requires_grad_() for x in inputs]
    tuned = function(*inputs)
    with plain_torch():
        plain = function(*(x.double() if exact else x for x in inputs))
    along = torch.randn_like(plain)
    results = [(y, *torch.autograd.grad(y, inputs, along.to(y))) for y in (tuned, plain)]
    for a, b in zip(*results, strict=True):
        limit = 1e-4 * (1 + float(b.detach().abs().max()))
        torch.testing.assert_close(a.to(b), b, rtol=0, atol=limit)


# Small forms of every family, which between them use every kernel.
ZOO = {
    "ln": {"filters": "separable"},
    "glm": {"history": 0.1},
    "gqm": {},
    "nim": {"upstream": "monotone", "divisive": 1, "history": 0.1},
    "gnm": {"upstream": "softplus", "psc": 0.01},
    "cbsm": {"least_leak": 150},
    "clustering": {"subunits": 3},
    "conv": {"upstream": "tents", "divisive": 1},
    "network": {"adaptation": 0.03, "membranes": True, "subunits": 3, "members": 2, "psc": 0.01},
    "stc": {},
    "mid": {"dimensions": 2},
    "energy": {"form": "ratio", "linear": True},
}


def driven_recording(frames=1500):
    """Six pixels far from zero, in bins of 2.5 ms, and a cell that rectifies one of them."""
    rng = np.random.default_rng(0)
    noise = rng.normal(size=(frames, 6))
    rate = np.repeat(0.05 + 0.6 * np.roll(noise[:, 2], 1).clip(min=0), 2)
    return su.Recording(128 + 30 * noise, rng.poisson(rate), dt=0.005, upsample=2)


def built(name, rec, **settings):
    return su.build(name, rec, **{"window": 0.02, "history": 0.01} | ZOO[name] | settings)


def penalty(model, **strengths):
    """What these strengths add to the loss."""
    return Priors(model, list(model.parameters()), strengths, 1).smooth().item()
