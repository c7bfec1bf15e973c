"""Responses from imaging and from trials get every check that spikes get."""

import warnings

import h5py
import numpy as np
import pandas as pd
import pynwb
import pytest
import writers
import xarray as xr
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from scipy import io

import subunits as su

pytestmark = pytest.mark.usefixtures("no_trial_read")

RNG = np.random.default_rng(0)
STIMULUS, TRACES = RNG.normal(size=600), 500 + RNG.normal(size=(60, 4))  # 6 s each
KEPT = np.array([1, 0, 1, 1])
CLOCKS = {"dt": 0.01, "response_dt": 0.1}


@pytest.fixture
def shown(tmp_path):
    np.save(tmp_path / "shown.npy", STIMULUS)
    return tmp_path / "shown.npy"


def expected(traces=TRACES):
    times = 0.05 + 0.1 * np.arange(len(traces))
    return su.Recording(STIMULUS, response=traces, response_times=times, dt=0.01).response


def plane(folder, F=TRACES, kept=KEPT):
    for name, values in {"F": F, "Fneu": 0 * F + 100, "spks": (F - 500).clip(0)}.items():
        np.save(folder / name, values.T)
    np.save(folder / "iscell", np.c_[kept, 0.3 + 0 * kept])
    return folder


@settings(max_examples=80, phases=[Phase.generate])
@given(
    st.sampled_from([1, 3]),
    st.sampled_from([1, 2, 5, 40]),
    st.sampled_from(["bins", "step", "times", "ms"]),
    st.sampled_from([0.005, 0.025]),
    st.booleans(),
    st.booleans(),
)
def test_a_response_reads_back_the_same(
    tmp_path_factory, trials, cells, clock, step, turned, repeated
):
    """Each is a ramp, so its true value in any bin is known."""
    path, frames = tmp_path_factory.mktemp("trip") / "a.mat", 100
    step = 0.01 if clock == "bins" else step
    times = step * (np.arange(round(1 / step)) + 0.5)

    def ramps(at):
        return [1 + at[:, None] * np.arange(1, cells + 1) + n for n in range(trials)]

    stimuli = list(np.random.default_rng(0).normal(size=(trials, frames)))
    stimuli = stimuli[:1] * trials if repeated else stimuli
    each = [y.T if turned else y for y in ramps(times)]
    stored = {"stimulus": stimuli[0], "response": each[0], "dt": 0.01}
    if trials > 1:
        stored["response"] = np.fromiter(each, object)
        stored["stimulus"] = stimuli[0] if repeated else writers.cell_array(stimuli)
    stored |= {"step": {"response_dt": step}, "times": {"response_times": times}}.get(clock, {})
    keys = {"response_times": 1000 * times, "time_unit": "ms"} if clock == "ms" else {}
    keys |= {"spike_lists": "trials"} if trials > 1 else {}
    io.savemat(path.with_name("b.mat"), stored)
    np.savez(path.with_name("a.npz"), **stored if trials == 1 else {})
    path = path.with_name("a.npz" if trials == 1 else "b.mat")
    with warnings.catch_warnings(action="ignore"):
        if cells == len(times):
            with pytest.raises(su.InputError, match="time could be either axis"):
                su.read(path, **keys)
            keys["response_axis"] = "last" if turned else "first"
        rec = su.read(path, **keys)
    np.testing.assert_array_equal(rec.stimulus, np.concatenate(stimuli))
    np.testing.assert_array_equal(rec.trial_starts, frames * np.arange(trials))
    true = ramps(0.01 * (np.arange(frames) + 0.5))
    np.testing.assert_allclose(
        rec.response.reshape(trials, frames, cells)[:, 2:-2], np.array(true)[:, 2:-2]
    )


def test_lists_of_trials_are_trials_and_lists_of_frames_are_frames():
    x, y = (np.split(RNG.normal(size=(300, 2)), [120, 200]) for _ in range(2))
    rec = su.Recording(x, response=y, dt=0.01, covariates={"speed": [trial[:, 0] for trial in x]})
    assert rec.trial_starts.tolist() == [0, 120, 200]
    np.testing.assert_array_equal(rec.response, np.concatenate(y))
    np.testing.assert_array_equal(rec.covariates[:, 0], rec.stimulus[:, 0])
    equal = su.Recording([*STIMULUS.reshape(6, 100)], [*np.ones((6, 100), int)], dt=0.01)
    assert (equal.frames, equal.cells, len(equal.trials)) == (600, 1, 6)
    frames = su.Recording([*STIMULUS.reshape(100, 6)], [*np.ones((100, 2), int)], dt=0.01)
    assert (frames.frames, frames.cells, frames.space) == (100, 2, (6,))


def test_columns_can_be_repeats_on_their_own_clock(shown):
    rec = su.read(shown, response=TRACES, spike_lists="trials", **CLOCKS)
    np.testing.assert_allclose(rec.response.reshape(4, 600).T, expected())


