"""How the answer is told: the minimal model, what was not shown, and the methods."""

import dataclasses
import re
from pathlib import Path

import numpy as np
import pytest
from helpers import randomise

import subunits as su
from subunits.report import figures, sketches, summary

OLD = Path(__file__).parents[1] / "promises" / "format1"
SHOWN = {"answer": True, "lead": 0.2, "interval": [0.1, 0.3], "p": 0.001}
MISSED = {"answer": False, "lead": 0.0, "interval": [-0.1, 0.1], "p": 0.5, "detectable": 0.12}
VERDICTS = {"responsive": SHOWN, "nonlinear": SHOWN, "suppression": SHOWN, "gain": MISSED}
SMALL = {"family": "nim", "excitatory": 1, "suppressive": 1, "divisive": 0, "kept": 0.96}


def answered(space=(), minimal=SMALL, **rig):
    """An old run, with a minimal model whose filters are 8 lags of 10 ms."""
    rng, fit = np.random.default_rng(0), su.Fit.load(OLD / "run")
    rec = su.Recording(rng.normal(size=(300, *space)), np.ones(300, int), dt=0.01, **rig)
    model = su.build("ln", rec, window=0.08, basis="lags", crop="none", shrink=1)
    k = rng.normal(size=(2, 8, *space))
    arrays = {"filters": k, "filter_errors": 0 * k + 0.1, "signs": np.array([1, -1])}
    arrays |= {"field": k[0], "field_errors": 0 * k[0] + 0.1}
    return dataclasses.replace(
        fit,
        metrics=fit.metrics | {"verdicts": VERDICTS, "minimal": minimal},
        readings={f"cell0_{name}": values for name, values in arrays.items()},
        minimal_model=model,
    )


@pytest.fixture
def page_of(tmp_path, monkeypatch):
    def saved(fit):
        fit.save(tmp_path, overwrite=True)
        return (tmp_path / "report.html").read_text("utf-8")

    monkeypatch.setattr(figures, "png", lambda *_: b"")
    return saved


def test_the_report_and_the_terminal_open_with_the_minimal_model(page_of, capsys, tmp_path):
    page = page_of(fit := answered())
    summary.print_scores(fit.metrics)
    sentences = (
        "a minimal model with 1 excitatory and 1 suppressive subunit, which keeps 96% of",
        "On held-out test data the model scores 0.797 bits/spike (95% interval 0.589 to 1.005)",
        "more than one filter and suppression, but a divisive gain was not shown.",
        "does not mean absent",
        "would have shown it if it were worth 12% of what the stimulus explains",
    )
    for text in (page, capsys.readouterr().out):
        places = [text.index(sentence) for sentence in sentences]
        assert places == sorted(places) and text.count("does not mean absent") == 1
        assert not re.search(r"\blead", text)
    assert fit.table().gain_detectable[0] == 0.12
    assert su.Fit.load(tmp_path).methods() == fit.methods() and "kept 96%" in page
    fit.export(tmp_path / "cell.npz")
    exported = np.load(tmp_path / "cell.npz")["cell0_minimal_filters"]
    np.testing.assert_array_equal(exported, fit.readings["cell0_filters"])


@pytest.mark.parametrize("plain", [True, False])
def test_the_stars_of_a_plain_covariate_are_explained(plain, page_of, capsys):
    effect = {"answer": True, "size": 0.2, "interval": [0.1, 0.3], "p": 0.001}
    speed = SHOWN | ({"gain": effect, "offset": effect | {"answer": False}} if plain else {})
    fit = answered()
    fit.metrics["covariates"] = {"speed": speed}
    page = page_of(fit)
    summary.print_scores(fit.metrics)
    for text in (page, capsys.readouterr().out):
        assert (summary.COVARIATE_TESTS in text) == plain
    size = ", as a gain (a log gain of 0.2 for one standard deviation, 95% interval 0.100 to 0.300)"
    assert f"An effect of speed was shown{size if plain else ''}." in fit.methods()


