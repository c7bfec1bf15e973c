"""Recordings with the roles swapped, and the decoders that are fitted to them."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import subunits as su

pytestmark = pytest.mark.filterwarnings("ignore::subunits.SubunitsWarning")


@settings(max_examples=15, derandomize=True, deadline=None)
@given(st.integers(1, 3), st.integers(1, 3), st.integers(1, 3))
def test_the_swap_keeps_spikes_trials_and_split(repeats, upsample, cells):
    rng = np.random.default_rng(0)
    x, counts = rng.normal(size=(60, 2)), rng.poisson(1, (repeats, 60 * upsample, cells))
    split = su.Split([[0, 30]], [[30, 45]], [[45, 60]])
    timing = {"dt": 0.1, "upsample": upsample, "trial_starts": [0, 30], "split": split}
    rec = su.Recording(x, counts, covariates={"twice": 2 * x[:, 0]}, **timing)
    swapped = rec.for_decoding("stimulus")
    assert np.allclose(swapped.stimulus, counts.reshape(-1, upsample, cells).sum(1))
    assert np.allclose(swapped.response, np.tile(x, (repeats, 1)))
    assert swapped.trial_starts.tolist() == list(range(0, 60 * repeats, 30))
    assert swapped.split.test.tolist() == [[45 + 60 * n, 60 + 60 * n] for n in range(repeats)]
    assert not swapped.covariate_names
    assert np.allclose(rec.for_decoding("twice").stimulus, swapped.stimulus)


def test_gaps_in_the_target_keep_their_spikes_and_masked_bins_lose_theirs():
    counts, speed = np.array([[1, 2], [3, np.nan], [90, 90], [5, 4]]), [np.nan, 1, 2, 3]
    rec = su.Recording(counts=counts, dt=1, covariates={"speed": speed}, valid=[1, 1, 0, 1])
    swapped = rec.for_decoding("speed")
    assert swapped.stimulus.tolist() == [[1, 2], [3, 3], [3, 3], [5, 4]]
    assert swapped.valid.tolist() == [False, True, False, True]


def test_a_repeated_stimulus_is_not_both_trained_on_and_tested():
    rng = np.random.default_rng(1)
    x = rng.normal(size=600)
    counts = rng.poisson(np.exp(np.roll(x, 1)[:, None] * [1, -1]), (4, 600, 2))
    swapped = su.Recording(x, counts, dt=0.1).for_decoding("stimulus")
    fit = su.fit("ln", swapped, effort="quick")
    shown = {
        k: np.flatnonzero(swapped.frame_mask(v)) % 600 for k, v in fit.metrics["split"].items()
    }
    assert not np.isin(shown["test"], np.append(shown["train"], shown["val"])).any()
    assert fit.metrics["test"]["correlation"] > 0.6  # the default window reads later spikes
    with pytest.warns(su.SubunitsWarning, match="100% of the test frames repeat"):
        fit = su.fit("ln", swapped, test=[3], effort="quick")
    assert fit.metrics["split"]["test"] == [[1800, 2400]]


def test_an_angle_is_scored_as_one():
    rng = np.random.default_rng(2)
    angle = rng.uniform(-np.pi, np.pi, 1500)
    counts = rng.poisson(5 + 5 * np.cos(angle[:, None] - np.arange(8) * np.pi / 4))
    rec = su.Recording(counts=counts, dt=0.1, covariates={"heading": angle})
    with pytest.warns(su.SubunitsWarning, match="taken as an angle"):
        swapped = rec.for_decoding("heading")
    fit = su.fit("ln", swapped, window=0.1, effort="quick")
    guess = swapped.target.values(fit.model.predict(swapped))[:, 0]
    errors = np.abs(np.angle(np.exp(1j * (guess - angle))))
    assert errors[np.abs(angle) > 3].mean() < 0.3
    assert fit.metrics["test"]["angle_error"] == pytest.approx(errors[1275:].mean())
    assert rec.for_decoding("heading", circular=False).cells == 1
    degrees = su.Recording(counts=counts, dt=0.1, covariates={"heading": np.degrees(angle)})
    with pytest.raises(su.InputError, match="radians"):
        degrees.for_decoding("heading", circular=True)


def test_words_get_an_accuracy_and_no_verdicts():
    rng = np.random.default_rng(3)
    codes = rng.integers(3, size=1000)
    counts, words = rng.poisson(1 + 3 * np.eye(3)[codes]), np.array(["a", "b", "c"])[codes]
    swapped = su.Recording(counts=counts, dt=0.1, covariates={"word": words}).for_decoding("word")
    metrics = su.fit("ln", swapped, window=0.1, verdicts=True, effort="quick").metrics
    low, high = metrics["test"]["accuracy_interval"]
    assert low < np.mean(counts.argmax(1) == codes) < high < low + 0.2
    assert metrics["cells"][0]["verdicts"]["nonlinear"]["answer"] is None
    assert swapped.cell_names == ["a", "b", "c"]


CODES = np.array([2, 10, 5, 5, 2, 10])


@pytest.mark.parametrize(
    "inputs",
    [
        {"covariates": {"sound": pd.Categorical(CODES)}},
        {"covariates": {"sound": pd.Series(CODES, np.arange(6) / 10, "category")}},
        {"covariates": pd.DataFrame({"sound": pd.Categorical(CODES), "speed": np.sin(CODES)})},
        {"presentations": {"t": np.arange(6) / 10, "dur": 0.1, "sound": pd.Categorical(CODES)}},
    ],
)
def test_a_categorical_column_of_numbers_is_decoded_as_categories(inputs):
    swapped = su.Recording(counts=[0, 1, 2, 0, 1, 3], dt=0.1, **inputs).for_decoding("sound")
    assert np.take(swapped.target.labels, swapped.response.argmax(1)).tolist() == [*map(str, CODES)]


def test_plain_numbers_can_be_declared_categories():
    rng = np.random.default_rng(4)
    shown = rng.integers(3, size=200).repeat(4)
    counts, codes = rng.poisson(1 + 4 * np.eye(3)[shown]), np.take([2, 5, 10], shown)
    rec = su.Recording(counts=counts, dt=0.1, covariates={"sound": codes})
    swapped = rec.for_decoding("sound", categorical=True)
    assert np.array_equal(swapped.response, np.eye(3)[shown])
    assert np.array_equal(swapped.target.values(swapped.response)[:, 0], codes)
    fit = su.fit("ln", rec, covariate_basis="category", history=0, verdicts=False, effort="quick")
    found = su.decode(fit.model, rec, "sound", like=rec)
    assert found.target.labels == ["2", "5", "10"] and (found.mean.argmax(1) == shown).mean() > 0.9
    with pytest.raises(su.InputError, match="no angle"):
        rec.for_decoding("sound", circular=True, categorical=True)
