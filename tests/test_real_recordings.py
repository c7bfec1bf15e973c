"""The README's figures, at quick effort. Each floor lies a little under what that effort gives."""

from pathlib import Path

import numpy as np
import pytest

import subunits as su

from measures import shared

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::subunits.SubunitsWarning")]


def test_auditory_cortex_under_natural_sounds(public_data):
    fit = su.fit("network", shared.cortex(), history=0, effort="quick", **shared.PROTOCOL)
    assert shared.cortex_score(fit.model) > 0.81


def test_v4_under_pictures(public_data):
    rec = su.read(Path(public_data, "cowley2023.npz"), images=True, channels="last")
    fit = su.fit("network", rec, test=0.5, effort="quick")
    assert fit.metrics["test"]["correlation"] > 0.555


def test_salamander_ganglion_cells(public_data):
    rec = su.read(Path(public_data, "liu2017_crop.npz"))
    fit = su.fit("network", rec, history=0, test=1 / 6, effort="quick")
    assert fit.metrics["test"]["bits_per_spike"] > 1.6


def test_the_v1_complex_cell(public_data):
    fit = su.fit(
        "conv", su.datasets.rust2005(), history=0, effort="quick", excitatory=1, suppressive=1
    )
    assert fit.metrics["test"]["bits_per_spike"] > 0.44


def test_the_lgn_cell(public_data):
    fit = su.fit("nim", su.datasets.butts2011(), effort="quick")
    assert fit.metrics["test"]["bits_per_spike"] > 3.15


def test_one_auditory_cell_with_few_sounds_is_not_given_too_long_a_window(public_data):
    whole = su.read(f"{public_data}/harper2016.npz")
    sounds = [*np.sort(np.random.default_rng(0).permutation(14)[:6]), *range(14, 20)]
    frames = np.concatenate([np.arange(*span) for span in whole.trials[sounds]])
    timing = {"dt": whole.dt, "trial_starts": 999 * np.arange(12)}
    rec = su.Recording(whole.stimulus[frames], whole.counts[:5, frames, 5, None], **timing)
    keys = {"members": 1, "history": 0, "verdicts": False, "refit": False, "seed": 1}
    fit = su.fit("network", rec, val=[6, 7, 8], test=[9, 10, 11], **keys)
    assert fit.metrics["val"]["cc_norm"] > 0.6  # in a window of 0.8 s it is 0.16


def test_a_synapses_change_of_gain_between_two_kinds_of_noise_has_a_narrow_interval(public_data):
    recs = {name: su.read(f"{public_data}/ribbon_{name}.npz") for name in ("binary", "gaussian")}
    low, high = su.compare_conditions("nim", recs).verdicts["gain"]["size_interval"]
    assert 0.5 < low < high < min(2, 1.5 * low)
