"""Paired tests of what differs between conditions.

The gain is g and h of `Modulated`, the offset o and b, and the latency δ. A rival has one of those
alike in all the conditions.
"""

from collections.abc import Iterable, Mapping, Sequence
from functools import cache
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from scipy import stats

from subunits.analysis.bootstrap import number_blocks
from subunits.data.recording import Recording
from subunits.evaluation.modulated import Modulated, Series
from subunits.evaluation.scores import Metrics
from subunits.evaluation.significance import LEVEL, Improvement, untested, verdict
from subunits.io.records import UNDECIDED
from subunits.models import Encoder

QUESTIONS = ("gain", "offset", "latency", "filters")
_ENTRIES = {"gain": (0, 1), "offset": (2, 3), "latency": (4,)}  # of log g, log h, o, b and δ
_MARGIN, _FILTER_MARGIN = 0.001, 0.015  # of the score
_STRETCHES = 30  # of a recording, which are taken as independent


class Condition(NamedTuple):
    rec: Recording  # with its split
    model: Encoder  # with its own filters


class Differences:
    """Between the conditions, of which each has the `pooled` model with its own filters."""

    def __init__(self, pooled: Encoder, conditions: Mapping[str, Condition]) -> None:
        self.names, self.first = list(conditions), next(iter(conditions.values())).rec
        self.outputs = [
            part.output.take([n]).cpu() for part in pooled.parts() for n in range(part.cells)
        ]
        self.memory = max(part.memory for own in conditions.values() for part in own.model.parts())
        self.frames = max(part.stimulus_memory for part in pooled.parts())
        thresholds = np.array([float(output.threshold.detach()) for output in self.outputs])
        self.drives = [
            [_drives(other.model, own.rec) + thresholds for other in conditions.values()]
            for own in conditions.values()
        ]
        self.terms = [_terms(own.model, own.rec) for own in conditions.values()]
        self.recs, self.tested = [own.rec for own in conditions.values()], cache(self._tested)

    def _series(self, place: int, cell: int) -> Series:
        rec = self.recs[place]
        assert rec.split is not None
        shape = (rec.repeats, rec.bins)
        *known, tested = (rec.mask(s, self.memory) for s in rec.split)
        seen = rec.known[..., cell].reshape(shape)
        y = self.outputs[cell].likelihood.encode(rec.counts[..., [cell]]).reshape(shape) * seen
        blocks = number_blocks(rec, rec.split.test, tested & seen.any(0), self.memory)
        stretches = np.arange(rec.bins) * _STRETCHES // rec.bins
        floats = [own[:, cell] for own in self.drives[place]] + [self.terms[place][..., cell], y]
        *drives, terms, response = (torch.tensor(own, dtype=torch.float32) for own in floats)
        masks = (seen & (known[0] | known[1]), seen & tested, blocks, stretches)
        return Series(drives, terms, response, *map(torch.from_numpy, masks))

    @torch.no_grad()
    def _tested(
        self, index: int
    ) -> tuple[dict[str, list[NDArray]], NDArray, NDArray, NDArray, Modulated]:
        """By question, the leads in each block over each rival; the score; the sizes and errors."""
        series = [self._series(n, index) for n in range(len(self.recs))]
        cell, leads = Modulated(self.outputs[index], series, self.first, self.frames), {}
        halves = cell.halves()

        def per_spike(nats: NDArray, parts: Sequence[Series]) -> NDArray:
            each = (s.y[s.tested].sum() if self.first.spiking else s.tested.sum() for s in parts)
            return nats / max(float(sum(each)), 1) / np.log(2)

        def crossed(*rival: Any) -> NDArray:
            nats = np.concatenate([cell.held_out(cell.common, half, *rival) for half in halves])
            return per_spike(nats, [*halves[0], *halves[1]])

        whole = crossed()
        for key, alike in _ENTRIES.items():
            # About a lower origin, a gain shifts the mean drive too.
            origins = (None, (cell.level + cell.low) / 2, cell.low) if key == "offset" else (None,)
            leads[key] = [whole - crossed(alike, origin) for origin in origins]
        leads["either"] = [whole - crossed(_ENTRIES["gain"] + _ENTRIES["offset"])]
        # The filters have seen all but the test data.
        common = cell.held_out(cell.common, series)
        own = cell.held_out([each.drives[n] for n, each in enumerate(series)], series)
        leads["filters"] = [per_spike(own - common, series)]
        score = per_spike(common - cell.constant(series), series).sum()
        return leads, score, *cell.sizes(cell.fit(cell.common, series)), cell

    def verdicts(self, cells: Iterable[int]) -> Metrics:
        """Of one cell, or of the mean over several."""
        active = [n for n in cells if all(rec.active[n] for rec in self.recs)]
        if not active:
            return {
                key: untested("the cell has no response in some condition") for key in QUESTIONS
            }
        leads, scores, sizes, errors, each = zip(*map(self.tested, active), strict=True)
        found = {}
        for key in (*QUESTIONS, "either"):
            rivals = (_lead([own[key][n] for own in leads]) for n in range(len(leads[0][key])))
            lead = min(rivals, key=lambda own: own.interval[0])
            margin = _FILTER_MARGIN if key == "filters" else _MARGIN
            found[key] = verdict(lead, margin * abs(float(np.mean(scores))))
        changed = found.pop("either")["answer"]
        if changed and not (found["gain"]["answer"] or found["offset"]["answer"]):
            for key in ("gain", "offset"):
                found[key] |= {"answer": None, "reason": UNDECIDED}
        for column, key in enumerate(_ENTRIES):
            units = np.array([self._unit(key, n) for n in active])[:, None]
            change = np.mean(
                units * np.array([own[1:, column] - own[0, column] for own in sizes]), 0
            )
            error = np.mean(
                np.abs(units) * [np.hypot(own[1:, column], own[0, column]) for own in errors], 0
            )
            ends = change[:, None] + stats.t.isf(LEVEL, _STRETCHES - 1) * error[:, None] * [
                0,
                -1,
                1,
            ]
            found[key] |= self._told(np.exp(ends) if key == "gain" else ends)
        alike = np.mean([cell.likeness for cell in each], 0)
        found["filters"] |= self._told(np.c_[alike, alike * np.nan, alike * np.nan])
        if found["filters"]["answer"]:
            for key in _ENTRIES:
                found[key] |= {
                    "answer": None,
                    "p": None,
                    "reason": "the filters differ, so this has no one meaning",
                }
        if self.first.images:
            found["latency"] = untested("still pictures have no time")
        return found

    def _unit(self, key: str, cell: int) -> float:
        likelihood, width = self.outputs[cell].likelihood, self.first.bin_width
        response = np.diff(likelihood.decode(np.array([[0.0], [1.0]]), width), axis=0).item()
        return {"gain": 1.0, "offset": response, "latency": self.first.dt}[key]

    def _told(self, rows: NDArray) -> Metrics:
        """From a size and its interval for each later condition. The last also stands alone."""
        each = {
            name: {"size": size, "size_interval": None if np.isnan(ends).any() else ends}
            for name, (size, *ends) in zip(self.names[1:], rows.tolist(), strict=True)
        }
        return {**each[self.names[-1]], "conditions": each}

    def curves(self, index: int) -> dict[str, tuple[NDArray, NDArray]]:
        """By condition, the measured response in each twelfth of the common drive."""
        cell, found = self.tested(index)[-1], {}
        for name, drive, own in zip(self.names, cell.common, cell.series, strict=True):
            scored = (own.known | own.tested).numpy()
            x, y = np.broadcast_to(drive.numpy(), scored.shape)[scored], own.y.numpy()[scored]
            parts = np.array_split(np.argsort(x), 12)
            means = np.array([[y[part].mean()] for part in parts])
            response = cell.likelihood.decode(means, self.first.bin_width)[:, 0]
            found[name] = np.array([x[part].mean() for part in parts]), response
        return found


