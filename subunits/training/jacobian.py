"""How a model's mean in a few thousand bins depends on each of its parameters.

Each bin is run on its own, with as many earlier ones as the layers after the filters remember.
One backward pass then gives every layer's gradient for each bin apart.
"""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from subunits.layers.base import PerSubunit
from subunits.layers.filters import Filters
from subunits.layers.terms import Term
from subunits.models import Model
from subunits.training.sampling import Sample, front

_CHUNK_VALUES = 2**22
_NUDGE = 2e-3
_ERROR = 0.2  # of the variance of the model's mean, by which bins that are cut out may miss it


class Jacobian:
    """Rows J of the free parameters, such that JᵀJ is the Fisher matrix in nats."""

    def __init__(self, model: Model, free: Sequence[Tensor], sample: Sample) -> None:
        self.model, self.free, self.sample = model, free, sample
        self.front = list(front(model))
        inside = {part for layer in self.front for part in layer.modules()}
        self.later = [m for m in model.modules() if m not in inside and self._own(m)]

    def _own(self, layer: nn.Module) -> list[Tensor]:
        return [p for p in layer.parameters(recurse=False) if any(p is q for q in self.free)]

    @torch.no_grad()
    def is_faithful(self) -> bool:
        """Whether bins that are cut out give the model's own mean. A user's layers may not."""
        draw = self.sample.draws[0]
        whole = self.model.expected(draw.batch.inputs)[draw.cells, draw.bins]
        with ExitStack() as hooks:
            try:
                self.sample.substitute(self.front, some := slice(len(whole)), hooks)
                apart = self._last(self.model(self.sample.blank), some)
            except (RuntimeError, IndexError):
                return False
        each = (apart - whole, whole - whole.mean(), whole)
        error, spread, size = (float(x.square().sum()) for x in each)
        return error <= _ERROR * (spread + _NUDGE * size)

    def chunks(self) -> Iterator[list[Tensor]]:
        """For some rows at a time, their part (rows, entries) for each parameter."""
        widest = max(bank.count for bank in self.front if isinstance(bank, Filters))
        width = sum(p.numel() for p in self.free) + widest * self.sample.window
        step = max(1, _CHUNK_VALUES // width)
        for start in range(0, len(self.sample.cells), step):
            yield self._rows(slice(start, start + step))

    def _last(self, signal: Tensor, some: slice) -> Tensor:
        window = self.sample.window
        return signal[:, window - 1 :: window].gather(0, self.sample.cells[None, some])[0]

    def _rows(self, some: slice) -> list[Tensor]:
        model, sample, calls = self.model, self.sample, dict[nn.Module, Any]()
        with ExitStack() as hooks, torch.enable_grad():
            with torch.no_grad():
                outputs = sample.substitute(self.front, some, hooks)
            outputs = {layer: x.requires_grad_() for layer, x in outputs.items()}
            with ExitStack() as watching:
                for layer in self.later:
                    hook = layer.register_forward_hook(lambda m, *call: calls.update({m: call}))
                    watching.enter_context(hook)
                whole = model(sample.blank)
            outputs |= {layer: output for layer, (_, output) in calls.items()}
            mean = self._last(whole.detach(), some)
            weights = sample.weights[some] / self._last(model.likelihood.variance(whole), some)
            weights = weights if sample.floor is None else weights / (mean + sample.floor[some])
            picked = self._last(model.likelihood.innovations(whole), some)
            slopes = torch.autograd.grad(
                picked, list(outputs.values()), weights.detach().sqrt(), materialize_grads=True
            )
            found: dict[Tensor, Tensor] = {}
            for layer, slope in zip(outputs, slopes, strict=True):
                found |= self._tangents(layer, some, slope, calls.get(layer))
        return [
            found[p].flatten(1) if p in found else mean.new_zeros(len(mean), p.numel())
            for p in self.free
        ]

    @torch.no_grad()
    def _tangents(self, layer: Any, some: slice, slopes: Tensor, call: Any) -> dict[Tensor, Tensor]:
        def by_sample(signal: Tensor) -> Tensor:
            return signal.unflatten(-1, (-1, self.sample.window)).movedim(-2, 0)

        if isinstance(layer, Filters):
            return layer.tangents(self.sample.design(layer)[some], by_sample(slopes))
        if isinstance(layer, Term):
            each = by_sample(slopes) @ self.sample.design(layer)[some]
            parameters = list(layer.parameters())
            sizes = [p.numel() // len(slopes) for p in parameters]
            return dict(zip(parameters, each.split(sizes, 2), strict=True))
        arguments, output = call
        if hasattr(layer, "tangents"):
            return layer.tangents(by_sample(arguments[0]), by_sample(slopes))
        # A row of parameters for each subunit or cell moves only that row of the output.
        apart, found = isinstance(layer, PerSubunit) or hasattr(layer, "cells"), {}
        for parameter in self._own(layer):
            rows = len(output) if apart and parameter.shape[:1] == output.shape[:1] else 1
            changes = []
            for column in parameter.view(rows, -1).T:
                kept = column.clone()
                column += _NUDGE
                change = (layer(*arguments) - output) * slopes
                column.copy_(kept)
                changes.append(change.reshape(rows, -1, *change.shape[-1:]).sum(1))
            total = torch.stack(changes, 1).unflatten(2, (-1, self.sample.window)).sum(3)
            found[parameter] = total.movedim(2, 0) / _NUDGE
        return found


def offsets(parameters: Sequence[Tensor]) -> dict[Tensor, slice]:
    """Where each lies in the vector of them all."""
    ends = np.cumsum([0, *(p.numel() for p in parameters)]).tolist()
    return {p: slice(*ends[n : n + 2]) for n, p in enumerate(parameters)}
