import numpy as np
import pytest
import torch
from helpers import like, noise_recording, randomise, score

import subunits as su
from subunits import layers, models
from subunits.analysis import compare_conductances, effective_filters, match_filters
from subunits.datasets.simulated import filtered, softplus
from subunits.io import storage
from subunits.models import blocks

FINE = like(noise_recording(3000, (), upsample=2), dt=0.002)


def random_bank(count, rec=FINE):
    return randomise(
        layers.FreeFilters(count, rec.space, layers.LagBasis(0.01, rec.dt, rec.upsample))
    )


def random_cbsm(upstream=layers.Softplus):
    membrane, preprocess = layers.Membrane(FINE.bin_width), layers.Preprocess((), FINE.dt, 2)
    return models.CBSM(
        preprocess, random_bank(2), upstream(), [1, -1], membrane, layers.ExpOutput()
    )


def random_gnm(gain=False):
    def psc():
        return randomise(layers.PSC(1, layers.TentBasis(0.008, FINE.bin_width, size=4)))

    pool = layers.DivisiveGain(random_bank(1), psc()) if gain else None
    parts = random_bank(2), layers.Rectified(), psc(), [1, -1], layers.SoftplusOutput()
    return models.GNM(layers.Preprocess((), FINE.dt, 2), *parts, gain=pool, linear=1)


def test_linear_push_pull_conductances_give_exactly_a_glm():
    cbsm = random_cbsm(layers.Linear)
    cbsm.bank.weight.data[1], cbsm.bank.bias.data[:] = -cbsm.bank.weight.data[0], 0
    step, kept = FINE.bin_width, np.exp(-200 * FINE.bin_width)
    leak = np.append(0, (1 - kept) / 200 * kept ** np.arange(150))
    kernel = np.convolve(cbsm.filters()[0], leak) * (0 - -80) / 4
    bank = layers.FreeFilters(1, (), layers.LagBasis(len(kernel) * step, FINE.dt, 2))
    bank.assign(bank.basis.project(torch.tensor(kernel).float()[None]))
    glm = models.GLM(cbsm.preprocess, bank, cbsm.output)
    np.testing.assert_allclose(cbsm.predict(FINE)[200:], glm.predict(FINE)[200:], rtol=2e-3)


def test_the_gnm_is_its_equation():
    model = random_gnm(gain=True)
    biases = torch.cat([model.bank.bias, model.gain.bank.bias]).detach().numpy()
    g = (filtered(np.repeat(FINE.stimulus, 2), model.filters()) + biases).T
    suppression, pool = (
        np.convolve(np.maximum(x, 0), psc.kernels()[0].detach())[: len(x)]
        for x, psc in ((g[1], model.psc), (g[2], model.gain.psc))
    )
    expected = softplus(g[0] / (1 + pool) - suppression) / FINE.bin_width
    np.testing.assert_allclose(model.predict(FINE)[20:, 0], expected[20:], rtol=1e-3)
    np.testing.assert_allclose(
        model.traces(FINE)["suppression"][20:, 0], suppression[20:], atol=1e-4
    )


@pytest.mark.parametrize("make", [random_cbsm, lambda: random_gnm(gain=True)])
def test_neither_blocks_nor_saving_change_a_prediction(make, monkeypatch, tmp_path):
    model = make()
    whole = model.predict(FINE)
    monkeypatch.setattr(blocks, "_BLOCK_FRAMES", 50)
    storage.save_model(model, tmp_path / "m")
    np.testing.assert_allclose(su.load(tmp_path / "m").predict(FINE), whole, rtol=1e-4)


def test_a_rectifier_halves_the_effective_filter():
    rec = noise_recording(space=(2,))
    bank = layers.FreeFilters(1, rec.space, layers.LagBasis(0.05, rec.dt))
    model = models.NIM(
        layers.Preprocess.measure(rec), bank, layers.Rectified(), [-1], layers.ExpOutput()
    )
    np.testing.assert_allclose(effective_filters(model), -model.filters() / 2, atol=1e-3)


