import numpy as np
import pytest
from helpers import driven_recording, like

import subunits as su

pytestmark = pytest.mark.filterwarnings("ignore::subunits.SubunitsWarning")
QUICK = {"effort": "quick", "steps": 10, "share": True}


def test_sessions_under_one_model_keep_what_is_frozen():
    rec = driven_recording()
    source = su.fit("ln", rec, window=0.02, **QUICK).model
    days = {"monday": rec, "tuesday": like(rec, counts=2 * rec.counts + (rec.counts == 1))}
    tuned = su.fit(source, days, freeze=["output"], **QUICK).model
    for day in days:
        assert tuned.session(day).output.threshold == source.output.threshold


def test_a_session_says_that_a_further_trial_is_held_out():
    rec = driven_recording()
    stimulus = rec.stimulus.copy()
    stimulus[300:600] = stimulus[:300]
    rec = like(rec, stimulus=stimulus, trial_starts=np.arange(0, 1500, 300))
    fit = su.fit("ln", {"a": rec, "b": rec}, test=[0], window=0.02, **QUICK)
    assert sum("Session a: 1 more trial" in text for text in fit.metrics["warnings"]) == 1
