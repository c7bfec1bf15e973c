"""Each paper's claims, experiment and script, on small settings."""

import runpy
import sys
from pathlib import Path

import numpy as np
import pytest
from helpers import score

import subunits as su
from subunits import settings

from measures import papers

SCRIPTS = Path(__file__).parents[1] / "scripts"
DATA = {
    "nim_paper": "on_off data.duration=100 model.excitatory=2 model.suppressive=0",
    "gnm_paper": "lgn data.duration=15 data.repeats=2",
    "cbsm_paper": "lgn data.duration=15 data.repeats=2",
    "clustering_paper": "five_subunits data.duration=100 model.subunits=3",
}
QUICK = {"effort": "quick", "folds": 1}
pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::subunits.SubunitsWarning")]


@pytest.mark.parametrize("name", settings.options("experiment"))
@pytest.mark.usefixtures("no_report")
def test_an_experiment_beats_a_constant_rate(train, name):
    brief = "model.effort=quick model.steps=40 model.folds=1 model.resamples=0 model.verdicts=false"
    train(f"experiment={name} data={DATA[name]} {brief} out=run")
    assert score(su.Fit.load("run")) > 0.1


def test_the_nim_finds_inputs_that_the_quadratic_models_find_less_well():
    found = papers.worst_cosines(su.datasets.on_off(400), **QUICK)
    assert found["nim"] > 0.99 and 1 - found["nim"] < (1 - max(found["stc"], found["gqm"])) / 2


def test_stronger_suppression_makes_the_sta_faster_and_more_biphasic():
    found = papers.stas_by_contrast(su.datasets.lgn(60, repeats=2), **QUICK)
    (early, deep), (late, shallow) = found["high"], found["low"]
    assert early < late - 0.001 and deep > 1.1 * shallow


def test_the_conductances_error_falls_with_more_spikes():
    little, more = papers.conductance_errors((10, 90))
    assert more < min(little / 2, 0.2)


def test_subunits_from_white_noise_predict_jittered_scenes_better_than_one_filter():
    one, several = papers.scene_correlations((1, 6), 600, **QUICK)
    assert 1 - several < 0.8 * (1 - one)


def test_clustering_finds_subunits_that_the_factorisation_misses():
    found = papers.recovered_subunits(600, 2, **QUICK)
    assert min(found["clustering"]) > max(found["factorisation"]) + 0.1


def test_information_finds_a_kernel_that_the_stc_misses():
    found = papers.kernel_agreements(su.datasets.random_kernel(300, size=6), **QUICK)
    assert found["information"] > max(0.9, found["the STC"] + 0.1)


@pytest.mark.parametrize("script", sorted(SCRIPTS.glob("reproduce_*.py")), ids=lambda p: p.stem)
def test_a_script_draws_finite_values_in_each_of_its_panels(script, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", [str(script), "--small"])
    panels = runpy.run_path(str(script))["axes"].flat
    assert all(ax.has_data() and np.isfinite(ax.dataLim.bounds).all() for ax in panels)
    assert (tmp_path / script.stem.removeprefix("reproduce_")).with_suffix(".png").stat().st_size
