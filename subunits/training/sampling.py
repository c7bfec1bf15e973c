"""Bins that are drawn to stand for all, and a model run on those alone."""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from typing import NamedTuple

import torch
from torch import Tensor, nn

from subunits.io.storage import describe
from subunits.layers.base import Inputs, Layer
from subunits.layers.filters import Filters, lagged
from subunits.layers.terms import Term
from subunits.models import Model
from subunits.training.effort import ROUGH_BINS
from subunits.training.subsets import Batch, Subset, thinned

_SILENCE = 0.5  # of a cell's mean count, which is added to each bin's in drawing them
_LOOKED_AT, _WHITE = 500, 0.1  # bins, and the correlation below which they count as white
_KEPT_VALUES = 2**26  # of the lagged stimulus


def front(module: nn.Module) -> Iterator[Filters | Term]:
    """The layers that read the data."""
    for child in module.children():
        yield from [child] if isinstance(child, Filters | Term) else front(child)


def remembered(model: Model) -> int:
    """How many bins of the first layers' outputs decide one of the model's."""
    dye = model.likelihood.indicator
    others = (m.memory_bins for m in model.modules() if isinstance(m, Layer) and m is not dye)
    return 1 + max(others) + (dye.memory_bins if dye else 0)


class Draw(NamedTuple):
    """Bins of one batch, each of one cell, that stand for all of them.

    The chance of a bin is in proportion to its count plus `floor`. That is its mean's on average,
    and so follows its weight in the Fisher matrix, whatever the model.
    """

    batch: Batch
    cells: Tensor
    bins: Tensor
    weights: Tensor
    floor: Tensor | None  # None where the counts had no say


def _draw(model: Model, part: Subset, batches: Sequence[Batch], count: int) -> list[Draw]:
    some = thinned(batches, ROUGH_BINS)
    share = sum(batch.spikes for batch in some) / sum(batch.spikes for batch in batches)
    floor = torch.tensor(_SILENCE * part.mean + 1e-12)[:, None]
    sizes = [batch.scored.cpu().double().expand(model.cells, -1) for batch in some]
    whole = sum(int(size.count_nonzero()) for size in sizes) <= count
    by_count = model.likelihood.of_counts and not whole
    if by_count:
        sizes = [s * (b.inputs.counts.cpu() + floor) for s, b in zip(sizes, some, strict=True)]
    spacing, before, draws = sum(float(size.sum()) for size in sizes) / count, 0.0, []
    for batch, size in zip(some, sizes, strict=True):
        weights = size.flatten()
        if not whole:
            ends = before + weights.cumsum(0)
            passed = torch.cat([ends.new_tensor([before]), ends]).div(spacing).round()
            weights, before = spacing * passed.diff(), float(ends[-1])
        at, like = weights.nonzero()[:, 0], batch.scored
        cells, bins = at // size.shape[1], at % size.shape[1]
        own = floor[cells, 0].to(like) if by_count else None
        places = cells.to(like.device), bins.to(like.device)
        draws.append(Draw(batch, *places, (weights[at] / share).to(like), own))
    return [draw for draw in draws if len(draw.bins)]


class Sample:
    """Drawn bins, with what each of the model's first layers reads in them."""

    def __init__(self, model: Model, draws: Sequence[Draw]) -> None:
        self.window, self.draws = remembered(model), draws
        _, cells, _, weights, floors = zip(*self.draws, strict=True)
        self.cells, self.weights = torch.cat(cells), torch.cat(weights)
        self.floor = None if floors[0] is None else torch.cat(floors)
        self._designs: dict[str, Tensor] = {}
        inputs = self.draws[0].batch.inputs
        bins = model.preprocess.upsample
        self.blank = Inputs(inputs.stimulus[:, :1] * 0, *(x[:, :bins] * 0 for x in inputs[1:]))

    @classmethod
    def of(cls, model: Model, part: Subset, batches: Sequence[Batch], count: int) -> "Sample":
        """Of up to so many bins, as memory allows."""
        sizes = [bank.basis.size for bank in front(model) if isinstance(bank, Filters)]
        values = remembered(model) * sum(set(sizes)) * model.preprocess.pixels
        count = max(1, min(count, _KEPT_VALUES // max(values, 1)))
        key = (batches[0], remembered(model), count)
        return part.derived(key, lambda: cls(model, _draw(model, part, batches, count)))

    @torch.no_grad()
    def design(self, layer: Filters | Term) -> Tensor:
        """Of a bank, the lagged stimulus: (samples, window, basis functions, pixels).

        Of a term, its output for each unit weight: (samples, window, weights).
        """
        key = repr(describe(layer.basis if isinstance(layer, Filters) else layer))
        if key not in self._designs:
            read = self._lagged if isinstance(layer, Filters) else self._unit_outputs
            self._designs[key] = torch.cat([read(layer, draw) for draw in self.draws])  # type: ignore[arg-type]
        return self._designs[key]

    def is_white(self, bank: Filters) -> bool:
        """Whether neighbouring basis functions and pixels read uncorrelated values."""
        x = self.design(bank)[:_LOOKED_AT, -1]
        x = x - x.mean(0)
        pairs = (x[:, 1:] * x[:, :-1], x[..., 1:] * x[..., :-1])
        shared = (float(pair.mean(0).square().sum()) for pair in pairs)
        return max(shared) < _WHITE**2 * float(x.square().mean(0).square().sum())

    def substitute(
        self, layers: Sequence[Filters | Term], some: slice, hooks: ExitStack
    ) -> dict[nn.Module, Tensor]:
        """Make these first layers give their outputs in some of the bins, whatever their input."""
        outputs = {layer: self._output(layer, some) for layer in layers}
        for layer in layers:
            hooks.enter_context(layer.register_forward_hook(lambda own, *_: outputs[own]))
        return dict(outputs.items())

    def _output(self, layer: Filters | Term, some: slice) -> Tensor:
        design = self.design(layer)[some].flatten(0, 1)
        if isinstance(layer, Filters):
            return layer.respond(design) + layer(self.blank.stimulus)[:, :1]
        rows = len(layer(self.blank))
        return torch.cat([p.view(rows, -1) for p in layer.parameters()], 1) @ design.T

    def _windows(self, bins: Tensor) -> Tensor:
        return (bins[:, None] + torch.arange(1 - self.window, 1, device=bins.device)).clamp(min=0)

    def _lagged(self, bank: Filters, draw: Draw) -> Tensor:
        bins = self._windows(draw.bins % draw.batch.length)
        found = lagged(draw.batch.inputs.stimulus, bins.flatten(), bank.basis.phases)
        return found.unflatten(0, bins.shape)

    def _unit_outputs(self, term: Term, draw: Draw) -> Tensor:
        inputs, bins, found = draw.batch.inputs, self._windows(draw.bins), []
        with ExitStack() as restore:
            for parameter in term.parameters():
                restore.callback(parameter.copy_, parameter.clone())
                parameter.zero_()
            rows = len(term(self.blank))
            for column in (c for p in term.parameters() for c in p.view(rows, -1).T):
                column.fill_(1)
                found.append(term(inputs)[draw.cells[:, None], bins])
                column.zero_()
        return torch.stack(found, 2)
