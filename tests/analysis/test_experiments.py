"""Experiments on models whose answers are known in closed form, or from the true cell."""

import numpy as np
import pytest
import torch
from helpers import ZOO, driven_recording
from hypothesis import given, settings
from hypothesis import strategies as st

import subunits as su
from subunits import analysis, layers
from subunits.datasets.simulated import softplus

pytestmark = pytest.mark.filterwarnings("ignore::subunits.SubunitsWarning")
TRUE, DT = su.datasets.v1(1).truth.filters, 0.01
MEAN, SCALE = 100.0, 20.0


@torch.no_grad()
def made(filters, upstream=None, output=None):
    """A model of these filters on the standardised stimulus."""
    space, basis = filters.shape[2:], layers.LagBasis(DT * filters.shape[1], DT)
    bank = layers.FreeFilters(len(filters), space, basis)
    bank.assign(torch.tensor(filters).float())
    bank.bias.zero_()
    front, output = (
        layers.Preprocess(space, DT, mean=MEAN, scale=SCALE),
        output or layers.ExpOutput(),
    )
    if upstream is None:
        return su.models.GLM(front, bank, output)
    return su.models.NIM(front, bank, upstream, [1] * len(filters), output)


def cosine(a, b):
    return np.sum(a * b) / np.linalg.norm(a) / np.linalg.norm(b)


LN = made(0.1 * TRUE[2:3])
SUBUNITS = made(0.2 * TRUE, layers.Rectified(), layers.SoftplusOutput())


def test_the_extremes_of_a_linear_cell_are_its_filter_reversed_in_time():
    best, worst = (
        f(LN, contrast=0.5) - MEAN for f in (analysis.most_exciting, analysis.most_suppressing)
    )
    assert cosine(best, TRUE[2, ::-1]) > 0.999 and cosine(worst, TRUE[2, ::-1]) < -0.999
    assert np.sqrt(np.square(best).mean()) == pytest.approx(0.5 * SCALE, rel=0.02)


@pytest.mark.slow
@settings(max_examples=4)
@given(st.floats(0.05, 2), st.floats(5, 60))
def test_the_contrast_and_the_displays_range_both_hold(contrast, room):
    found = (
        analysis.most_exciting(LN, contrast=contrast, limits=(MEAN - room, MEAN + 2 * room)) - MEAN
    )
    assert np.sqrt(np.square(found).mean()) <= contrast * SCALE * 1.0001
    assert found.min() >= -room - 1e-9 and found.max() <= 2 * room + 1e-9
    plain = TRUE[2, ::-1] * contrast * SCALE / np.sqrt(np.square(TRUE[2]).mean())
    assert np.sum(found * plain) >= 0.99 * np.sum(plain.clip(-room, 2 * room) * plain)


def test_a_fitted_cells_best_stimulus_beats_noise_and_the_sta_on_the_true_cell(on_off, nim_fit):
    lags = on_off.truth.filters.shape[1]

    def drive(x):
        return softplus(5 * x[..., ::-1][..., :lags] @ on_off.truth.filters.T).sum(-1)

    best = np.pad(analysis.most_exciting(nim_fit.model), (lags, 0))
    shown = np.random.default_rng(0).normal(size=(10_000, lags))
    shown = np.vstack([shown, analysis.sta(on_off, lags * on_off.dt).ravel()[::-1]])
    shown *= np.linalg.norm(best) / np.linalg.norm(shown, axis=1, keepdims=True)
    assert drive(best) > drive(shown).max()


def test_two_models_disagree_most_along_the_filter_that_only_one_has():
    one, both = (
        made(0.1 * TRUE[chosen], layers.Rectified(), layers.SoftplusOutput())
        for chosen in ([0], [0, 5])
    )
    assert cosine(analysis.most_discriminating(one, both) - MEAN, TRUE[5, ::-1]) > 0.9
    with pytest.raises(su.InputError, match="same frames"):
        analysis.most_discriminating(one, made(TRUE[:1, :, :5]))


def test_local_fields_are_the_rates_gradient_and_span_the_subunits():
    noise = MEAN + SCALE * np.random.default_rng(0).normal(size=(600, 24))
    found = analysis.local_fields(LN, noise)
    rate = LN.predict(noise)[found.frames]  # under exp, the slope is the rate times the filter
    np.testing.assert_allclose(found.fields, rate[..., None] * LN.filters(), rtol=1e-3, atol=1e-7)
    found = analysis.local_fields(SUBUNITS, noise)
    assert analysis.project_filters(TRUE, found.components[:6]).angles.max() < 0.01
    assert found.shares[:6].sum() == pytest.approx(1)


