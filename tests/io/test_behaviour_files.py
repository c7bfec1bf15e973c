"""Covariates, masks and a gaze, as files hold them."""

import datetime

import numpy as np
import pandas as pd
import pynwb
import pytest
from scipy.io import savemat

import subunits as su
from subunits.io.formats import open_file

pytestmark = [
    pytest.mark.filterwarnings("ignore::subunits.SubunitsWarning"),
    pytest.mark.usefixtures("no_trial_read"),
]

RNG = np.random.default_rng(0)
MIDDLES = (np.arange(600) + 0.5) / 100
BASE = {"stimulus": RNG.normal(size=(600, 6, 8)), "counts": RNG.poisson(1, 600), "dt": 0.01}
TIMES = np.arange(600) / 80 - 1  # as many samples as bins


@pytest.mark.parametrize(
    ("name", "stamps", "factor"),
    [
        ("pupil", "pupil_times", 1),
        ("pupil", "pupilTimestamps", 1000),
        ("pupil", "pupil_t_ms", 1000),
        ("eye_area", "eye_time", 1),
        ("eye.area", "eye.t", 1),
    ],
)
def test_a_variable_is_aligned_by_the_times_beside_it(tmp_path, name, stamps, factor):
    held = {name: np.sin(TIMES)[None], stamps: factor * TIMES, "speed": MIDDLES**2}
    np.savez(tmp_path / "a.npz", **BASE, **held)
    rec = su.read(tmp_path / "a.npz", covariates=[name[:3] + "*", "speed"])
    assert rec.covariate_names == [name, "speed"]
    np.testing.assert_allclose(rec.covariates, np.c_[np.sin(MIDDLES), MIDDLES**2], atol=1e-4)


def test_a_gaze_a_mask_and_words_have_their_times_too(tmp_path):
    held = {"eye_y": np.cos(TIMES), "eye_x": np.sin(TIMES), "eye_times": TIMES}
    held |= {"valid": [1, 0, 1], "valid_times": [0, 2, 2.5]}
    held |= {"state": ["rest", "run"], "state_times": [0, 4.0]}
    np.savez(tmp_path / "a.npz", **BASE, **held)
    rec = su.read(tmp_path / "a.npz", gaze=["eye_y", "eye_x"], covariates=["state"])
    np.testing.assert_allclose(rec.gaze, np.c_[np.sin(MIDDLES), np.cos(MIDDLES)], atol=1e-4)
    assert np.flatnonzero(~rec.valid).tolist() == list(range(200, 250))
    assert rec.categories == {"state": ["rest", "run"]} and rec.covariates.sum() == 200


def test_times_that_are_the_frames_own_shift_nothing(tmp_path):
    savemat(tmp_path / "a.mat", BASE | {"t": 300 + MIDDLES, "speed": np.sin(MIDDLES)})
    rec = su.read(tmp_path / "a.mat", covariates=["speed"])
    np.testing.assert_array_equal(rec.covariates[:, 0], np.sin(MIDDLES))


def test_an_nwb_series_says_whether_it_holds_or_counts_and_its_unit(tmp_path):
    file = pynwb.NWBFile("d", "i", datetime.datetime(2020, 1, 1, tzinfo=datetime.UTC))
    timing = {"starting_time": 0.0, "rate": 100.0}
    file.add_stimulus(pynwb.TimeSeries(name="s", data=BASE["stimulus"], unit="a", **timing))
    file.add_unit(spike_times=np.sort(RNG.uniform(0, 6, 200)))
    eye = np.c_[np.sin(MIDDLES), np.cos(MIDDLES)]
    file.add_acquisition(
        pynwb.TimeSeries(name="eye", data=np.radians(eye), unit="radians", **timing)
    )
    stamps = {"timestamps": [0.0, 2.0, 4.0], "unit": "a"}
    file.add_acquisition(pynwb.TimeSeries(name="licks", data=np.ones(3), **stamps))
    file.add_acquisition(
        pynwb.TimeSeries(name="dose", data=[0.5, 2, 1], continuity="step", **stamps)
    )
    with pynwb.NWBHDF5IO(tmp_path / "a.nwb", "w") as io:
        io.write(file)
    named = {name: f"acquisition.{name}" for name in ("dose", "licks")}
    view = {"gaze": "acquisition.eye", "pixel_size": 1, "pixel_unit": "deg"}
    rec = su.read(tmp_path / "a.nwb", covariates=named, **view)
    np.testing.assert_array_equal(rec.covariates[:, 0], np.repeat([0.5, 2, 1], 200))
    assert np.flatnonzero(rec.covariates[:, 1]).tolist() == [0, 200, 400]
    np.testing.assert_allclose(rec.gaze, eye)