def test_a_subunit_that_failed_its_test_is_called_unproven_and_is_not_counted_as_shown():
    metrics = answered().metrics
    changed = {"suppression": metrics["verdicts"]["gain"], "subunits": SHOWN | {"answer": 3}}
    metrics["minimal"] = metrics["minimal"] | {"excitatory": 2}
    metrics["verdicts"] = metrics["verdicts"] | changed
    assert "with 2 excitatory and 1 unproven suppressive subunit," in summary.opening(metrics)[0]
    assert summary.verdict_table(metrics)[1][-1][1] == "at least 2; the minimal model has 3"


def test_a_figure_without_the_recording_keeps_to_the_cells_rates(nim_fit, on_off):
    panels = dataclasses.replace(nim_fit, recording=None).figure().axes
    (curve,) = (ax.lines[-1] for ax in panels if ax.get_xlabel() == "drive")
    assert curve.get_ydata().max() == pytest.approx(np.quantile(on_off.truth.rate, 0.999), rel=0.4)


def test_an_output_nonlinearity_says_if_its_range_is_not_from_data():
    rec = su.datasets.on_off(duration=20)
    model = su.Fit.load(OLD / "run").model
    assert su.plots.output(model).get_xlabel() == "drive (range not from data)"
    assert su.plots.output(model, rec).get_xlabel() == "drive"


def test_a_small_model_that_keeps_too_little_does_not_speak(page_of):
    page = page_of(answered(minimal=SMALL | {"kept": 0.699}))
    assert "No small model is enough for the cell: the best keeps only 69%" in page
    assert "suppressive" not in page


@pytest.mark.parametrize(
    ("space", "rig", "x", "y"),
    [
        ((4,), {"frequencies": [1e3, 2e3, 4e3, 8e3]}, ("0.02", 2.5 / 8), ("4000", 2.5 / 4)),
        ((3, 5), {"pixel_size": 10}, ("20", 2.5 / 5), ("10", 1.5 / 3)),
        ((3, 5, 3), {"pixel_size": 10, "channels": "last"}, ("20", 2.5 / 5), ("0", 2.5 / 3)),
    ],
)
def test_ticks_stand_at_the_middle_of_their_lag_band_or_pixel(space, rig, x, y):
    fit = answered(space, **rig)
    drawn = sketches.of_map(figures.minimal(fit._fitted(None), 0)[0].draw)
    for (text, share), (_, ticks) in zip((x, y), (drawn.x, drawn.y), strict=True):
        assert {text: share for share, text in ticks}[text] == pytest.approx(share)


def test_a_card_has_the_colour_scale_and_the_axes_of_its_field(page_of):
    fit = answered((5,), pixel_size=10)
    randomise(fit.minimal_model)
    one = fit.metrics | {"chosen": {}}
    metrics = one | {"cells": [one] * 2, "data": one["data"] | {"cells": ["a", "b"]}}
    page = page_of(su.Fit(su.models.SeparateCells([fit.minimal_model] * 2), metrics, {}))
    card = re.search(r"<summary.*?</summary>", page, re.DOTALL)[0]
    limit = fit.minimal_model.filters()
    assert f">−{np.abs(limit).max():.2g}<" in card and "position (µm)" in card and "lag (s)" in card


def test_a_population_is_never_said_to_lack_what_was_not_shown():
    cells = [{"verdicts": VERDICTS | {"gain": MISSED | {"detectable": d}}} for d in (0.1, 0.3, 1)]
    (line,) = summary.discoveries(
        {"cells": cells, "discoveries": {"gain": {"found": 0, "tested": 3}}}
    )
    assert "not shown in any of 3" in line and "worth 30% of what the stimulus explains" in line


def test_the_methods_are_true_of_the_fit_and_list_just_the_papers_that_they_cite():
    fit = su.Fit.load(OLD / "run")
    paragraph, references = fit.methods().split("\n\n")
    assert "linear-nonlinear model" in paragraph and "Poisson" in paragraph
    assert "no spike history" in paragraph and "0.933 s" in paragraph
    assert f"{fit.metrics['test']['bits_per_spike']:.3f} bits/spike" in paragraph
    assert not re.search("minimal|tested|discovery|fine-tuned", paragraph)
    assert re.findall(r"\((\w+) et al", paragraph) == re.findall(r"(?m)^\w+", references)
    assert "shared one model" in su.Fit.load(OLD / "gaze_sessions_run").methods()
