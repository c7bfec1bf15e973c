"""An analysis sees a recording under the gaze calibration that its model holds."""

import numpy as np
import pytest
from helpers import random_nim

import subunits as su
from subunits import analysis
from subunits.analysis.drives import linear_fields
from subunits.layers import GazeCalibration

ANALYSES = {
    "linear_fields": lambda model, rec: linear_fields(model, rec, 3),
    "local_fields": lambda model, rec: analysis.local_fields(model, rec, moments=20).fields,
    "rate_shares": analysis.rate_shares,
    "trial_scores": analysis.trial_scores,
}


@pytest.mark.parametrize("name", ANALYSES)
def test_a_calibration_in_the_model_equals_one_in_the_recording(name):
    rng = np.random.default_rng(0)
    movie, counts = rng.normal(size=(300, 5, 5)), rng.poisson(1, 300)
    eye = rng.integers(-1, 2, (300, 2))
    true, tracked = (su.Recording(movie, counts, dt=0.01, gaze=g) for g in (eye, eye / 2 + 0.25))
    plain = random_nim(true)
    gaze = GazeCalibration([0.25, 0.25], [2, 2])
    calibrated = plain.with_head(preprocess=plain.preprocess.rebuilt(gaze=gaze))
    expected = ANALYSES[name](plain, true)
    np.testing.assert_allclose(ANALYSES[name](calibrated, tracked), expected, rtol=1e-6)
    assert not np.allclose(ANALYSES[name](plain, tracked), expected, rtol=1e-4, atol=0)
