"""The tables that end a run and a comparison."""

import re
from collections.abc import Iterable, Sequence
from typing import Any

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from subunits.io.records import UNDECIDED, changes, gain, gain_unit

Metrics = dict[str, Any]
COLUMNS = ("train", "val", "test", "95% interval", "converged")
MEASURES = {
    "bits_per_spike": "bits/spike",
    "bits_per_bin": "bits/bin",
    "beyond_dispersion": "bits/spike beyond the dispersion",
    "correlation": "correlation",
    "variance_explained": "variance explained",
    "cc_norm": "CCnorm",
    "explainable_variance": "explainable variance",
    "explainable_variance_explained": "share of that explained",
}
_QUESTIONS = {
    "responsive": "Does the cell follow the stimulus?",
    "nonlinear": "Is the cell more than one filter?",
    "suppression": "Has it suppression?",
    "gain": "Has it a divisive gain?",
    "subunits": "How many subunits?",
}
_CLAIMS = {
    "responsive": "follow the stimulus",
    "nonlinear": "are nonlinear",
    "suppression": "have suppression",
    "gain": "have a divisive gain",
}
_CHANGES = {
    "gain": "times",
    "offset": "in the mean response",
    "latency": "s",
    "filters": "correlation",
}
_LISTED_CELLS = 32


def print_table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    table, console = Table(*header, box=box.SIMPLE_HEAD), Console()
    for row in rows:  # names from files are text, never markup or terminal codes
        table.add_row(*(Text(re.sub(r"[\x00-\x1f\x7f-\x9f]", "?", cell)) for cell in row))
    console.width = console.width if console.is_terminal else 200
    console.print(table)


def number(value: float | None, digits: int = 4) -> str:
    return "-" if value is None else f"{value:.{digits}f}"


def span(interval: Sequence[float] | None) -> str:
    return "-" if interval is None else f"{interval[0]:.3f} to {interval[1]:.3f}"


def score_row(metrics: Metrics) -> list[str]:
    scores = [number(gain(metrics.get(part, {}))) for part in COLUMNS[:3]]
    converged = {True: "yes", False: "no", None: "-"}[metrics.get("converged")]
    return [*scores, span(metrics.get("test", {}).get("interval")), converged]


def session_rows(metrics: Metrics) -> list[list[str]]:
    rows = [
        [f"session {name}" + (": not fitted" if "error" in own else ""), *score_row(own)]
        for name, own in metrics["sessions"].items()
    ]
    return [*rows, ["mean over cells", *score_row(metrics)]]


def score_rows(metrics: Metrics) -> list[list[str]]:
    if "sessions" in metrics:
        return session_rows(metrics)
    cells = metrics.get("cells", [])
    rows = [
        [f"cell {name} {cell.get('family') or ''}".strip(), *score_row(cell)]
        for name, cell in zip(metrics["data"]["cells"], cells, strict=False)
        if len(cells) <= _LISTED_CELLS
    ]
    if "before" in metrics:
        return [*rows, ["before", *score_row(metrics["before"])], ["after", *score_row(metrics)]]
    return [*rows, [f"mean of {len(cells)}" if cells else "", *score_row(metrics)]]


def who_won(metrics: Metrics) -> str:
    """Empty unless several families were fitted."""
    others = [
        f for f in metrics.get("families", []) if f["model"] != metrics["family"] and "val" in f
    ]
    if not others:
        return ""
    lead = f"{others[0]['behind']:.4f} ± {others[0]['error']:.4f} {gain_unit(metrics['val'])}"
    tie = (
        " The data cannot tell them apart." if others[0]["behind"] < 2 * others[0]["error"] else ""
    )
    winner, second = metrics["family"], others[0]["model"]
    return f"{winner} was chosen. On validation data it leads {second} by {lead}.{tie}"


def verdict_rows(metrics: Metrics) -> list[list[str]]:
    """Question, answer, the held-out lead that it rests on, and that lead's interval."""
    rows = []
    for key, found in metrics.get("verdicts", {}).items():
        counted = key == "subunits" and found["answer"] is not None
        rows.append(
            [
                _QUESTIONS[key],
                f"at least {found['answer']}" if counted else _answer(found),
                *_evidence(found),
            ]
        )
    if len({row[1] for row in rows}) == 1 and rows[0][1].startswith("not tested"):
        return [["Verdicts", *rows[0][1:]]]
    return rows


def _answer(found: Metrics) -> str:
    told = {True: "yes", False: "not shown", None: "not tested"}[found["answer"]]
    told = "undecided" if found.get("reason") == UNDECIDED else told
    return f"{told}: {found['reason']}" if found.get("reason") else told