@pytest.fixture(scope="module")
def lgn():
    return su.datasets.lgn(duration=200, repeats=12, adaptation=0.4)


@pytest.fixture(scope="module")
def gnm_fit(lgn):
    return su.fit("gnm", lgn, excitation="linear", upstream="rectified", effort="quick")


@pytest.mark.slow
def test_the_gnm_finds_delayed_suppression(lgn, gnm_fit):
    assert score(gnm_fit, "val") > score(su.fit("glm", lgn, effort="quick"), "val") + 0.1
    assert match_filters(lgn.truth.filters[:1], gnm_fit.model.filters()[:1])[1] > 0.95
    excitation, suppression = effective_filters(gnm_fit.model)
    assert 2 <= suppression.argmin() - excitation.argmax() <= 15


def test_a_gnm_with_linear_excitation_refuses_to_be_cut_down():
    with pytest.raises(su.InputError, match="linear excitation"):
        random_gnm().keep([0])


@pytest.mark.slow
def test_a_recording_with_repeats_gets_their_measures(gnm_fit):
    repeats = gnm_fit.metrics["repeats"]
    assert repeats["repeats"] == 12 and repeats["psth_fit"][3]["correlation"] > 0.9
    assert repeats["model"]["response_time_scale"] == pytest.approx(
        repeats["cell"]["response_time_scale"], rel=0.3
    )


@pytest.mark.slow
def test_trial_gains_follow_an_adapting_cell(lgn, gnm_fit):
    gains = su.fit_trial_gains(gnm_fit.model, lgn, seconds=5)
    assert np.corrcoef(gains.excitation, lgn.truth.details["excitation"])[0, 1] > 0.8
    assert gains.bits_per_spike > gains.bits_per_spike_without + 0.05


@pytest.mark.slow
def test_the_centre_and_surround_are_found():
    rec = su.datasets.centre_surround(duration=300)
    bank = su.fit("ln", rec, filters="centre_surround", effort="quick").model.bank
    np.testing.assert_allclose(bank.position[0].detach(), rec.truth.details["position"], atol=0.25)
    np.testing.assert_allclose(bank.widths()[0].detach(), rec.truth.details["widths"], rtol=0.25)


@pytest.mark.slow
def test_conductances_are_found_from_spikes_and_from_themselves():
    rec, new = (su.datasets.parasol_conductance(60, seed) for seed in (0, 1))
    sizes = {"excitatory": 1, "suppressive": 1, "window": 0.12, "history": 0.03}
    from_spikes = su.fit(
        "cbsm", rec, output="exp", start="push_pull", effort="quick", **sizes
    ).model
    direct = su.fit_conductances(
        rec, 3 * rec.truth.details["conductances"], window=0.12, basis_size=20
    )
    true = new.truth.details["conductances"]
    assert np.corrcoef(from_spikes.conductances(new)[:, 0], true[:, 0])[0, 1] > 0.9
    assert np.corrcoef(from_spikes.voltage(new), new.truth.details["voltage"])[0, 1] > 0.95
    match = compare_conductances(direct.conductances(new), true)
    assert match.r2.min() > 0.98 and match.scale == pytest.approx(1 / 3, rel=0.02)


def test_a_divisive_gain_is_found():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(20000, 2))
    rate = softplus(4 * np.maximum(x[:, 0], 0) / (1 + 3 * np.maximum(x[:, 1], 0)) - 2)
    rec = su.Recording(x, rng.poisson(rate), dt=0.01)
    options = {"excitatory": 1, "suppressive": 0, "window": 0.02, "history": 0, "effort": "quick"}
    pool = su.fit("nim", rec, divisive=1, **options).model.filters()[1]
    assert pool[0, 1] / np.linalg.norm(pool) > 0.95


@pytest.mark.parametrize("name", ["gnm", "cbsm"])
def test_coarse_bins_are_refused_with_the_remedy(name):
    with pytest.raises(ValueError, match=r"too coarse.*upsample"):
        su.fit(name, noise_recording(), window=0.05)
