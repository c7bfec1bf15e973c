"""Columns that are unlike things each get a scale, and all others share one."""

import copy
import warnings

import numpy as np
import pytest
import torch
from scipy.signal import lfilter

import subunits as su
from subunits import layers, models

FRAMES = 6000
UNITS = np.array([3000, 1, 0.01])


def recording(stimulus, counts=None):
    return su.Recording(
        stimulus, np.arange(len(stimulus)) % 2 if counts is None else counts, dt=0.01
    )


def measured(stimulus, **options):
    return layers.Preprocess.measure(recording(stimulus), **options)


def features(seed=0):
    """An envelope, onsets and noise, standardised."""
    rng = np.random.default_rng(seed)
    envelope = np.abs(lfilter([1], [1, -0.9], rng.normal(size=FRAMES)))
    x = np.c_[envelope, rng.random(FRAMES) < 0.03, rng.normal(size=FRAMES)]
    return x / x.std(0)


def glm(preprocess):
    with torch.random.fork_rng():
        torch.manual_seed(0)
        bank = layers.FreeFilters(1, preprocess.shape, layers.LagBasis(0.04, 0.01))
        bank.weight.data.normal_(0, 0.2)
    return models.GLM(preprocess, bank, layers.SoftplusOutput())


ALIKE = {
    "bars": lambda rng, n: rng.choice([-1.0, 1.0], (n, 24)),
    "ternary": lambda rng, n: rng.choice([-1.0, 0.0, 1.0], (n, 24)),
    "sparse": lambda rng, n: 1.0 * (rng.random((n, 24)) < 0.01),
    "heavy tails": lambda rng, n: rng.standard_t(3, (n, 24)),
    "slow": lambda rng, n: lfilter([1], [1, -0.9], rng.normal(size=(n, 24)), axis=0),
}


@pytest.mark.parametrize("frames", [500, 20_000])
@pytest.mark.parametrize("kind", ALIKE)
def test_columns_of_one_process_are_alike(kind, frames):
    for seed in range(3):
        assert not measured(ALIKE[kind](np.random.default_rng(seed), frames)).unlike


@pytest.mark.parametrize("factor", [1000, 3, 1 / 3])
def test_one_band_of_a_spectrogram_is_brought_back(factor):
    bands = su.datasets.auditory_population(cells=1, repeats=1).stimulus
    assert not measured(bands).unlike
    for band in (0, 7, 15):
        x = bands.astype(float)
        x[:, band] *= factor
        np.testing.assert_allclose(measured(x)(x, np.arange(len(x))).std(1), 1, rtol=1e-3)


@pytest.mark.parametrize("kind", ["sparse", "skewed", "slow"])
def test_standardised_columns_are_told_apart_by_their_shape_or_their_pace(kind):
    rng = np.random.default_rng(0)
    other = {
        "sparse": rng.random(FRAMES) < 0.05,
        "skewed": rng.exponential(size=FRAMES),
        "slow": lfilter([1], [1, -0.8], rng.normal(size=FRAMES)),
    }[kind]
    x = np.c_[rng.normal(size=FRAMES), other]
    assert measured(x / x.std(0)).unlike


def test_a_constant_column_decides_nothing_and_is_not_amplified():
    noise = np.random.default_rng(0).normal(size=(FRAMES, 3))
    jitter = np.where(noise[:, 0] > 0, 0.3, 0.1 + 0.2)
    assert not measured(np.c_[noise, np.zeros(FRAMES), jitter]).unlike
    x = np.c_[features() * UNITS, np.full(FRAMES, 7.0), jitter]
    assert measured(x)(x, np.arange(FRAMES))[3:].abs().max() < 1e-12


def test_a_movie_and_averaged_blocks_keep_one_scale():
    x = np.random.default_rng(0).normal(size=(FRAMES, 4)) * [1, 1, 100, 100]
    assert not measured(x.reshape(-1, 2, 2)).unlike and not measured(x, block=2).unlike


