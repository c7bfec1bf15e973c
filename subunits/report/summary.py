"""Results as tables and sentences, which the terminal and the pages both show."""

import re
from collections.abc import Iterable, Sequence
from statistics import median
from typing import Any

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from subunits.evaluation.significance import MARGIN
from subunits.evaluation.verdicts import ENOUGH
from subunits.io.records import UNDECIDED, cells_of, changes, gain, gain_unit, held_out_part

Metrics = dict[str, Any]
Rows = tuple[Sequence[str], list[list[str]]]  # a table: its header, and its rows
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
_QUESTIONS = {  # as put to one cell, and as counted over many
    "responsive": ("Does the cell follow the stimulus?", "a response to the stimulus"),
    "nonlinear": ("Does it need more than one filter?", "more than one filter"),
    "suppression": ("Is it suppressed?", "suppression"),
    "gain": ("Does it have a divisive gain?", "a divisive gain"),
    "subunits": ("How many subunits?", ""),
}
VERDICT_OF = {"excitatory": "responsive", "suppressive": "suppression", "divisive": "gain"}
_CHANGES = {
    "gain": "times",
    "offset": "in the mean response",
    "latency": "s",
    "filters": "correlation",
}
_LISTED_CELLS = 32
NOT_SHOWN = "“Not shown” does not mean absent: the effect may be too small for these data to show."
VERDICT_TESTS = (
    "The first row's improvement is what the stimulus explains. In the other rows, p tests whether "
    f"the improvement exceeds {MARGIN:.0%} of that."
)
COVARIATE_TESTS = (
    "A star marks a gain or an offset that is shown. Quote only starred sizes, since a gain can "
    "look like an offset. The sizes, the stars and p come from a separate regression on the whole "
    "recording, so they can differ from the plot. The improvement is on the test data alone, so "
    "its interval can include 0 for a covariate that matters."
)


def _plain(text: str) -> str:
    return re.sub(r"[\x00-\x1f\x7f-\x9f]", "?", text)


def print_table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    table, console = Table(*header, box=box.SIMPLE_HEAD), Console()
    for row in rows:  # names from files are text, never markup or terminal codes
        table.add_row(*(Text(_plain(cell)) for cell in row))
    console.width = console.width if console.is_terminal else 200
    console.print(table)


def number(value: float | None, digits: int = 4) -> str:
    return "-" if value is None else f"{value:.{digits}f}"


def interval(limits: Sequence[float] | None) -> str:
    return "-" if limits is None else f"{limits[0]:.3f} to {limits[1]:.3f}"


def score_row(metrics: Metrics) -> list[str]:
    """The entries under `COLUMNS`."""
    scores = [number(gain(metrics.get(part, {}))) for part in COLUMNS[:3]]
    converged = {True: "yes", False: "no", None: "-"}[metrics.get("converged")]
    return [*scores, interval(metrics.get("test", {}).get("interval")), converged]


def score_table(metrics: Metrics) -> Rows:
    """A row for each session or cell, and one for the whole fit."""
    rows, cells = [], metrics.get("cells", [])
    label = f"mean of {len(cells)}" if cells else ""
    for name, session in metrics.get("sessions", {}).items():
        failed = ": not fitted" if "error" in session else ""
        rows.append([f"session {name}{failed}", *score_row(session)])
        label = "mean over cells"
    if len(cells) <= _LISTED_CELLS:
        for name, cell in zip(metrics["data"]["cells"], cells, strict=False):
            rows.append([f"cell {name} {cell.get('family') or ''}".strip(), *score_row(cell)])
    if "before" in metrics:
        # With folds, the later training and validation scores are on other bins.
        rows.append(["before", *score_row({"test": metrics["before"]["test"]})])
        label = "after"
    return (gain_unit(metrics["val"]), *COLUMNS), [*rows, [label, *score_row(metrics)]]


def who_won(metrics: Metrics) -> str:
    """Empty unless several families were fitted."""
    scored = (row for row in metrics.get("families", []) if "val" in row)
    if not (second := next((row for row in scored if row["model"] != metrics["family"]), None)):
        return ""
    tie = " The data cannot tell them apart." if second["behind"] < 2 * second["error"] else ""
    verb, why = ("ahead of", "") if second["behind"] >= 0 else ("behind", ", as the simpler model")
    return (
        f"{metrics['family']} was chosen{why}. On validation data it is {verb} {second['model']} "
        f"by {abs(second['behind']):.4f} {gain_unit(metrics['val'])} (standard error "
        f"{second['error']:.4f}).{tie}"
    )


