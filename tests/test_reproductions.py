"""Each paper's experiment and script, on small settings."""

import runpy
import sys
from pathlib import Path

import pytest
from helpers import score

import subunits as su
from subunits import settings

SCRIPTS = Path(__file__).parents[1] / "scripts"
DATA = {
    "nim_paper": "on_off data.duration=200 model.excitatory=2 model.suppressive=0",
    "gnm_paper": "lgn data.duration=30 data.repeats=2",
    "cbsm_paper": "lgn data.duration=30 data.repeats=2",
    "clustering_paper": "five_subunits data.duration=200 model.subunits=3",
}
pytestmark = pytest.mark.filterwarnings("ignore::subunits.SubunitsWarning")


@pytest.mark.parametrize("name", settings.options("experiment"))
def test_an_experiment_beats_a_constant_rate(train, name):
    train(f"experiment={name} data={DATA[name]} model.effort=quick model.steps=40 out=run")
    assert score(su.Fit.load("run")) > 0.1


@pytest.mark.parametrize("script", sorted(SCRIPTS.glob("reproduce_*.py")), ids=lambda p: p.stem)
def test_a_reproduction_prints_its_figures_and_draws_them(script, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(SCRIPTS)
    monkeypatch.setattr(sys, "argv", [str(script), "--small"])
    runpy.run_path(str(script))
    printed = capsys.readouterr().out
    assert printed.count("\n") >= 2 and "nan" not in printed
    assert (tmp_path / script.stem.removeprefix("reproduce_")).with_suffix(".png").stat().st_size
