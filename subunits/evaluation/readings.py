"""Verdicts for each cell of a network, which is read through small models of its own.

They are fitted to the network's output for the training stimulus, in the span of the cell's local
fields. So they have all that the other cells taught the network, and lack only its form.
"""

import copy
from collections.abc import Callable, Iterator
from functools import cached_property, partial
from itertools import islice
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from subunits import layers
from subunits.analysis.bootstrap import BlockScores
from subunits.evaluation import students
from subunits.evaluation.scores import Metrics
from subunits.evaluation.significance import (
    LEVEL,
    MARGIN,
    Improvement,
    not_shown,
    untested,
    verdict,
)
from subunits.evaluation.spans import Spanned, spans_of
from subunits.evaluation.students import DIVISIVE, Student
from subunits.layers.subspace import Subspace
from subunits.models import Model, Network
from subunits.training import scoring
from subunits.training.cores import side_by_side
from subunits.training.subsets import Subset, thinned

ENOUGH = 0.7  # of the network's score, which a NIM must keep to speak for the cell
_BINS, _SAMPLES = 20_000, 6000  # that are filtered, and that a small model is fitted to
_TABLE, _AT_A_TIME = 512, 16  # the second counts cells
_WEAK, _FAINT = 0.3, 0.15  # of a filter at its start; and of the strongest subunit's effect
_FINER = 4  # times shorter blocks: a network's reach is far longer than its errors last


class Reading(NamedTuple):
    metrics: Metrics  # the `verdicts`, and `reading`
    arrays: dict[str, NDArray]


class _Stand(Model):
    """One cell's head, with another drive."""

    def __init__(self, head: Model, span: Subspace, function: Callable[[Tensor], Tensor]) -> None:
        super().__init__(head.preprocess, span.banks[0], head.output, head.terms)
        self.span, self.function = span, function

    def drive(self, stimulus: Tensor) -> Tensor:
        return self.function(self.span(stimulus))[None].to(stimulus)