def percent(share: float) -> str:
    """Rounded down, so that a share under a limit never reads as the limit."""
    return f"{int(100 * max(share, 0) + 1e-9)}%"


def listed(words: Sequence[str]) -> str:
    return f"{', '.join(words[:-1])} and {words[-1]}" if len(words) > 1 else "".join(words)


def form(cell: Metrics) -> str:
    """What a cell's minimal model is made of. A kind that failed its test is called unproven."""
    if (minimal := cell["minimal"])["family"] != "nim":
        return "one linear filter"
    tests = VERDICT_OF | ({"excitatory": "nonlinear"} if minimal["excitatory"] > 1 else {})
    kinds, parts = [kind for kind in tests if minimal[kind]], []
    for kind in kinds:
        doubt = "" if cell["verdicts"][tests[kind]]["answer"] else "unproven "
        parts.append(f"{minimal[kind]} {doubt}{kind}")
    return f"{listed(parts)} subunit{'s' if minimal[kinds[-1]] > 1 else ''}"


def objection(cell: Metrics) -> str:
    """Why a cell's minimal model does not speak for it. Empty if it does."""
    kept, verdicts = cell["minimal"]["kept"], cell["verdicts"]
    if not verdicts["responsive"]["answer"] or kept is None:
        return "no model is shown to predict it from the stimulus"
    if kept < ENOUGH:
        return f"the best keeps only {percent(kept)} of the validation score"
    return verdicts["nonlinear"]["reason"] if verdicts["nonlinear"]["answer"] is None else ""


def minimal(metrics: Metrics) -> str:
    """One sentence on the minimal model of a cell, or on those of many. Empty if there is none."""
    cells = cells_of(metrics)
    if not (having := [cell for cell in cells if "minimal" in cell]):
        return ""
    if not (speaking := [cell for cell in having if not objection(cell)]):
        whom = f"the cell: {objection(cells[0])}" if len(cells) == 1 else "any of the cells"
        return f"No small model is enough for {whom}."
    share = percent(median(cell["minimal"]["kept"] for cell in speaking))
    kept = f"{share} of the full model's validation score"
    if len(cells) == 1:
        parts = form(speaking[0])
        return f"The cell is described by a minimal model with {parts}, which keeps {kept}."
    among = f"{len(speaking)} of {len(cells)} cells"
    return f"A minimal model is enough for {among}, and keeps a median of {kept}."


def opening(metrics: Metrics) -> list[str]:
    """Three sentences: what the cell computes, how well it is predicted, and what was shown."""
    cells = [cell for cell in cells_of(metrics) if "error" not in cell]
    return [_computes(metrics, cells), _predicted(metrics, len(cells)), _shown(metrics, cells)]


def _computes(metrics: Metrics, cells: Sequence[Metrics]) -> str:
    model, inputs = f"The model “{metrics['model']}”", list(cells[0].get("partition", {}))
    whom = "the cell" if len(cells) == 1 else f"{len(cells)} cells"
    if target := metrics["data"].get("decoded"):
        return f"{model} decodes {target} from the cells' responses."
    if inputs and "stimulus" not in inputs:
        return f"{model} predicts {whom} from {listed(inputs)}, with no stimulus."
    if count := len(metrics.get("subunits", [])):
        whom += f" with {count} filter{'s' if count > 1 else ''}"
    return minimal(metrics) or f"{model} describes {whom}, and was not reduced to a minimal model."


def _predicted(metrics: Metrics, cells: int) -> str:
    scores = metrics[part := held_out_part(metrics)]
    data = "held-out test data" if part == "test" else "validation data (there is no test score)"
    sentence = (
        f"On {data} the model scores {number(gain(scores), 3)} {gain_unit(scores)}"
        f"{' on average' if cells > 1 else ''} (95% interval {interval(scores.get('interval'))}), "
        f"where a constant would score {_of_a_constant(scores)}"
    )
    for key, name in (("cc_norm", "noise-corrected correlation"), ("correlation",) * 2):
        if scores.get(key) is not None:
            return f"{sentence}, and its {name} with the response is {scores[key]:.2f}."
    return f"{sentence}."


