"""What a release saved opens whole. Files here are only ever added."""

import json
from pathlib import Path

import numpy as np
import pytest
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
