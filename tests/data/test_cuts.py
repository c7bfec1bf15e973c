"""The frames just after a cut are known again too."""

import numpy as np
import pytest
from scipy import ndimage

import subunits as su
from subunits.data.repeats import origins


@pytest.mark.parametrize("seed", range(4))
def test_every_frame_of_a_slow_movie_is_found_in_shuffled_clips_at_half_the_size(seed):
    rng = np.random.default_rng(seed)
    movie = ndimage.gaussian_filter(rng.normal(size=(900, 24, 24)), (8, 1.5, 1.5), mode="wrap")
    order = rng.permutation(np.arange(900).reshape(-1, 20)).ravel()
    copy = movie[order].reshape(-1, 12, 2, 12, 2).mean((2, 4))
    first = origins([su.Recording(x, np.ones(900), dt=0.01) for x in (movie, copy)])
    np.testing.assert_array_equal(first[900:], first[order])
    assert len(np.unique(first)) > 850