def read_cells(
    model: Network, blind: Model | None, train: Subset, test: Subset, responsive: list[Metrics]
) -> Iterator[Reading]:
    """`blind` is the rival without a stimulus, where that is no constant."""
    train, test = _settled(model, train), copy.copy(_settled(model, test))
    test.blocks = test.blocks_for(model.memory // _FINER)
    batches = list(thinned(train.batches(model, model.memory, bins=_BINS // 8), _BINS))
    with torch.no_grad():
        drives = torch.cat([model.drive(b.inputs.stimulus)[:, b.where] for b in batches], 1).cpu()
    shift = scoring.signal(model, train, model.generator, _SAMPLES).mean(1).cpu() - drives.mean(1)
    tables = [_evened(model, cell, drives[cell], shift[cell]) for cell in range(model.cells)]
    felt = torch.stack(
        [
            _through(u, grid, np.gradient(v, grid))
            for u, (grid, v) in zip(drives, tables, strict=True)
        ]
    )
    whole, without = (
        scoring.block_scores(model, test),
        scoring.block_scores(blind, test) if blind else None,
    )
    noise = scoring.inflation(model, train)
    spans = spans_of(model, batches, felt + felt.mean(1, keepdim=True) / 2)

    def read(cell: int, span: Callable[[], Spanned]) -> Reading:
        if responsive[cell]["p"] is None:
            return Reading({}, {})
        own = _Cell(*span(), drives[cell], tables[cell], test.of_cell(cell))
        rival = without.cell(cell) if without else None
        metrics = own.judged(whole.cell(cell), rival, responsive[cell])
        return Reading(metrics, own.arrays(train.showings[:, cell].sum() / noise, metrics))

    calls = (partial(read, *pair) for pair in enumerate(spans))
    with side_by_side(_AT_A_TIME if model.output.threshold.is_cpu else 1) as run_all:
        while some := list(islice(calls, _AT_A_TIME)):
            yield from run_all(some)


def _settled(model: Network, part: Subset) -> Subset:
    """Without the first bins of trials, for which only the network has a resting stimulus."""
    later = Subset(part.rec, part.spans, model.memory)
    return later if 2 * len(later.counts) > len(part.counts) and later.spikes else part


@torch.no_grad()
def _evened(model: Network, cell: int, drive: Tensor, shift: Tensor) -> tuple[NDArray, NDArray]:
    """Drives, and for each the response in units of its own noise."""
    low, high, output = float(drive.min()), float(drive.max()), model.output.take([cell])
    grid = np.linspace(low, high + (high - low) / 4 + 1e-3, _TABLE)
    u = output.threshold.new_tensor(grid[None] + float(shift))
    mean = output.likelihood.steady(output(u))
    rises = mean.diff() / output.likelihood.variance(mean)[:, 1:].sqrt()
    steps = rises[0].cpu().double().numpy().clip(min=0)
    return grid, np.append(0, (steps + 1e-4 * steps.mean() + 1e-12).cumsum())


def _through(x: Tensor, known: NDArray, values: NDArray) -> Tensor:
    return torch.from_numpy(np.interp(x.cpu().numpy(), known, values)).float()


class _Cell:
    def __init__(
        self,
        head: Network,
        bank: layers.FreeFilters,
        z: Tensor,
        drive: Tensor,
        table: tuple[NDArray, NDArray],
        test: Subset,
    ) -> None:
        self.head, self.bank, self.span, self.table, self.test = (
            head,
            bank,
            Subspace(bank),
            table,
            test,
        )
        some = torch.linspace(0, len(z) - 1, min(len(z), _SAMPLES)).long()
        self.level = z.mean(0)
        power, axes = torch.linalg.eigh(torch.atleast_2d(z.T.double().cov()))
        self.whitening = (axes / (power.clamp(min=0) + 1e-4 * power[-1] + 1e-12).sqrt()).float()
        self.z, self.target = self._whitened(z[some]), _through(drive[some], *table)
        self.linear, self.axes = students.quadratic_axes(self.z, self.target)

    def _whitened(self, z: Tensor) -> Tensor:
        white = self.whitening.T @ (z.float() - self.level).T
        return torch.nn.functional.pad(white, (0, 0, 0, 1), value=1).T  # as a `Student` likes it

    def _fitted(self, weights: list[Tensor], signs: tuple[int, ...]) -> Student:
        start = students.started(torch.stack(weights), signs, self.z, self.target)
        return students.fitted(start, self.z, self.target)

    def _tally(self, student: Student) -> BlockScores:
        def drive(z: Tensor) -> Tensor:
            return _through(student(self._whitened(z.T.cpu())), *self.table[::-1])

        return scoring.block_scores(_Stand(self.head, self.span, drive), self.test)

    @cached_property
    def one_filter(self) -> Student:
        return self._fitted([self.linear], ())

    @cached_property
    def nim(self) -> Student:
        concave, convex = _WEAK * self.axes[0], _WEAK * self.axes[-1]
        second = _WEAK**2 * self.axes[min(1, len(self.axes) - 1)]
        filters = [self.linear, convex, -convex, concave, -concave, second]
        return self._fitted(filters, (1, 1, 1, -1, -1, -1))

    def _excitatory(self) -> Student:
        """As many subunits. The opposite of a suppressive filter keeps its linear part."""
        own = self.nim.weights
        turned = -_WEAK * own[3:] * torch.tensor([1.0] * (own.shape[1] - 1) + [-1])
        return self._fitted([*own[:3], *turned], (1,) * 6)

    def _with(self, sign: int) -> Student:
        strongest = self.nim.weights[3 + int(self.nim.effects(self.z)[3:].argmax())]
        start = self.nim.joined_by(_WEAK * (strongest + self.axes[0]), sign)
        return students.fitted(start, self.z, self.target)

    def judged(
        self, network: BlockScores, blind: BlockScores | None, responsive: Metrics
    ) -> Metrics:
        whole = Improvement.of(network, blind)
        mark, beyond = (
            MARGIN * abs(whole.value),
            Improvement.of(network, self._tally(self.one_filter)),
        )
        found = {"responsive": responsive, "nonlinear": verdict(beyond, mark, responsive["p"])}
        linear = found["nonlinear"]["p"]
        count = responsive["answer"] + found["nonlinear"]["answer"]
        found["subunits"] = found["nonlinear" if count > 1 else "responsive"] | {"answer": count}
        if not responsive["answer"]:
            parts = dict.fromkeys(["suppression", "gain"], "the cell is not shown to respond")
            return {"verdicts": found | {key: not_shown(why) for key, why in parts.items()}}
        nim = self._tally(self.nim)
        kept = Improvement.of(nim, blind).value / whole.value if whole.value > 0 else 0.0
        for key in ("suppression", "gain"):
            if linear >= LEVEL:
                found[key] = not_shown("the cell is not shown to be more than one filter")
            elif kept < ENOUGH:
                found[key] = untested(f"a small NIM keeps only {kept:.0%} of the network's score")
            elif key == "suppression":
                found[key] = verdict(
                    Improvement.of(nim, self._tally(self._excitatory())), mark, linear
                )
            else:
                divided, plain = (self._tally(self._with(sign)) for sign in (DIVISIVE, -1))
                lead = min(
                    Improvement.of(divided, plain),
                    Improvement.of(divided, nim),
                    key=lambda own: own.interval[0],
                )
                found[key] = verdict(lead, mark, linear)
        order = ("responsive", "nonlinear", "suppression", "gain", "subunits")
        reading = {"kept": kept, "speaks_for_the_cell": kept >= ENOUGH}
        return {"verdicts": {key: found[key] for key in order}, "reading": reading}

    def arrays(self, bins: float, metrics: Metrics) -> dict[str, NDArray]:
        """Filters of unit norm, and their errors given so many independent bins."""
        field, errors = self._with_errors(self.one_filter, bins)
        found = {"field": field[0], "field_errors": errors[0]}
        found["crop"] = np.array(self.head.preprocess.crop, int).reshape(-1, 2)
        if "reading" in metrics:
            effects = self.nim.effects(self.z)
            kept = np.flatnonzero(effects >= _FAINT * effects.max())
            filters, errors = self._with_errors(self.nim, bins)
            found |= {"filters": filters[kept], "filter_errors": errors[kept]}
            found["signs"] = np.array(self.nim.signs)[kept]
        return found

    def _with_errors(self, student: Student, bins: float) -> tuple[NDArray, NDArray]:
        rows, (count, size) = student.jacobian(self.z).double(), student.weights.shape
        covariance = torch.linalg.inv(rows.T @ rows * (bins / len(rows)) + torch.eye(rows.shape[1]))
        kernels = self.bank.kernels().cpu()
        axes = (self.whitening.T @ kernels.flatten(1)).double()
        filters, errors = [], []
        for n in range(count):
            own = slice(n * size, (n + 1) * size - 1)
            values = student.weights[n, :-1].double() @ axes
            unit = values / (norm := values.norm().clamp(min=1e-12))
            across = (axes - (axes @ unit)[:, None] * unit) / norm
            filters.append(unit)
            errors.append((covariance[own, own] @ across * across).sum(0).clamp(min=0).sqrt())
        shape = (count, *kernels.shape[1:])
        return torch.stack(filters).view(shape).float().numpy(), torch.stack(errors).view(
            shape
        ).float().numpy()
