import numpy as np
import pytest
import torch
from helpers import like, noise_recording, random_nim, randomise
from hypothesis import given
from hypothesis import strategies as st

import subunits as su
from subunits import layers, models
from subunits.datasets.simulated import filtered
from subunits.models import blocks


def test_the_gqm_is_its_equation_with_filters_in_the_stimulus_units():
    rec = noise_recording(space=(2, 2))
    rec = like(rec, stimulus=50 * rec.stimulus)
    preprocess = layers.Preprocess(rec.space, rec.dt, scale=50)
    bank = layers.FreeFilters(3, rec.space, layers.LagBasis(0.05, rec.dt))
    bank.assign(torch.randn_like(bank.weight) / 8)
    model = models.GQM(preprocess, bank, [1, 1, -1], layers.ExpOutput())
    g = filtered(rec.stimulus, model.filters())
    expected = np.exp(g[:, 0] + g[:, 1] ** 2 - g[:, 2] ** 2) / rec.dt
    np.testing.assert_allclose(model.predict(rec)[:, 0], expected, rtol=1e-4)


@given(st.integers(1, 4), st.integers(10, 280), st.sampled_from([(), (3,), (2, 2)]))
def test_no_prediction_reads_a_later_frame_or_its_own_spikes(upsample, frame, space):
    rec = noise_recording(space=space, upsample=upsample)
    model, first = random_nim(rec), frame * upsample
    stimulus, counts = rec.stimulus.copy(), rec.counts.copy()
    stimulus[frame:] += 1
    counts[first:] += 1
    before = model.predict(rec)
    for changed, same in (
        (like(rec, stimulus=stimulus), first),
        (like(rec, counts=counts), first + 1),
    ):
        after = model.predict(changed)
        np.testing.assert_array_equal(after[:same], before[:same])
        assert (after[same:] != before[same:]).any()


@pytest.mark.parametrize("bank", [layers.FreeFilters, layers.SeparableFilters])
def test_blocks_change_nothing(monkeypatch, bank):
    rec = noise_recording(2000, upsample=2, trial_starts=[0, 5, 30, 900])
    model = random_nim(rec, bank)
    whole = model.predict(rec)
    monkeypatch.setattr(blocks, "_BLOCK_FRAMES", 50)
    np.testing.assert_allclose(model.predict(rec), whole, rtol=1e-4)


def test_nothing_carries_over_between_trials():
    rec = noise_recording(trial_starts=[0, 100])
    model = random_nim(rec)
    second = su.Recording(rec.stimulus[100:], rec.counts[100:], dt=rec.dt)
    np.testing.assert_allclose(model.predict(rec)[100:], model.predict(second), rtol=1e-4)


def test_coupling_reads_the_other_cells_one_bin_later():
    counts = np.zeros((300, 2))
    counts[50, 1] = 1
    rec = like(noise_recording(), counts=counts).cell(0)
    coupling = randomise(layers.Coupling(layers.LagBasis(0.03, rec.dt)))
    bank = layers.FreeFilters(1, rec.space, layers.LagBasis(0.01, rec.dt))
    bank.weight.data.zero_()
    model = models.GLM(layers.Preprocess.measure(rec), bank, layers.ExpOutput(), {"c": coupling})
    drive = np.log(model.predict(rec)[50:55, 0] * rec.dt)
    np.testing.assert_allclose(drive, [0, *coupling.weight[0].tolist(), 0], atol=1e-6)


@pytest.mark.parametrize(
    ("other", "message"),
    [
        (noise_recording(space=(4,)), "shape"),
        (like(noise_recording(), dt=0.02), "frame rate"),
        (noise_recording(upsample=2), "upsample=1"),
        (noise_recording(cells=2), "cell"),
    ],
)
def test_a_recording_of_another_kind_is_refused(other, message):
    with pytest.raises(ValueError, match=message):
        random_nim(noise_recording()).predict(other)
