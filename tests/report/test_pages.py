"""What the page and the table make of a model's layers."""

import csv
import dataclasses
import html
import os
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest
import torch
from helpers import randomise

import subunits as su
from subunits.layers import GazeCalibration
from subunits.report import figures, sketches

OLD_RUN = Path(__file__).parents[1] / "promises" / "format1" / "run"


@pytest.mark.slow
def test_the_report_sees_the_stimulus_under_the_models_gaze_calibration(tmp_path):
    rng = np.random.default_rng(0)
    x, eye = rng.normal(size=(400, 4, 4)), rng.integers(-1, 2, (400, 2))
    given = su.Recording(x, rng.poisson(1, 400), dt=0.01, gaze=eye / 2)
    keys = {"members": 1, "subunits": 2, "window": 0.02, "history": 0, "crop": "none"}
    model = randomise(su.build("network", given, **keys))
    model.preprocess.gaze = GazeCalibration([0, 0], [2, 2])
    metrics = su.Fit.load(OLD_RUN).metrics | {"split": {"test": [[0, 400]]}, "chosen": {}}
    fit = su.Fit(model, metrics | {"verdicts": {}}, {}, recording=given)
    fit.save(tmp_path / "given")
    dataclasses.replace(fit, recording=model.head.prepare(given)).save(tmp_path / "calibrated")
    for name in ("report.html", "cells.csv"):
        files = (tmp_path / folder / name for folder in ("given", "calibrated"))
        assert len({file.read_bytes() for file in files}) == 1, name


def test_cells_csv_keeps_whole_numbers_and_marks_formulas_as_text(tmp_path):
    fit, names = su.Fit.load(OLD_RUN), ["=1+1", " -2", "@a", "a-b"]
    counted = {"subunits": {"answer": 2, "lead": 0.1, "interval": None}}
    cells = [fit.metrics | {"verdicts": counted}, *[{"error": "+none"}] * 3]
    metrics = fit.metrics | {"cells": cells, "data": fit.metrics["data"] | {"cells": names}}
    su.Fit(su.models.SeparateCells([fit.model] * 4), metrics, {}).save(tmp_path)
    rows = list(csv.DictReader((tmp_path / "cells.csv").read_text("utf-8").splitlines()))
    assert [row["name"] for row in rows] == ["'=1+1", "' -2", "'@a", "a-b"]
    assert [(row["subunits"], row["error"]) for row in rows[:2]] == [("2", ""), ("", "'+none")]


def test_of_many_linear_cells_only_the_best_are_drawn_and_each_card_shows_its_filter(
    tmp_path, monkeypatch
):
    rec = su.Recording(np.random.default_rng(0).normal(size=400), np.ones(400, int), dt=0.01)
    models = [su.build("ln", rec, window=0.05, basis="lags", history=0) for _ in range(5)]
    for lag, model in enumerate(models):
        model.bank.weight.data = torch.eye(5)[lag].view_as(model.bank.weight)
    one = su.Fit.load(OLD_RUN).metrics | {"chosen": {}}
    cells = [one | {"val": {"bits_per_spike": score}} for score in (0.1, 0.5, 0.2, 0.4, 0.3)]
    metrics = one | {"cells": cells, "data": one["data"] | {"cells": list("abcde")}}
    peaks, drawn = [], []
    draw = sketches.of_curve
    monkeypatch.setattr(sketches, "of_curve", lambda k: peaks.append(k.values.argmax()) or draw(k))
    monkeypatch.setattr(figures, "png", lambda *_: b"")
    monkeypatch.setattr(figures, "shapes", lambda fit, *_: drawn.append(fit.model) or [])
    su.Fit(su.models.SeparateCells(models), metrics, {}).save(tmp_path)
    assert peaks[:5] == list(range(5))
    assert [n for n, model in enumerate(models) if any(model is each for each in drawn)] == [1, 3]


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("chromium"), reason="chromium is not on PATH")
def test_a_browser_needs_no_sideways_scroll_on_a_phone_or_a_desktop(tmp_path):
    fit, found = su.Fit.load(OLD_RUN), {"answer": True, "lead": 0.2, "interval": [0.1, 0.3]}
    fit.metrics |= {"verdicts": {"responsive": found, "gain": found}}
    fit.metrics |= {"covariates": {"running_speed_" * 5: found}}
    fit.save(tmp_path)
    # A headless window cannot be as narrow as a phone, but a frame can.
    page = html.escape((tmp_path / "report.html").read_text("utf-8"))
    frames = "".join(f'<iframe width={w} srcdoc="{page}"></iframe>' for w in (400, 1400))
    script = """<script>onload = () => document.body.textContent = [frames[0], frames[1]].map(
        frame => frame.document.documentElement.scrollWidth <= frame.innerWidth)</script>"""
    (outer := tmp_path / "outer.html").write_text(f"<body>{frames}{script}", "utf-8")
    flags = ["--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-sync"]
    flags += ["--disable-background-networking", "--disable-component-update"]
    flags += [f"--user-data-dir={tmp_path / 'profile'}", "--dump-dom"]
    flags += ["--no-sandbox"] * (hasattr(os, "geteuid") and os.geteuid() == 0)
    command = ["chromium", *flags, outer.as_uri()]
    done = subprocess.run(command, capture_output=True, text=True, check=True, timeout=120)
    assert "<body>true,true" in done.stdout
