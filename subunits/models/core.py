"""The part of a network that reads the stimulus, and that all cells and sessions share."""

import copy
import math
from collections.abc import Sequence
from typing import Any, Self

import torch
from torch import Tensor, nn

from subunits.data.checks import without_channels
from subunits.layers import PSC, Adaptation, Conjunctions, Features, Membranes, Stack
from subunits.layers.base import CoreLayer, Layer
from subunits.layers.filters import Filters
from subunits.layers.nonlinearities import Linear
from subunits.layers.pictures import PictureFilters

# The names that the package's networks use. One that a core lacks reads as None.
_NAMES = ("adaptation", "membranes", "pooling", "conjunctions", "stack", "features", "psc")


class Core(Layer):
    """A sequence of named layers, from the stimulus (pixels, frames) to signals (signals, bins).

    Each layer is an attribute. The usual sequences are:

    - `Core(bank, upstream, adaptation=..., membranes=..., psc=...)` for sounds and movies. The
      signals are the voltages V[f(k · A(s))], followed by the same through the `psc`.
    - `Core(bank, upstream, pooling=..., conjunctions=...)` or `stack=...` for still pictures.
    - `Core(features=...)` for a frozen image network.

    Its memory and its grid follow from what each layer declares as a `CoreLayer`. A subclass may
    override `steps` to run other layers.

    Args:
        bank: The stimulus filters.
        upstream: The subunits' nonlinearities f.
        others: Further layers by name. They follow in the order given, except that one which acts
            on the stimulus comes first.
    """

    bank: Filters  # None in a core of `features`
    adaptation: Adaptation | None
    membranes: Membranes | None
    conjunctions: Conjunctions | None
    stack: Stack | None
    features: Features | None
    psc: PSC | None

    def __init__(
        self, bank: Filters | None = None, upstream: Layer | None = None, **others: Layer | None
    ) -> None:
        super().__init__()
        given = {"bank": bank, "upstream": upstream, **others}
        self._layer_names = list(dict.fromkeys([*given, *_NAMES]))
        for name in self._layer_names:
            setattr(self, name, given.get(name))
        if self.psc:
            self.psc.keeps_inputs = True

    def arguments(self) -> dict[str, Any]:
        own_constructor = type(self).__init__ is not Core.__init__
        return super().arguments() if own_constructor else self._present_layers()

    def _present_layers(self) -> dict[str, Layer]:
        return {name: layer for name in self._layer_names if (layer := getattr(self, name))}

    def steps(self) -> list[Layer]:
        """Return the layers in the order in which they run."""
        layers = self._present_layers().values()
        return sorted(layers, key=lambda layer: not getattr(layer, "before_filters", False))

    def forward(self, x: Tensor, start: int = 0, stop: int | None = None) -> Tensor:
        """Run the `steps` from `start` up to `stop`; by default all."""
        steps = self.steps()[start:stop]
        # A stack can take its input as maps, which saves two copies of it.
        as_maps = self.stack in steps and isinstance(self.upstream, Linear)
        for layer in steps:
            x = layer(x, maps=as_maps) if isinstance(layer, PictureFilters) else layer(x)
        return x

    def starts_like(self, other: "Core") -> bool:
        """Return whether all its steps but the last are of the same kinds and weights."""
        ours, theirs = (nn.Sequential(*core.steps()[:-1]) for core in (self, other))
        pairs = zip(ours.state_dict().values(), theirs.state_dict().values(), strict=True)
        return repr(ours) == repr(theirs) and all(torch.equal(*pair) for pair in pairs)

    def _declaring(self) -> list[CoreLayer]:
        return [layer for layer in Core.steps(self) if isinstance(layer, CoreLayer)]

    @property
    def pixels(self) -> int:
        """The size of a frame."""
        return self._declaring()[0].frame_pixels

    @property
    def upsample(self) -> int:
        """The bins in a frame."""
        return math.prod(layer.bins_per_frame for layer in self._declaring())

    @property
    def memory(self) -> int:
        """How many earlier frames its filters read. Later layers add their `memory_bins`."""
        return sum(layer.memory_frames for layer in self._declaring())

    @property
    def memory_bins(self) -> int:
        return sum(layer.memory_bins for layer in self._declaring())

    @property
    def settling_time(self) -> float:
        """Seconds until it has forgotten its starting state."""
        return sum(layer.settling_time for layer in self._declaring())

    @property
    def grid(self) -> tuple[int, ...]:
        """The positions of its signals."""
        grids = [layer.output_grid for layer in self._declaring() if layer.output_grid]
        return grids[-1] if grids else ()

    @property
    def least_shape(self) -> tuple[int, ...] | None:
        """The smallest frames that it can be laid over, or None if its frames cannot change."""
        if self.bank and all(layer.any_frame_size for layer in self._declaring()):
            return self.bank.get_submodule("kernel").space  # type: ignore[return-value]
        return None

    def onto_subunits(self, weights: Tensor) -> Tensor:
        """Map weights (cells, any, signals) to those (cells, any, subunits) of the same effect."""
        for layer in reversed(self._declaring()):
            weights = layer.onto_inputs(weights)
        return weights

    def over_frames(self, shape: Sequence[int]) -> Self:
        """Return a copy with the same kernels, for frames of another shape."""
        core = copy.deepcopy(self)
        if self.least_shape is None or tuple(shape) == self.bank.space:
            return core
        core.bank = core.bank.rebuilt(space=shape).to(self.bank.weight.device)
        grid = without_channels(core.bank.output_grid, core.bank.channels)
        for layer in core._declaring()[1:]:
            layer.lay_over(grid)
            grid = layer.output_grid or grid
        return core

    def narrowed(self, region: Sequence[slice]) -> Self:
        """Return a core with the same convolutional kernels, for this part of a frame."""
        shape, space = [part.stop - part.start for part in region], self.bank.space
        bank = self.bank.rebuilt(space=(*space[: -len(shape)], *shape)).to(self.bank.weight)
        if not self.adaptation:
            return self.rebuilt(bank=bank)
        pixels = torch.arange(self.pixels).view(space[1:])[tuple(region)].flatten()
        return self.rebuilt(bank=bank, adaptation=self.adaptation.take(pixels.tolist()))
