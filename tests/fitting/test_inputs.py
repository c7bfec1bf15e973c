"""Events, tuning and recordings with no stimulus, against known cells and other implementations."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import interpolate, signal, sparse

import subunits as su
from subunits.kernels.gram import sparse_gram

pytestmark = pytest.mark.filterwarnings("ignore::subunits.SubunitsWarning")
DT, BINS = 0.05, 8000
KEYS = {
    "covariate_basis": {"heading": "circular", "position": "map"},
    "covariate_window": {"lick": (-0.4, 0.4), "cue": 0.5},
}
LICK = 0.9 * np.exp(-np.square((np.arange(-8, 8) + 3) / 2) / 2)  # which peaks before the lick


def by_heading(angle):
    return 1.2 * np.cos(angle - 0.1)


def by_place(x, y):
    return 1.5 * np.exp(-4 * (np.square(x - 0.4) + np.square(y + 0.3)))


def session(seed=0, **changes):
    """Cell 0 follows heading, state and licks, and cell 1 the place. Cues only precede licks."""
    rng = np.random.default_rng(seed)
    licks = np.sort(rng.uniform(0, BINS * DT - 1, 500))
    inputs = {
        "heading": np.cumsum(rng.normal(0, 0.4, BINS)) % (2 * np.pi),
        "position": np.sin(np.cumsum(rng.normal(0, 0.25, (BINS, 2)), 0)),
        "state": np.array(["rest", "run"])[np.arange(BINS) // 70 % 2],
    }
    licked = np.convolve(np.bincount((licks / DT).astype(int), minlength=BINS), LICK)[8:][:BINS]
    first = by_heading(inputs["heading"]) + 0.7 * (inputs["state"] == "run") + licked
    rate = 0.3 * np.exp(np.c_[first, by_place(*inputs["position"].T)])
    events = {"lick": licks, "cue": (licks[::2] - rng.uniform(0.2, 0.4, 250)).clip(0)}
    rec = su.Recording(counts=rng.poisson(rate), dt=DT, covariates=inputs | changes, events=events)
    return rec, rate / DT


@pytest.fixture(scope="module")
def fit():
    return su.fit("ln", session()[0], **KEYS)


def correlation(a, b):
    return np.corrcoef(np.ravel(a), np.ravel(b))[0, 1]


def test_tuning_and_filters_are_found_with_bands_that_cover_them(fit):
    found = su.analysis.covariate_curves(fit.model)
    heading, place, lick = (found[name] for name in ("heading", "position", "lick"))
    assert correlation(heading["offset"][0], by_heading(heading["x"])) > 0.99
    assert heading["rate"][0, 0] == pytest.approx(heading["rate"][0, -1], rel=0.01)  # no seam
    true = 0.3 / DT * np.exp(by_place(place["x"], place["y"]))
    assert correlation(place["rate"][1], true) > 0.97
    assert ((place["rate_low"][1] < true) & (true < place["rate_high"][1])).mean() > 0.9
    np.testing.assert_allclose(lick["lags"], np.arange(-8, 8) * DT)
    assert (np.abs(lick["filter"][0] - LICK) < 3 * lick["filter_errors"][0]).all()
    assert lick["filter_errors"][0].max() < 0.1
    assert found["state"]["category_names"].tolist() == ["rest", "run"]
    assert np.diff(found["state"]["offset"][0]) == pytest.approx(0.7, abs=0.1)


def test_only_the_true_inputs_are_shown_and_add_to_the_score(fit):
    shown = [{k for k, v in c["covariates"].items() if v["answer"]} for c in fit.metrics["cells"]]
    assert shown == [{"heading", "state", "lick"}, {"position"}]
    table = fit.partition().set_index(["cell", "input"])
    assert table.loc[("0", "lick"), "unique_low"] > 0 and table.loc[("0", "cue"), "alone"] > 0
    assert table.loc[("0", "cue"), "unique"] == pytest.approx(0, abs=0.005)
    whole = fit.metrics["cells"][1]["test"]["bits_per_spike"]
    assert table.loc[("1", "position"), "alone"] == pytest.approx(whole, abs=0.01)


def test_a_partition_covers_the_closed_form():
    """Under an exponential, a Gaussian input explains half the variance of the drive it gives."""
    rng = np.random.default_rng(0)
    x, other = rng.normal(size=(2, 20000))
    pupil = 0.6 * x + 0.8 * other
    counts = rng.poisson(0.3 * np.exp(0.5 * x + 0.4 * pupil))
    rec = su.Recording(x, counts, dt=DT, covariates={"pupil": pupil})
    keys = {"window": DT, "effort": "quick", "output": "exp", "modulation": "none"}
    table = su.fit("ln", rec, **keys).partition().set_index("input").loc[["stimulus", "pupil"]]
    for key, slopes in {"alone": [0.74, 0.7], "unique": [0.4, 0.32]}.items():
        true = np.square(slopes) / 2 / np.log(2)
        assert ((table[f"{key}_low"] < true) & (true < table[f"{key}_high"])).all()


def test_a_partition_that_has_no_room_does_not_cost_the_fit(monkeypatch):
    def refuse(*_):
        raise su.InputError("No room.")

    rng = np.random.default_rng(0)
    x, pupil = rng.normal(size=(2, 2000))
    rec = su.Recording(
        x, rng.poisson(np.exp(x / 2 + pupil / 2)), dt=DT, covariates={"pupil": pupil}
    )
    monkeypatch.setattr("subunits.training.solvers.additive.require_room", refuse)
    with pytest.warns(su.SubunitsWarning, match="no partition.*No room"):
        fit = su.fit("ln", rec, window=DT, effort="quick")
    assert fit.metrics["covariates"]["pupil"]["answer"]
    with pytest.raises(su.InputError, match="no partition"):
        fit.partition()


def test_the_partition_of_a_follower_gives_the_score_to_its_coupling():
    rng = np.random.default_rng(0)
    leader = rng.poisson(0.3, 4000)
    counts = np.c_[leader, rng.poisson(0.2 * 2.0 ** np.roll(leader, 1))]
    rec = su.Recording(rng.normal(size=4000), counts, dt=DT).cell(1)
    fit = su.fit("ln", rec, window=DT, coupling=3 * DT, effort="quick")
    unique = fit.partition().set_index("input")["unique"]
    assert unique["coupling"] == pytest.approx(fit.metrics["test"]["bits_per_spike"], abs=0.03)
    assert unique["stimulus"] < 0.01 < unique["coupling"]


def test_what_training_never_saw_predicts_the_mean_and_is_counted(fit):
    rec = session(position=np.full((BINS, 2), 7.0), state=np.array(["groom", "run"] * 4000))[0]
    with pytest.warns(su.SubunitsWarning, match="never saw") as said:
        rate = fit.model.predict(rec)
    assert [str(w.message)[:24] for w in said] == [
        "In 8000 bin(s), position",
        "In 4000 bin(s), state ha",
    ]
    assert rate[:, 1].mean() == pytest.approx(session()[1][:, 1].mean(), rel=0.05)
    assert rate[1::2, 0].mean() / rate[::2, 0].mean() == pytest.approx(2 / (1 + np.exp(-0.7)), 0.1)


@pytest.mark.slow
def test_a_run_is_saved_reported_and_fine_tuned(fit, tmp_path):
    fit.save(tmp_path)
    loaded, (new, true) = su.Fit.load(tmp_path), session(1)
    pd.testing.assert_frame_equal(loaded.partition(), fit.partition())
    assert correlation(loaded.model.predict(new), true) > 0.97
    assert "What each input explains" in (tmp_path / "report.html").read_text("utf-8")
    assert su.plots.covariate(loaded.model, "heading").name == "polar"
    tuned = su.fit(loaded.model, new.excerpt(np.array([[0, 1200]])))
    assert tuned.metrics["tuning"]["lead_over_fresh"] > 0
    assert correlation(tuned.model.predict(new), true) > 0.97
    tuned = su.fit(loaded.model, new, tune="all")
    whole = tuned.metrics["cells"][1]
    low, high = whole["partition"]["position"]["unique_interval"]
    assert 0 < low < whole["test"]["bits_per_spike"] < high


@pytest.mark.slow
def test_auto_takes_the_network_for_inputs_that_interact():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(3000, 2))
    counts = rng.poisson(np.exp(np.tanh(2 * x.prod(1, keepdims=True))).repeat(2, 1))
    rec = su.Recording(counts=counts, dt=DT, covariates={"a": x[:, 0], "b": x[:, 1]})
    fit = su.fit("auto", rec, window=DT, history=0, effort="quick")
    assert fit.metrics["family"] == "network" and fit.metrics["test"]["bits_per_spike"] > 0.15


def test_gratings_give_their_tuning_and_latency():
    rng = np.random.default_rng(0)
    angles = rng.integers(6, size=300) * 30.0
    shown = np.exp(np.cos(np.radians(2 * (angles - 60))))[:, None] * (np.arange(20) < 10)
    counts = rng.poisson(0.1 + 0.4 * np.roll(shown.ravel(), 3))
    table = {"onset": np.arange(300) * 0.4, "duration": 0.2, "orientation": angles}
    fit = su.fit("ln", su.Recording(counts=counts, dt=0.02, presentations=table))
    found = su.analysis.covariate_curves(fit.model)
    tuning, onset = found["orientation"], found["showing"]["filter"][0]
    assert correlation(tuning["rate"][0], np.exp(np.cos(np.radians(2 * (tuning["x"] - 60))))) > 0.95
    assert found["showing"]["lags"][np.argmax(onset > onset[:10].max() / 2)] == pytest.approx(0.06)


def test_a_response_of_one_bin_is_not_smoothed_away():
    rng = np.random.default_rng(0)
    clicks = rng.uniform(0, 60, 300)
    counts = rng.poisson(0.2 * 5.0 ** np.bincount((clicks * 100).astype(int), minlength=6000))
    fit = su.fit("ln", su.Recording(counts=counts, dt=0.01, events={"click": clicks}))
    (found,) = su.analysis.covariate_curves(fit.model)["click"]["filter"]
    assert found[0] == pytest.approx(np.log(5), abs=0.15) and np.abs(found[2:]).max() < 0.15


def test_a_named_strength_gives_the_penalised_fit_of_statsmodels():
    rec = session()[0].cell(0)
    rec = su.Recording(counts=rec.counts, dt=DT, covariates={"heading": rec.covariates[:, 0]})
    fit = su.fit("ln", rec, covariate_basis="circular", smooth_covariates=1e-4, refit=False)
    (effect,), train = fit.model.head.effects().values(), rec.mask(fit.metrics["split"]["train"], 0)
    x = effect.features(torch.tensor(rec.covariates.T).float()).T.double().numpy()
    prior = sum(each.gram(effect.weight.shape).toarray() for each in effect.priors())
    x = sm.add_constant(np.linalg.solve(np.linalg.cholesky(prior), x.T).T)
    y = rec.counts[train, 0]
    ridge = np.r_[0, np.full(len(prior), 2e-4 * y.mean())]
    theirs = sm.GLM(y, x[train], sm.families.Poisson()).fit_regularized(alpha=ridge, L1_wt=0)
    np.testing.assert_allclose(fit.model.predict(rec)[:, 0] * DT, np.exp(x @ theirs.params), 0.02)


@settings(max_examples=15, deadline=None, derandomize=True)
@given(first=st.integers(-6, 3), lags=st.integers(1, 8), seed=st.integers(0, 99))
def test_an_events_filter_is_the_direct_sum_in_every_bin(first, lags, seed):
    rng = np.random.default_rng(seed)
    times, given = rng.uniform(0, 20, 60), {"dt": 0.1, "trial_starts": [0, 70, 130]}
    rec = su.Recording(counts=rng.poisson(1, 200), events={"cue": times}, **given)
    model = su.build("ln", rec, covariate_window=(first * 0.1, (first + lags) * 0.1))
    (effect,) = model.head.effects().values()
    effect.weight.data.normal_(0, 0.3)
    kernel = su.analysis.covariate_curves(model)["cue"]["filter"][0] / effect.tuning.scale
    drive, bins = np.zeros(200), np.arange(200)
    trial = np.searchsorted([70, 130], bins, "right")
    for at in (times / 0.1).astype(int):
        lag = bins - at - first
        drive += np.where((lag >= 0) & (lag < lags) & (trial == trial[at]), kernel[lag % lags], 0)
    np.testing.assert_allclose(np.ptp(np.log(model.predict(rec)[:, 0]) - drive), 0, atol=1e-4)


def test_splines_and_their_gram_matrix_are_scipys():
    x = np.random.default_rng(0).uniform(2, 5, 200)
    ours = su.layers.Splines([[2, 5]], 6).dense(torch.tensor(x[None])).T.numpy()
    theirs = sparse.csr_array(interpolate.BSpline.design_matrix(x, 1 + np.arange(11) / 2, 2))
    np.testing.assert_allclose(ours, theirs.toarray(), atol=1e-12)
    np.testing.assert_allclose(sparse_gram(theirs, x), ours.T * x @ ours)


def test_slow_inputs_and_a_drift_that_are_unrelated_are_not_shown():
    rng = np.random.default_rng(0)
    slow = signal.lfilter([0.05], [1, -0.999], rng.normal(size=(4000, 21)), axis=0)
    counts = rng.poisson(np.exp(0.4 * slow[:, 1:] + np.linspace(-0.3, 0.3, 4000)[:, None]))
    rec = su.Recording(counts=counts, dt=DT, covariates={"pupil": slow[:, 0]})
    cells = su.fit("ln", rec, covariate_basis="curve").metrics["cells"]
    assert sum(cell["covariates"]["pupil"]["p"] < 0.025 for cell in cells) <= 2


@pytest.mark.parametrize(
    ("changes", "keys", "message"),
    [
        ({"heading": np.arange(BINS) % 360}, KEYS, "heading runs from 0 to 359.*degrees"),
        ({}, {"covariate_basis": {"heading": "map"}}, "heading has 1"),
        ({}, {"covariate_basis": {"lick": "curve"}}, "lick holds no numbers"),
        ({}, {"covariate_basis": {"heading": "category"}}, "at most 500"),
        ({}, {"covariate_basis": {"headng": "curve"}}, "Did you mean heading"),
        ({}, {"covariate_window": {"lick": (-300, 300)}}, "longer than any trial"),
    ],
)
def test_bad_input_is_refused_by_name(changes, keys, message):
    with pytest.raises(su.InputError, match=message):
        su.fit("glm", session(**changes)[0], **keys)
