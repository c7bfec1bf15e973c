import json
import sys

import numpy as np
import pandas as pd
import pytest
from scipy import io

import subunits as su
from subunits import cli

pytestmark = pytest.mark.usefixtures("no_report")


@pytest.fixture
def predict(train, monkeypatch):
    """A run on cropped frames, and a new recording in other files."""
    old, new = su.datasets.v1(100), su.datasets.v1(20, seed=1)
    np.savez("old.npz", bars=old.stimulus, y=old.counts)
    keys = "data.stimulus=bars data.counts=y data.dt=0.01 data.crop=[4,20]"
    brief = "model.effort=quick model.steps=10 model.folds=1"
    train(f"model=ln {brief} data=file data.path=old.npz {keys} out=run")
    np.save("new.npy", new.stimulus.T)
    io.savemat("both.mat", {"bars": new.stimulus, "y": new.counts})
    np.savetxt("times.txt", 0.01 * np.repeat(np.arange(new.frames) + 0.5, new.counts[:, 0]))

    def run(words):
        monkeypatch.setattr(sys, "argv", ["subunits-predict", "run", *words.split()])
        cli.predict_main()

    return run, new


@pytest.mark.slow
def test_a_new_stimulus_gets_rates_spikes_and_with_a_response_its_score(predict):
    (run, new), model = predict, su.load("run")
    rate = model.predict(new.stimulus[:, 4:20])
    run("new.npy --trials 3")
    with np.load("prediction.npz") as written:
        np.testing.assert_allclose(written["prediction"], rate, rtol=1e-4)
        assert written["simulated"].shape == (3, new.frames, 1) and "scores" not in written
    exact = su.analysis.bits_per_spike(0.01 * rate[model.memory :], new.counts[model.memory :])
    for words in ("both.mat", "new.npy times.txt data.spike_times=column_0"):
        run(f"{words} --overwrite")
        with np.load("prediction.npz") as written:
            assert json.loads(written["scores"].item())["bits_per_spike"] == pytest.approx(
                exact, abs=1e-4
            )
    run("new.npy --out a.csv")
    np.testing.assert_allclose(
        np.loadtxt("a.csv", delimiter=",", skiprows=1)[:, 1:], rate, rtol=1e-4
    )
    for words, message in {
        "new.npy": "--overwrite",
        "none.npy --out b.npz": "no file",
        "new.npy data.dt=0.5 --out b.npz": "frames of 0.01",
        "new.npy data.crop=[0,9] --out b.npz": "frames of shape",
    }.items():
        with pytest.raises(SystemExit, match=message):
            run(words)


@pytest.mark.slow
def test_cells_are_matched_by_name_and_names_stay_text(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    rng = np.random.default_rng(0)
    x = rng.normal(size=1500)
    y = rng.poisson(np.exp(np.c_[x, -x] - 1))
    rec = su.Recording(x, y, dt=0.01, cell_names=["on", "=off"])
    fit = su.fit("ln", rec, window=0.03, effort="quick", folds=1, out="run")
    np.save("new.npy", x)

    def run(*names):
        times = [0.01 * np.repeat(np.arange(1500) + 0.5, y[:, int(n != "on")]) for n in names]
        pd.DataFrame(dict(zip(names, map(pd.Series, times), strict=True))).to_csv("y.csv")
        words = "run new.npy y.csv data.spike_times=table data.spike_lists=cells --out p.csv"
        monkeypatch.setattr(sys, "argv", ["subunits-predict", *words.split(), "--overwrite"])
        cli.predict_main()
        return pd.read_csv("p.csv")

    table = run("=off", "other", "on")
    np.testing.assert_allclose(table[["on", "'=off"]], fit.model.predict(rec), 1e-4)
    with pytest.raises(SystemExit, match="the file other, on"):
        run("other", "on")


def test_a_file_of_covariates_may_follow_the_stimulus(train, monkeypatch):
    cell, seconds = su.datasets.on_off(60), np.arange(0, 61, 0.1)
    np.savez("cell.npz", stimulus=cell.stimulus, counts=cell.counts, dt=cell.dt)
    np.save("new.npy", cell.stimulus)
    table = np.c_[seconds, np.sin(seconds)]
    np.savetxt("wheel.csv", table, delimiter=",", header="time_s,speed", comments="")
    keys = "data=file data.path=cell.npz data.covariates=[wheel.csv] out=run"
    train(f"model=ln model.effort=quick model.steps=10 model.folds=1 {keys}")
    monkeypatch.setattr(sys, "argv", ["subunits-predict", "run", "new.npy", "wheel.csv"])
    cli.predict_main()
    expected = su.load("run").predict(su.read("cell.npz", covariates=["wheel.csv"]))
    np.testing.assert_allclose(np.load("prediction.npz")["prediction"], expected, rtol=1e-4)
