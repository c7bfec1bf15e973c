"""Verdicts on what differs between conditions. `changes.py` has the models that they compare."""

from collections.abc import Iterable, Sequence
from functools import cache, partial
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from scipy import stats
from torch import Tensor

from subunits.analysis.bootstrap import number_blocks
from subunits.analysis.timescales import trends
from subunits.data.recording import Recording
from subunits.evaluation import significance
from subunits.evaluation.accounts import account
from subunits.evaluation.changes import DRIFTS, ENTRIES, STRETCHES, Changes, Series
from subunits.evaluation.sampling import Parts
from subunits.evaluation.scores import Metrics
from subunits.evaluation.significance import LEVEL, Improvement, untested, verdict
from subunits.io.records import UNDECIDED
from subunits.layers.base import Inputs
from subunits.models import Encoder, Model
from subunits.training.subsets import Subset

_MARGIN, _FILTER_MARGIN = 0.001, 0.015  # of the score
_PIXELS = 12  # that a small model sees one by one


class Differences:
    """What differs between recordings. Each of `models` is the `pooled` one, refitted to one."""

    def __init__(
        self, pooled: Encoder, joined: Recording, recs: dict[str, Recording], models: list[Encoder]
    ) -> None:
        self.names, self.recs, parts = list(recs), list(recs.values()), pooled.parts()
        self.outputs = [part.output.take([n]).cpu() for part in parts for n in range(part.cells)]
        self.memory = max(part.memory for model in models for part in model.parts())
        self.ahead = max(part.head.ahead for model in models for part in model.parts())
        self.frames = max(part.stimulus_memory for part in parts)
        thresholds = np.array([float(output.threshold.detach()) for output in self.outputs])
        self.drives = [[_drives(model, rec) + thresholds for model in models] for rec in self.recs]
        self.terms, self.cell = list(map(_terms, models, self.recs)), cache(self._cell)
        self.clocks, self.places = _clocks(self.recs), []
        for part, seen in pooled.over(joined):
            held = Parts(part, tuple(Subset.scored_by(part, seen, s) for s in seen.split or ()))
            self.places += [(held, n) for n in range(part.cells)]

    def _cell(self, cell: int) -> Changes:
        output, series, signals = self.outputs[cell], [], account(*self.places[cell], _PIXELS)
        for rec, drives, terms, clock in zip(
            self.recs, self.drives, self.terms, self.clocks, strict=True
        ):
            assert rec.split is not None
            train, val, test = (rec.mask(s, self.memory, ahead=self.ahead) for s in rec.split)
            seen = rec.known[..., cell].reshape(rec.repeats, rec.bins)
            y = output.likelihood.encode(rec.counts[..., [cell]]).reshape(seen.shape) * seen
            recorded = seen.any(0)
            blocks = number_blocks(rec, rec.split.test, test & recorded, self.memory + self.ahead)
            stimulus = np.array([drive[:, cell] for drive in drives]), signals(rec.cell(cell))
            floats = *stimulus, clock, terms[..., cell], y
            before = np.cumsum((train | val | test) & recorded)
            stretches = before * STRETCHES // (before[-1] + 1)
            indices = seen & (train | val), seen & test, blocks, stretches
            tensors: list[Any] = [torch.tensor(values, dtype=torch.float32) for values in floats]
            series.append(Series(*tensors + list(map(torch.from_numpy, indices))))
        return Changes(output, series, self.recs[0], self.frames)

    def verdicts(self, indices: Iterable[int]) -> Metrics:
        """Return the verdicts of one cell, or of the mean over several."""
        cells = [self.cell(n) for n in indices if all(rec.active[n] for rec in self.recs)]
        if not cells:
            reason = "the cell has no response in some condition"
            return {key: untested(reason) for key in (*ENTRIES, "filters")}
        found, score = {}, abs(float(np.mean([cell.score for cell in cells])))
        for key in cells[0].gains:
            by_null_model = zip(*(cell.gains[key] for cell in cells), strict=True)
            margin = _FILTER_MARGIN if key == "filters" else _MARGIN
            found[key] = verdict(list(map(_improvement, by_null_model)), margin * score)
        change, error = np.mean([cell.sizes for cell in cells], 0)
        ends = stats.t.isf(LEVEL, STRETCHES - 1) * np.array([0, -1, 1])
        for column, key in enumerate(ENTRIES):
            rows = change[:, column, None] + error[:, column, None] * ends
            found[key] |= self._sizes(np.exp(rows) if key == "gain" else rows)
        likeness = np.mean([cell.likeness for cell in cells], 0)
        found["filters"] |= self._sizes(likeness[:, None] * [1, np.nan, np.nan])
        if self.recs[0].images:
            found["latency"] = untested("still pictures have no time")
        return found

    def _sizes(self, rows: NDArray) -> Metrics:
        """From a size and its interval for each later condition. The last is also given alone."""
        each = {
            name: {"size": size, "size_interval": None if np.isnan(ends).any() else ends}
            for name, (size, *ends) in zip(self.names[1:], rows.tolist(), strict=True)
        }
        return {**each[self.names[-1]], "conditions": each}

    def curves(self, index: int) -> dict[str, tuple[NDArray, NDArray]]:
        """Return by condition a cell's measured response in each twelfth of the common drive."""
        cell, found = self.cell(index), {}
        for name, drive, series in zip(self.names, cell.common, cell.series, strict=True):
            scored = (series.known | series.tested).numpy()
            x, y = np.broadcast_to(drive.numpy(), scored.shape)[scored], series.y.numpy()[scored]
            parts = np.array_split(np.argsort(x), 12)
            means = np.array([[y[part].mean()] for part in parts])
            response = cell.likelihood.decode(means, self.recs[0].bin_width)[:, 0]
            found[name] = np.array([x[part].mean() for part in parts]), response
        return found


