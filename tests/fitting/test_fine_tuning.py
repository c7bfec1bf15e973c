import json

import numpy as np
import pytest
import torch
from helpers import like, score

import subunits as su

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("no_report")]


@pytest.fixture(scope="module")
def adapted():
    """The five-subunit cell at half its gain."""
    rec = su.datasets.five_subunits(duration=200, seed=1)
    return like(rec, stimulus=2 * rec.stimulus)


def test_scales_keep_the_filters_shapes_and_leave_the_source_alone(five_fit, adapted):
    before = five_fit.model.filters()
    fit = su.fit(five_fit.model, adapted, tune="scales", effort="quick", folds=1)
    np.testing.assert_array_equal(five_fit.model.filters(), before)
    np.testing.assert_allclose(su.analysis.match_filters(before, fit.model.filters())[1], 1, 1e-6)
    assert score(fit) > fit.metrics["before"]["test"]["bits_per_spike"] + 0.1


def test_frozen_parts_do_not_move(nim_fit):
    fit = su.fit(nim_fit.model, su.datasets.on_off(100, 1), freeze=["bank", "output"], tune="all")
    same = {
        name: torch.equal(old, fit.model.get_parameter(name))
        for name, old in nim_fit.model.named_parameters()
    }
    assert all(equal for name, equal in same.items() if name.startswith(("bank", "output")))
    assert not same["terms.history.weight"]


def test_a_bank_takes_new_cells(five_fit):
    rec = su.datasets.five_subunits(duration=200, seed=2)
    rng = np.random.default_rng(0)
    one = np.exp(rec.stimulus.reshape(-1, 64) @ rec.truth.filters[3].ravel())
    counts = np.column_stack([rec.counts, rng.poisson(0.2 * one / (0.02 * one + 1))])
    fit = su.fit(five_fit.model, like(rec, counts=counts), tune="cells", effort="quick", folds=1)
    np.testing.assert_array_equal(fit.model.filters(), five_fit.model.filters())
    partner = su.analysis.match_filters(rec.truth.filters, fit.model.filters())[0][3]
    assert su.analysis.rate_shares(fit.model, like(rec, counts=counts))[1, partner] > 0.9


@pytest.mark.parametrize(
    ("changes", "settings", "message"),
    [
        ({"stimulus": np.arange(6000 * 4).reshape(-1, 4)}, {}, "spatial axes"),
        ({}, {"freeze": ["filter"]}, "no part to freeze 'filter'.*bank"),
        ({}, {"window": 1}, "no fine-tuning setting 'window'"),
    ],
)
def test_what_does_not_fit_the_model_is_named(five_fit, adapted, changes, settings, message):
    with pytest.raises(su.InputError, match=message):
        su.fit(five_fit.model, like(adapted, **changes), **settings)


def test_init_from_shows_both_scores_and_never_writes_to_its_source(five_fit, train, tmp_path):
    five_fit.save("source")
    saved = {path: path.read_bytes() for path in (tmp_path / "source").iterdir()}
    arguments = "init_from=source data=five_subunits data.duration=60 data.seed=3 freeze=[bank]"
    arguments += " model.effort=quick model.folds=1"
    train(f"{arguments} out=tuned")
    metrics = json.loads((tmp_path / "tuned" / "metrics.json").read_text("utf-8"))
    assert min(metrics["before"]["test"]["bits_per_spike"], metrics["test"]["bits_per_spike"]) > 0.3
    with pytest.raises(SystemExit, match="must stay as it is"):
        train(f"{arguments} out=source overwrite=true")
    assert saved == {path: path.read_bytes() for path in (tmp_path / "source").iterdir()}


def test_a_membranes_single_numbers_can_be_anchored():
    keys = {"excitatory": 1, "suppressive": 1, "window": 0.06, "history": 0, "output": "exp"}
    source = su.build("cbsm", su.datasets.lgn(10, repeats=1), **keys)
    rec = su.datasets.lgn(30, seed=1, repeats=2)
    tuned = su.fit(source, rec, tune="all", effort="quick", steps=20, folds=1)
    assert (
        tuned.metrics["test"]["bits_per_spike"] > tuned.metrics["before"]["test"]["bits_per_spike"]
    )
