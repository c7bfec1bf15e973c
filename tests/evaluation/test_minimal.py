"""The minimal model, and the small models from which it and the verdicts come."""

import numpy as np
import pytest
import torch
from helpers import like

import subunits as su
from subunits.datasets.simulated import softplus
from subunits.evaluation.small_models import Rows, SmallModel

from measures import verdicts as claims

pytestmark = [
    pytest.mark.filterwarnings("ignore::subunits.SubunitsWarning"),
    pytest.mark.usefixtures("blank_pictures"),
]
JUDGED = {"effort": "quick", "verdicts": True}


def counts_of(minimal):
    return [minimal[key] for key in ("excitatory", "suppressive", "divisive")]


@pytest.mark.parametrize("of_counts", [True, False])
@pytest.mark.parametrize("kinds", [(2,), (2, 1, -1), (1, -1, 0)])
def test_a_small_models_slopes_are_autograds(kinds, of_counts):
    torch.manual_seed(0)
    x, h = torch.randn(3, 50), torch.randn(2, 50)
    rows = Rows(x, h, torch.rand(50).round(), torch.rand(50), torch.zeros(50).long(), of_counts)
    values = [torch.randn(size).requires_grad_() for size in ((len(kinds), 3), 2, 5)]
    state = SmallModel(kinds, *values, torch.tensor([-0.5, 0.4])).state(rows)
    exact = torch.autograd.grad(state.losses.sum(), values, materialize_grads=True)
    errors = state.residuals
    found = (state.by_filter * errors) @ x.T, h @ (state.by_u * errors), state.by_shape @ errors
    torch.testing.assert_close([-each for each in found], list(exact), rtol=1e-3, atol=1e-3)


def test_a_start_of_another_form_keeps_its_level_however_far_it_moves():
    x, ones = torch.stack([torch.linspace(-1, 1, 50), torch.ones(50)]), torch.ones(50)
    rows = Rows(x, ones[None], ones, ones, torch.zeros(50).long(), True)
    model = SmallModel((2,), torch.zeros(1, 2), torch.zeros(1), torch.zeros(3), torch.zeros(0))
    moved = model.with_filters([2], [torch.tensor([0.0, -100])], rows)
    assert moved.state(rows).loss == pytest.approx(model.state(rows).loss, rel=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("family", ["ln", "gqm", "nim"])
def test_any_family_gives_the_cells_own_subunits(on_off, family, tmp_path, request):
    fit = su.fit(family, on_off, window=0.8, history=0, out=tmp_path, **JUDGED)
    assert counts_of(fit.metrics["minimal"]) == [2, 0, 0] and fit.metrics["minimal"]["kept"] > 0.97
    request.getfixturevalue("no_report")  # the fit has just drawn the same one
    fit.save(tmp_path, overwrite=True)
    found = su.Fit.load(tmp_path).minimal_model
    np.testing.assert_array_equal(found.predict(on_off), fit.minimal_model.predict(on_off))
    assert np.corrcoef(found.predict(on_off)[:, 0], on_off.truth.rate[:, 0])[0, 1] > 0.97
    assert su.analysis.match_filters(on_off.truth.filters, found.filters())[1].min() > 0.95
    answers = {key: each["answer"] for key, each in fit.metrics["verdicts"].items()}
    assert list(answers.values()) == [True, True, False, False, 2]


@pytest.mark.slow
def test_suppression_is_found_though_the_fit_calls_every_subunit_excitatory():
    fit = claims.quiet_fit("nim", claims.SUPPRESSED(0), excitatory=3, suppressive=0, **JUDGED)
    assert fit.metrics["verdicts"]["suppression"]["answer"] is True
    assert fit.minimal_model.signs == [1, -1]
    excitation, suppression = fit.minimal_model.filters()
    assert np.abs(suppression).argmax() > np.abs(excitation).argmax()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("drive", "order"),
    [
        # Its mirror image, whose suppression leads, would predict just as well.
        (lambda g: 3 * g[0] - softplus(3 * g[1]), [0, 1]),
        # Here the suppression does lead, as the rectified excitation shows.
        (lambda g: softplus(5 * g[1] - 2) - 0.7 * softplus(5 * g[0]), [1, 0]),
    ],
)
def test_subunits_face_the_way_that_the_cells_own_do(drive, order):
    fit = claims.quiet_fit("ln", claims.cell(claims.FLICKER, drive, 0), **JUDGED)
    assert fit.minimal_model.signs == [1, -1]
    for found, true in zip(fit.minimal_model.filters(), claims.FLICKER[order], strict=True):
        assert np.corrcoef(found[: len(true)], true)[0, 1] > 0.9


@pytest.mark.slow
def test_in_fine_bins_the_filters_are_smooth_and_the_suppression_is_delayed():
    rec = su.datasets.lgn(duration=100, repeats=2)
    model = su.fit("glm", rec, window=0.12, **JUDGED).minimal_model
    assert model.signs == [1, -1]
    assert 0.007 < claims.lag_of_suppression(model, rec) < 0.014  # 2 ms, and a PSC of 9 ms
    true = rec.truth.filters[0]
    assert np.corrcoef(model.filters()[0, : len(true)], true)[0, 1] > 0.98


@pytest.mark.slow
def test_test_spikes_do_not_shape_the_minimal_model(on_off):
    fit = su.fit("ln", on_off, window=0.8, **JUDGED)
    counts, test = on_off.counts.copy(), on_off.frame_mask(fit.metrics["split"]["test"])
    counts[test] = np.random.default_rng(0).poisson(2, counts[test].shape)
    other = su.fit("ln", like(on_off, counts=counts), window=0.8, **JUDGED)
    np.testing.assert_array_equal(other.minimal_model.filters(), fit.minimal_model.filters())


