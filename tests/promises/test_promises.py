"""What a release saved opens whole. Files here are only ever added."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import torch
from promises import surface

import subunits as su

HERE = Path(__file__).parent
SAVED = sorted(HERE.glob("format*/*.safetensors"))


@pytest.mark.parametrize("path", SAVED, ids=lambda path: f"{path.parent.name}/{path.stem}")
def test_a_saved_model_predicts_what_it_did(path):
    expected = json.loads(path.with_suffix(".json").read_text())
    np.testing.assert_allclose(surface.predictions(su.load(path)), expected, rtol=2e-3, atol=1e-4)


def test_every_public_layer_and_model_is_in_a_saved_file():
    saved = {type(layer).__name__ for path in SAVED for layer in su.load(path).modules()}
    abstract = {"Encoder", "Filters", "Inputs", "Layer", "Likelihood", "Model", "Reader"}
    assert {*su.layers.__all__, *su.models.__all__} - saved == abstract


def test_a_saved_run_opens_whole_and_a_newer_one_is_refused(tmp_path):
    fit = su.Fit.load(HERE / "format1" / "run")
    assert fit.filter_errors.shape == fit.model.filters().shape
    fit.save(tmp_path)
    assert (su.Fit.load(tmp_path).metrics, su.Fit.load(tmp_path).config) == (
        fit.metrics,
        fit.config,
    )
    (tmp_path / "metrics.json").write_text(json.dumps(fit.metrics | {"format_version": 3}))
    with pytest.raises(su.InputError, match=r"format version 3.*Upgrade"):
        su.Fit.load(tmp_path)


@pytest.mark.parametrize("name", ["gaze_run", "gaze_sessions_run"])
def test_a_format_1_run_gets_its_gaze_calibration_and_is_not_rewritten(name, tmp_path):
    folder = shutil.copytree(HERE / "format1" / name, tmp_path / name)
    fit, rng = su.Fit.load(folder), np.random.default_rng(0)
    model, calibration = fit.model, fit.metrics["gaze"]
    if "sessions" in fit.metrics:
        model, calibration = model.session("tuesday"), calibration["tuesday"]
    given = {"dt": 0.02, "gaze": rng.uniform(0, 0.5, (50, 2)), "counts": np.ones(50)}
    movie = rng.normal(size=(50, 5, 5))
    predicted = model.predict(su.Recording(movie, **given))
    np.testing.assert_allclose(
        predicted, model.predict(su.Recording(movie, **given, **calibration))
    )
    assert not np.allclose(predicted, model.predict(su.Recording(movie, **given, gaze_scale=1)))
    for file in folder.iterdir():
        assert file.read_bytes() == (HERE / "format1" / name / file.name).read_bytes()


def test_a_format_1_checkpoint_and_its_state_dict_predict_what_they_did():
    path = HERE / "format1" / "checkpoint.ckpt"
    module = su.training.EncodingModule.load_from_checkpoint(path)
    module.load_state_dict(torch.load(path, weights_only=True)["state_dict"])
    module.model.terms["covariates"].names = None  # the probe's covariate has no name
    expected = json.loads(path.with_suffix(".json").read_text())
    np.testing.assert_allclose(surface.predictions(module.model), expected, rtol=2e-3)