def test_a_linear_cells_f1_is_its_filters_fourier_amplitude():
    model = made(TRUE[2:3], output=layers.LinearOutput(1, layers.Gaussian(0.0)))
    found = analysis.drifting_gratings(model, spatial_frequency=1 / 6, temporal_frequency=100 / 8)
    lag, bar = np.indices(TRUE.shape[1:])
    waves = (np.exp(2j * np.pi * (sign * bar / 6 + lag / 8)) for sign in (1, -1))
    exact = [0.5 * 2**0.5 * abs(np.sum(TRUE[2] * wave)) for wave in waves]
    np.testing.assert_allclose(found.f1.ravel(), exact, rtol=1e-3, atol=1e-5)
    assert found.f2.max() < 1e-4 and found.preferred["direction"] == np.pi * np.argmax(exact)


def test_fine_reversing_gratings_double_the_frequency_of_subunits_alone():
    pixels = np.eye(8)[:, None] / 4
    for model, doubles in (
        (made(pixels, layers.Rectified()), True),
        (made(pixels[:5].sum(0)[None]), False),
    ):
        found = analysis.reversing_gratings(model, spatial_frequency=0.25, contrast=0.3)
        assert (found.f2.max() > found.f1.max()) == doubles


def test_spots_steps_and_tones_follow_a_known_field():
    ring = np.hypot(*np.indices((11, 11)) - np.array([4, 6])[:, None, None])
    model = made(np.where(ring < 2, 0.1, -0.01)[None, None])
    assert analysis.spots(model, diameter=[1, 4, 10]).preferred == {"diameter": 4, "contrast": 1}
    steps = analysis.contrast_steps(model, contrast=[0, 1]).mean
    assert np.log(steps[1] / steps[0]) == pytest.approx(SCALE * model.filters().sum(), rel=1e-3)
    assert analysis.tones(made(np.eye(9)[None, 6:7])).preferred == {"frequency": 6, "level": 140}
    with pytest.raises(su.InputError, match="spectrogram"):
        analysis.tones(model)


def test_a_probe_far_outside_the_fitted_stimuli_is_named():
    with pytest.warns(su.SubunitsWarning, match="extrapolated"):
        assert analysis.drifting_gratings(SUBUNITS, contrast=3).outside.max() > 2
    assert analysis.drifting_gratings(SUBUNITS, contrast=0.1).outside.max() < 1


def test_a_probe_meets_the_cells_own_spike_history(on_off, nim_fit):
    course = analysis.contrast_steps(nim_fit.model, contrast=-0.5, duration=1).courses[0]
    shown = nim_fit.model.preprocess.mean - 0.5 * nim_fit.model.preprocess.scale * (
        np.arange(90) >= 60
    )
    drawn = su.simulate(nim_fit.model, shown, trials=500).mean(0)[60:, 0] / on_off.dt
    assert course.mean() == pytest.approx(drawn.mean(), rel=0.1)


@pytest.mark.slow
@pytest.mark.parametrize("name", ZOO)
def test_every_model_takes_every_experiment(name):
    model = su.build(name, rec := driven_recording(600), window=0.04, **ZOO[name])
    best, shown = analysis.most_exciting(model), np.asarray(rec.stimulus)
    assert best.shape[1:] == rec.space and np.isfinite(best).all()
    assert analysis.local_fields(model, shown, moments=20).fields.shape[1:] == best.shape
    for probe in (analysis.drifting_gratings, analysis.contrast_steps, analysis.spots):
        assert np.isfinite(probe(model, rec=rec).mean).all()


@pytest.mark.slow
def test_with_no_form_named_distilling_gives_the_minimal_model(on_off):
    rec = su.Recording(on_off.stimulus, np.c_[0 * on_off.counts, on_off.counts], dt=on_off.dt)
    with pytest.warns(su.SubunitsWarning, match="was not fitted"):
        fit = su.fit("gqm", rec, effort="quick", verdicts=True, history=0, window=0.8)
    found = su.distil(fit, cell=1)
    assert found.model is fit.minimal_model[1] and found.model.signs == [1, 1]
    val = on_off.mask(fit.metrics["cells"][1]["split"]["val"], fit.model[1].memory)
    pair = [each.predict(on_off)[val, 0] for each in (found.model, fit.model[1])]
    assert found.fidelity == pytest.approx(np.corrcoef(pair)[0, 1], abs=1e-4)


@pytest.mark.slow
def test_a_distilled_model_imitates_its_teacher_without_its_test_data(on_off, nim_fit):
    sizes = {"excitatory": 2, "suppressive": 0, "effort": "quick"}
    found = su.distil(nim_fit, **sizes)
    assert found.fidelity > 0.98
    assert found.test["bits_per_spike"] > 0.95 * found.teacher_test["bits_per_spike"]
    test, stimulus = nim_fit.metrics["split"]["test"][0][0], on_off.stimulus.copy()
    stimulus[test:] *= -1
    other = su.distil(nim_fit, rec=su.Recording(stimulus, on_off.counts, dt=on_off.dt), **sizes)
    np.testing.assert_array_equal(other.model.filters(), found.model.filters())
