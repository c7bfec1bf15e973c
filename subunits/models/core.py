"""The part of a network that reads the stimulus, and that all cells and sessions share."""

import copy
import math
from collections.abc import Sequence
from typing import Self

import torch
from torch import Tensor

from subunits.data.checks import without_channels
from subunits.layers.adaptation import Adaptation
from subunits.layers.base import Layer, of_cells
from subunits.layers.convolutional import ConvFilters
from subunits.layers.cortical import Conjunctions, NormalisedPooling
from subunits.layers.features import Features
from subunits.layers.filters import Filters
from subunits.layers.membrane import Membranes
from subunits.layers.nonlinearities import Linear
from subunits.layers.psc import PSC
from subunits.layers.stack import PictureFilters, Stack


class Core(Layer):
    """x = V[f(k · A(s))], then h ∗ x beside it: from (pixels, frames) to (signals, bins).

    A is the `adaptation`, `bank` holds the filters k, and `upstream` is f. With `membranes`, those
    outputs are pairs of conductances and x their voltages V. `psc` holds the h. Under pictures,
    `pooling` and `conjunctions` follow a fixed bank, and a `stack` a learned one. `features` are
    those of a network from elsewhere, and take the place of all else.
    """

    def __init__(
        self,
        bank: Filters | None,
        upstream: Layer | None,
        adaptation: Adaptation | None = None,
        membranes: Membranes | None = None,
        psc: PSC | None = None,
        pooling: NormalisedPooling | None = None,
        conjunctions: Conjunctions | None = None,
        stack: Stack | None = None,
        features: Features | None = None,
    ) -> None:
        super().__init__()
        self.adaptation = adaptation
        self.bank: Filters = bank  # type: ignore[assignment]  # there is none beside `features`
        self.upstream = upstream
        self.membranes, self.psc = membranes, psc
        self.pooling, self.conjunctions = pooling, conjunctions
        self.stack, self.features = stack, features

    @property
    def pixels(self) -> int:
        """Of a frame."""
        if self.features:
            return math.prod(self.features.shape)
        return self.adaptation.channels if self.adaptation else math.prod(self.bank.space)

    @property
    def upsample(self) -> int:
        return self.features.upsample if self.features else self.bank.basis.upsample

    @property
    def memory(self) -> int:
        """Earlier frames that its filters read."""
        if self.features:
            return 0
        return self.bank.basis.memory + (self.adaptation.lags - 1 if self.adaptation else 0)

    @property
    def grid(self) -> tuple[int, ...]:
        """The positions of its signals."""
        if last := self.stack or self.conjunctions:
            return last.pooled
        return getattr(self.features or self.bank, "grid", ())

    @property
    def least_shape(self) -> tuple[int, ...] | None:
        """Of the frames that it can be laid over. None if it takes only its own."""
        if isinstance(self.bank, ConvFilters) and not (
            self.adaptation or self.psc or self.bank.scaled
        ):
            return self.bank.kernel.space
        return None

    def over_frames(self, shape: Sequence[int]) -> Self:
        """A copy with the same kernels, over frames of another shape."""
        core, old = copy.deepcopy(self), self.bank
        if (
            not isinstance(old, ConvFilters)
            or self.least_shape is None
            or tuple(shape) == old.space
        ):
            return core
        core.bank = bank = copy.deepcopy(old).rebuilt(space=shape).to(old.weight.device)
        grid = without_channels(bank.grid, bank.channels)
        for layer in (core.pooling, core.conjunctions, core.stack):
            if layer:
                layer.grid = grid
                grid = layer.pooled
        return core

    def narrowed(self, region: Sequence[slice]) -> Self:
        """Of shared kernels: the same, over this part of a frame."""
        shape, space = [own.stop - own.start for own in region], self.bank.space
        bank = self.bank.rebuilt(space=(*space[: -len(shape)], *shape)).to(self.bank.weight)
        adaptation = self.adaptation
        if adaptation:
            pixels = torch.arange(adaptation.channels).view(space[1:])[tuple(region)].flatten()
            adaptation = of_cells(adaptation, pixels.tolist())
            adaptation.channels = len(pixels)
        return self.rebuilt(bank=bank, adaptation=adaptation)

    def steps(self) -> list[Layer]:
        """The layers that it has, in order."""
        first = (self.adaptation, self.bank, self.upstream, self.membranes)
        later = (self.pooling, self.conjunctions, self.stack, self.features, self.psc)
        return [layer for layer in (*first, *later) if layer]

    def forward(self, x: Tensor, start: int = 0, stop: int | None = None) -> Tensor:
        """Through all the `steps`, or some."""
        steps = self.steps()[start:stop]
        for layer in steps:
            if isinstance(layer, PictureFilters) and self.stack in steps:
                x = layer(x, maps=isinstance(self.upstream, Linear))
            else:
                x = torch.cat([x, layer(x)]) if layer is self.psc else layer(x)
        return x

    def onto_subunits(self, slopes: Tensor) -> Tensor:
        """From weights (cells, any, signals) to those (cells, any, subunits) of the same effect."""
        if self.stack:  # those of the later layers are left out
            return slopes[..., : self.stack.inputs]
        if self.features:
            return slopes[..., :0]
        if self.conjunctions:
            slopes = self.conjunctions.onto_inputs(slopes)
        halves = 2 if self.psc or self.conjunctions else 1  # with and without h, or ON and OFF
        return slopes.unflatten(2, (halves, -1)).flatten(1, 2)
