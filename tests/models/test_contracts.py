import numpy as np
import pytest
import torch
from helpers import built, driven_recording

import subunits as su
from subunits import layers

BASIS = layers.TentBasis(0.05, 0.01, 2, size=4)
OURS = {
    "free": lambda: layers.FreeFilters(2, (3,), BASIS),
    "separable": lambda: layers.SeparableFilters(2, (3, 2), BASIS, rank=2),
    "centre_surround": lambda: layers.CentreSurroundFilters(1, (4, 4), BASIS),
    "conv": lambda: layers.ConvFilters(layers.FreeFilters(2, (2,), BASIS), (5,)),
    "readout": lambda: layers.Readout(3, 2, layers.LagBasis(0.03, 0.01), (4,), 2),
    "poisson": layers.Poisson,
    "negative_binomial": lambda: layers.NegativeBinomial(2),
    "gaussian": lambda: layers.Gaussian([1, 2], [3, 4]),
    "gamma": layers.Gamma,
    "core": lambda: built("network", driven_recording()).core,
}


@pytest.mark.parametrize("name", OURS)
def test_our_own_parts_meet_their_contracts(name):
    assert su.check_part(OURS[name]()) is None


class Prophet(layers.FreeFilters):
    def forward(self, stimulus):
        return super().forward(stimulus).roll(-2, 1)


class Squares(layers.Likelihood):
    def loss(self, mean, y, scored):
        return (scored * (mean - y).square()).sum()

    def variance(self, mean):
        return torch.ones_like(mean)


class Sums(layers.Reader):
    def __init__(self, count, inputs, grid=(), gain=1):
        super().__init__(count, inputs, grid)
        self.weight = torch.nn.Parameter(gain * torch.randn(count, inputs))

    def forward(self, x):
        return (self.weight @ x).cumsum(1)


@pytest.mark.parametrize(
    ("part", "named", "met"),
    [
        (Prophet(1, (2,), BASIS), ["later inputs", "apply the filters"], "assign"),
        (Squares(), ["/ `variance`", "`log_density`", "`sample`"], "`scored`"),
        (Sums(2, 3), ["argument gain", "`slopes`", "`memory_bins`"], "later inputs"),
    ],
)
def test_all_that_a_part_lacks_is_named(part, named, met):
    with pytest.raises(su.InputError) as error:
        su.check_part(part)
    assert all(text in str(error.value) for text in named) and met not in str(error.value)


def test_an_image_network_must_take_the_shape_and_keep_its_inputs_apart():
    su.check_part(torch.nn.Conv2d(3, 4, 3), (3, 8, 8))
    with pytest.raises(su.InputError, match=r"must take \(3, 1, 8, 8\)"):
        su.check_part(torch.nn.Conv2d(3, 4, 3), (1, 8, 8))
    with pytest.raises(su.InputError, match="on it alone"):
        su.check_part(torch.nn.BatchNorm2d(1, track_running_stats=False), (1, 4, 4))


class Meek(layers.Reader):
    def __init__(self, count, inputs, grid=()):
        super().__init__(count, inputs, grid)
        self.weight = torch.nn.Parameter(0.1 * torch.randn(count, inputs))

    def forward(self, x):
        return self.weight @ x

    def slopes(self):
        return self.weight[:, None]


@pytest.mark.slow
def test_a_readout_that_meets_its_contract_is_fitted_and_saved(tmp_path):
    rec = driven_recording(4000)
    ours = built(
        "network", rec, adaptation=0, membranes=False, members=1, psc=0, convolutional=False
    )
    su.check_part(readout := Meek(1, ours.readout.inputs))
    fit = su.fit(ours.rebuilt(readouts=[readout]), rec, effort="quick", tune="all", folds=1)
    assert fit.metrics["test"]["bits_per_spike"] > 0.3
    su.save(fit.model, tmp_path / "own.safetensors")
    np.testing.assert_allclose(
        su.load(tmp_path / "own.safetensors").predict(rec), fit.model.predict(rec)
    )


class Tanh(layers.Layer):
    def forward(self, x):
        return x.tanh()


class Squashed(su.models.Core):
    def steps(self):
        return [*super().steps(), Tanh()]


class TwiceSquashed(su.models.Core):
    def __init__(self, bank, last):
        super().__init__(bank, Tanh())
        self.last = last

    def steps(self):
        return [*super().steps(), self.last]


@pytest.mark.parametrize(
    "make", [Squashed, TwiceSquashed, lambda bank, f: su.models.Core(bank, f, last=Tanh())]
)
def test_a_core_of_ones_own_runs_its_steps_and_is_saved(make, tmp_path):
    rec, bank = driven_recording(), layers.FreeFilters(2, (6,), layers.LagBasis(0.02, 0.005, 2))
    su.check_part(core := make(bank, Tanh()))
    x = torch.randn(6, 30)
    assert torch.equal(core(x), bank(x).tanh().tanh()) and core.stack is None
    head = ([Meek(1, 2)], layers.SoftplusOutput())
    model = su.models.Network(layers.Preprocess.measure(rec), [core], *head)
    su.save(model, tmp_path / "model.safetensors")
    np.testing.assert_array_equal(su.load(tmp_path).predict(rec), model.predict(rec))


def test_a_core_adapts_first_and_remembers_what_its_layers_do():
    bank = layers.FreeFilters(2, (2, 3), layers.LagBasis(4, 1))
    adaptation, psc = layers.Adaptation(3, 5, 1), layers.PSC(2, layers.LagBasis(3, 1))
    core = su.models.Core(bank, layers.Linear(), psc=psc, adaptation=adaptation)
    x = torch.randn(3, 20, requires_grad=True)
    torch.testing.assert_close(core(x)[:2], bank(adaptation(x)))
    (slopes,) = torch.autograd.grad(core(x)[2:, -1].sum(), x)
    assert slopes.any(0).sum() - 1 == core.memory + core.memory_bins == 4 + 3 + 2
