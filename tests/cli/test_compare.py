import json
import sys
from pathlib import Path

import numpy as np
import pytest

from subunits import cli

pytestmark = pytest.mark.usefixtures("blank_pictures")
QUICK = "data=file model.effort=quick model.window=0.03 model.history=0 model.folds=1 out=run"


@pytest.fixture
def compare(tmp_path, monkeypatch):
    """The command, beside two recordings of one cell. Its gain is three times as high in b."""
    monkeypatch.chdir(tmp_path)
    rng = np.random.default_rng(0)
    for name, gain in (("a", 0.3), ("b", 0.9)):
        x = rng.normal(size=3000)
        np.savez(name, stimulus=x, counts=rng.poisson(np.exp(gain * x)), dt=0.01)

    def run(words):
        monkeypatch.setattr(sys, "argv", ["subunits-compare", *f"{QUICK} {words}".split()])
        cli.compare_main()
        metrics = json.loads(Path("run/metrics.json").read_text("utf-8"))
        return metrics, Path("run/report.html").read_text("utf-8")

    return run


@pytest.mark.slow
def test_models_are_ranked_over_all_the_sessions(compare):
    metrics, page = compare("models=[ln] k=2 sessions=[a.npz,b.npz]")
    assert metrics["data"]["cells"] == ["a/0", "b/0"] and "2 sessions" in page
    assert metrics["ranking"][0]["spikes"] > 0.99 * (3126 + 4656)  # those of a, and of b


@pytest.mark.slow
def test_conditions_are_tested_for_what_differs(compare, capsys):
    metrics, page = compare("models=[ln] conditions={low:a.npz,high:b.npz}")
    assert list(metrics["data"]) == ["low", "high"] and metrics["verdicts"]["gain"]["answer"]
    assert "differ in gain" in page and "differ in gain" in capsys.readouterr().out


def test_sessions_and_conditions_are_refused_together(compare):
    with pytest.raises(SystemExit, match="leave out sessions"):
        compare("sessions=[a.npz] conditions={low:a.npz,high:b.npz}")
