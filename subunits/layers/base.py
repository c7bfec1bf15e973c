"""What every layer has in common."""

import copy
import inspect
from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple, Self, TypeVar

import numpy as np
import torch
from numpy.typing import ArrayLike, NDArray
from torch import Tensor, nn

CARRIED = "carried_"
M = TypeVar("M", bound=nn.Module)


class Inputs(NamedTuple):
    """A stretch of a recording as layers take it, with time last.

    A stimulus that was repeated stands once. The other signals may hold each repeat in turn.
    """

    stimulus: Tensor  # (pixels, frames), standardised
    counts: Tensor  # (cells, bins)
    neighbours: Tensor  # (other cells, bins)
    covariates: Tensor  # (covariates, bins), NaN where unknown


def default_tensor(values: ArrayLike) -> Tensor:
    """In torch's default type, as parameters are made."""
    return torch.tensor(np.asarray(values), dtype=torch.get_default_dtype())


def of_cells(layer: M, rows: Sequence[int]) -> M:
    """A copy for some of the cells, of a layer whose parameters have a row for each."""
    taken = copy.deepcopy(layer)
    taken.cells = len(rows)  # type: ignore[assignment]
    for name, parameter in layer.named_parameters(recurse=False):
        setattr(taken, name, nn.Parameter(parameter.detach()[list(rows)]))
    return taken


class Layer(nn.Module):
    """A module that can be saved without pickling.

    A subclass keeps each constructor argument as an attribute of the same name. Those and the
    state dict are all that a saved model holds.

    `carried` names attributes that are no tensors, yet give the weights their meaning. A state
    dict holds each as `carried_NAME`, so that loading it takes them over or is refused.
    """

    kinds: ClassVar[dict[str, type["Layer"]]] = {}
    carried: tuple[str, ...] = ()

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

    def adopt(self, name: str, value: NDArray) -> bool:
        """Take another value of a `carried` attribute, and say whether that was possible."""
        return False

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        for name in self.carried:
            values = np.array(getattr(self, name), np.float64)
            destination[prefix + CARRIED + name] = torch.from_numpy(values)

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *rest: Any) -> None:  # type: ignore[override]
        errors = rest[-1]
        for name in self.carried:
            given, own = state.pop(prefix + CARRIED + name, None), getattr(self, name)
            if given is None or np.array_equal(value := given.cpu().double().numpy(), own):
                continue
            if not self.adopt(name, value):
                errors.append(
                    f"{prefix}{name} is {value.tolist()} in the state dict, but {own} in the "
                    "model. Build it with the same settings, or use su.save and su.load."
                )
        super()._load_from_state_dict(state, prefix, *rest)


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