@pytest.mark.slow
def test_with_fewer_spikes_only_a_larger_effect_is_detectable():
    rec, found = claims.SUPPRESSED(1), []
    for share in (1, 0.01):
        thinned = like(rec, counts=np.random.default_rng(0).binomial(rec.counts, share))
        found.append(claims.quiet_fit("ln", thinned, **JUDGED).metrics["verdicts"]["suppression"])
    assert found[0]["answer"] is True and found[0]["detectable"] < 0.05
    assert found[1]["answer"] is False and found[1]["detectable"] > 0.3


@pytest.mark.slow
@pytest.mark.parametrize(("bars", "natural"), [(2, True), (12, False)])
def test_cells_that_adapt_burst_saturate_or_drift_are_not_called_suppressed(bars, natural):
    cells = claims.judged("network", claims.unsuppressed(0, 5, bars, natural), claims.PLAIN)
    assert claims.said(cells, "responsive") == "5 of 5"
    assert claims.said(cells, "suppression") == "0 of 5"
    assert claims.said(cells[:4], "nonlinear") == "0 of 4"  # these have one filter


@pytest.mark.slow
def test_suppression_of_the_detectable_size_is_mostly_found_and_a_third_of_it_is_not():
    def fitted(share, seeds=(0,)):
        recs = (claims.suppressed(seed, 4, 2, share) for seed in seeds)
        return [cell for rec in recs for cell in claims.judged("network", rec, claims.PLAIN)]

    weak = [cell["verdicts"]["suppression"] for cell in fitted(0.02)]
    least = np.median([each["detectable"] for each in weak])
    assert 0.04 < least < 0.08 and not any(each["answer"] for each in weak)
    assert sum(cell["verdicts"]["suppression"]["answer"] for cell in fitted(least, range(4))) >= 12


@pytest.mark.slow
def test_a_rectified_trace_needs_no_subunit_for_its_rectification():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(6000, 2))
    drive = softplus(3 * claims.seen(x, 0)) - softplus(3 * claims.seen(x, 1, 0.045))
    trace = softplus(2 * claims.standard(drive)) + 0.5 * rng.normal(size=len(x))
    (cell,) = claims.judged("ln", su.Recording(x, response=trace, dt=0.01), {})
    assert counts_of(cell["minimal"]) == [1, 1, 0] and cell["verdicts"]["suppression"]["answer"]


def test_a_failure_of_the_small_models_does_not_lose_the_fit(on_off, monkeypatch):
    monkeypatch.setattr(SmallModel, "blind", lambda *_: torch.linalg.cholesky(-torch.eye(2)))
    fit = su.fit("ln", on_off, window=0.8, **JUDGED)
    found = fit.metrics["verdicts"]["responsive"]
    assert found["answer"] is None and "positive-definite" in found["reason"]
    assert fit.metrics["test"]["bits_per_spike"] > 0 and fit.minimal_model is None


@pytest.mark.slow
def test_a_linear_cell_that_auto_has_tried_subunits_on_gets_its_verdicts():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(6000, 12))
    counts = rng.poisson(0.3 * np.exp(0.6 * np.roll(x[:, 4] + x[:, 5], 2)))
    keys = {"families": ["glm", "nim"], "window": 0.06, "history": 0, "effort": "quick"}
    metrics = su.fit("auto", su.Recording(x, counts, dt=0.01), verdicts=True, **keys).metrics
    assert metrics["family"] == "glm" and metrics["minimal"]["kept"] > 0.95
    for question in ("nonlinear", "suppression"):
        assert metrics["verdicts"][question]["answer"] is False
        assert 0.01 < metrics["verdicts"][question]["detectable"] < 0.3


def test_a_networks_cell_that_only_follows_a_neighbour_is_not_called_responsive():
    rng = np.random.default_rng(0)
    x = rng.normal(size=12_000)
    first = rng.poisson(0.8 * softplus(3 * np.abs(np.roll(x, 1)) - 3))
    second = rng.poisson(0.15 * np.exp(0.7 * np.roll(first.clip(max=4), 1)))
    rec = su.Recording(x, np.c_[first, second], dt=0.02)
    fit = su.fit("network", rec, coupling=0.06, window=0.1, history=0, **JUDGED)
    assert fit.table().responsive.tolist() == [True, False]
    assert np.corrcoef(fit.minimal_model[1].predict(rec.cell(1))[:, 0], second)[0, 1] > 0.5


@pytest.mark.parametrize("family", ["nim", "clustering", "tuned"])
def test_a_fit_that_never_sought_suppression_in_a_large_stimulus_rules_none_out(family):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(8000, 12))
    rate = 0.5 * softplus(2 * np.roll(x[:, 3], 1) - 3 * np.abs(np.roll(x[:, 8], 2)) + 2)
    rec = su.Recording(x, rng.poisson(rate), dt=0.02)
    keys = {"window": 0.12, "history": 0} | ({} if family == "clustering" else {"suppressive": 0})
    if family == "tuned":
        family, keys = (
            su.fit("nim", rec, effort="quick", excitatory=1, **keys).model,
            {"tune": "all"},
        )
    elif family == "nim":
        keys["excitatory"] = 1
    verdicts = su.fit(family, rec, **JUDGED, **keys).metrics["verdicts"]
    assert [verdicts[key]["detectable"] for key in ("nonlinear", "suppression")] == [1, 1]


def test_the_one_cell_of_a_model_can_be_picked_as_any_other(nim_fit):
    assert nim_fit.model[0] is nim_fit.model
    with pytest.raises(IndexError):
        nim_fit.model[1]