def test_a_clock_in_other_units_is_told():
    y, times = RNG.normal(size=180), np.arange(180) / 30
    for wrong in (1000 * times, np.arange(180), times / 1000):
        with pytest.raises(su.InputError, match="Give seconds"):
            su.Recording(STIMULUS, response=y, response_times=wrong, dt=0.01)
    with pytest.warns(su.SubunitsWarning, match="only 19 of 180 samples"):
        su.Recording(STIMULUS, response=y, response_times=10 * times, dt=0.01)


@pytest.mark.parametrize("turned", [False, True])
def test_time_is_the_axis_that_lasts_as_long_as_the_stimulus(turned, shown):
    many = 500 + RNG.normal(size=(60, 90))
    with pytest.warns(su.SubunitsWarning, match="taken as time"):
        rec = su.read(shown, response=many.T if turned else many, **CLOCKS)
    np.testing.assert_allclose(rec.response, expected(many))
    with pytest.raises(su.InputError, match="response_axis"):
        su.read(shown, response=RNG.normal(size=(70, 90)), **CLOCKS)


@pytest.mark.parametrize("axis", ["timepoints", "n_frames", "samples"])
def test_a_named_axis_is_time(axis, shown, tmp_path):
    named = xr.DataArray(expected().T, dims=["roi", axis])
    np.testing.assert_array_equal(
        su.Recording(STIMULUS, response=named, dt=0.01).response, expected()
    )
    square = 500 + RNG.normal(size=(60, 60))
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("response", data=square.T).dims[1].label = axis
    rec = su.read(shown, response_path=tmp_path / "a.h5", **CLOCKS)
    np.testing.assert_allclose(rec.response, expected(square))


@pytest.mark.parametrize("kind", ["folder", "F.npy", "Fall.mat", "CaImAn", "iscell", "Rejected"])
def test_rejected_regions_are_left_out_of_every_container(kind, shown, tmp_path):
    path, keys = shown, CLOCKS | {"response_path": tmp_path / kind}
    if kind == "Fall.mat":
        io.savemat(tmp_path / kind, {"F": TRACES.T, "iscell": np.c_[KEPT, KEPT]})
        keys["response"] = "F"
    elif kind == "CaImAn":
        with h5py.File(tmp_path / kind, "w") as file:
            file["estimates/C"], file["estimates/idx_components"] = TRACES.T, np.flatnonzero(KEPT)
        keys["response"] = "estimates.C"
    elif kind in ("folder", "F.npy"):
        keys["response_path"] = plane(tmp_path) / kind.replace("folder", "")
    else:
        marks = {kind: np.c_[KEPT, KEPT] if kind == "iscell" else 1 - KEPT}
        path, keys = writers.imaging(tmp_path / "a.nwb", STIMULUS, [TRACES], **marks), {}
    with pytest.warns(su.SubunitsWarning, match="1 of 4 cells, such as 1, are labelled noise by"):
        rec = su.read(path, **keys)
    np.testing.assert_allclose(rec.response, expected()[:, KEPT > 0])
    assert su.read(path, cells=1, **keys).cell_names == ["1"]


def test_filler_and_empty_regions_stay_so_under_neuropil(shown, tmp_path):
    F = TRACES.copy()
    F[-1, 0] = F[:, 1] = 0
    keys = CLOCKS | {"response_path": plane(tmp_path, F, np.ones(4))}
    with pytest.warns(su.SubunitsWarning):
        rec, deconvolved = (
            su.read(shown, neuropil=0.7, **keys),
            su.read(shown, response="spks", **keys),
        )
    assert rec.active.tolist() == [True, False, True, True] and np.nanmin(rec.response[:, 0]) > 420
    assert [each.known[-1].tolist() for each in (rec, deconvolved)] == [
        [False, True, True, True]
    ] * 2
    with pytest.raises(su.InputError, match="spks is free of it"):
        su.read(shown, response="spks", neuropil=0.7, **keys)


def test_zeros_that_fill_a_short_repeat_up_are_masked_and_true_zeros_are_not():
    y = RNG.normal(size=(3, 600, 1))
    y[1, 500:] = 0
    with pytest.warns(su.SubunitsWarning, match="padding"):
        assert su.Recording(STIMULUS, response=y, dt=0.01).known.sum((1, 2)).tolist() == [
            600,
            500,
            600,
        ]
    assert su.Recording(STIMULUS, response=y.clip(0), dt=0.01).known.all()


def test_nwb_planes_are_joined_in_either_layout(tmp_path):
    planes, keys = [TRACES[:, :3], TRACES[:, 3:]], {"response": "processing.ophys.Fluorescence.*"}
    rec = su.read(writers.imaging(tmp_path / "a.nwb", STIMULUS, planes, turned=True), **keys)
    np.testing.assert_allclose(rec.response, expected())
    assert rec.cell_names == ["0", "1", "2", "3"]
    with pytest.raises(su.InputError, match="Name one plane"):
        su.read(writers.imaging(tmp_path / "b.nwb", STIMULUS, planes, starts=(0.0, 1.0)), **keys)