def _of_a_constant(scores: Metrics) -> str:
    if scores.get("beyond_dispersion") is None:
        return "0"
    return f"{scores['bits_per_spike'] - scores['beyond_dispersion']:.3f} by its dispersion alone"


def _shown(metrics: Metrics, cells: Sequence[Metrics]) -> str:
    if "decoded" in metrics["data"]:
        return "A decoder makes no claim about what the cells compute."
    verdicts, covariates = cells[0].get("verdicts", {}), cells[0].get("covariates", {})
    asked = verdicts | {f"covariates/{name}": found for name, found in covariates.items()}
    answers = {_claim(key): found["answer"] for key, found in asked.items() if key != "subunits"}
    if len(cells) > 1:
        answers = {}
        for key, count in metrics.get("discoveries", {}).items():
            among = f" in {count['found']} of {count['tested']} cells" if count["found"] else ""
            answers[_claim(key) + among] = count["found"] > 0
    yes, no = ([claim for claim in answers if answers[claim] is each] for each in (True, False))
    clauses = [f"the data show {listed(yes)}"] if yes else []
    if no:
        clauses.append(f"{listed(no)} {'was' if len(no) == 1 else 'were'} not shown")
    reason = verdicts.get("responsive", {}).get("reason")
    untested = f"no claim was tested: {reason}" if reason else "no claim was tested"
    return _sentence(", but ".join(clauses) or untested)


def _sentence(words: str) -> str:
    return f"{words[0].upper()}{words[1:].removesuffix('.')}."


def _claim(key: str) -> str:
    return _QUESTIONS[key][1] if key in _QUESTIONS else f"an effect of {key.partition('/')[2]}"


def would_show(detectable: float) -> str:
    if detectable >= 1:
        return "these data could not have shown it, however large"
    share = f"{max(detectable, 0.01):.0%} of what the stimulus explains"
    return f"these data would have shown it if it were worth {share}"


def _verdict(found: Metrics, counted: bool = False) -> list[str]:
    """The answer, the held-out improvement that it rests on, its interval, and p."""
    if counted and found["answer"] is not None:
        count = found["answer"]  # only up to two are tested
        answer = f"at least 2; the minimal model has {count}" if count > 2 else f"at least {count}"
    else:
        answer = {True: "yes", False: "not shown", None: "not tested"}[found["answer"]]
        if reason := found.get("reason"):
            answer = f"{'undecided' if reason == UNDECIDED else answer}: {reason}"
        if found["answer"] is False and found.get("detectable") is not None:
            answer += f"; {would_show(found['detectable'])}"
    p = "-" if found.get("p") is None else f"{found['p']:.2g}"
    return [answer, number(found["lead"]), interval(found["interval"]), p]


def _verdict_header(answer: str, unit: str) -> list[str]:
    return [answer, f"improvement, {unit}", "95% interval", "p"]


def verdict_table(metrics: Metrics) -> Rows:
    """If no question was tested, and all for one reason, a single row says so."""
    verdicts = metrics.get("verdicts", {}).items()
    rows = [[_QUESTIONS[key][0], *_verdict(found, key == "subunits")] for key, found in verdicts]
    if len({row[1] for row in rows}) == 1 and rows[0][1].startswith("not tested"):
        rows = [["Verdicts", *rows[0][1:]]]
    return ["", *_verdict_header("answer", gain_unit(metrics["val"]))], rows


def covariate_table(metrics: Metrics) -> Rows:
    """Whether each covariate matters, and its effects. A star marks an effect that is shown."""

    def effect(found: Metrics | None) -> str:
        if not found:
            return "-"
        star = " *" if found["answer"] else ""
        return f"{found['size']:+.3f} ({interval(found['interval'])}){star}"

    header = ["covariate", *_verdict_header("matters", gain_unit(metrics["val"]))]
    return [*header, "log gain per SD", "offset per SD"], [
        [name, *_verdict(found), effect(found.get("gain")), effect(found.get("offset"))]
        for name, found in metrics.get("covariates", {}).items()
    ]


