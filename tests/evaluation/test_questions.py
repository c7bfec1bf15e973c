import csv

import numpy as np
import pytest
import torch
from helpers import like
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from scipy import signal, stats
from sklearn.metrics import adjusted_rand_score

import subunits as su
from subunits.analysis.timescales import chance_of_product
from subunits.data import combine
from subunits.evaluation.conditions import conclude
from subunits.evaluation.significance import Improvement, control_discoveries
from subunits.io.records import changes
from subunits.io.storage import state_of

pytestmark = [
    pytest.mark.filterwarnings("ignore::subunits.SubunitsWarning"),
    pytest.mark.usefixtures("blank_pictures"),
]
QUICK = {"effort": "quick", "window": 0.06, "history": 0}
KERNEL = np.array([0, 0.4, 0.8, -0.3, -0.3])


def drive_of(x):
    return signal.lfilter(KERNEL, 1, x, axis=0)


def rate_of(drive):
    return 0.4 * np.logaddexp(0, 2 * drive - 1)


def slow(rng, bins, steps):
    x = signal.lfilter([1], [1, 1 / steps - 1], rng.normal(size=2 * bins))[bins:]
    return (x - x.mean()) / x.std()


@pytest.fixture(scope="module")
def population(tmp_path_factory):
    """Three each of blind, ON, OFF and ON-OFF cells, at their own bars; and a suppressed one."""
    rng = np.random.default_rng(0)
    d = drive_of(x := rng.normal(size=(16000, 3)))
    drives = np.hstack([0 * d, d, -d, 1.5 * np.abs(d) - 1, d[:, :1] + 1 - 1.5 * np.abs(d[:, 1:2])])
    names = [f"={n}" for n in range(13)]
    rec = su.Recording(
        x, rng.poisson(rate_of(drives)), dt=0.01, cell_names=names, frequencies=[1e3, 2e3, 4e3]
    )
    form = {"adaptation": 0, "membranes": False, "verdicts": True}
    return su.fit(
        "network", rec, out=(folder := tmp_path_factory.mktemp("run")), **QUICK | form
    ), folder


@pytest.mark.slow
def test_each_cell_of_a_network_has_its_verdicts(population):
    fit, folder = population
    table = fit.table()
    assert table.responsive.tolist() == [False] * 3 + [True] * 10
    assert table.nonlinear.tolist() == [False] * 9 + [True] * 4
    assert table.suppression.tolist() == [False] * 12 + [True]
    assert table.minimal_kept[3:].min() > 0.9
    np.testing.assert_allclose(table.best_frequency[3:9], [1e3, 2e3, 4e3] * 2)
    np.testing.assert_allclose(table.latency[3:9], 0.02)
    assert "one filter is shown in 4 of 13" in (folder / "report.html").read_text("utf-8")
    rows = list(csv.DictReader((folder / "cells.csv").read_text("utf-8").splitlines()))
    assert [row["name"] for row in rows] == [f"'={n}" for n in range(13)]
    field, errors = (
        su.Fit.load(folder).readings[f"cell3_{k}"][:5, 0] for k in ("field", "field_errors")
    )
    assert (np.abs(field - KERNEL / np.linalg.norm(KERNEL)) < 0.05 + 3 * errors).all()