def conclude(whole: Metrics, cells: list[Metrics]) -> Metrics:
    """Control false discoveries, say in each verdict what follows from the others, and count."""
    significance.control_discoveries(cells, nested=False)
    for found in (whole, *(cell["verdicts"] for cell in cells)):
        changed = found.pop("either", {}).get("answer")
        if found["filters"]["answer"]:
            reason = "the filters differ, so this has no one meaning"
            for key in (key for key in ENTRIES if found[key]["p"] is not None):
                found[key] |= {"answer": None, "p": None, "reason": reason}
        elif changed and not (found["gain"]["answer"] or found["offset"]["answer"]):
            for key in ("gain", "offset"):
                found[key] |= {"answer": None, "reason": UNDECIDED}
    return significance.control_discoveries(cells, nested=False)


def _clocks(recs: list[Recording]) -> list[NDArray]:
    """Polynomials of time, (k, repeats, bins). Conditions follow in turn, unless they are masks."""
    times = [rec.elapsed.reshape(-1, rec.bins) for rec in recs]
    known = [rec.known.any(-1) & rec.usable for rec in recs]
    if len({each.shape for each in known}) > 1 or np.sum(known, 0).max() > 1:
        starts = np.cumsum([0, *(each.max() for each in times[:-1])])
        times = [start + each for start, each in zip(starts, times, strict=True)]
    return [trends(each, np.array([0, times[-1].max()]), DRIFTS[-1]) for each in times]


def _improvement(by_cell: Sequence[NDArray]) -> Improvement:
    """From each cell's gains in the blocks. Cells err together, so their blocks are added first."""
    size = max(map(len, by_cell))
    blocks = np.mean([np.pad(gains, (0, size - len(gains))) for gains in by_cell], 0)
    margin = float(stats.t.isf(LEVEL, max(size - 1, 1)) * blocks.std(ddof=size > 1) * size**0.5)
    value = float(blocks.sum())
    return Improvement(value, [value - margin, value + margin], size)


def _drive(model: Model, inputs: Inputs) -> Tensor:
    return model.drive(inputs.stimulus) - model.output.threshold


def _drives(model: Encoder, rec: Recording) -> NDArray:
    """(bins, cells), less each output's threshold."""
    return np.hstack([part.trace(seen, partial(_drive, part)) for part, seen in model.over(rec)])


def _terms(model: Encoder, rec: Recording) -> NDArray:
    """(1 or repeats, bins, cells): all that is added to the drive."""
    each = []
    for part, seen in model.over(rec):
        u = part.trace(seen, part.generator).reshape(-1, rec.bins, seen.cells)
        each.append(u - part.trace(seen, lambda x, m=part: m.drive(x.stimulus)))  # type: ignore[misc]
    rows = max(map(len, each))
    return np.concatenate([np.broadcast_to(terms, (rows, *terms.shape[1:])) for terms in each], 2)
