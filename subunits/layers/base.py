"""The base classes of layers, and what they declare to training and to a network's core."""

import copy
import inspect
from collections.abc import Iterable, Mapping, Sequence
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

    Args:
        stimulus: The standardised frames, (pixels, frames).
        counts: The cells' responses, (cells, bins).
        neighbours: The spikes of other cells, (other cells, bins).
        covariates: All further inputs, (columns, bins).
    """

    stimulus: Tensor  # (pixels, frames), standardised
    counts: Tensor  # (cells, bins)
    neighbours: Tensor  # (other cells, bins)
    covariates: Tensor  # (covariates, bins), NaN where unknown


class Role(Flag):
    """What a parameter does. Training picks the free ones, and their step sizes, by role."""

    FILTER = auto()  # the weights of stimulus filters
    KERNEL = auto()  # the same, shared by many positions
    COURSE = auto()  # what else shapes a filter: its time course, place or width
    BIAS = auto()  # of a subunit
    SIZE = auto()  # of a whole filter. It is redundant with the weights, so few stages train it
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
    SHARPNESS = auto()  # of the output. It is redundant with the filters' size
    OBSERVATION = auto()  # the rest of the output, and the likelihood's
    DECAY = auto()  # the times of an indicator
    OTHER = auto()

    SHAPES = FILTER | KERNEL | COURSE
    OUTPUT = THRESHOLD | HEIGHT | SHARPNESS | OBSERVATION | DECAY


def roles_of(module: nn.Module) -> dict[str, Role]:
    """Return the role of each parameter of a module and its submodules, by name."""
    declared = getattr(module, "parameter_roles", {})
    usual = getattr(module, "usual_role", Role.OTHER)
    found = {n: declared.get(n, usual) for n, _ in module.named_parameters(recurse=False)}
    for part, child in module.named_children():
        inner = {f"{part}.{name}": role for name, role in roles_of(child).items()}
        found |= {name: declared.get(name, role) for name, role in inner.items()}
    return found


def steady(model: M) -> M:
    """Put any layers of a user's own in eval mode, so that dropout in them cannot act at random."""
    for layer in model.modules():
        if isinstance(layer, Layer) and "." in layer.kind():
            layer.eval()
    return model


def default_tensor(values: ArrayLike) -> Tensor:
    """Convert to a tensor of torch's default dtype, which new parameters have too."""
    return torch.tensor(np.asarray(values), dtype=torch.get_default_dtype())


def with_rows(layer: M, names: Iterable[str], rows: Sequence[int]) -> M:
    """Return a copy of a layer in which the named tensors have only these rows."""
    taken = copy.deepcopy(layer)
    for name in names:
        old = getattr(layer, name)
        new = old.detach()[list(rows)]
        setattr(taken, name, nn.Parameter(new) if isinstance(old, nn.Parameter) else new)
    return taken


def of_cells(layer: M, rows: Sequence[int]) -> M:
    """Return a copy for some of the cells, of a layer whose saved tensors have a row for each."""
    saved = layer._buffers.keys() - layer._non_persistent_buffers_set
    taken = with_rows(layer, [*dict(layer.named_parameters(recurse=False)), *saved], rows)
    taken.cells = len(rows)  # type: ignore[assignment]
    return taken


class Layer(nn.Module):
    """A module that can be saved without pickling.

    A subclass keeps each constructor argument as an attribute of the same name. Those and the
    state dict are all that a saved model holds.

    `carried` names attributes that are not tensors, but that the weights depend on, such as the
    stimulus's mean. A state dict holds each as `carried_NAME`. If a loaded value differs, the layer
    either adopts it or refuses the state dict.

    For training, a layer declares its `parameter_roles`, its `memory_bins` and its `priors`.
    """

    kinds: ClassVar[dict[str, type["Layer"]]] = {}
    carried: tuple[str, ...] = ()
    parameter_roles: ClassVar[Mapping[str, Role]] = {}
    usual_role: ClassVar[Role] = Role.OTHER  # of parameters not in `parameter_roles`

    def __init_subclass__(cls) -> None:
        Layer.kinds[cls.kind()] = cls

    @classmethod
    def kind(cls) -> str:
        """The name in saved files. A user's class is named with its module, to avoid clashes."""
        ours = cls.__module__.startswith("subunits.")
        return cls.__name__ if ours else f"{cls.__module__}.{cls.__name__}"

    def arguments(self) -> dict[str, Any]:
        """Return the constructor's arguments, by name."""
        if type(self).__init__ is nn.Module.__init__:
            return {}
        return {name: getattr(self, name) for name in inspect.signature(type(self)).parameters}

    def rebuilt(self, **changes: Any) -> Self:
        """Return a new layer with some arguments changed. Layers among them are shared."""
        arguments: dict[str, Any] = self.arguments() | changes
        return type(self)(**arguments)

    @property
    def memory_bins(self) -> int:
        """How many earlier bins of the subunits' signals its output depends on."""
        return 0

    def priors(self) -> list[Prior | Sparse]:
        """Return the priors on this layer's parameters, without those of its submodules."""
        return []

    def retime(self, dt: float, upsample: int) -> None:
        """Adapt in place to frames of `dt` seconds and `upsample` bins, keeping all durations."""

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
            given, held = state.pop(prefix + CARRIED + name, None), getattr(self, name)
            if given is None or np.array_equal(value := given.cpu().double().numpy(), held):
                continue
            if not self.adopt(name, value):
                errors.append(
                    f"{prefix}{name} is {value.tolist()} in the state dict, but {held} in the "
                    "model. Build it with the same settings, or use su.save and su.load."
                )
        super()._load_from_state_dict(state, prefix, *rest)


class CoreLayer(Layer):
    """A layer that tells a network's `Core` about itself.

    The defaults describe one that acts on each signal and bin alone, as a nonlinearity does.
    """

    before_filters = False  # whether it acts on the stimulus
    any_frame_size = True  # whether its weights also serve frames of another size
    settling_time = 0.0  # seconds until it has forgotten its starting state
    output_grid: tuple[int, ...] = ()  # the positions of its outputs, if it sets them

    @property
    def frame_pixels(self) -> int:
        """The size of a frame, if it reads the stimulus."""
        return 0

    @property
    def bins_per_frame(self) -> int:
        """How many bins it makes of each frame."""
        return 1

    @property
    def memory_frames(self) -> int:
        """How many earlier frames it reads."""
        return 0

    def lay_over(self, grid: Sequence[int]) -> None:
        """Adapt in place to inputs on another grid of positions."""

    def onto_inputs(self, weights: Tensor) -> Tensor:
        """Map weights (cells, any, outputs) to weights (cells, any, inputs) of the same effect."""
        return weights


class PerSubunit(Layer):
    """A layer whose tensors have one row for each of `count` subunits."""

    def __init__(self, count: int) -> None:
        super().__init__()
        self.count = count

    def rows(self) -> list[str]:
        """Return the names of the tensors that have a row for each subunit."""
        return [*self._parameters, *self._buffers]

    def take(self, subunits: Sequence[int]) -> Self:
        """Return a copy with these subunits, in this order. One may be named twice."""
        taken = with_rows(self, self.rows(), subunits)
        taken.count = len(subunits)
        return taken


def retimed(module: M, dt: float, upsample: int) -> M:
    """Return a copy for frames of `dt` seconds and `upsample` bins, with the same durations."""
    copied = copy.deepcopy(module)
    for layer in list(copied.modules()):
        if isinstance(layer, Layer):
            layer.retime(dt, upsample)
    return copied