def _lead(by_cell: Sequence[NDArray]) -> Improvement:
    """From each cell's leads in the blocks. Cells err together, so their blocks are added first."""
    size = max(map(len, by_cell))
    blocks = np.mean([np.pad(own, (0, size - len(own))) for own in by_cell], 0)
    memory = stats.t.isf(LEVEL, max(size - 1, 1)) * blocks.std(ddof=size > 1) * size**0.5
    return Improvement(
        float(blocks.sum()), [float(blocks.sum() - memory), float(blocks.sum() + memory)], size
    )


def _drives(model: Encoder, rec: Recording) -> NDArray:
    """(bins, cells), less each output's threshold."""
    return np.hstack(
        [
            part.trace(own, lambda x, part=part: part.drive(x.stimulus) - part.output.threshold)  # type: ignore[misc]
            for part, own in model.over(rec)
        ]
    )


def _terms(model: Encoder, rec: Recording) -> NDArray:
    """(1 or repeats, bins, cells): all that is added to the drive."""
    each = []
    for part, own in model.over(rec):
        u = part.trace(own, part.generator).reshape(-1, rec.bins, own.cells)
        each.append(u - part.trace(own, lambda x, part=part: part.drive(x.stimulus)))  # type: ignore[misc]
    rows = max(map(len, each))
    return np.concatenate([np.broadcast_to(own, (rows, *own.shape[1:])) for own in each], 2)