@pytest.mark.parametrize("crop", [None, [[0, 2]]])
def test_a_columns_unit_changes_the_filters_and_not_the_prediction(crop):
    x = features()
    even, raw = glm(measured(x, crop=crop)), glm(measured(x * UNITS + 5, crop=crop))
    expected = even.predict(recording(x))
    np.testing.assert_allclose(raw.predict(recording(x * UNITS + 5)), expected, rtol=1e-4)
    np.testing.assert_allclose(raw.predict(x * UNITS + 5), expected, rtol=1e-4)
    np.testing.assert_allclose(raw.filters() * UNITS, even.filters(), rtol=1e-5)
    cropped = raw.preprocess.unscale(raw.bank.kernels())
    np.testing.assert_allclose(cropped, raw.within_crop().filters())


@pytest.mark.slow
def test_a_known_filter_is_found_in_the_units_of_the_stimulus():
    x, rng = features() * UNITS, np.random.default_rng(1)
    true = rng.normal(size=(4, 3)) / UNITS
    y = sum(lfilter(true[:, n], [1], x[:, n]) for n in range(3))
    rec = su.Recording(x, response=y + 0.1 * rng.normal(size=FRAMES), dt=0.01)
    found = su.fit("ln", rec, window=0.08, effort="quick", folds=1).model.filters()[0, :4] * UNITS
    assert np.corrcoef(found.ravel(), (true * UNITS).ravel())[0, 1] > 0.99


def test_the_scales_of_unlike_columns_are_saved(tmp_path):
    x = features() * UNITS
    su.save(model := glm(measured(x)), tmp_path / "model.safetensors")
    np.testing.assert_array_equal(su.load(tmp_path).predict(x), model.predict(x))


def test_a_state_dict_brings_its_scales_or_their_absence():
    x = features() * UNITS
    unlike = glm(measured(x))
    alike = glm(unlike.preprocess.rebuilt(column_scales=None))
    for source, target in ((unlike, alike), (alike, unlike)):
        with warnings.catch_warnings(action="error"):
            (loaded := copy.deepcopy(target)).load_state_dict(source.state_dict())
        np.testing.assert_array_equal(loaded.predict(x), source.predict(x))
    assert unlike.preprocess.unlike and not alike.preprocess.unlike


def test_analyses_follow_the_units():
    x = features()
    counts = np.random.default_rng(0).poisson(0.2 * np.square(x[:, 2] + x[:, 0] - x[:, 0].mean()))
    even, raw = recording(x, counts), recording(x * UNITS, counts)
    a, b = (glm(layers.Preprocess.measure(rec)) for rec in (even, raw))
    analysis = su.analysis

    def same(first, second):
        np.testing.assert_allclose(first, second, atol=2e-3 * np.abs(first).max())

    def parallel(first, second):
        assert abs(np.corrcoef(first.ravel(), second.ravel())[0, 1]) > 0.999

    same(analysis.sta(even, 0.03), analysis.sta(raw, 0.03) / UNITS)
    same(analysis.sta(even, 0.03, True), analysis.sta(raw, 0.03, True) * UNITS)
    parallel(analysis.stc(even, 0.03).filters[0], analysis.stc(raw, 0.03).filters[0] * UNITS)
    same(analysis.most_exciting(a), analysis.most_exciting(b) / UNITS)
    parallel(a.filters(), analysis.local_fields(b, raw).components[0] * UNITS)
    with warnings.catch_warnings(action="ignore"):
        for probe in (analysis.contrast_steps, analysis.drifting_gratings, analysis.tones):
            same(probe(a, rec=even).mean, probe(b, rec=raw).mean)
        same(analysis.spots(a).mean, analysis.spots(b).mean)


def test_wrong_column_scales_are_refused():
    with pytest.raises(su.InputError, match="positive number for each column"):
        layers.Preprocess((3,), 0.01, column_scales=[1, 0, 1])
