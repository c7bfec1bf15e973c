"""A random recording, written in a random format and layout, reads back as it was."""

import warnings

import h5py
import numpy as np
import pandas as pd
import pynwb
import pytest
import writers
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from scipy import io

import subunits as su

pytestmark = pytest.mark.usefixtures("no_trial_read")

DT, FRAMES = 0.01, 120
NAMES = ["ch1_1", "ch2_1", "ch10_2", "1.1", "1.10", "007", "a b", "µ;3", "NA1", "#4", "x,y"]
SCALES = {"s": 1, "ms": 1e3, "us": 1e6, "samples": 30_000}


def long_table(path, names, times, rng, padding):
    table = pd.DataFrame({"Unit": np.repeat(names, [*map(len, times)]), "t": np.concatenate(times)})
    table = table.assign(amplitude=rng.normal(size=len(table))).sample(frac=1, random_state=0)
    text = table[rng.permutation(table.columns)].to_csv(
        sep=rng.choice([",", ";", "\t"]), index=rng.random() < 0.5
    )
    path.write_text(rng.choice(["", "Retina, day 2\n", "% sorted\n\n"]) + text, "utf-8")
    return {"spike_times": "t", "spike_cells": "Unit"}, names


def _matrix(times, padding):
    longest = max(map(len, times))
    return np.stack([np.pad(t, (0, longest - len(t)), constant_values=padding) for t in times])


def wide_table(path, names, times, rng, padding):
    names = [f"u{name}" for name in names]
    pd.DataFrame(_matrix(times, padding).T, columns=names).to_csv(path, index=rng.random() < 0.5)
    return {"spike_times": "table", "spike_lists": "cells"}, names


def matrix(path, names, times, rng, padding):
    stored = _matrix(times, padding)
    with path.open("wb") as file:
        np.savez(file, spike_times=stored.T if rng.random() < 0.5 else stored)
    return {"spike_lists": "cells"}, None


def variables(path, names, times, rng, padding):
    with h5py.File(path, "w") as file:
        file.update({f"ch{n + 9}_1": row for n, row in enumerate(_matrix(times, padding))})
    return {"spike_times": "ch*", "spike_lists": "cells"}, None


def cell_array(path, names, times, rng, padding):
    io.savemat(path, {"s": {"times": writers.cell_array(times)}}, appendmat=False)
    return {"spike_times": "s.times", "spike_lists": "cells"}, None


def units(path, names, times, rng, padding):
    def fill(file):
        table = pynwb.misc.Units(name="units", description="d")
        for each in times:
            table.add_unit(spike_times=each, id=int(rng.integers(2)))
        file.create_processing_module("sorted", "d").add(table)

    writers.nwb_file(path, fill)
    return {}, None


@settings(max_examples=30, phases=[Phase.generate])
@given(
    st.lists(st.sampled_from(NAMES), min_size=2, max_size=4, unique=True),
    st.sampled_from([long_table, long_table, wide_table, matrix, variables, cell_array, units]),
    st.sampled_from(list(SCALES)),
    st.sampled_from([0, -1, np.nan]),
    st.sampled_from([0, 50]),
    st.integers(0, 2**32 - 1),
)
def test_it_reads_back_the_same(tmp_path_factory, names, write, unit, padding, offset, seed):
    rng, folder = np.random.default_rng(seed), tmp_path_factory.mktemp("trip")
    samples = np.arange(1, 36_000, 2)
    times = [np.sort(rng.choice(samples, rng.integers(12, 40), False)) / 30_000 for _ in names]
    shown = {
        "stimulus": rng.normal(size=(FRAMES, 3)),
        "trial_starts": np.append(0, np.unique(rng.integers(2, FRAMES, 2))),
        "valid": rng.random(FRAMES) < 0.9,
        "dt": DT,
    }
    np.savez(folder / "shown.npz", **shown)
    stored = [(t + offset) * SCALES[unit] for t in times]
    with warnings.catch_warnings(record=True, action="always") as caught:
        options, kept = write(folder / "spikes", names, stored, rng, padding)
        options |= {"time_unit": unit, "sampling_rate": 30_000, "time_offset": offset}
        rec = su.read(folder / "shown.npz", spikes_path=folder / "spikes", **options)
    if any("skipped as comments" in str(warning.message) for warning in caught):
        assert "#4" in names  # among numbers, it could be either
        return
    found = [{"1.1": "1.10", "7": "007"}.get(n, n) if n not in names else n for n in rec.cell_names]
    order = [found.index(name) for name in kept] if kept else range(len(names))
    counts = np.stack([np.histogram(t, DT * np.arange(FRAMES + 1))[0] for t in times], 1)
    assert rec.cells == len(set(rec.cell_names)) == len(names)
    np.testing.assert_array_equal(rec.counts[:, order], counts)
    for key, value in shown.items():
        np.testing.assert_array_equal(getattr(rec, key), value)
