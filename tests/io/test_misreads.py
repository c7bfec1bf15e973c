"""Identity, filler, implausible values, headers, and what a file holds besides."""

import warnings
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pynwb
import pytest
import soundfile
import writers
from PIL import Image
from scipy import io
from writers import COUNTS, DT, FRAMES, MOVIE, OWNERS, TIMES

import subunits as su
from subunits.io.formats import matlab

pytestmark = pytest.mark.usefixtures("no_trial_read")

FLICKER = MOVIE[:, 0, 0]


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("stim.npy", FLICKER)


def read(spikes, **options):
    return su.read("stim.npy", spikes_path=spikes, dt=DT, **options)


def says(text):
    return pytest.warns(su.SubunitsWarning, match=text)


def units(file, ids=(0, 1), shift=0, **columns):
    for name in columns:
        file.add_unit_column(name, "d")
    for n, times in enumerate(TIMES):
        row = {name: values[n] for name, values in columns.items()}
        file.add_unit(spike_times=times + shift, id=ids[n], **row)


def test_cells_whose_names_collide_keep_their_own_spikes():
    io.savemat("a.mat", {"ch12_1": TIMES[0], "ch13_1": TIMES[1]})
    rec = read("a.mat", spike_times="ch*", spike_lists="cells")
    assert rec.cell_names == ["ch12_1", "ch13_1"] and (rec.counts == COUNTS).all()
    path = writers.nwb_file("a.nwb", lambda f: units(f, (7, 7), quality=["noise", "good"]))
    assert read(path, labels="Good").counts.sum() == read(path, cells="7@1").counts.sum() == 55
    with pytest.raises(su.InputError, match="7@0 or 7@1"):
        read(path, cells=7)


def test_a_sorters_numbering_beside_the_files_is_mentioned_and_can_be_used():
    path = writers.nwb_file("a.nwb", lambda file: units(file, cluster_id=[1, 30]))
    with says("cluster_id:1"):
        assert read(path, cells=1).counts.sum() == 55
    assert [read(path, cells=c).counts.sum() for c in ("cluster_id:1", 30)] == [40, 55]


@pytest.mark.parametrize("names", [("1.1", "1.10"), ("3", "3a"), ("#1", "#2"), ("u #1", "u #2")])
def test_names_in_text_are_told_apart_as_they_are_spelt(names):
    rows = zip(OWNERS, np.concatenate(TIMES), strict=True)
    Path("a.csv").write_text("unit,time\n" + "".join(f"{names[c]},{t}\n" for c, t in rows), "utf-8")
    rec = read("a.csv", spike_times="time", spike_cells="unit")
    assert rec.cell_names == list(names) and (rec.counts == COUNTS).all()


def test_two_columns_name_a_cell_and_one_alone_is_questioned():
    table = pd.DataFrame({"Time (ms)": 1e3 * np.concatenate(TIMES), "Unit": 1, "Channel": OWNERS})
    table.to_csv("a.csv")
    assert (read("a.csv", spike_times="table").counts == COUNTS).all()
    with says(r"\[Channel,Unit\]"):
        assert read("a.csv", spike_times="Time (ms)", spike_cells="Unit").cells == 1


def test_the_intervals_of_the_spikes_file_apply_on_the_stimulus_clock_but_for_a_bad_row():
    def fill(file):
        units(file, shift=100)
        for start, stop in ((100.5, np.nan), (101.0, 101.5), (102.9, 102.0)):
            file.add_invalid_time_interval(start, stop)
        file.add_trial(100.0, 102.0), file.add_trial(102.5, 103.0)

    with warnings.catch_warnings(action="ignore"):
        path = writers.nwb_file("a.nwb", fill)
    with says("2 row"):
        rec = read(path, time_offset=100)
    assert np.flatnonzero(~rec.valid).tolist() == [*range(100, 150), *range(200, 250)]
    assert rec.trial_starts.tolist() == [0, 250]


def test_masks_come_from_both_files_and_a_second_files_spikes_are_not_dropped():
    np.savez("a.npz", stimulus=FLICKER, valid=np.arange(FRAMES) > 9, spike_times=TIMES[0])
    np.savez("b.npz", spike_times=TIMES[1], valid=np.arange(FRAMES) < 290, invalid_times=[1, 2])
    assert su.read("a.npz", spikes_path="b.npz", dt=DT).valid.sum() == 180
    np.savez("c.npz", stimulus=-FLICKER, spike_times=TIMES[1])
    with pytest.raises(su.InputError, match="another spike_times"):
        su.read(["a.npz", "c.npz"], dt=DT)


