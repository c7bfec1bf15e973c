"""Leads on held-out data, their p-values, and the control of false discoveries over many cells."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
from scipy import stats

from subunits.analysis.bootstrap import BlockScores, estimate
from subunits.evaluation.scores import Metrics

LEVEL = 0.025  # of one one-sided test: its 95% interval then lies above the mark
FALSE_SHARE = 0.05  # of a population's discoveries
MARGIN = 0.01  # of the score: two fits of one model can differ so, and no interval covers that
_RESTS_ON = {"nonlinear": "responsive", "suppression": "nonlinear", "gain": "nonlinear"}


class Improvement(NamedTuple):
    """A paired difference in the held-out score, and its 95% interval from so many blocks."""

    value: float
    interval: list[float]
    blocks: int

    @classmethod
    def of(cls, block_scores: BlockScores, less: BlockScores | None = None) -> "Improvement":
        return cls(*estimate(block_scores, less), len(block_scores.spikes))

    def p_above(self, mark: float = 0.0) -> float:
        """The chance of such a lead, were the true one at the mark."""
        freedom, memory = max(self.blocks - 1, 1), self.value - self.interval[0]
        if memory <= 0:
            return float(self.value <= mark)
        return float(
            stats.t.sf((self.value - mark) / memory * stats.t.isf(LEVEL, freedom), freedom)
        )


def verdict(lead: Improvement, mark: float = 0.0, at_least: float = 0.0) -> Metrics:
    """Its p is `at_least` that of any claim on which it rests."""
    p = max(lead.p_above(mark), at_least)
    return {"answer": p < LEVEL, "lead": lead.value, "interval": lead.interval, "p": p}


def untested(reason: str) -> Metrics:
    return {"answer": None, "lead": None, "interval": None, "p": None, "reason": reason}


def not_shown(reason: str) -> Metrics:
    return untested(reason) | {"answer": False, "p": 1.0}


def control_discoveries(cells: Sequence[Metrics], nested: bool = True) -> Metrics:
    """Give each verdict its `q`, and withdraw those that fail Benjamini and Hochberg's rule.

    Returns how many cells were `tested` for each, and in how many it was `found`. With `nested`,
    a claim falls with the one that it rests on.
    """
    counts: Metrics = {}
    for group in ("verdicts", "covariates"):
        # Sessions that share a cell's model share its verdicts, which are one test.
        each = list({id(cell[group]): cell[group] for cell in cells if cell.get(group)}.values())
        for key in dict.fromkeys(key for own in each for key in own if key != "subunits"):
            tested = [own for own in each if own.get(key, {}).get("p") is not None]
            _withdraw([own[key] for own in tested])
            if nested and group == "verdicts" and key in _RESTS_ON:
                for own in tested:
                    if own.get(_RESTS_ON[key], {}).get("answer") is False:
                        own[key]["answer"] = False
            found = sum(bool(own[key]["answer"]) for own in tested)
            name = key if group == "verdicts" else f"covariates/{key}"
            if tested:
                counts[name] = {"found": found, "tested": len(tested)}
    for cell in cells:
        _bound_subunits(cell)
    return counts


def _withdraw(verdicts: Iterable[Metrics]) -> None:
    verdicts = list(verdicts)
    each = stats.false_discovery_control([own["p"] for own in verdicts]) if verdicts else []
    for own, q in zip(verdicts, np.atleast_1d(each).tolist(), strict=True):
        own |= {"q": q, "answer": own["answer"] and q <= FALSE_SHARE}


def _bound_subunits(cell: Metrics) -> None:
    own = cell.get("verdicts", {})
    if not own.get("subunits", {}).get("answer"):
        return
    for key, most in (("nonlinear", 1), ("responsive", 0)):
        if own.get(key, {}).get("answer") is False and own["subunits"]["answer"] > most:
            own["subunits"]["answer"] = most
            stable = [each for each in cell.get("subunits", []) if each["stable"]]
            for each in sorted(stable, key=lambda each: -each["score_lost"])[most:]:
                each["stable"] = False
