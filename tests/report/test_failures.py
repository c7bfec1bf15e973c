"""A figure that fails costs only itself, and names are drawn and listed as text."""

import io
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from helpers import driven_recording
from matplotlib.figure import Figure

import subunits as su
from subunits.report import figures, plots, sketches

OLD_RUN = Path(__file__).parents[1] / "promises" / "format1" / "run"
QUICK = {"effort": "quick", "window": 0.05, "steps": 5, "history": 0, "resamples": 0}
SMALL = {"nim": {"excitatory": 1, "suppressive": 0, "folds": 1}}
pytestmark = pytest.mark.filterwarnings("ignore::subunits.SubunitsWarning")


@pytest.mark.slow
@pytest.mark.parametrize(("family", "cells"), [("ln", 1), ("nim", 2), ("network", 2)])
def test_the_fit_is_on_the_disk_before_any_plot_and_outlives_them_all(
    tmp_path, monkeypatch, family, cells
):
    saved = []

    def broken(*_, **__):
        saved.append((tmp_path / "metrics.json").exists())
        raise RuntimeError("broken")

    for name in filter(str.islower, plots.__all__):
        monkeypatch.setattr(plots, name, broken)
    monkeypatch.setattr(sketches, "of_curve", broken)
    monkeypatch.setattr(figures, "responses", broken)
    one = driven_recording()
    rec = su.Recording(one.stimulus, np.tile(one.counts, cells), dt=one.dt, upsample=one.upsample)
    with pytest.warns(su.SubunitsWarning, match="left out. RuntimeError: broken"):
        fit = su.fit(family, rec, out=tmp_path, **QUICK | SMALL.get(family, {}))
    # With several cells, TensorBoard also draws each as it ends.
    assert saved[-1] and (all(saved) or cells > 1)
    np.testing.assert_array_equal(su.Fit.load(tmp_path).model.predict(rec), fit.model.predict(rec))
    assert "<table" in (tmp_path / "report.html").read_text("utf-8")


def test_one_plot_that_fails_leaves_the_others(tmp_path, monkeypatch):
    fit = su.Fit.load(OLD_RUN)
    monkeypatch.setattr(plots, "search", lambda *_, **__: 1 / 0)
    monkeypatch.setattr(figures, "experiments", lambda *_: 1 / 0)
    with pytest.warns(su.SubunitsWarning, match="ZeroDivisionError") as caught:
        fit.save(tmp_path)
    page = (tmp_path / "report.html").read_text("utf-8")
    assert len(caught) == 2 and page.count("<img") == page.count("<svg") == 1


def test_the_names_of_conditions_are_drawn_as_they_are():
    names = ["_control", r"TTX 1 $\muM$", r"a\$b [1]"]
    curves = dict.fromkeys(names, ([0, 1], [0, 1]))
    found = SimpleNamespace(fit=su.Fit.load(OLD_RUN), curves=curves)
    ax = su.plots.conditions(found, Figure().subplots())
    ax.figure.savefig(io.BytesIO())
    assert [text.get_text() for text in ax.get_legend().texts] == names


def test_no_covariate_takes_the_columns_of_another():
    fit, names = su.Fit.load(OLD_RUN), ["a_offset", "a", "a_p", "a_p_", "a_offset_p"]
    fit.metrics["covariates"] = {
        name: {"answer": 100 + n, "p": 200 + n, "offset": {"size": 300 + n}}
        for n, name in enumerate(names)
    }
    row = fit.table().iloc[0].filter(like="covariate_")
    assert sorted(row) == [first + n for first in (100, 200, 300) for n in range(5)]
    assert row["covariate_a_offset"] == 301 and row["covariate_a_offset_"] == 100


@pytest.mark.parametrize(
    ("name", "timed"),
    [("v [cm/s]", ["v [cm/s]"]), ("v", ["v"]), ("xy", ["xy[0]", "xy[1]"]), ("xy[1]", ["xy[1]"])],
)
def test_a_window_goes_to_the_covariate_that_it_names(name, timed):
    rng = np.random.default_rng(0)
    given = {key: rng.normal(size=500) for key in ("v [cm/s]", "v [deg/s]", "v", "v[0]")}
    given["xy"] = rng.normal(size=(500, 2))
    rec = su.Recording(rng.normal(size=500), rng.poisson(1, 500), dt=0.01, covariates=given)
    model = su.build("ln", rec, window=0.05, covariate_window={name: 0.1})
    curves = su.analysis.covariate_curves(model)
    assert [key for key in curves if "filter" in curves[key]] == timed


def test_two_covariates_of_one_name_are_refused():
    x = np.random.default_rng(0).normal(size=(50, 3))
    with pytest.raises(su.InputError, match=r"called a\[0\]"):
        su.Recording(x, np.ones(50), dt=0.01, covariates={"a": x[:, :2], "a[0]": x[:, 2]})
