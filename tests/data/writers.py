"""One recording in every format, each written by that format's own library."""

from datetime import UTC, datetime

import h5py
import numpy as np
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
    import pynwb

    file = pynwb.NWBFile("a test", "test", datetime(2020, 1, 1, tzinfo=UTC))
    fill(file)
    with pynwb.NWBHDF5IO(path, "w") as out:
        out.write(file)
    return path


def nwb(folder):
    import pynwb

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