def condition_table(verdicts: Metrics, unit: str) -> Rows:
    rows = []
    for key, found in verdicts.items():
        sizes = []
        for name, change in found.get("conditions", {}).items():
            sizes.append(f"{name}: {change['size']:.3g} {_CHANGES[key]}")
            if change["size_interval"]:
                sizes[-1] += " ({:.3g} to {:.3g})".format(*change["size_interval"])
        rows.append([key, *_verdict(found), "; ".join(sizes)])
    return ["", *_verdict_header("differs", unit), "change from the first"], rows


def ranking_table(ranking: list[Metrics]) -> Rows:
    rows: list[list[str]] = []
    for row in ranking:
        behind = [number(row["behind"]), interval(row["behind_interval"])] if rows else ["", ""]
        rows.append([str(row["model"]), number(gain(row)), interval(row["interval"]), *behind])
    unit = gain_unit(ranking[0])
    return ["model", unit, "95% interval", "behind the best", "95% interval of that"], rows


def prediction_table(scores: Metrics, names: Sequence[str]) -> Rows:
    """The scores that `scores_on` gives for a new recording."""
    keys = [key for key in MEASURES if key in scores]
    cells = (
        list(zip(names, scores["cells"], strict=True)) if 1 < len(names) <= _LISTED_CELLS else []
    )
    return ["", *(MEASURES[key] for key in keys), f"95% interval of {gain_unit(scores)}"], [
        [name, *(number(row.get(key)) for key in keys), interval(row.get("interval"))]
        for name, row in [*cells, ("mean" if len(names) > 1 else "", scores)]
    ]


def shown_in(count: Metrics) -> str:
    """Never that none has it, since what is not shown may still be there."""
    among = f"shown in {count['found']} of" if count["found"] else "not shown in any of"
    return f"is {among} {count['tested']} tested cell{'s' if count['tested'] > 1 else ''}."


def discoveries(metrics: Metrics) -> list[str]:
    """For each question that was put to a population: what was shown, and what would have been."""
    lines, cells = [], [cell.get("verdicts", {}) for cell in cells_of(metrics)]
    responsive = [cell for cell in cells if cell.get("responsive", {}).get("answer")]
    for key, count in metrics.get("discoveries", {}).items():
        lines.append(_sentence(f"{_claim(key)} {shown_in(count)}"))
        missed = [cell[key] for cell in responsive if cell.get(key, {}).get("answer") is False]
        if sizes := [found["detectable"] for found in missed if "detectable" in found]:
            other = "other " if count["found"] else ""
            lines[-1] += f" In the median {other}responsive cell, {would_show(median(sizes))}."
    return lines


def what_differs(verdicts: Metrics) -> str:
    shown = " and ".join(changes(verdicts))
    return f"The conditions differ in {shown}." if shown else "No difference is shown."


def print_scores(metrics: Metrics) -> None:
    """What the command line says at the end of a run."""
    data, test = metrics["data"], metrics["test"]
    kind = "simulated" if data["simulated"] else "recorded"
    took = f"{metrics['fit_seconds']:.0f} s on {metrics.get('device', 'an unrecorded device')}"
    sentences = opening(metrics)
    notes = [NOT_SHOWN] if "not shown" in sentences[2] else []
    heading = f"{metrics['model']} on {data['name']} ({kind} data), {took}"
    for line in (*sentences, *notes, "", f"{heading}. {who_won(metrics)}".strip()):
        print(_plain(line))
    print_table(*score_table(metrics))
    for key in (key for key in MEASURES if f"{key}_interval" in test and gain(test) is not None):
        value = f"{number(test[key], 3)} ({interval(test[f'{key}_interval'])})"
        print(f"Test {MEASURES[key]}: {'undefined' if test[key] is None else value}")
    if metrics.get("verdicts") and "cells" not in metrics:
        print_table(*verdict_table(metrics))
        if metrics["verdicts"]["nonlinear"]["answer"] is not None:
            print(VERDICT_TESTS)
    if metrics.get("covariates"):
        print_table(*covariate_table(metrics))
        if any(found.get("gain") for found in metrics["covariates"].values()):
            print(COVARIATE_TESTS)
    for sentence in discoveries(metrics):
        print(sentence)
