"""Objects with a clock or a unit give the recording that their plain numbers give."""

import datetime

import neo
import numpy as np
import pandas as pd
import pynapple as nap
import pytest
import quantities as pq
import xarray as xr
from helpers import built
from writers import COUNTS, DT, FRAMES, MOVIE, TIMES

import subunits as su

FLAT, ONSETS, WHOLE = MOVIE.reshape(FRAMES, -1), np.arange(FRAMES) * DT, nap.IntervalSet(0, 3)
IN_MS = pd.to_timedelta(10 * np.arange(FRAMES), "ms")
LONG = pd.DataFrame({"time_ms": 1e3 * np.concatenate(TIMES), "Unit": 1}).assign(
    Channel=np.repeat([4, 11], [40, 55])
)
PADDED = np.stack([np.append(TIMES[0], np.full(15, np.nan)), TIMES[1]])
START = np.datetime64("2020-01-01T10:00", "ns")
GROUP = nap.TsGroup(dict(enumerate(map(nap.Ts, TIMES))), time_support=WHOLE)

FORMS = {
    "dt in ms": {"dt": 10 * pq.ms},
    "dt as a timedelta": {"dt": datetime.timedelta(milliseconds=10)},
    "dt as NumPy's": {"dt": np.timedelta64(10, "ms")},
    "onsets in ms": {"dt": None, "frame_times": 1e3 * ONSETS * pq.ms},
    "onsets as Ts": {"dt": None, "frame_times": nap.Ts(ONSETS)},
    "dates": {
        "stimulus": pd.DataFrame(FLAT, pd.DatetimeIndex(START + IN_MS)),
        "spike_times": [START + (1e9 * t).astype("m8[ns]") for t in TIMES],
    },
    "neo": {
        "stimulus": neo.AnalogSignal(FLAT, units="V", sampling_period=10 * pq.ms, t_start=5 * pq.s),
        "spike_times": [
            neo.SpikeTrain(1e3 * (t + 5), 8000, units="ms", t_start=5000) for t in TIMES
        ],
        "dt": None,
    },
    "a time column": {"stimulus": pd.DataFrame(FLAT).assign(time_ms=1e3 * ONSETS), "dt": None},
    "a bare index in ms": {"stimulus": pd.DataFrame(FLAT, 1e3 * ONSETS)},
    "xarray, time last": {
        "stimulus": xr.DataArray(FLAT.T, {"time": IN_MS}, ["x", "time"]),
        "spike_times": None,
        "counts": xr.DataArray(COUNTS.T, {"time": ONSETS + DT / 2}, ["cell", "time"]),
        "dt": None,
    },
    "centres": {
        "stimulus": nap.TsdFrame(ONSETS, FLAT, time_support=WHOLE).bin_average(DT),
        "dt": None,
    },
    "pynapple's counts": {"spike_times": None, "counts": GROUP.count(DT), "dt": None},
    "a list of Ts": {"spike_times": [nap.Ts(t) for t in TIMES]},
    "a dict": {"spike_times": dict(zip("ab", TIMES, strict=True))},
    "a Series": {"spike_times": pd.Series(TIMES, [950, 951])},
    "a long table": {"spike_times": LONG},
    "a wide table": {"spike_times": pd.DataFrame(PADDED.T)},
    "a padded matrix": {"spike_times": PADDED},
}


@pytest.mark.filterwarnings("error::subunits.SubunitsWarning")
@pytest.mark.parametrize("form", FORMS)
def test_each_form_gives_the_same_recording(form):
    rec = su.Recording(**{"stimulus": FLAT, "spike_times": TIMES, "dt": DT} | FORMS[form])
    np.testing.assert_array_equal(rec.counts, COUNTS)
    np.testing.assert_allclose(rec.stimulus, FLAT)
    assert rec.dt == pytest.approx(DT, rel=1e-6) and rec.valid.all() and len(rec.trials) == 1


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"stimulus": nap.TsdFrame(100 + ONSETS, FLAT), "counts": GROUP.count(DT)}, "one clock"),
        ({"counts": GROUP.count(2 * DT)}, "own bins are 0.02"),
        ({"stimulus": nap.TsdFrame(2 * ONSETS, FLAT), "counts": COUNTS}, "own times"),
        ({"spike_times": GROUP[0].count(DT)}, "as counts"),
        ({"counts": COUNTS * pq.Hz}, "response="),
        ({"counts": COUNTS, "dt": 100 * pq.Hz}, "in Hz"),
        ({"counts": GROUP}, "spike_times"),
        ({"counts": COUNTS * 100}, "multiples of 100"),
    ],
)
def test_a_clash_is_refused(given, message):
    with pytest.raises(su.InputError, match=message):
        su.Recording(**{"stimulus": FLAT, "dt": DT} | given)


@pytest.mark.parametrize("key", ["observed", "valid", "trial_starts"])
@pytest.mark.parametrize(
    "spans",
    [
        nap.IntervalSet([0, 2], [1, 3]),
        neo.Epoch([0, 2000] * pq.ms, [1, 1] * pq.s),
        pd.DataFrame({"stop_time": [1, 3], "start_time": [0, 2]}),
    ],
)
def test_intervals_serve_wherever_time_is_marked(key, spans):
    rec = su.Recording(FLAT, COUNTS, dt=DT, **{key: spans})
    assert np.flatnonzero(~rec.valid).tolist() == list(range(100, 200))
    assert rec.trial_starts.tolist() == ([0, 200] if key == "trial_starts" else [0])


def test_epochs_become_trials_and_other_signals_are_brought_to_the_bins():
    parts = GROUP.count(DT, nap.IntervalSet([0, 2], [1, 3]))
    ramp = nap.Tsd(np.arange(-1, 4, 0.1), np.arange(-1, 4, 0.1))
    rec = su.Recording(FLAT[:200], parts, covariates=ramp, pixel_size=30 * pq.um)
    assert rec.trial_starts.tolist() == [0, 100] and (rec.pixel_size, rec.pixel_unit) == (30, "um")
    np.testing.assert_allclose(rec.covariates[:, 0], parts.t, atol=1e-9)
    assert su.Recording(FLAT, COUNTS, dt=DT, trial_starts=[0, 1500] * pq.ms).trials[1, 0] == 150


def test_names_and_each_cells_own_span_are_kept():
    assert su.Recording(FLAT, spike_times=LONG, dt=DT).cell_names == ["4_1", "11_1"]
    short = neo.SpikeTrain(TIMES[0][TIMES[0] < 2], 2, units="s", name="a")
    with pytest.warns(su.SubunitsWarning, match="not observed"):
        rec = su.Recording(
            FLAT, spike_times=[short, neo.SpikeTrain(TIMES[1], 3, units="s", name="a")], dt=DT
        )
    assert rec.known.sum(0).tolist() == [200, 300] and rec.cell_names == ["a@0", "a@1"]


def test_a_model_refuses_frames_at_another_rate():
    model = built("nim", su.Recording(FLAT[:, 0], COUNTS[:, 0], dt=DT))
    with pytest.raises(su.InputError, match="own times"):
        model.predict(nap.Tsd(np.arange(50.0), np.ones(50)))
