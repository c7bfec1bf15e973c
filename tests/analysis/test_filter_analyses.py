"""Gabors, subspaces, splits and factorisation; analyses on fine bins, a crop and two cells."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import subunits as su
from subunits import analysis, layers, models


@given(st.floats(0.05, np.pi - 0.05), st.floats(0.12, 0.3), st.floats(-3, 3))
def test_a_gabor_is_found_and_its_drift_shows_in_the_projection(angle, frequency, phase):
    y, x = np.indices((17, 19)) - np.array([8, 9])[:, None, None]
    across, lags = y * np.cos(angle) - x * np.sin(angle), np.arange(3)[:, None, None]
    wave = np.cos(2 * np.pi * frequency * (across - (lags - 1)) - phase)
    filters = (np.exp(-(x * x + y * y) / 12 - (lags - 1) ** 2) * wave)[None]
    found = analysis.fit_gabors(filters, pixel_size=2)
    assert found.lags == [1] and found.explained > 0.999
    assert found.preferred_orientation == pytest.approx(angle, abs=0.01)
    assert found.frequencies == pytest.approx(frequency / 2, rel=0.01)
    assert np.cos(found.phases - phase) > 0.999
    np.testing.assert_allclose(found.centres, [[16, 18]], atol=0.05)
    seen = analysis.space_time_projection(filters)[0]
    places = np.arange(seen.shape[1]) - seen.shape[1] // 2
    expected = np.exp(-(places**2) / 12) * np.cos(2 * np.pi * frequency * (places - 1) - phase)
    assert np.corrcoef(seen[2], expected)[0, 1] > 0.98


def test_filters_are_projected_into_a_plane():
    found = analysis.project_filters([[0, 3, 4.0], [-2, 0, 0]], [[2, 0, 0], [1, 1, 0.0]])
    np.testing.assert_allclose(found.coordinates, [[0, 0.6], [-1, 0]], atol=1e-12)
    np.testing.assert_allclose(found.filters, [[0, 3, 0], [-2, 0, 0]], atol=1e-12)
    np.testing.assert_allclose(found.angles, [np.arccos(0.6), 0], atol=1e-6)


@given(st.permutations(range(4)))
def test_a_split_subunit_is_traced_to_its_parent(order):
    children = np.eye(4) + 0.1
    parents = np.array([children[0], children[1] + children[3], children[2]])
    found = analysis.trace_split(parents, children[order])
    assert found.tolist() == np.array([0, 1, 2, 1])[order].tolist()


def test_semi_nmf_finds_the_subunits_of_a_simulated_cell(five):
    ensemble = analysis.spike_triggered_ensemble(five)
    residuals = [analysis.semi_nmf(ensemble, 5, iterations=n).residual for n in (1, 3, 30)]
    assert residuals == sorted(residuals, reverse=True) and len(ensemble) > 0.95 * five.counts.sum()
    modules = analysis.semi_nmf(ensemble, 8, sparsity=1.7).modules
    true = analysis.spatial_maps(five.truth.filters)
    assert modules.min() >= 0 and np.median(analysis.match_filters(true, modules)[1]) > 0.8


def test_events_by_the_papers_rule_are_parted_by_gaps():
    counts = np.zeros((2, 40), int)
    counts[0, [3, 7, 20]], counts[1, [5, 26]] = 1, 1
    events = analysis.firing_events(counts, 0.001, gap=0.005)
    np.testing.assert_allclose(events.onset, [0.003, 0.02, 0.026])
    np.testing.assert_allclose(events.duration, [0.002 * np.std([3, 5, 7]), 0, 0], atol=1e-12)
    np.testing.assert_allclose(events.spikes, [1.5, 0.5, 0.5])


UP, LAG, PIXEL = 4, 18, (3, 4)


@pytest.fixture(scope="module")
def rec():
    """Two cells in fine bins, driven by one pixel 18 bins earlier, in two trials."""
    rng = np.random.default_rng(0)
    movie = rng.normal(size=(4000, 7, 8))
    g = np.roll(np.repeat(movie[:, *PIXEL], UP), LAG)
    counts = rng.poisson(0.1 * np.exp(g[:, None] * [1, -1]))
    return su.Recording(movie, counts, dt=0.008, upsample=UP, trial_starts=[0, 2000])


def bank_for(rec, count):
    preprocess = layers.Preprocess(rec.space, rec.dt, UP, crop=[[2, 6], [1, 6]])
    bank = layers.FreeFilters(count, preprocess.shape, layers.LagBasis(0.06, rec.dt, UP))
    bank.weight.data.zero_()[:, LAG, 1, 3] = 1 / bank.basis.matrix.max()
    return preprocess, bank


def centre(kernel):
    course = np.abs(kernel[:, *PIXEL])
    return np.average(np.arange(len(course)), weights=course * (course > 0.1 * course.max()))


def test_filters_of_every_kind_peak_at_the_true_lag_and_pixel(rec):
    nim = models.NIM(*bank_for(rec, 1), layers.Rectified(), [1], layers.ExpOutput())
    effective = analysis.effective_filters(nim)[0]
    assert effective[:, *PIXEL].sum() == pytest.approx(0.5, abs=0.03)
    for kernel in (nim.filters()[0], effective, analysis.sta(rec.cell(0), 0.06)):
        assert centre(kernel) == pytest.approx(LAG, abs=0.2)
        assert (
            np.unravel_index(np.abs(analysis.spatial_maps([kernel])).argmax(), rec.space) == PIXEL
        )
    field = analysis.receptive_field(rec.cell(1), 0.06)
    assert all(a <= p < b for p, (a, b) in zip(PIXEL, field.crop, strict=True))
    np.testing.assert_allclose(
        analysis.fit_gaussians(nim.filters(), 10).centres, [[30, 40]], atol=0.1
    )


def test_rate_shares_count_each_cells_own_magnitudes(rec):
    model = models.Clustering(*bank_for(rec, 2), layers.ExpOutput(2), cell_scales=True)
    model.magnitudes.data = torch.tensor([[1.0, 0], [0.5, 0.5]])
    first = np.exp(0.5) / (1 + np.exp(0.5))  # the mean of exp(g), for a standard normal g
    np.testing.assert_allclose(
        analysis.rate_shares(model, rec), [[first, 1 - first], [0.5, 0.5]], atol=0.02
    )


def test_analyses_refuse_a_model_that_lacks_the_part_they_read(rec):
    linear = models.GLM(*bank_for(rec, 1), layers.ExpOutput())
    with pytest.raises(su.InputError, match="no signed subunits"):
        analysis.effective_filters(linear)
    with pytest.raises(su.InputError, match="has a surface"):
        su.plots.surface(linear)
    with pytest.raises(su.InputError, match=r"model\[i\]"):
        analysis.rate_shares(models.SeparateCells([linear] * 2), rec)


def test_each_trial_has_its_own_score(rec):
    model = su.models.SeparateCells([models.GLM(*bank_for(rec, 1), layers.ExpOutput())] * 2)
    model[0].output.threshold.data.fill_(-np.log(0.1))
    found, second = analysis.trial_scores(model, rec), rec.mask(rec.trials[1:], model[0].memory)
    expected = model.predict(rec)[second, :1] * rec.bin_width
    assert found[1, 0] == pytest.approx(analysis.bits_per_spike(expected, rec.counts[second, :1]))
    assert (found[:, 1] < 0).all() and found.shape == (2, 2)