@pytest.mark.parametrize("mark", [0, -1])
@pytest.mark.parametrize("side", [(0, 15), (15, 0)])
def test_padding_is_no_spike_in_a_file_or_in_memory(mark, side):
    matrix = np.stack([np.pad(TIMES[0] + 1, side, constant_values=mark), TIMES[1] + 1])
    np.save("a.npy", matrix.T)
    with says("15 zeros"):
        rec = read("a.npy", spike_times="array", spike_lists="cells", time_offset=1)
    with says("15 zeros"):
        same = su.Recording(FLICKER, spike_times=list(matrix), frame_times=1 + DT * np.arange(300))
    assert (rec.counts == COUNTS).all() and (same.counts == COUNTS).all()


def test_two_spikes_in_the_first_bin_are_no_padding():
    counts = np.tile([3, 0, 2, 1], 75)
    rec = su.Recording(FLICKER, spike_times=np.repeat(DT * np.arange(FRAMES), counts), dt=DT)
    assert (rec.counts[:, 0] == counts).all()


def test_empty_repeats_are_masked_but_a_sparse_cells_silence_is_not():
    counts = np.stack([COUNTS] * 4)
    counts[1, :, 0] = 0
    with says("1 repeat"):
        assert su.Recording(FLICKER, counts, dt=DT).showings[0].tolist() == [3, 4]
    counts[:, 30:] = 0
    assert su.Recording(FLICKER, counts, dt=DT).known.all()


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"counts": 5 * COUNTS}, "multiples of 5"),
        ({"counts": np.round(COUNTS * 59.5), "dt": 1 / 59.5}, "jump from 0"),
        ({"counts": COUNTS, "dt": 10}, "ms or Hz"),
        ({"counts": COUNTS, "trial_starts": [1, 151]}, "count from 0"),
        ({"counts": COUNTS, "stimulus": np.c_[np.arange(FRAMES), FLICKER]}, "only rises"),
    ],
)
def test_implausible_values_are_questioned(given, message):
    with says(message):
        su.Recording(**{"stimulus": FLICKER, "dt": DT} | given)


def test_float32_times_are_questioned_whatever_their_unit_or_later_type():
    np.save("a.npy", np.float32(1e3 * (40_000 + TIMES[0])).astype(float))
    with says("float32"):
        read("a.npy", spike_times="array", time_unit="ms", time_offset=40_000)
    with pytest.raises(su.InputError, match="float32"):
        su.Recording(FLICKER, COUNTS, frame_times=np.float32(1e5 + DT * np.arange(FRAMES)))
    assert su.Recording(FLICKER, COUNTS, frame_times=1e5 + np.arange(FRAMES) / 64).dt == 1 / 64


def test_the_blank_after_a_flash_is_masked():
    onsets = 0.03 * np.arange(100)
    with says("end before"):
        rec = su.Recording(
            FLICKER[:100], COUNTS, frame_times=np.c_[onsets, onsets + DT], upsample=3
        )
    assert rec.valid.tolist() == [True, False, False] * 100


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("cluster_group.tsv", "group\tcluster_id\nGood\t3\nmua\t7\nnoise\t8\n"),
        ("cluster_groups.csv", "Sorted by hand\n\n,cluster_id,group\n0,8,noise\n1,3,good\n"),
        ("cluster_KSLabel.tsv", "3 good\n8 noise\n"),
        ("cluster_info.tsv", "id;ch;KSLabel;group\n3;8;good;\n7;3;good;mua\n8;7;good;noise\n"),
    ],
)
def test_a_label_file_is_read_by_its_headers(name, content):
    path, options = writers.kilosort(Path())
    Path("phy/cluster_group.tsv").unlink()
    Path("phy", name).write_text(content, "utf-16")
    assert su.read(path, **options, labels="good").cell_names == ["3"]
    with says("labelled noise"):
        assert su.read(path, **options).cell_names == ["3", "7"]


def test_rs_row_names_and_numbered_headers_shift_nothing():
    rows = (
        f'"{n + 1}" {s} {c}\n' for n, (s, c) in enumerate(zip(FLICKER, COUNTS[:, 0], strict=True))
    )
    Path("r.txt").write_text('"stimulus" "counts"\n' + "".join(rows), "utf-8")
    assert (su.read("r.txt", dt=DT).stimulus == FLICKER).all()
    pd.DataFrame({2: pd.Series(TIMES[0]), 1: pd.Series(TIMES[1])}).to_csv("a.csv", index=False)
    rec = read("a.csv", spike_times="table", spike_lists="cells")
    assert rec.cell_names == ["2", "1"] and (rec.counts == COUNTS).all()


