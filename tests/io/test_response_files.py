"""Responses that are not spikes, and stimuli that are pictures or video, from files."""

import av
import h5py
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image
from scipy import io
from writers import nwb_file

import subunits as su
from subunits.io.formats import open_file
from subunits.io.reading.inspection import BLANK, suggest

pytestmark = pytest.mark.usefixtures("no_trial_read")

RNG = np.random.default_rng(0)
MOVIE, TRACES, DT = RNG.normal(size=(60, 4, 5)), RNG.normal(size=(60, 3)), 0.1
PICTURES = su.datasets.colour_pictures(24).stimulus


@pytest.mark.parametrize("kind", ["npz", "mat", "h5", "csv", "npy"])
def test_a_response_is_read_from_every_kind_of_file(kind, tmp_path):
    np.savez(first := tmp_path / "movie.npz", stimulus=MOVIE, dt=DT)
    path, name = tmp_path / f"traces.{kind}", {"csv": "table", "npy": "array"}.get(kind, "dff")
    if kind == "h5":
        with h5py.File(path, "w") as file:
            file["dff"] = TRACES.T
    else:
        {
            "npz": lambda: np.savez(path, dff=TRACES),
            "mat": lambda: io.savemat(path, {"dff": TRACES.T}),
            "csv": lambda: np.savetxt(path, TRACES, delimiter=","),
            "npy": lambda: np.save(path, TRACES),
        }[kind]()
    rec = su.read(first, response_path=path, response=name, response_scale=2, downsample_time=2)
    np.testing.assert_allclose(rec.response, TRACES[::2] + TRACES[1::2])
    assert not rec.spiking


def test_counts_come_first_in_a_file_that_has_both(tmp_path):
    np.savez(path := tmp_path / "a.npz", stimulus=MOVIE, dt=DT, counts=np.ones(60), response=TRACES)
    assert su.read(path).spiking and su.read(path, response="response").cells == 3


@pytest.mark.filterwarnings("ignore::subunits.SubunitsWarning")
@given(st.floats(0.003, 0.3), st.floats(-0.5, 0), st.integers(1, 3))
def test_a_ramp_on_its_own_clock_lands_in_the_middle_of_each_bin(step, start, upsample):
    times = np.arange(start, 6.5, step)
    rec = su.Recording(MOVIE, response=times, response_times=times, dt=DT, upsample=upsample)
    middles = (np.arange(rec.bins) + 0.5) * rec.bin_width
    np.testing.assert_allclose(rec.response[:, 0], middles, atol=step / 2 if step < DT else 1e-9)


def test_gaps_in_a_responses_clock_are_masked_and_a_wrong_clock_is_refused():
    times = np.delete(np.arange(60) * DT + 0.05, range(20, 30))
    with pytest.warns(su.SubunitsWarning, match="10 bins"):
        rec = su.Recording(MOVIE, response=times, response_times=times, dt=DT)
    assert np.flatnonzero(~rec.valid).tolist() == list(range(20, 30))
    with pytest.raises(su.InputError, match="one clock"):
        su.Recording(MOVIE, response=times, response_times=times + 100, dt=DT)


def test_suite2p_gives_its_cells_and_no_pickle_is_opened(tmp_path):
    (plane := tmp_path / "suite2p" / "plane0").mkdir(parents=True)
    np.save(plane / "F.npy", np.repeat(TRACES.T, 3, 1) + 7)
    np.save(plane / "Fneu.npy", np.full((3, 180), 10.0))
    np.save(plane / "iscell.npy", [[1, 0.9], [0, 0.1], [1, 0.8]])
    (plane / "ops.npy").write_bytes(b"not to be read")
    np.savez(path := tmp_path / "movie.npz", stimulus=MOVIE, dt=DT)
    rec = su.read(path, response_path=plane.parent, response_dt=DT / 3, neuropil=0.7)
    np.testing.assert_allclose(rec.response, TRACES[:, [0, 2]])
    assert rec.cell_names == ["0", "2"]
    with pytest.raises(su.InputError, match="response_dt"):
        su.read(path, response_path=plane)
    options, _ = suggest(open_file(path), open_file(plane), None)
    assert options["response_dt"] == BLANK and options["response_path"] == plane


def test_an_nwb_roi_series_comes_with_its_clock_and_ids(tmp_path):
    import pynwb
    from pynwb import ophys

    def fill(file):
        timing = {"unit": "a.u.", "starting_time": 7.0}
        file.add_stimulus(pynwb.TimeSeries(name="movie", data=MOVIE, rate=1 / DT, **timing))
        plane = file.create_imaging_plane(
            name="plane",
            optical_channel=ophys.OpticalChannel(
                name="green", description="", emission_lambda=510.0
            ),
            description="a plane",
            device=file.create_device(name="microscope"),
            excitation_lambda=920.0,
            indicator="GCaMP",
            location="retina",
        )
        module = file.create_processing_module("ophys", "traces")
        module.add(segments := ophys.ImageSegmentation())
        table = segments.create_plane_segmentation("regions", plane, "regions")
        for number in (4, 5, 8, 9):
            table.add_roi(image_mask=np.ones((2, 2)), id=number)
        module.add(traces := ophys.DfOverF())
        rois = table.create_roi_table_region("some", [0, 2, 3])
        traces.create_roi_response_series(
            name="dff", data=np.repeat(TRACES, 2, 0), rois=rois, rate=2 / DT, **timing
        )

    path = nwb_file(tmp_path / "a.nwb", fill)
    for rec in (su.read(path), su.read(path, response="processing.ophys.DfOverF.dff")):
        np.testing.assert_allclose(rec.response, TRACES)
        assert rec.cell_names == ["4", "8", "9"]


def test_a_folder_of_pictures_is_read_in_the_order_of_its_numbers(tmp_path):
    (folder := tmp_path / "shown").mkdir()
    for number, picture in enumerate(PICTURES):
        Image.fromarray(picture).save(folder / f"picture{number}.png")
    np.save(means := tmp_path / "means.npy", TRACES[:24])
    options, _ = suggest(open_file(folder), open_file(means), None)
    assert options["images"] == "true"
    rec = su.read(**options | {"images": True, "downsample": 2})
    np.testing.assert_allclose(rec.stimulus, PICTURES.reshape(24, 12, 2, 12, 2, 3).mean((2, 4)))
    assert rec.channels == -1 and len(rec.trials) == 24
    Image.fromarray(PICTURES[0, :9]).save(folder / "picture99.png")
    with pytest.raises(su.InputError, match=r"picture99\.png"):
        open_file(folder)


def test_a_video_brings_its_frames_and_its_rate(tmp_path):
    grey = PICTURES[..., 0]
    with av.open(str(path := tmp_path / "movie.mkv"), "w") as video:
        stream = video.add_stream("ffv1", 30, width=24, height=24, pix_fmt="gray")
        for frame in (*(av.VideoFrame.from_ndarray(each.copy(), "gray") for each in grey), None):
            video.mux(stream.encode(frame))
    rec = su.read(path, counts=np.ones(24))
    np.testing.assert_array_equal(rec.stimulus, grey)
    assert rec.dt == pytest.approx(1 / 30)


def test_inspect_suggests_a_response_colour_and_stills(tmp_path):
    np.savez(path := tmp_path / "a.npz", stim=PICTURES, resp=TRACES[:24])
    options, _ = suggest(open_file(path), None, None)
    found = {"stimulus": "stim", "response": "resp", "channels": "last", "images": "true"}
    assert options == {"path": path} | found
