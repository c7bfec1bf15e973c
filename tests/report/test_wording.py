"""What the report and the terminal say of a fit's cost and its verdicts."""

import dataclasses
from pathlib import Path

import subunits as su
from subunits.report import summary

OLD_RUN = Path(__file__).parents[1] / "promises" / "format1" / "run"
REASON = "the search tried suppression and dropped it"


def test_a_dropped_part_is_not_shown_with_its_reason_and_passes_stand_beside_the_time(
    capsys, tmp_path
):
    def page_of(metrics):
        dataclasses.replace(fit, metrics=metrics).save(tmp_path, overwrite=True)
        return (tmp_path / "report.html").read_text("utf-8")

    fit = su.Fit.load(OLD_RUN)
    assert "passes over" not in page_of(fit.metrics)
    verdicts = {
        "nonlinear": {"answer": True, "lead": 0.2, "interval": [0.1, 0.3]},
        "suppression": {"answer": False, "lead": None, "interval": None, "reason": REASON},
    }
    metrics = fit.metrics | {"verdicts": verdicts, "fit_seconds": 4.2, "passes": 1234.4}
    summary.print_scores(metrics)
    page = page_of(metrics)
    assert f"not shown: {REASON}" in page and f"not shown: {REASON}" in capsys.readouterr().out
    assert "in 4 s and 1,234 passes over the data." in page