def _evidence(found: Metrics) -> list[str]:
    p = "-" if found.get("p") is None else f"{found['p']:.2g}"
    return [number(found["lead"]), span(found["interval"]), p]


def covariate_rows(metrics: Metrics) -> list[list[str]]:
    """Name, answer, lead, its interval, p, and the effects on the gain and the offset."""

    def effect(own: Metrics | None) -> str:
        return f"{own['size']:+.3f} ({span(own['interval'])}){' *' * own['answer']}" if own else "-"

    return [
        [
            name,
            _answer(found),
            *_evidence(found),
            effect(found.get("gain")),
            effect(found.get("offset")),
        ]
        for name, found in metrics.get("covariates", {}).items()
    ]


def discoveries(metrics: Metrics) -> list[str]:
    """A sentence for each question that was put to the cells of a population."""
    return [
        f"{own['found']} of {own['tested']} cells "
        f"{_CLAIMS.get(key) or 'depend on ' + key.partition('/')[2]}."
        for key, own in metrics.get("discoveries", {}).items()
    ]


def differences(counts: Metrics) -> list[str]:
    return [
        f"{own['found']} of {own['tested']} cells differ in {key}." for key, own in counts.items()
    ]


def what_differs(verdicts: Metrics) -> str:
    shown = " and ".join(changes(verdicts))
    return f"The conditions differ in {shown}." if shown else "No difference is shown."


def condition_rows(verdicts: Metrics, unit: str) -> list[list[str]]:
    rows = [["", "differs", f"lead, {unit}", "95% interval", "p", "change from the first"]]
    for key, found in verdicts.items():
        sizes = (
            f"{name}: {own['size']:.3g} {_CHANGES[key]}"
            + (" ({:.3g} to {:.3g})".format(*own["size_interval"]) if own["size_interval"] else "")
            for name, own in found.get("conditions", {}).items()
        )
        rows.append([key, _answer(found), *_evidence(found), "; ".join(sizes)])
    return rows


def cost(metrics: Metrics) -> str:
    """The fit's time, and its passes over the data where the run has counted them."""
    seconds, passes = f"{metrics['fit_seconds']:.0f} s", metrics.get("passes")
    return seconds if passes is None else f"{seconds} and {passes:,.0f} passes over the data"


def print_scores(metrics: Metrics) -> None:
    data = metrics["data"]
    kind = "simulated" if data["simulated"] else "recorded"
    took = f"{metrics['fit_seconds']:.0f} s on {metrics.get('device', 'an unrecorded device')}"
    print(f"{metrics['model']} on {data['name']} ({kind} data), {took}")
    if sentence := who_won(metrics):
        print(sentence)
    print_table((gain_unit(metrics["val"]), *COLUMNS), score_rows(metrics))
    test = metrics["test"]
    for key in (key for key in MEASURES if f"{key}_interval" in test and gain(test) is not None):
        told = f"{number(test[key], 3)} ({span(test[f'{key}_interval'])})"
        print(f"Test {MEASURES[key]}: {'undefined' if test[key] is None else told}")
    header = ("", "answer", f"lead, {gain_unit(test)}", "95% interval", "p")
    if "cells" not in metrics and (rows := verdict_rows(metrics)):
        print_table(header, rows)
    if rows := covariate_rows(metrics):
        print_table((*header, "log gain per SD", "offset per SD"), rows)
    for sentence in discoveries(metrics):
        print(sentence)


def print_new_scores(scores: Metrics, names: Sequence[str]) -> None:
    """Those of `scores_on`."""
    keys = [key for key in MEASURES if key in scores]
    cells = list(zip(names, scores["cells"], strict=True))
    rows = [
        *(cells if 1 < len(cells) <= _LISTED_CELLS else []),
        (("mean" if len(cells) > 1 else ""), scores),
    ]
    print_table(
        ("", *(MEASURES[key] for key in keys), "95% interval of the first"),
        (
            [n, *(number(own.get(key)) for key in keys), span(own.get("interval"))]
            for n, own in rows
        ),
    )


def ranking_rows(ranking: list[Metrics]) -> list[list[str]]:
    return [
        ["model", gain_unit(ranking[0]), "95% interval", "behind the best", "95% interval of that"],
        *(
            [
                row["model"],
                number(gain(row)),
                span(row["interval"]),
                *((number(row["behind"]), span(row["behind_interval"])) if place else ("", "")),
            ]
            for place, row in enumerate(ranking)
        ),
    ]


def print_ranking(ranking: list[Metrics]) -> None:
    header, *rows = ranking_rows(ranking)
    print_table(header, rows)
