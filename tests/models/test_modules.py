"""Every model is an ordinary torch module."""

import copy

import numpy as np
import pytest
import torch
from helpers import ZOO, built, driven_recording, like, randomise

import subunits as su
from subunits import settings

REC = driven_recording()
X = torch.tensor(REC.stimulus[:120]).float().view(2, 60, 6)
Y = torch.tensor(REC.counts[:240]).float().view(2, 120, 1)


@pytest.fixture(params=ZOO)
def model(request):
    return randomise(built(request.param, REC), 0.05)


def assert_close(found, expected, share=2e-3):
    found, expected = (torch.as_tensor(x).detach().double() for x in (found, expected))
    assert found.shape == expected.shape
    assert (found - expected).norm() <= share * expected.norm() + 1e-9


def test_the_zoo_has_every_family():
    assert set(ZOO) == set(settings.options("model")) - {"auto"}


def test_a_batch_of_raw_stimuli_gives_what_predict_does(model):
    trials = su.Recording(X.view(-1, 6), Y.view(-1), dt=REC.dt, upsample=2, trial_starts=[0, 60])
    assert_close(model(X, counts=Y).view(-1, 1), model.predict(trials), 1e-4)
    silent = model.predict(like(trials, counts=np.zeros(240)))
    assert_close(model(X).view(-1, 1), silent, 1e-4)
    assert_close(model(X[1]), silent[120:], 1e-4)
    assert_close(model.predict(X[1].numpy()), silent[120:], 1e-4)


def derivatives(model):
    """Of the log rate: the gradient, and the Hessian times a vector."""
    kind = model.output.threshold.dtype
    x, y = (t.to(kind).clone().requires_grad_() for t in (X, Y))
    wanted = [x, y, *model.parameters()]
    options = {"allow_unused": True, "materialize_grads": True}
    plain = torch.autograd.grad(model(x, counts=y).log().sum(), wanted, **options)
    first = torch.autograd.grad(model(x, y).log().sum(), wanted, create_graph=True, **options)
    along = sum((g * torch.arange(g.numel()).view_as(g).cos()).sum() for g in first)
    second = torch.autograd.grad(along, wanted, **options)
    return [
        part
        for found in (plain, first, second)
        for part in (*found[:2], torch.cat([g.flatten() for g in found[2:]]))
    ]


def test_first_and_second_derivatives_equal_those_in_float64(model):
    exact = derivatives(copy.deepcopy(model).double())
    assert all(each.any() for each in exact[:2]) and exact[-1].any()
    for found, expected in zip(derivatives(model), exact, strict=True):
        assert_close(found, expected, 5e-3)


@pytest.mark.slow
def test_the_float64_derivatives_are_those_of_finite_differences():
    model = randomise(built("cbsm", REC), 0.05).double()
    x = X[0, :8].double().requires_grad_()
    assert torch.autograd.gradcheck(model, [x]) and torch.autograd.gradgradcheck(model, [x])


def test_the_fused_loss_has_the_hessian_of_a_poisson_glm():
    u, output = torch.randn(1, 50), su.layers.ExpOutput()
    hessian = torch.autograd.functional.hessian(
        lambda u: output.loss(u, torch.ones(1, 50), torch.ones(50)), u, vectorize=True
    )
    assert_close(hessian.view(50, 50), u[0].exp().diag())


@pytest.mark.slow
def test_transforms_export_and_autocast_give_the_same(model):
    x = X.clone().requires_grad_()
    rate = model(x)
    assert_close(torch.func.grad(lambda x: model(x).sum())(X), *torch.autograd.grad(rate.sum(), x))
    assert_close(torch.func.vmap(model)(X), rate)
    assert_close(torch.export.export(model, (X,)).module()(X.flip(0)), rate.flip(0))
    assert_close(torch.func.functional_call(model, model.state_dict(), X), rate)
    with torch.autocast("cpu"):
        assert_close(model(X), rate)


@pytest.mark.parametrize("name", ZOO)
@pytest.mark.slow
def test_a_float64_default_gives_a_float64_fit(name, tmp_path):
    su.save(single := built(name, REC), tmp_path / "model.safetensors")
    torch.set_default_dtype(torch.float64)
    try:
        assert_close(su.load(tmp_path)(X.double()), single(X))
        keys = {"members": 2, "subunits": 4} if name == "network" else {}
        fit = su.fit(name, REC, window=0.04, effort="quick", steps=10, folds=1, history=0, **keys)
        assert fit.model(X).dtype == torch.float64 and fit.metrics["val"]["bits_per_spike"] > 0.1
    finally:
        torch.set_default_dtype(torch.float32)


def test_a_state_dict_brings_its_scaling_and_leaves_copies_alone():
    rec = like(REC, covariates=np.arange(REC.bins))
    other = like(REC, stimulus=3 * REC.stimulus - 50, covariates=np.arange(REC.bins) / 7)
    source, target = randomise(built("nim", rec, crop=[0, 4])), built("nim", other, crop=[1, 5])
    sibling, before = copy.deepcopy(target), target.predict(other)
    target.load_state_dict(source.state_dict())
    np.testing.assert_array_equal(target.predict(rec), source.predict(rec))
    np.testing.assert_array_equal(sibling.predict(other), before)


def test_a_state_dict_of_another_form_is_refused():
    state = built("gqm", REC, excitatory=2, suppressive=1).state_dict()
    with pytest.raises(RuntimeError, match="signs"):
        built("gqm", REC, excitatory=1, suppressive=2).load_state_dict(state)


def test_a_state_dict_of_parameters_and_buffers_alone_still_loads(model):
    target, values = randomise(copy.deepcopy(model)), dict(model.named_parameters())
    values |= {k: v for k, v in model.named_buffers() if k in model.state_dict()}
    with pytest.warns(su.SubunitsWarning, match="mean and scale"):
        target.load_state_dict(values)
    assert torch.equal(target(X), model(X))


def test_separate_cells_take_tensors_too():
    rec = like(REC, counts=np.hstack([REC.counts, REC.counts[::-1]]))
    model = randomise(built("glm", rec, coupling=0.01))
    rate = model(torch.tensor(rec.stimulus), counts=torch.tensor(rec.counts))
    assert_close(rate, model.predict(rec), 1e-4)


def test_a_built_model_has_the_cells_mean_rate_and_a_seed():
    a, b, c = (built("nim", REC, seed=seed) for seed in (0, 0, 1))
    assert a.predict(REC).mean() == pytest.approx(REC.counts.mean() / REC.bin_width, rel=0.1)
    assert torch.equal(a(X), b(X)) and not torch.equal(a(X), c(X))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda model: model(X.mT), r"\(frames, 6\) or \(batch, frames, 6\)"),
        (lambda model: model(X, counts=Y[:, :60]), r"counts must have shape \(2, 120, 1\)"),
        (lambda model: model(X.numpy()), "use model.predict"),
        (lambda model: su.build("auto", REC), "no untrained form"),
        (lambda model: su.save(model, "."), "is a folder"),
    ],
)
def test_bad_input_names_the_way_out(call, message):
    with pytest.raises(su.InputError, match=message):
        call(built("glm", REC))
