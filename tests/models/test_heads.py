"""What a fit learned of one recording is in the model, and is applied only where it holds."""

import numpy as np
import pytest
import torch
from helpers import like

import subunits as su

pytestmark = pytest.mark.filterwarnings("ignore::subunits.SubunitsWarning")
QUICK = {"window": 0.02, "effort": "quick"}
FRAMES = 1500


@pytest.fixture(scope="module")
def tracked():
    """A cell of one pixel. The tracker reads half the true gaze."""
    rng = np.random.default_rng(0)
    x, eye = rng.normal(size=(FRAMES, 5, 5)), rng.integers(-1, 2, (FRAMES, 2))
    counts = rng.poisson(np.exp(x[np.arange(FRAMES), 2 + eye[:, 1], 2 + eye[:, 0]]))
    rec = su.Recording(x, counts, dt=0.01, gaze=eye / 2)
    return rec, su.fit("ln", rec, fit_gaze=True, **QUICK)


def with_gaze(rec, **calibration):
    return su.Recording(rec.screen, rec.counts, dt=rec.dt, gaze=rec.gaze, **calibration)


def score(model, rec):
    return su.analysis.bits_per_spike(model.predict(rec) * rec.dt, rec.counts)


def test_a_recording_that_names_a_calibration_keeps_it(tracked):
    rec, fit = tracked
    named = with_gaze(rec, **fit.metrics["gaze"])
    np.testing.assert_allclose(fit.model.predict(named), fit.model.predict(rec))
    assert score(fit.model, with_gaze(rec, gaze_scale=1)) < 0.7 * score(fit.model, rec)


def test_the_calibration_that_a_fit_started_from_is_replaced(tracked):
    guessed = with_gaze(tracked[0], gaze_scale=1.2)
    model = su.fit("ln", guessed, fit_gaze=True, **QUICK).model
    assert score(model, guessed) > 0.9 * score(tracked[1].model, tracked[0])


def test_a_state_dict_and_an_excerpt_keep_the_calibration(tracked):
    rec, fit = tracked
    chosen = {key: fit.metrics["chosen"][key] for key in ("output", "filters")}
    model = su.build("ln", rec, window=0.02, **chosen)
    model.load_state_dict(fit.model.state_dict())
    part = rec.excerpt(np.array([[0, 500]]))
    # What lay off the screen is each recording's own mean, so the two differ a little.
    np.testing.assert_allclose(model.predict(part), fit.model.predict(rec)[:500], rtol=1e-3)


def test_a_drift_knows_its_recording_and_any_other_gets_its_mean_level():
    rng = np.random.default_rng(0)
    x = rng.normal(size=FRAMES)
    rate = np.exp(x)[:, None] * np.linspace([3, 3], [1, 1], FRAMES)
    rec = su.Recording(x, rng.poisson(rate), dt=0.01)
    model = su.fit("ln", rec, drift=True, output="exp", **QUICK).model[1]
    fitted, steady = model.predict(rec.cell(1)), model.predict(x)
    over_time = (fitted / steady)[:, 0]
    assert over_time[:300].mean() > 1.2 and over_time[-300:].mean() < 0.8
    assert steady.mean() == pytest.approx(fitted.mean(), rel=0.1)

    next_day = like(rec, counts=rng.poisson(rate))  # under the very same stimulus
    np.testing.assert_allclose(model.predict(next_day.cell(1)), steady, rtol=1e-4)
    late = rec.excerpt(np.array([[1000, FRAMES]])).cell(1)
    np.testing.assert_allclose(model.predict(late)[5:], fitted[1005:], rtol=1e-4)


@pytest.mark.parametrize("family", ["network", "clustering"])
def test_moving_one_cells_model_leaves_those_that_share_its_core(family):
    rng = np.random.default_rng(0)
    rec = su.Recording(rng.normal(size=(500, 3)), rng.poisson(1, (500, 2)), dt=0.01)
    model = su.build(family, rec, window=0.02, history=0)
    before, first, second = model.predict(rec), model[0], model[1]
    first.double()
    np.testing.assert_array_equal(model.predict(rec), before)
    model.double()
    assert {p.dtype for p in second.parameters()} == {torch.float32}
    np.testing.assert_allclose(second.predict(rec.cell(1)), before[:, 1:], rtol=1e-4)