@pytest.mark.parametrize("style", [{}, {"sep": ";", "decimal": ",", "lineterminator": "\r\n"}])
def test_a_table_may_hold_truths_dots_and_words_on_its_own_clock(tmp_path, style):
    times = np.arange(300) / 50 + 0.01
    table = pd.DataFrame({"Time (ms)": 1000 * times, "pupil": np.sin(times), "moving": times > 2})
    table["mood"] = np.where(times > 4, "awake", "asleep")
    table.loc[:4, "pupil"] = table.loc[295:, "mood"] = np.nan
    table.to_csv(tmp_path / "a.csv", index=False, na_rep=".", **style)
    np.savez(tmp_path / "b.npz", counts=BASE["counts"])
    keys = {"spikes_path": tmp_path / "b.npz", "covariates": ["pupil", "moving", "mood"]}
    rec = su.read(tmp_path / "a.csv", dt=0.01, **keys)
    assert rec.categories == {"mood": ["asleep", "awake"]}
    assert not rec.valid[:10].any() and rec.valid[11:590].all() and not rec.valid[591:].any()
    true = np.c_[np.sin(MIDDLES), MIDDLES > 2, MIDDLES > 4.01]
    np.testing.assert_allclose(rec.covariates[rec.valid], true[rec.valid], atol=1e-3)


@pytest.mark.parametrize("parts", [["nose"], ["nose", "paw"]])
def test_a_pose_trackers_three_header_rows_name_the_columns(tmp_path, parts):
    levels = [["net"], parts, ["x", "y", "likelihood"]]
    headers = pd.MultiIndex.from_product(levels, names=["scorer", "bodyparts", "coords"])
    pose = pd.DataFrame(RNG.uniform(size=(20, len(headers))), columns=headers)
    pose.to_csv(tmp_path / "pose.csv")
    found = open_file(tmp_path / "pose.csv")
    np.testing.assert_allclose(found["table"].load(), pose)
    np.testing.assert_allclose(found["nose_y"].load(), pose["net", "nose", "y"])


def test_pooled_frames_do_not_average_an_angle_through_its_wrap(tmp_path):
    np.savez(tmp_path / "a.npz", **BASE, heading=9 * MIDDLES % (2 * np.pi))
    rec = su.read(tmp_path / "a.npz", covariates=["heading"], downsample_time=4)
    assert np.cos(rec.covariates[:, 0] - 9 * MIDDLES.reshape(-1, 4).mean(1)).min() > 0.99


@pytest.mark.parametrize("given", [["wheel.csv"], {"speed": "wheel.csv"}])
def test_a_covariate_in_a_file_of_its_own_keeps_its_clock(given, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.savez("a.npz", **BASE)
    table = pd.DataFrame({"time_ms": 1000 * TIMES, "speed": np.sin(TIMES)})
    table.loc[0, "time_ms"] = np.inf
    table.to_csv("wheel.csv", index=False)
    rec = su.read("a.npz", covariates=given)
    assert rec.covariate_names == ["speed"]
    np.testing.assert_allclose(rec.covariates[:, 0], np.sin(MIDDLES), atol=0.01)
    table.rename(columns={"time_ms": "other"}).to_csv("wheel.csv", index=False)
    with pytest.raises(su.InputError, match="one column of times"):
        su.read("a.npz", covariates=given)


@pytest.mark.parametrize(("factor", "unit"), [(1, "s"), (1000, "ms")])
def test_the_unit_of_the_spikes_is_not_forced_on_other_files(factor, unit, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.savez("a.npz", stimulus=BASE["stimulus"], spike_times=1000 * MIDDLES[::7], dt=0.01)
    pd.DataFrame({"time": factor * TIMES, "speed": np.sin(TIMES)}).to_csv("wheel.csv", index=False)
    pd.DataFrame({"time": factor * MIDDLES[[100, 500]]}).to_csv("cue.csv", index=False)
    with pytest.warns(su.SubunitsWarning, match=f"no unit.*of the spikes.*as {unit}\\."):
        rec = su.read("a.npz", time_unit="ms", covariates=["wheel.csv"], events="cue.csv")
        swapped = {"spikes_path": "a.npz", "covariates": ["speed"], "stimulus": [], "dt": 0.01}
        alone = su.read("wheel.csv", time_unit="ms", **swapped)
    np.testing.assert_allclose(rec.covariates[:, 0], np.sin(MIDDLES), atol=0.01)
    np.testing.assert_allclose(alone.covariates[:, 0], np.sin(MIDDLES[: alone.bins]), atol=0.01)
    assert np.flatnonzero(rec.covariates[:, 1]).tolist() == [100, 500]


def test_a_unit_that_nothing_decides_is_asked_for(tmp_path):
    np.savez(tmp_path / "a.npz", counts=BASE["counts"], dt=0.01)
    pd.DataFrame({"time": [1.0, 2.0]}).to_csv(tmp_path / "cue.csv", index=False)
    with pytest.raises(su.InputError, match="time_s or time_ms"):
        su.read(tmp_path / "a.npz", time_unit="ms", events=tmp_path / "cue.csv")


def test_a_column_by_frame_beside_a_longer_one_by_bin_is_not_padded(tmp_path):
    table = pd.DataFrame({"counts": BASE["counts"]})
    table["pupil"] = pd.Series(np.sin(MIDDLES[:300]))
    table.assign(stimulus=table.pupil**2).to_csv(tmp_path / "a.csv", index=False)
    rec = su.read(tmp_path / "a.csv", dt=0.02, upsample=2, covariates="pupil")
    np.testing.assert_allclose(rec.covariates[:, 0], np.sin(MIDDLES[:300]).repeat(2))
