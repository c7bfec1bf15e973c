"""Stimulus that is shown again, however the trials are cut."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import subunits as su
from subunits.data.sharing import first_showings
from subunits.data.splits import folds, make_split

RNG = np.random.default_rng(0)
STIMULI = {
    "gaussian": RNG.normal(size=9000),
    "binary": RNG.choice([-1.0, 1.0], 9000),
    "held": np.repeat(RNG.integers(256, size=(3000, 2), dtype=np.uint8), 3, 0),
}


def shown(kind, pieces, trials=True):
    frames, lengths = np.concatenate(pieces), [len(piece) for piece in pieces]
    starts = np.cumsum(lengths) - lengths if trials else None
    return su.Recording(
        STIMULI[kind][frames], np.ones(len(frames)), dt=0.01, trial_starts=starts
    ), frames


def leak(rec, frames, first, second):
    return np.isin(*(frames[rec.frame_mask(spans)] for spans in (second, first))).mean()


@given(
    st.sampled_from(list(STIMULI)),
    st.lists(st.tuples(st.integers(0, 40), st.integers(0, 40)), min_size=2, max_size=14),
)
def test_repeats_with_ragged_ends_are_cut_alike(kind, cuts):
    rec, frames = shown(kind, [np.arange(early, 2000 - late) for early, late in cuts])
    split, limit = make_split(rec, "auto", "auto"), 0 if kind == "gaussian" else 0.03
    assert max(leak(rec, frames, split.train, part) for part in split[1:]) <= limit
    assert 0.1 < rec.frame_mask(split.test).mean() < 0.2
    assert max(leak(rec, frames, *pair) for pair in folds(rec, rec.trials, 3)) <= limit


@pytest.mark.parametrize("kind", STIMULI)
def test_a_frozen_stretch_inside_one_trial_stays_in_one_part(kind):
    fresh = np.split(np.arange(600, 9000), 7)
    rec, frames = shown(kind, [p for own in fresh for p in (own, np.arange(600))], trials=False)
    split = make_split(rec, "auto", "auto")
    assert leak(rec, frames, np.vstack(split[:2]), split.test) < 0.01


@pytest.mark.parametrize("kind", STIMULI)
def test_chance_and_blank_stretches_are_no_repeats(kind):
    stimulus = STIMULI[kind].copy()
    stimulus[1000:1600] = stimulus[5000:5600] = 0
    rec = su.Recording(stimulus, np.ones(9000), dt=0.01)
    np.testing.assert_array_equal(first_showings(rec), np.arange(9000))


def test_what_cannot_be_kept_apart_is_named():
    periodic, _ = shown("gaussian", [np.arange(20)] * 200, trials=False)
    with pytest.warns(su.SubunitsWarning, match="100% of the (test|validation) frames repeat"):
        assert len(make_split(periodic, "auto", "auto").test) == 1
    ragged, _ = shown("gaussian", [np.arange(500), np.arange(3000, 6000), np.arange(499)])
    with pytest.warns(su.SubunitsWarning, match="of the test frames repeat"):
        make_split(ragged, "auto", [2])