@pytest.mark.slow
def test_cells_are_grouped_by_what_they_compute_and_can_be_picked(population):
    model, rec = population[0].model, population[0].recording
    found = su.analysis.cell_types(model[3:12], rec.cell(list(range(3, 12))))
    assert adjusted_rand_score(found.labels, np.arange(9) // 3) == 1 and found.stability.min() > 0.8
    np.testing.assert_allclose(
        model[[5, 0]].predict(rec.cell([5, 0])), model.predict(rec)[:, [5, 0]], 1e-4
    )
    with pytest.raises(su.InputError, match="no cell"):
        model[[13]]


@pytest.mark.parametrize("effect", ["gain", "offset"])
def test_a_covariates_effect_is_told_with_its_size(effect, tmp_path):
    rng = np.random.default_rng(1)
    d, pupil = drive_of(x := rng.normal(size=10000)), slow(rng, 40000, 200).reshape(4, -1)
    changed = d * np.exp(0.3 * pupil) if effect == "gain" else d + 0.3 * d.std() * pupil
    covariates = {"pupil": pupil, "other": rng.normal(size=10000)}
    rec = su.Recording(x, rng.poisson(rate_of(changed))[..., None], dt=0.01, covariates=covariates)
    fit = su.fit("ln", rec, **QUICK)
    found = fit.metrics["covariates"]
    assert found["pupil"]["answer"] and found["pupil"]["lead"] > 0 and not found["other"]["answer"]
    assert [key for key in ("gain", "offset") if found["pupil"][key]["answer"]] == [effect]
    assert found["pupil"][effect]["size"] == pytest.approx(0.3, abs=0.05)
    fit.export(tmp_path / "cell.npz")
    values, (gain,) = (np.load(tmp_path / "cell.npz")[f"covariate0_{k}"] for k in ("x", "gain"))
    assert np.interp(1, values, np.log(gain)) == pytest.approx(0.3 * (effect == "gain"), abs=0.06)
    su.save(fit.model, tmp_path / "model")
    drawn = su.plots.covariate(su.load(tmp_path / "model"), "pupil").lines[0].get_xdata()
    np.testing.assert_allclose(drawn[[0, -1]], [pupil.min(), pupil.max()])


def test_a_gain_keeps_its_size_under_an_output_that_is_too_steep():
    rng = np.random.default_rng(0)
    x, speed = rng.normal(size=30_000), slow(rng, 30_000, 100)
    counts = rng.poisson(rate_of(drive_of(x) * np.exp(0.3 * speed)))
    rec = su.Recording(x, counts, dt=0.01, covariates={"speed": speed})
    gain = su.fit("ln", rec, output="exp", **QUICK).metrics["covariates"]["speed"]["gain"]
    assert gain["size"] == pytest.approx(0.3, abs=0.04)


def on_off(x):
    return rate_of(drive_of(x)) + 0.6 * rate_of(np.roll(drive_of(-x), 1))


@pytest.mark.slow
def test_a_covariate_stands_in_for_neither_the_stimulus_nor_a_drift():
    rng, time = np.random.default_rng(0), np.linspace(-1, 1, 12000)
    x = np.exp(0.5 * rng.normal(size=60)).repeat(200) * rng.normal(size=12000)
    covariates = {
        "pupil": signal.lfilter([0.02], [1, -0.98], np.abs(x)) + 0.15 * slow(rng, 12000, 50),
        "flash": np.abs(np.roll(x, 2)) + rng.normal(size=12000),
        "bath": time + 0.3 * time**2,
        "running": (running := slow(rng, 12000, 20)),
    }
    counts = rng.poisson(on_off(x) * np.exp(0.3 * running + 0.4 * time))
    found = su.fit("ln", su.Recording(x, counts, dt=0.01, covariates=covariates), **QUICK).metrics
    assert [found["covariates"][name]["answer"] for name in covariates] == [
        False,
        False,
        None,
        True,
    ]


@pytest.mark.slow
def test_an_event_acts_through_a_filter_of_its_own_length(tmp_path):
    rng = np.random.default_rng(0)
    x, licks = rng.normal(size=12000), rng.random(12000) < 0.02
    after = signal.lfilter(np.r_[np.zeros(8), np.hanning(10)], 1, licks)
    np.savez(
        tmp_path / "cell.npz",
        stimulus=x,
        counts=rng.poisson(rate_of(drive_of(x) + after)),
        licks=licks,
        dt=0.01,
    )
    rec = su.read(tmp_path / "cell.npz", covariates="licks")
    fit = su.fit("ln", rec, covariate_window={"licks": 0.25}, out=tmp_path / "run", **QUICK)
    assert fit.metrics["covariates"]["licks"]["answer"]
    assert 10 <= su.analysis.covariate_curves(fit.model)["licks"]["filter"].argmax() <= 15
    with pytest.raises(su.InputError, match="Did you mean licks"):
        su.fit("ln", rec, covariate_window={"lick": 0.25})


def test_two_slow_signals_seldom_seem_related():
    rng, found = np.random.default_rng(0), 0
    for _ in range(200):
        a, b = slow(rng, 1000, 100), slow(rng, 1000, 60)
        variance, freedom = chance_of_product(a - a @ b / 1000 * b, b)
        found += abs(a @ b) > stats.t.isf(0.025, freedom) * variance**0.5
    assert 2 <= found <= 18


def test_bleaching_is_named_and_its_remedy_works():
    rng = np.random.default_rng(0)
    x = rng.normal(size=4000)
    y = (500 + 8 * drive_of(x).clip(0) + 2 * rng.normal(size=4000)) * np.exp(
        -np.linspace(0, 0.05, 4000)
    )
    rec, keys = su.Recording(x, response=y, dt=0.01), QUICK | {"indicator": False}
    assert "drifting_baseline" in su.fit("ln", rec, **keys).metrics["flags"]
    mended = su.fit("ln", rec, drift=True, **keys).metrics
    assert not mended["flags"] and mended["test"]["variance_explained"] > 0.7


@pytest.mark.parametrize(
    "flag", ["drifting_latency", "outliers_in_stimulus", "outliers_in_response"]
)
def test_what_does_not_belong_is_flagged(flag):
    rng = np.random.default_rng(0)
    rate = rate_of(drive_of(x := rng.normal(size=10000)))
    rate[5000:] = np.roll(rate, int(flag == "drifting_latency"))[5000:]
    x[700] += 300 * (flag == "outliers_in_stimulus")
    rate[700] += 300 * (flag == "outliers_in_response")
    assert (
        flag in su.fit("ln", su.Recording(x, rng.poisson(rate), dt=0.01), **QUICK).metrics["flags"]
    )


def test_what_bursts_explain_is_not_credited_to_the_stimulus():
    rng = np.random.default_rng(0)
    y = rng.poisson(0.15, 6000)
    rec = su.Recording(rng.normal(size=6000), y + np.roll(rng.binomial(y, 0.7), 1), dt=0.01)
    metrics = su.fit("glm", rec, **QUICK | {"history": 0.03, "verdicts": True}).metrics
    assert (
        metrics["test"]["interval"][0] > 0.1
        and metrics["verdicts"]["responsive"]["answer"] is False
    )


@pytest.mark.slow
def test_frames_are_moved_to_the_eye_and_a_trackers_scale_is_found():
    rng = np.random.default_rng(0)
    x, eye = rng.normal(size=(3000, 9, 11)), rng.integers(-2, 3, (3000, 2))
    seen = x[np.arange(3000), 4 + eye[:, 1], 5 + eye[:, 0]]
    counts = rng.poisson(rate_of(drive_of(seen)))
    rec = su.Recording(x, counts, dt=0.01, gaze=0.1 * eye, pixel_size=0.1)
    np.testing.assert_allclose(rec.stimulus[:, 4, 5], seen, atol=1e-5)
    tracked = su.Recording(x, counts, dt=0.01, gaze=eye * [0.5, -1] + 1)
    found = su.fit("ln", tracked, fit_gaze=True, steps=3, folds=1, **QUICK).metrics["gaze"]
    np.testing.assert_allclose(found["gaze_scale"], [2, -1], 0.1)
    both = combine.with_test(tracked, tracked).with_gaze(1, [2, -1])
    np.testing.assert_allclose(both.stimulus[:][:, 4, 5], np.tile(seen, 2), atol=1e-5)
    still = su.Recording(x, counts, dt=0.01, gaze=np.ones((3000, 2)))
    coarse = combine.coarsened(still, 2).with_gaze(0, 2)
    np.testing.assert_allclose(
        coarse.stimulus[:][:, 4, 5], x[:, 6, 7].reshape(-1, 2).mean(1), 0, 1e-5
    )
    with pytest.raises(su.InputError, match=r"leaves the frame.*gaze_offset"):
        su.Recording(x, counts, dt=0.01, gaze=eye + 50)


def test_covariates_that_tell_nothing_get_a_message():
    x = np.random.default_rng(0).normal(size=100)
    for covariates, message in (
        ({"a": 0 * x}, "a is constant"),
        ({"a": x, "b": 3 * x}, "Leave one out"),
    ):
        with pytest.warns(su.SubunitsWarning, match=message):
            su.Recording(x, np.ones(100), dt=0.01, covariates=covariates)


@pytest.mark.slow
@pytest.mark.parametrize(("change", "size"), [("gain", 1.6), ("latency", 0.01), ("filters", 0.7)])
def test_conditions_differ_in_just_what_was_changed(change, size, tmp_path):
    rng = np.random.default_rng(0)
    a, b = drive_of(x := rng.normal(size=(2, 8000, 2)).swapaxes(0, 1)).swapaxes(0, 1)
    rates = {
        "gain": 1.6 * rate_of(b[:, 0]),
        "latency": rate_of(np.roll(b[:, 0], 1)),
        "filters": rate_of(b.sum(1) / 2**0.5),
    }
    recs = {
        "control": su.Recording(x[:, 0], rng.poisson(rate_of(a[:, 0])), dt=0.01),
        "drug": su.Recording(x[:, 1], rng.poisson(rates[change]), dt=0.01),
    }
    found = su.compare_conditions("ln", recs, **QUICK | {"window": 0.08})
    assert [key for key, each in found.verdicts.items() if each["answer"]] == [change]
    assert found.verdicts[change]["size"] == pytest.approx(size, 0.12)
    assert (found.verdicts["filters"]["size"] > 0.95) == (change != "filters")
    found.save(tmp_path)
    assert f"differ in {change}" in (tmp_path / "report.html").read_text("utf-8")
    with pytest.raises(su.InputError, match=r"same cells.*rec\.cell"):
        su.compare_conditions("ln", recs | {"drug": like(recs["drug"], cell_names=["b"])})
    with pytest.raises(su.InputError, match="leave out drift"):
        su.compare_conditions("ln", recs, drift=True)


@pytest.mark.slow
def test_a_change_that_a_gain_or_an_offset_would_explain_is_not_called_none():
    rng = np.random.default_rng(0)
    drive = drive_of(x := rng.normal(size=8000))
    recs = {
        name: su.Recording(x, rng.poisson(rate_of(drive + offset)), dt=0.01)
        for name, offset in (("control", 0), ("drug", 0.3))
    }
    found = su.compare_conditions("ln", recs, **QUICK)
    assert found.verdicts["gain"]["answer"] is found.verdicts["offset"]["answer"] is None
    assert "gain or offset" in repr(found)


@pytest.mark.slow
def test_masked_conditions_do_not_differ_by_their_contrast_or_by_a_drift():
    rng, late = np.random.default_rng(0), np.arange(8000) >= 4000
    x = rng.normal(size=8000) * (0.5 + late)
    counts = rng.poisson(on_off(x) * np.linspace(0.6, 1.4, 8000))
    recs = {
        "low": su.Recording(x, counts, dt=0.01, valid=~late),
        "high": su.Recording(x, np.where(late, counts, np.nan), dt=0.01),
    }
    found = su.compare_conditions("ln", recs, **QUICK)
    assert [each["answer"] for each in found.verdicts.values()] == [False] * 4


def test_every_answer_of_a_population_is_under_the_control_of_false_discoveries():
    def said(p):
        return {"answer": p < 0.025, "p": p}

    ps = [1e-6, 0.02, *np.linspace(0.1, 1, 18)]  # the second is as small as chance makes it
    cells = [{"covariates": {"pupil": said(1e-6) | {"gain": said(p)}}} for p in ps]
    control_discoveries(cells)
    assert sum(cell["covariates"]["pupil"]["gain"]["answer"] for cell in cells) == 1
    for key, word in (("either", "gain or offset"), ("filters", "filters")):
        keys = ("gain", "offset", "latency", "filters", "either")
        cells = [{"verdicts": {k: said(p if k == key else 0.5) for k in keys}} for p in ps]
        conclude(cells[0]["verdicts"], cells)
        assert [changes(cell["verdicts"]) for cell in cells] == [[word]] + [[]] * 19
        assert cells[1]["verdicts"]["gain"]["answer"] is False


def test_false_discoveries_are_controlled_as_statsmodels_does():
    from statsmodels.stats.multitest import multipletests

    p = np.random.default_rng(0).random(40) ** 4
    cells = [{"verdicts": {"responsive": {"answer": each < 0.025, "p": each}}} for each in p]
    kept = multipletests(p, 0.05, "fdr_bh")[0] & (p < 0.025)
    assert control_discoveries(cells)["responsive"] == {"found": kept.sum(), "tested": 40}
    assert Improvement(2.0, [0.0, 4.0], 10).p_above() == pytest.approx(0.025)


@pytest.mark.slow
@settings(max_examples=6, phases=[Phase.generate])
@given(st.sampled_from(["glm", "gqm", "network"]), st.booleans(), st.booleans(), st.integers(0, 9))
def test_changing_the_test_part_changes_no_parameter(name, spiking, holed, seed):
    rng = np.random.default_rng(seed)
    x, speed = rng.normal(size=(2, 1200, 2))
    y = rng.poisson(rate_of(drive_of(x))).astype(float)
    y = y if spiking else signal.lfilter([1], [1, -0.7], y, axis=0)
    y[100:400, 0] = np.nan if holed else y[100:400, 0]

    def fitted(change):
        later = np.where(np.arange(1200)[:, None] >= 1020, change, 0)
        given = {"counts" if spiking else "response": y + later, "covariates": speed + later}
        rec = su.Recording(
            x * (1 + later),
            dt=0.01,
            **given,
            split=su.Split([[0, 840]], [[840, 1020]], [[1020, 1200]]),
        )
        rec = rec if name == "network" else rec.cell(0)
        form = {"adaptation": 0, "membranes": False} if name == "network" else {}
        keys = {"effort": "quick", "steps": 3, "folds": 1, "indicator": not spiking, **form}
        return state_of(su.fit(name, rec, **keys).model)

    torch.testing.assert_close(fitted(0), fitted(5), rtol=0, atol=0)
