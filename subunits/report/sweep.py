"""The table, summary.csv and report.html that end a sweep."""

import re
from pathlib import Path

from subunits.io import folders
from subunits.io.records import as_csv, gain, read_metrics
from subunits.report.html import render
from subunits.report.summary import COLUMNS, Metrics, print_table, score_row


def summarise_sweep(folder: Path, jobs: dict[Path, Metrics]) -> None:
    """Print the table, and write summary.csv and report.html. `jobs` are by their folders."""
    common = set.intersection(*(set(job["settings"]) for job in jobs.values()))
    runs: list[Metrics] = []
    for path, job in jobs.items():
        label = " ".join(word for word in job["settings"] if word not in common) or path.name
        metrics = read_metrics(path) if job["error"] is None else {}
        note = ", ".join(metrics["flags"]) if metrics else f"failed: {job['error']}"
        runs.append({"label": label, "folder": path.name, "metrics": metrics, "note": note})
    runs.sort(key=lambda run: re.sub(r"\d+", lambda n: n[0].zfill(12), run["label"]))
    header, rows, numbers, tested = ("run", *COLUMNS, "note"), [], [], []
    for label, name, metrics, note in map(dict.values, runs):
        train, val, test = (metrics.get(part, {}) for part in COLUMNS[:3])
        limits = test.get("interval") or (None, None)
        rows.append([label, *score_row(metrics), note])
        numbers.append([label, name, gain(train), gain(val), gain(test), *limits, note])
        if gain(test) is not None:
            tested.append({"model": label, "simulated": metrics["data"]["simulated"], **test})
    print_table(header, rows)
    columns = ["run", "folder", *COLUMNS[:3], "low", "high", "note"]
    folders.write(folder, {folders.SUMMARY: as_csv(numbers, columns)})
    page = render("sweep.html", common=common, runs=runs, header=header, rows=rows, tested=tested)
    folders.write(folder, {folders.REPORT: page})
    print(f"Sweep folder: {folder}")