@pytest.mark.parametrize("version", ["v7", "v7.3"])
def test_a_matlab_table_is_read_or_named(version, monkeypatch):
    import matio

    names = pd.array(np.take(["a", "b"], OWNERS), "string")
    table = pd.DataFrame({"unit": names, "t": np.concatenate(TIMES)})
    matio.save_to_mat("a.mat", {"T": table, "U": table}, version=version)
    assert (read("a.mat", spike_times="T.t", spike_cells="T.unit").counts == COUNTS).all()
    monkeypatch.setattr(matlab, "find_spec", lambda name: None)
    with pytest.raises(su.InputError, match=r"T is a MATLAB table.*mat-io"):
        read("a.mat", spike_times="T.t")


def test_matlab_4_and_mu_law_sound_are_read():
    io.savemat("a.mat", {"stimulus": FLICKER, "counts": COUNTS * 1.0, "dt": DT}, format="4")
    assert (su.read("a.mat").counts == COUNTS).all()
    soundfile.write("a.wav", FLICKER, 100, "ULAW")
    np.testing.assert_allclose(su.read("a.wav", counts=COUNTS).stimulus, FLICKER, atol=0.02)


def test_nwb_blocks_and_tables_of_units_are_joined():
    def fill(file):
        for name, first in (("b", 0), ("a", 200)):
            timing = {"rate": 1 / DT, "starting_time": first * DT, "unit": "a"}
            file.add_stimulus(pynwb.TimeSeries(name=name, data=FLICKER[first:][:100], **timing))
        module = file.create_processing_module("ecephys", "d")
        for n, times in enumerate(TIMES):
            module.add(table := pynwb.misc.Units(name=f"probe{n}", description="d"))
            table.add_unit(spike_times=times)

    with says("outside the frames"):
        rec = su.read(
            writers.nwb_file("a.nwb", fill), stimulus="stimulus.*", spike_times="proc*times"
        )
    shown = np.r_[:100, 200:300]
    assert (rec.counts == COUNTS[shown]).all() and (rec.stimulus == FLICKER[shown]).all()
    assert rec.trial_starts.tolist() == [0, 100] and rec.cell_names == ["0@0", "0@1"]


def test_an_external_movie_is_read_only_beside_its_file():
    pictures = (128 * MOVIE + 100).astype(np.uint8)
    first, *rest = map(Image.fromarray, pictures)
    first.save("m.tif", save_all=True, append_images=rest)

    def fill(file):
        outside = {"external_file": ["../m.tif"], "format": "external", "starting_frame": [0]}
        timing = {"timestamps": DT * np.arange(FRAMES), "unit": "a"}
        file.add_stimulus(pynwb.image.ImageSeries(name="m", **timing, **outside))
        units(file)

    Path("inner").mkdir()
    path = writers.nwb_file("inner/a.nwb", fill)
    with pytest.raises(su.InputError, match=r"external file \.\./m\.tif"):
        su.read(path)
    Path("m.tif").rename("inner/m.tif")
    assert (su.read(path).stimulus == pictures).all()


def test_an_index_that_points_to_no_picture_is_a_blank():
    def fill(file):
        each = [pynwb.image.GrayscaleImage(name=f"p{n}", data=MOVIE[n]) for n in range(5)]
        order = pynwb.base.ImageReferences(name="order_of_images", data=each)
        file.add_stimulus_template(stack := pynwb.base.Images("stack", each, order_of_images=order))
        shown = {"data": np.uint32(np.arange(FRAMES) % 6 - 1), "indexed_images": stack}
        file.add_stimulus(pynwb.image.IndexSeries(name="s", unit="N/A", rate=1 / DT, **shown))
        units(file)

    with says("point to no picture"):
        rec = su.read(writers.nwb_file("a.nwb", fill))
    assert (rec.stimulus[1:6] == MOVIE[:5]).all() and not rec.valid[::6].any()


def test_a_link_and_a_foreign_format_are_named_with_the_way_out():
    with h5py.File("a.h5", "w") as file:
        file["spike_times"] = h5py.ExternalLink("other.h5", "times")
    with pytest.raises(su.InputError, match=r"link to times in other\.h5"):
        read("a.h5")
    Path("a.plx").write_bytes(b"PLEX\x00\x01")
    with pytest.raises(su.InputError, match="neo"):
        read("a.plx")
