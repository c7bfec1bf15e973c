"""One recording in every format, each written by that format's own library."""

import warnings
from datetime import UTC, datetime

import av
import h5py
import numpy as np
import pynwb
from scipy import io, sparse
from scipy.io import wavfile

RNG = np.random.default_rng(0)
DT, FRAMES = 0.01, 300
MOVIE = RNG.integers(-100, 100, (FRAMES, 3, 2)) / 128
SAMPLES = [np.sort(RNG.choice(np.arange(1, 90_000, 2), n, replace=False)) for n in (40, 55)]
TIMES = [samples / 30_000 for samples in SAMPLES]
COUNTS = np.stack([np.histogram(t, np.arange(FRAMES + 1) * DT)[0] for t in TIMES], 1)
OWNERS = np.repeat([0, 1], [len(t) for t in TIMES])


def cell_array(items):
    cells = np.empty((1, len(items)), object)
    cells[0] = [np.reshape(item, (-1, 1)) for item in items]
    return cells


def npz(folder):
    np.savez(folder / "a.npz", stimulus=MOVIE, counts=COUNTS, dt=DT)
    return folder / "a.npz", {}


def npz_compressed(folder):
    lists = {f"spike_times_{n}": 1e6 * times for n, times in enumerate(TIMES)}
    np.savez_compressed(folder / "a.npz", stimulus=MOVIE, **lists)
    return folder / "a.npz", {"dt": DT, "time_unit": "us", "spike_lists": "cells"}


def npy(folder):
    np.save(folder / "movie.npy", np.asfortranarray(MOVIE))
    np.save(folder / "rows.npy", np.column_stack([OWNERS, np.concatenate(TIMES) + 5]))
    options = {"spikes_path": folder / "rows.npy", "spike_times": "array", "time_offset": 5}
    return folder / "movie.npy", options | {"dt": DT}


def hdf5(folder):
    with h5py.File(folder / "a.data", "w") as file:
        file.create_dataset("shown/movie", data=MOVIE, compression="gzip")
        file["frame_times"], file["counts"] = np.arange(FRAMES) * DT, COUNTS.T
    return folder / "a.data", {"stimulus": "shown.movie"}


MATLAB = {
    "rec": {"movie": np.moveaxis(MOVIE, 0, -1), "spikes": cell_array([1e3 * t for t in TIMES])}
}
IN_MATLAB = {
    "stimulus": "rec.movie",
    "spike_times": "rec.spikes",
    "time_unit": "ms",
    "spike_lists": "cells",
}


def matlab5(folder):
    io.savemat(folder / "a.mat", MATLAB | {"dt": DT, "note": "text"})
    return folder / "a.mat", IN_MATLAB


def matlab7(folder):
    variables = {"stimulus": MOVIE, "counts": sparse.csc_array(COUNTS * 1.0), "dt": DT}
    io.savemat(folder / "a.mat", variables, do_compression=True)
    return folder / "a.mat", {}


def matlab73(folder):
    import hdf5storage

    hdf5storage.savemat(
        str(folder / "a.mat"), MATLAB | {"dt": DT, "note": "text"}, store_python_metadata=False
    )
    return folder / "a.mat", IN_MATLAB


def nwb_file(path, fill):
    file = pynwb.NWBFile("a test", "test", datetime(2020, 1, 1, tzinfo=UTC))
    fill(file)
    with pynwb.NWBHDF5IO(path, "w") as out:
        out.write(file)
    return path


def nwb(folder):
    def fill(file):
        stored = (128 * MOVIE + 100).astype(np.uint8)
        timing = {"rate": 1 / DT, "starting_time": 7.0, "conversion": 1 / 128, "offset": -100 / 128}
        file.add_stimulus(pynwb.TimeSeries(name="movie", data=stored, unit="contrast", **timing))
        for times in TIMES:
            file.add_unit(spike_times=np.append([1.0, 2, 3, 4, 5], times + 7))

    return nwb_file(folder / "a.nwb", fill), {}


