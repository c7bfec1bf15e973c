"""The table, summary.csv and report.html that end a sweep."""

import re
from pathlib import Path

from subunits.io import records
from subunits.io.storage import write_atomically
from subunits.report.html import sweep_report
from subunits.report.summary import COLUMNS, Metrics, print_table, score_row


def summarise_sweep(folder: Path, jobs: dict[Path, Metrics]) -> int:
    """Print the table, write summary.csv and report.html, and count the failures."""
    common = set.intersection(*(set(job["settings"]) for job in jobs.values()))
    runs: list[Metrics] = []
    for path, job in jobs.items():
        done = job["error"] is None
        label = " ".join(word for word in job["settings"] if word not in common) or path.name
        metrics = records.read_metrics(path) if done else {}
        note = ", ".join(metrics["flags"]) if done else f"failed: {job['error']}"
        runs.append({"label": label, "folder": path.name, "metrics": metrics, "note": note})
    runs.sort(key=lambda run: re.sub(r"\d+", lambda n: n[0].zfill(12), run["label"]))
    header = ("run", *COLUMNS, "note")
    rows = [[run["label"], *score_row(run["metrics"]), run["note"]] for run in runs]
    print_table(header, rows)

    table = [["run", "folder", *COLUMNS[:3], "low", "high", "note"]]
    for run in runs:
        scores = [run["metrics"].get(part, {}) for part in COLUMNS[:3]]
        values = [
            *(records.gain(s) for s in scores),
            *(scores[2].get("interval") or [None] * 2),
        ]
        table.append([run["label"], run["folder"], *values, run["note"]])
    write_atomically(folder / "summary.csv", records.as_csv(table))
    write_atomically(folder / "report.html", sweep_report(sorted(common), runs, header, rows))
    print(f"Sweep folder: {folder}")
    return sum(not run["metrics"] for run in runs)
