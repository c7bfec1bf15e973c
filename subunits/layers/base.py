"""What every layer has in common."""

import copy
import inspect
from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple, Self

from torch import Tensor, nn


class Inputs(NamedTuple):
    """A stretch of a recording as layers take it, with time last."""

    stimulus: Tensor  # (pixels, frames), standardised
    counts: Tensor  # (cells, bins)
    neighbours: Tensor  # (other cells, bins)
    covariates: Tensor  # (covariates, bins), NaN where unknown


class Layer(nn.Module):
    """A module that can be saved without pickling.

    A subclass keeps each constructor argument as an attribute of the same name. Those and the
    state dict are all that a saved model holds.
    """

    kinds: ClassVar[dict[str, type["Layer"]]] = {}

    def __init_subclass__(cls) -> None:
        Layer.kinds[cls.kind()] = cls

    @classmethod
    def kind(cls) -> str:
        """The name in saved files. A user's class is named with its module, to avoid clashes."""
        ours = cls.__module__.startswith("subunits.")
        return cls.__name__ if ours else f"{cls.__module__}.{cls.__name__}"

    def arguments(self) -> dict[str, Any]:
        if type(self).__init__ is nn.Module.__init__:
            return {}
        return {name: getattr(self, name) for name in inspect.signature(type(self)).parameters}

    def rebuilt(self, **changes: Any) -> Self:
        """A new layer of this kind with some arguments changed. Its own parameters start afresh."""
        arguments: dict[str, Any] = self.arguments() | changes
        return type(self)(**arguments)


class PerSubunit(Layer):
    """A layer whose own tensors have one row for each of `count` subunits."""

    def __init__(self, count: int) -> None:
        super().__init__()
        self.count = count

    def rows(self) -> list[str]:
        """The names of those tensors."""
        return [*self._parameters, *self._buffers]

    def take(self, subunits: Sequence[int]) -> Self:
        """A copy with these subunits, in this order. One may be named twice."""
        taken = copy.deepcopy(self)
        taken.count = len(subunits)
        for name in self.rows():
            old = getattr(self, name)
            new = old.detach()[list(subunits)]
            setattr(taken, name, nn.Parameter(new) if isinstance(old, nn.Parameter) else new)
        return taken
