"""The table of scores that ends a run."""

from typing import Any

from rich import box
from rich.console import Console
from rich.table import Table

_PARTS = ("train", "val", "test")


def _row(metrics: dict[str, Any]) -> list[str]:
    scores = [metrics.get(part, {}).get("bits_per_spike") for part in _PARTS]
    converged = {True: "yes", False: "no", None: "-"}[metrics.get("converged")]
    return [*("-" if score is None else f"{score:.4f}" for score in scores), converged]


def print_scores(metrics: dict[str, Any]) -> None:
    data = metrics["data"]
    kind = "simulated" if data["simulated"] else "recorded"
    print(f"{metrics['model']} on {data['name']} ({kind} data), {metrics['fit_seconds']:.0f} s")
    table = Table("bits/spike", *_PARTS, "converged", box=box.SIMPLE_HEAD)
    for index, cell in enumerate(metrics.get("cells", [])):
        table.add_row(f"cell {index}", *_row(cell))
    if "before" in metrics:
        table.add_row("before", *_row(metrics["before"]))
    table.add_row(
        "after" if "before" in metrics else "mean" if "cells" in metrics else "", *_row(metrics)
    )
    Console().print(table)
