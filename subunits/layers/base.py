"""What every layer has in common."""

import copy
import inspect
from collections.abc import Mapping, Sequence
from enum import Flag, auto
from typing import Any, ClassVar, NamedTuple, Self, TypeVar

import numpy as np
import torch
from numpy.typing import ArrayLike, NDArray
from torch import Tensor, nn

from subunits.layers.priors import Prior, Sparse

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


class Role(Flag):
    """What a parameter does. Training frees, paces and decays parameters by this."""

    FILTER = auto()  # the weights of stimulus filters
    KERNEL = auto()  # the same, shared by many positions
    COURSE = auto()  # what else shapes a filter: its time course, place or width
    BIAS = auto()  # of a subunit
    SIZE = auto()  # of a whole filter. It repeats the weights, so few stages free it
    UPSTREAM = auto()
    LEAK = auto()
    POOLING = auto()  # weights on subunits, over positions and lags
    MIXING = auto()  # one weight on each subunit
    READOUT = auto()
    MAP = auto()  # where a cell reads
    OFFSET = auto()  # of a sum of subunits
    LINK = auto()
    TERM = auto()
    THRESHOLD = auto()
    HEIGHT = auto()  # of the output
    SHARPNESS = auto()  # of the output. It would take over the filters' size
    OBSERVATION = auto()  # the rest of the output, and the likelihood's
    OTHER = auto()

    SHAPES = FILTER | KERNEL | COURSE
    OUTPUT = THRESHOLD | HEIGHT | SHARPNESS | OBSERVATION


def roles_of(module: nn.Module) -> dict[str, Role]:
    """The role of each of its parameters, and of those of its parts, by name."""
    declared = getattr(module, "parameter_roles", {})
    usual = getattr(module, "usual_role", Role.OTHER)
    found = {n: declared.get(n, usual) for n, _ in module.named_parameters(recurse=False)}
    for part, child in module.named_children():
        inner = {f"{part}.{name}": role for name, role in roles_of(child).items()}
        found |= {name: declared.get(name, role) for name, role in inner.items()}
    return found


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

    For training, a layer declares its `parameter_roles`, its `memory_bins` and its `priors`.
    """

    kinds: ClassVar[dict[str, type["Layer"]]] = {}
    carried: tuple[str, ...] = ()
    parameter_roles: ClassVar[Mapping[str, Role]] = {}
    usual_role: ClassVar[Role] = Role.OTHER  # of the parameters that those leave out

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

    @property
    def memory_bins(self) -> int:
        """How many earlier bins of the subunits' signals its output depends on."""
        return 0

    def priors(self) -> list[Prior | Sparse]:
        """Those on its own parameters."""
        return []

    def retime(self, dt: float, upsample: int) -> None:
        """Do the same in seconds, for frames of `dt` seconds in so many bins. So will its parts."""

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


def retimed(module: M, dt: float, upsample: int) -> M:
    """A copy in which every layer does the same in seconds, for other frames and bins."""
    copied = copy.deepcopy(module)
    for layer in list(copied.modules()):
        if isinstance(layer, Layer):
            layer.retime(dt, upsample)
    return copied
