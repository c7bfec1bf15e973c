import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import subunits as su
from subunits import analysis
from subunits.datasets.simulated import filtered


def blob(centre, covariance, shape=(14, 16)):
    offsets = np.indices(shape).transpose(1, 2, 0) - centre
    return np.exp(-np.einsum("...i,ij,...j", offsets, np.linalg.inv(covariance), offsets) / 2)


@given(st.floats(4, 9), st.floats(4, 11), st.floats(1, 4), st.floats(-0.7, 0.7))
def test_a_gaussian_is_recovered_in_physical_units(row, column, variance, correlation):
    covariance = variance * np.array([[1, correlation], [correlation, 1]])
    kernel = -np.multiply.outer([0.2, 1, -0.4], blob((row, column), covariance))
    found = analysis.fit_gaussians(kernel[None], pixel_size=30)
    np.testing.assert_allclose(found.centres[0], [30 * row, 30 * column], rtol=1e-3)
    np.testing.assert_allclose(found.covariances[0], 900 * covariance, atol=3)
    offsets = found.outlines(sigmas=2)[0] - found.centres[0]
    distances = np.einsum("pi,ij,pj->p", offsets, np.linalg.inv(900 * covariance), offsets)
    np.testing.assert_allclose(distances, 4, rtol=1e-2)


@pytest.mark.slow
def test_a_mosaic_is_local_and_evenly_spaced_and_its_shuffle_is_not_local():
    mosaic = np.array([blob((r, c), np.eye(2)) for r in (5, 8) for c in (6, 9)])[:, None]
    gaussians = analysis.fit_gaussians(mosaic)
    np.testing.assert_allclose(analysis.neighbour_spacing(gaussians), 3, rtol=1e-3)
    np.testing.assert_allclose(analysis.neighbour_spacing(gaussians, True), 1.5, rtol=1e-3)
    assert analysis.locality(mosaic, 19).p_value == 0.05
    assert analysis.locality(np.random.default_rng(5).permuted(mosaic, axis=0), 19).p_value > 0.1


def test_the_receptive_field_is_found_in_a_large_movie():
    rng = np.random.default_rng(0)
    movie = rng.choice(np.array([0, 255], np.uint8), (8000, 40, 50))
    kernel = np.multiply.outer([0, 0.5, 1, -0.5], blob((30, 12), 2 * np.eye(2), (40, 50)))
    drive = filtered(movie, kernel[None])[:, 0]
    rate = 0.3 * np.exp((drive - drive.mean()) / drive.std())
    field = analysis.receptive_field(su.Recording(movie, rng.poisson(rate), dt=0.02))
    (top, bottom), (left, right) = field.crop
    assert 21 <= top <= 27 and 34 <= bottom <= 40 and 3 <= left <= 9 and 16 <= right <= 22
    assert np.abs(field.time_course).argmax() == 2
    with pytest.raises(su.InputError, match="No receptive field"):
        analysis.receptive_field(su.Recording(movie, rng.poisson(0.3, 8000), dt=0.02))


@pytest.mark.parametrize("lags", [(), (5,)])
def test_a_null_stimulus_meets_all_three_constraints(lags):
    rng = np.random.default_rng(0)
    movie, fields = rng.choice([-0.5, 0.5], (600, 6, 6)), rng.normal(size=(2, *lags, 6, 6))
    null = analysis.null_stimulus(movie, fields, limits=(-1, 1), eight_bit=True)
    assert null.stimulus.dtype == np.uint8
    shown, filters = null.stimulus / 127.5 - 1, fields.reshape(2, -1, 6, 6)
    left = filtered(shown, filters)[5:].std(0) / filtered(movie, filters)[5:].std(0)
    assert left.max() < 0.01
    np.testing.assert_allclose(null.response, left, rtol=0.1)
    np.testing.assert_allclose(shown.var(0), movie.var(0), rtol=0.01)


def test_conflicting_constraints_are_reported():
    rng = np.random.default_rng(0)
    movie, fields = rng.choice([-1, 1], (300, 9)), rng.normal(size=(2, 9))
    with pytest.warns(su.SubunitsWarning, match="lower contrast"):
        assert analysis.null_stimulus(movie, fields, limits=(-1, 1)).variance_error > 0.05
    with pytest.raises(su.InputError, match="fields must be"):
        analysis.null_stimulus(movie, np.ones((1, 8)))
