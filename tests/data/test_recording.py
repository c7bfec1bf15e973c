import numpy as np
import pytest
from helpers import noise_recording
from hypothesis import given
from hypothesis import strategies as st

import subunits as su
from subunits.data.splits import folds, split_recording

STIMULUS = np.arange(10.0)
ONES = np.ones(10)


@given(st.floats(1e-4, 1), st.integers(1, 16))
def test_a_spike_on_each_edge_falls_in_the_later_bin(dt, upsample):
    edges = np.arange(2000 * upsample) * (dt / upsample)
    rec = su.Recording(np.arange(2000), spike_times=edges, dt=dt, upsample=upsample)
    assert (rec.counts == 1).all()


def test_binning_equals_a_histogram_for_each_cell():
    times = [np.random.default_rng(n).uniform(0, 1, n) for n in (50, 80)]
    rec = su.Recording(STIMULUS, spike_times=times, dt=0.1, upsample=3)
    expected = [np.histogram(t, np.linspace(0, 1, 31))[0] for t in times]
    np.testing.assert_array_equal(rec.counts.T, expected)


def test_a_gap_in_frame_times_starts_a_trial_and_loses_its_spikes():
    with pytest.warns(su.SubunitsWarning, match="1 of 3 spikes"):
        rec = su.Recording(np.arange(5), spike_times=[5.5, 9, 20], frame_times=[5, 6, 7, 20, 21])
    assert rec.trial_starts.tolist() == [0, 3]
    assert rec.counts[:, 0].tolist() == [1, 0, 0, 1, 0]


def test_a_nan_frame_masks_the_bins_that_it_reaches():
    with pytest.warns(su.SubunitsWarning, match="1 stimulus frames"):
        rec = su.Recording(np.where(STIMULUS == 4, np.nan, STIMULUS), ONES, dt=1)
    assert np.flatnonzero(rec.mask(rec.trials, memory=2)).tolist() == [2, 3, 7, 8, 9]


def test_a_nan_count_masks_that_cell_alone():
    counts = np.ones((10, 2))
    counts[3, 0] = np.nan
    with pytest.warns(su.SubunitsWarning):
        rec = su.Recording(STIMULUS, counts, dt=1)
    assert [rec.valid.sum(), rec.cell(0).valid.sum(), rec.cell(1).valid.sum()] == [9, 9, 10]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"counts": np.ones(9)}, "9 bins.*10 frames"),
        ({"counts": np.ones(40)}, "upsample=4"),
        ({"counts": np.ones((2, 10))}, "transpose"),
        ({"counts": -ONES}, "negative"),
        ({"counts": ONES / 2}, "fractional"),
        ({"counts": ONES * np.inf}, "too large"),
        ({"counts": None}, "counts or as spike_times"),
        ({"counts": None, "spike_times": [100, 5000, 9000]}, "in milliseconds"),
        ({"dt": 0}, "dt must be"),
        ({"dt": None, "frame_times": np.arange(9)}, "9 entries"),
        ({"dt": None, "frame_times": ONES}, "must rise"),
        ({"upsample": 1.5}, "whole number"),
        ({"trial_starts": [0, 2.5]}, "frame indices"),
        ({"trial_starts": [0, 10]}, "frame indices"),
        ({"covariates": np.ones(7)}, "covariates has 7"),
        ({"stimulus": list("abcdefghij")}, "real numbers"),
        ({"split": su.Split([0, 6], [5, 8], [8, 10])}, "overlap"),
    ],
)
def test_bad_input_is_named(changes, message):
    with pytest.raises(ValueError, match=message):
        su.Recording(**{"stimulus": STIMULUS, "counts": ONES, "dt": 1} | changes)


@given(st.integers(1, 40), st.integers(50, 400))
def test_parts_cover_every_frame_once(trials, length):
    rec = noise_recording(trials * length, (), trial_starts=np.arange(trials) * length)
    split = split_recording(rec, 0.15, 0.15)
    masks = np.array([rec.frame_mask(part) for part in split])
    assert (masks.sum(0) == 1).all()
    np.testing.assert_allclose(masks.mean(1), [0.7, 0.15, 0.15], atol=0.12)
    if trials >= 10:
        assert (np.concatenate(split) % length == 0).all()
    assert (sum(rec.frame_mask(held) for _, held in folds(rec, rec.trials, 4)) == 1).all()


def test_repeats_never_put_one_stimulus_in_two_parts():
    stimulus = np.tile(np.arange(200), 20)
    rec = su.Recording(stimulus, np.ones(4000), dt=1, trial_starts=np.arange(20) * 200)
    seen = [set(stimulus[rec.frame_mask(part)]) for part in split_recording(rec, 0.2, 0.2)]
    assert [len(values) for values in seen] == [120, 40, 40]


@pytest.mark.parametrize(
    ("space", "words"), [((), "full field"), ((12,), "of 12 values"), ((3, 4), "3 × 4")]
)
def test_the_summary_says_what_a_frame_holds(space, words):
    stimulus = np.random.default_rng(0).normal(size=(50, *space))
    assert f", stimulus {words}, " in repr(su.Recording(stimulus, np.ones(50, int), dt=0.01))


def test_the_summary_counts_no_spike_of_a_masked_bin():
    rec = su.Recording(
        np.arange(100.0) % 7, np.repeat([1, 5], 50), dt=0.1, valid=np.arange(100) < 50
    )
    assert "50 spikes, 10 spikes/s, 50 of 100 bins masked" in repr(rec)
