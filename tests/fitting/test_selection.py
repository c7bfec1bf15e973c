import numpy as np
import pytest
from helpers import like, noise_recording, score

import subunits as su
from subunits.analysis.bootstrap import estimate, number_blocks
from subunits.analysis.scores import BlockScores
from subunits.data.splits import make_split
from subunits.fitting.layout.planning import plan
from subunits.fitting.search.task import KnownData, Task
from subunits.settings import defaults

QUICK = {"history": 0, "effort": "quick"}
BRIEF = {"effort": "quick", "steps": 20}


@pytest.fixture(scope="module")
def auto_fit(on_off):
    return su.fit("auto", on_off, **BRIEF)


@pytest.mark.slow
def test_auto_returns_an_ordinary_model_and_says_by_how_much_it_won(auto_fit):
    rows = {row["model"]: row for row in auto_fit.metrics["families"]}
    assert auto_fit.metrics["family"] == "nim" and type(auto_fit.model) is su.models.NIM
    assert rows["glm"]["behind"] == pytest.approx(rows["nim"]["val"] - rows["glm"]["val"])
    assert rows["glm"]["behind"] > 5 * rows["glm"]["error"]


@pytest.mark.slow
def test_test_spikes_choose_nothing(auto_fit, on_off):
    counts, test = on_off.counts.copy(), on_off.frame_mask(auto_fit.metrics["split"]["test"])
    counts[test] = np.random.default_rng(0).poisson(2, counts[test].shape)
    other = su.fit("auto", like(on_off, counts=counts), **BRIEF)
    assert other.metrics["tried"] == auto_fit.metrics["tried"]
    np.testing.assert_array_equal(other.model.filters(), auto_fit.model.filters())


@pytest.mark.slow
def test_the_unit_of_time_changes_no_score(auto_fit, on_off):
    slow = su.fit("auto", like(on_off, dt=10 * on_off.dt), **BRIEF)
    assert score(slow) == pytest.approx(score(auto_fit), abs=1e-6)


@pytest.mark.slow
def test_the_chosen_values_repeat_the_fit_without_the_search(auto_fit, on_off):
    metrics = auto_fit.metrics
    again = su.fit(metrics["family"], on_off, **BRIEF, **metrics["chosen"])
    assert score(again) == pytest.approx(score(auto_fit), rel=0.02)
    assert len(again.metrics["tried"]) < len(metrics["tried"]) / 3


def test_a_family_has_the_same_lengths_after_another_as_alone():
    rec = su.datasets.lgn(duration=60)

    def lengths(*families):
        data = KnownData(rec, make_split(rec, "auto", "auto"))
        layouts = [plan(Task(data, defaults("model", name)))[0] for name in families]
        return layouts[-1].window, layouts[-1].history

    assert lengths("glm", "nim") == lengths("nim") and lengths("nim", "glm") == lengths("glm")


def test_few_spikes_bring_folds():
    fit = su.fit("ln", su.datasets.on_off(duration=60), window=0.3, **QUICK)
    assert fit.metrics["chosen"]["folds"] == 4


@pytest.mark.slow
def test_real_subunits_are_stable_and_a_spare_one_is_not(on_off):
    fit = su.fit("nim", on_off, excitatory=2, suppressive=1, history=0)
    assert [subunit["stable"] for subunit in fit.metrics["subunits"]] == [True, True, False]


@pytest.mark.slow
def test_error_bands_match_the_scatter_over_new_recordings():
    true, found, errors = np.array([0, 0.3, 0.6, 0.2, -0.3, -0.1]), [], []
    settings = {"window": 0.06, "output": "exp", "lnl1": 0, "l1": 0, "smooth_time": 0}
    for seed in range(8):
        rng = np.random.default_rng(seed)
        stimulus = rng.normal(size=20_000)
        counts = rng.poisson(0.3 * np.exp(np.convolve(stimulus, true)[:20_000]))
        fit = su.fit("ln", su.Recording(stimulus, counts, dt=0.01), **settings)
        found.append(fit.model.filters()[0])
        errors.append(fit.filter_errors[0])
    assert 0.6 < np.sqrt(np.mean(np.square(errors)) / np.mean((found - true) ** 2)) < 1.5


def flags(rec, model="ln", **settings):
    with pytest.warns(su.SubunitsWarning):
        return su.fit(model, rec, history=0, **settings).metrics


@pytest.mark.slow
def test_spikes_that_ignore_the_stimulus_are_flagged():
    metrics = flags(noise_recording(8000), "nim")
    assert "no_better_than_constant" in metrics["flags"]
    assert {subunit["stable"] for subunit in metrics["subunits"]} == {False}


@pytest.mark.slow
def test_each_other_flag_is_raised_by_its_cause_alone(on_off):
    assert su.fit("ln", on_off).metrics["flags"] == []
    assert flags(on_off, "nim", window=0.23, effort="quick")["flags"] == ["window_too_short"]
    assert flags(on_off, "nim", steps=1, tolerance=1e-9, effort="quick")["flags"] == [
        "not_converged"
    ]
    rng = np.random.default_rng(0)
    fading = rng.binomial(on_off.counts, np.linspace(1, 0.3, on_off.bins)[:, None])
    assert flags(like(on_off, counts=fading), "gqm")["flags"] == ["drifting_rate"]
    assert "few_spikes" in flags(like(on_off, counts=rng.binomial(on_off.counts, 0.03)))["flags"]


def test_intervals_cover_the_true_score_under_slow_fluctuations():
    rec, rng = noise_recording(8000, ()), np.random.default_rng(0)
    blocks, covered = number_blocks(rec, rec.trials, rec.valid, 10), []
    for _ in range(300):  # a rate exp(x), for Gaussian x of variance v, carries v / 2 nats/spike
        rate = 0.5 * np.exp(0.7 * np.repeat(rng.normal(size=800), 10))[:, None]
        low, high = estimate(BlockScores.of(rate, rng.poisson(rate), blocks))[1]
        covered.append(low <= 0.7**2 / 2 / np.log(2) <= high)
    assert 0.9 <= np.mean(covered) <= 0.99


def test_cross_validation_holds_out_every_frame_once(on_off):
    found = su.cross_validate("ln", on_off, k=3, effort="quick")
    splits = [fit.metrics["split"] for fit in found.fits]
    assert (sum(on_off.frame_mask(split["test"]).astype(int) for split in splits) == 1).all()
    assert found.metrics["bits_per_spike"] == pytest.approx(
        np.mean([*map(score, found.fits)]), 0.02
    )


@pytest.mark.slow
def test_a_comparison_ranks_models_and_admits_a_tie(on_off):
    nim = {"model": "nim", "excitatory": 2, "suppressive": 0}
    found = su.compare({"ln": {}, "a": nim, "b": nim | {"seed": 1}}, on_off, k=2, **QUICK)
    assert [row["distinguishable"] for row in found.ranking] == [False, False, True]
    assert found.ranking[2]["model"] == "ln" and "cannot tell" in found.verdict


@pytest.mark.slow
def test_auto_tries_shared_kernels_and_squares_on_a_complex_cell():
    fit = su.fit("auto", su.datasets.v1_squared(duration=150), steps=10, **QUICK)
    rows = {row["model"]: row for row in fit.metrics["families"] if "val" in row}
    assert set(rows) >= {"glm", "nim", "conv", "gqm"} and fit.metrics["family"] != "glm"
    # The winner was fitted in full, and a family that fell behind was not.
    assert "rough" not in rows[fit.metrics["family"]] and any("rough" in r for r in rows.values())
