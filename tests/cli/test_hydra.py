"""Sweepers, a user's own configs, and Hydra's own keys."""

import sys
from pathlib import Path

import pytest
import yaml
from helpers import score

import subunits as su

pytestmark = pytest.mark.usefixtures("no_report")
SMALL = "data=on_off data.duration=200 model.effort=quick model.history=0 model.folds=1"
LAB = """
import pathlib
import subunits as su

def load(seconds):
    pathlib.Path("loaded").touch()
    return su.datasets.on_off(seconds)

def two_inputs(rec, window):
    return su.build("nim", rec, excitatory=2, suppressive=0, window=window, history=0)
"""


@pytest.fixture
def lab(train, monkeypatch):
    files = {
        "own/data/rig.yaml": "_target_: own_lab.load\nseconds: 200",
        "own/model/pair.yaml": "_target_: own_lab.two_inputs\nwindow: 0.6\neffort: quick",
        "own/own_lab.py": LAB,
    }
    for name, text in files.items():
        Path(name).parent.mkdir(parents=True, exist_ok=True)
        Path(name).write_text(text, "utf-8")
    monkeypatch.setattr(sys, "path", list(sys.path))


@pytest.mark.slow
def test_an_optuna_sweep_ends_with_the_best_settings(train):
    sweeper = "hydra/sweeper=optuna hydra.sweeper.n_trials=4 hydra.sweeper.n_jobs=1"
    window = "model.window=interval(0.04,0.6) hydra.sweeper.sampler.seed=0"
    train(f"-m {sweeper} model=ln {SMALL} {window} out=sweep")
    fits = [su.Fit.load(path.parent) for path in Path("sweep").glob("*/metrics.json")]
    best = max(fits, key=lambda fit: score(fit, "val"))
    found = yaml.safe_load(Path("sweep/optimization_results.yaml").read_text("utf-8"))
    assert len(fits) == 4 and found["best_value"] == score(best, "val")
    assert found["best_params"] == {"model.window": best.config["model"]["window"]}


@pytest.mark.slow
def test_a_users_configs_add_a_loader_and_a_model(train, lab):
    train("--config-dir own data=rig model=pair data.seconds=300 out=run")
    fit = su.Fit.load("run")
    assert (
        fit.model.signs == [1, 1] and score(fit) > 1 and "300 s" in fit.metrics["data"]["summary"]
    )
    assert "_target_" not in Path("run/config.yaml").read_text("utf-8")


@pytest.mark.parametrize("key", ["function", "_target_"])
@pytest.mark.slow
def test_a_saved_config_never_calls_the_users_function(train, lab, key):
    train("--config-dir own data=rig model=ln model.effort=quick out=run")
    Path("loaded").unlink()
    config = Path("run/config.yaml")
    config.write_text(
        config.read_text("utf-8").replace("function:", f"name: v1\n  {key}:"), "utf-8"
    )
    with pytest.raises(SystemExit, match="never runs code"):
        train("repeat=run out=again")
    assert not Path("loaded").exists()


@pytest.mark.parametrize(
    ("words", "message"),
    [("data._target_=own_lab.lod", "Cannot import"), ("+data.colour=1", "does not take")],
)
def test_a_wrong_target_is_one_message(train, lab, words, message):
    with pytest.raises(SystemExit, match=message):
        train(f"--config-dir own data=rig {words}")


def test_help_shows_the_users_configs(train, lab, capsys):
    train("--config-dir own data=rig --help")
    text = capsys.readouterr().out
    assert "pair" in text and "seconds: 200" in text and not Path("loaded").exists()


@pytest.mark.slow
def test_hydras_run_folder_is_honoured_unless_out_names_another(train):
    train(f"model=ln {SMALL} hydra.run.dir=there")
    assert [path.name for path in Path().iterdir()] == ["there"] and su.load("there").cells == 1
    with pytest.raises(SystemExit, match="Give one of them"):
        train(f"model=ln {SMALL} hydra.run.dir=there out=here")
