"""The README's figures, at quick effort. Each floor lies a little under what that effort gives."""

from pathlib import Path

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