def test_every_factor_of_an_nwb_conversion_is_applied(shown, tmp_path):
    raw = RNG.integers(1, 99, (600, 2)).astype(np.int16)

    def fill(file):
        place = {"location": "V1", "description": "d", "device": file.create_device(name="amp")}
        group = file.create_electrode_group(name="shank", **place)
        for _ in range(2):
            file.add_electrode(group=group, location="V1")
        sites = file.create_electrode_table_region([0, 1], "d")
        scaling = {"conversion": 0.5, "offset": 3.0, "channel_conversion": [1.0, 8.0]}
        timing = {"rate": 100.0, "starting_time": 0.005}
        file.add_acquisition(pynwb.ecephys.ElectricalSeries("v", raw, sites, **scaling, **timing))

    writers.nwb_file(tmp_path / "a.nwb", fill)
    rec = su.read(shown, dt=0.01, response_path=tmp_path / "a.nwb", response="acquisition.v")
    np.testing.assert_allclose(rec.response, 3 + raw * [0.5, 4])


def test_nullable_columns_are_numbers():
    table = pd.DataFrame(expected()).convert_dtypes()
    table.iloc[:300, 0] = table.iloc[300:, 1] = pd.NA
    with pytest.warns(su.SubunitsWarning, match="in some cell"):
        rec = su.Recording(STIMULUS, response=table, dt=0.01)
    np.testing.assert_array_equal(rec.response[:, 2:], expected()[:, 2:])
    assert rec.known.sum(0).tolist() == [300, 300, 600, 600] and " 0 of 600 bins masked" in repr(
        rec
    )


def test_the_frame_before_a_dropped_one_is_held_with_all_that_goes_by_frame():
    showings = np.append(RNG.choice([1, 2, 3], 599, p=[0.9, 0.07, 0.03]), 1)
    onsets = (showings.cumsum() - showings) / 60
    spikes, by_frame = np.sort(RNG.uniform(0, onsets[-1], 400)), np.arange(600)
    given = {"covariates": by_frame, "valid": by_frame != 7, "trial_starts": [0, 300]}
    showings[299] = 1  # nothing is held into a trial
    first = showings[:300].sum()
    with pytest.warns(su.SubunitsWarning, match="seem to have been dropped"):
        rec = su.Recording(STIMULUS, spike_times=spikes, frame_times=onsets, upsample=2, **given)
    np.testing.assert_array_equal(rec.stimulus, STIMULUS.repeat(showings))
    np.testing.assert_array_equal(rec.covariates[::2, 0], by_frame.repeat(showings))
    np.testing.assert_array_equal(rec.valid[::2], by_frame.repeat(showings) != 7)
    assert rec.trial_starts.tolist() == [0, first]
    np.testing.assert_array_equal(
        rec.counts[: 2 * first, 0], np.histogram(spikes, np.arange(2 * first + 1) / 120)[0]
    )
    with pytest.warns(su.SubunitsWarning, match=r"leaves \d+ of 600 bins unscored"):
        assert len(su.Recording(STIMULUS, np.ones(600), frame_times=onsets).trials) > 30


@pytest.mark.parametrize(
    "keys",
    [
        {"upsample": 10**10},
        {"repeats": 10**10},
        {"bands": 10**7, "step": 0.1, "frequencies": [1, 9]},
    ],
)
def test_a_size_past_the_memory_is_refused_before_it_is_made(keys, shown):
    with pytest.raises(su.InputError, match="memory"):
        su.read(shown, dt=0.01, spike_times=[1.0], **keys)


@pytest.mark.parametrize("first", ["a,#VALUE!", "a,oops", "zz,None"])
def test_a_bad_first_row_is_no_header(first, shown, tmp_path):
    rows = [f"{'ab'[n % 2]},{n / 10}" for n in range(20)]
    (tmp_path / "a.csv").write_text("\n".join(["unit,time", first, *rows]))
    with pytest.raises(su.InputError, match=r"on line 2 .* is not a number"):
        su.read(
            shown, dt=0.01, spikes_path=tmp_path / "a.csv", spike_times="time", spike_cells="unit"
        )


@pytest.mark.parametrize("comment", ["# gain: 500", "% rate = 3", "# sorted by hand"])
def test_a_comment_takes_no_columns_number_away(comment, shown, tmp_path):
    (tmp_path / "a.txt").write_text(f"{comment}\n0.015\n0.255\n")
    rec = su.read(shown, dt=0.01, spikes_path=tmp_path / "a.txt", spike_times="column_0")
    assert np.flatnonzero(rec.counts).tolist() == [1, 25]


def test_a_tables_headers_name_its_cells_and_their_numbers_still_find_them(shown, tmp_path):
    pd.DataFrame(TRACES, columns=[*"wxyz"]).to_csv(tmp_path / "a.csv", index=False)
    keys = CLOCKS | {"response_path": tmp_path / "a.csv", "response": "table"}
    rec = su.read(shown, cells=["z", 1], **keys)
    assert rec.cell_names == ["z", "x"]
    np.testing.assert_allclose(rec.response, expected()[:, [3, 1]])
