"""No score broadcasts its arguments."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import subunits as su
from subunits import analysis

RNG = np.random.default_rng(0)
RATE = RNG.uniform(0.1, 3, (50, 2))
COUNTS = RNG.poisson(RATE, (3, 50, 2))


def bits(rate, counts):
    gain = stats.poisson.logpmf(counts, rate) - stats.poisson.logpmf(counts, counts.mean(0))
    return pytest.approx(gain.sum() / counts.sum() / np.log(2))


def test_one_cell_has_one_score_in_any_shape():
    rate, counts = RATE[:, 0], COUNTS[0, :, 0]
    for p in (rate, rate[:, None], rate.tolist()):
        for y in (counts, counts[:, None], counts[None, :, None]):
            assert analysis.bits_per_spike(p, y) == bits(rate, counts)
            assert analysis.correlation(p, y) == pytest.approx(np.corrcoef(rate, counts)[0, 1])


def test_repeats_score_as_if_laid_end_to_end_and_nan_is_left_out():
    for rate in (RATE, np.tile(RATE, (3, 1, 1))):
        assert analysis.bits_per_spike(rate, COUNTS) == bits(
            np.tile(RATE, (3, 1)), np.vstack(COUNTS)
        )
    lost = np.where(np.arange(50)[:, None] < 10, np.nan, COUNTS[0])
    assert analysis.bits_per_spike(RATE, lost) == bits(RATE[10:], COUNTS[0, 10:])


def test_tables_are_matched_by_name():
    rate, counts = (pd.DataFrame(x, columns=["a", "b"]) for x in (RATE, COUNTS[0]))
    assert analysis.bits_per_spike(rate, counts[["b", "a"]]) == bits(RATE, COUNTS[0])


@pytest.mark.parametrize("score", [analysis.bits_per_spike, analysis.correlation, analysis.cc_norm])
@pytest.mark.parametrize(
    "shapes",
    [((50, 1), (50, 2)), ((50, 2), (50,)), ((1, 2), (50, 2)), ((), (50,)), ((50, 1), (1, 50))],
)
def test_shapes_that_would_broadcast_are_refused(score, shapes):
    with pytest.raises(su.InputError, match="shaped like the prediction"):
        score(*map(np.ones, shapes))


def test_filters_over_other_frames_are_not_matched():
    with pytest.raises(su.InputError, match="alike"):
        analysis.match_filters(np.ones((2, 3, 4, 6)), np.ones((2, 3, 6, 4)))