def kilosort(folder):
    (phy := folder / "phy").mkdir()
    samples, owners = np.concatenate([*SAMPLES, [5, 9]]), np.append(3 + 4 * OWNERS, [8, 8])
    order = np.argsort(samples)
    np.save(phy / "spike_times.npy", samples[order, None].astype(np.uint64))
    np.save(phy / "spike_clusters.npy", owners[order].astype(np.int32))
    (phy / "params.py").write_text(
        "raise SystemExit('it was run')\nsample_rate = 30000.\n", "utf-8"
    )
    (phy / "cluster_group.tsv").write_text(
        "cluster_id\tgroup\n3\tgood\n7\tmua\n8\tnoise\n", "utf-8"
    )
    np.save(folder / "movie.npy", MOVIE)
    return folder / "movie.npy", {"spikes_path": phy, "dt": DT}


def text(folder):
    header = [f"stimulus_{n}" for n in range(6)] + ["counts_0", "counts_1"]
    table = np.hstack([MOVIE.reshape(FRAMES, -1), COUNTS])
    np.savetxt(folder / "a.csv", table, "%.10g", ",", header=",".join(header), comments="")
    return folder / "a.csv", {"dt": DT}


def wav(folder):
    wavfile.write(
        folder / "a.wav", round(1 / DT), (2**15 * MOVIE.reshape(FRAMES, -1)).astype(np.int16)
    )
    rows = "".join(
        f"unit {c}\t{t:.9f}\n" for c, t in zip(OWNERS, np.concatenate(TIMES), strict=True)
    )
    (folder / "a.tsv").write_text("Unit\tTime\n" + rows, "utf-8")
    return folder / "a.wav", {
        "spikes_path": folder / "a.tsv",
        "spike_times": "time",
        "spike_cells": "unit",
    }


WRITERS = [npz, npz_compressed, npy, hdf5, matlab5, matlab7, matlab73, nwb, kilosort, text, wav]


def video(path, frames, codec="ffv1", pixels="gray", rate=30, ticks=None, base=None, stored=None):
    """`ticks` are the frames' times, in units of `base` seconds."""
    with av.open(str(path), "w") as out:
        stream = out.add_stream(codec, rate=rate)
        (stream.height, stream.width), stream.pix_fmt = frames.shape[1:3], pixels
        if base:
            stream.time_base = stream.codec_context.time_base = base
        for n, values in enumerate(frames):
            frame = av.VideoFrame.from_ndarray(
                np.ascontiguousarray(values), format=stored or "gray"
            )
            if base:
                frame.pts, frame.time_base = int(ticks[n]), base
            out.mux(stream.encode(frame))
        out.mux(stream.encode())
    return path


def imaging(path, stimulus, planes, turned=False, starts=(0.05, 0.05), **columns):
    """An NWB file with a stimulus at 100 Hz, and a series at 10 Hz for each of the planes."""

    def fill(file):
        shown = {"unit": "a", "starting_time": 0.0, "rate": 100.0}
        file.add_stimulus(pynwb.TimeSeries(name="shown", data=stimulus, **shown))
        light = pynwb.ophys.OpticalChannel(name="green", description="d", emission_lambda=510.0)
        details = {
            "description": "d",
            "excitation_lambda": 920.0,
            "indicator": "g",
            "location": "V1",
        }
        scope = file.create_device(name="scope")
        plane = file.create_imaging_plane(name="p", optical_channel=light, device=scope, **details)
        masks, traces = pynwb.ophys.ImageSegmentation(), pynwb.ophys.Fluorescence()
        file.create_processing_module("ophys", "d").add([masks, traces])
        table = masks.create_plane_segmentation(description="d", imaging_plane=plane, name="masks")
        for n, values in enumerate(planes):
            rows = list(range(len(table), len(table) + values.shape[1]))
            for row in rows:
                table.add_roi(pixel_mask=[(row, 0, 1.0)])
            rois = table.create_roi_table_region("d", region=rows)
            timing = shown | {"rate": 10.0, "starting_time": starts[n], "rois": rois}
            traces.create_roi_response_series(
                name=f"plane{n}", data=values.T if turned else values, **timing
            )
        for name, values in columns.items():
            table.add_column(name, "d", values)

    with warnings.catch_warnings(action="ignore"):
        nwb_file(path, fill)
    return path
