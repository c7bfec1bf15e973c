"""The outputs of a frozen network from elsewhere, as the core of one of ours."""

import copy
import hashlib
import inspect
import json
import math
from collections.abc import Sequence
from contextlib import ExitStack, suppress
from functools import partial
from typing import Any, Self

import torch
from torch import Tensor, nn
from torch.nn import functional

from subunits.errors import InputError
from subunits.layers.base import Layer

OWN = "own module"  # marks a network that a saved file cannot describe
_POSITIONS = 7  # along an axis, to which finer maps are averaged
_AT_A_TIME = 32  # pictures
_KEPT_BYTES = 2**31


def transformers() -> Any:
    try:
        import transformers
    except ImportError:
        raise InputError(
            'A pretrained core needs transformers. Run pip install "subunits[pretrained]".'
        ) from None
    return transformers


def is_pretrained(network: nn.Module) -> bool:
    return type(network).__module__.startswith("transformers.models.")


class _Kept(dict[bytes, dict[str, Tensor]]):
    """The outputs of some `layers`, for each frame that has come. Pickling leaves them behind."""

    def __init__(self, layers: Sequence[str]) -> None:
        super().__init__()
        self.layers = list(layers)

    def __reduce__(self) -> Any:
        return _Kept, (self.layers,)


class _Reached(Exception):
    """The last layer that is wanted has given its output."""


class Features(Layer):
    """The output of the part `tap` of a `network`, for each frame: (count × positions, bins).

    The network is never trained, and sees each frame once. It takes (frames, colours, *extent),
    made from frames of this `shape` whose colours lie along `channels`. With a `size`, that is
    (colours, *extent), and frames are resized to it. `tap` is empty for the network's output.
    The parts named in `unused` come later, and are dropped.
    """

    def __init__(
        self,
        network: nn.Module | str,
        shape: Sequence[int],
        channels: int | None = None,
        upsample: int = 1,
        size: Sequence[int] | None = None,
        tap: str = "",
        unused: Sequence[str] = (),
    ) -> None:
        super().__init__()
        if isinstance(network, str):  # the configuration of one of transformers' own classes
            library = transformers()
            config = library.AutoConfig.for_model(**json.loads(network))
            network = library.AutoModel.from_config(config, trust_remote_code=False)
        assert isinstance(network, nn.Module)
        self.network = network.float().eval().requires_grad_(False)
        self.shape, self.channels, self.upsample = tuple(shape), channels, upsample
        self.size, self.tap, self.unused = size, tap, list(unused)
        for name in unused:
            owner, _, part = name.rpartition(".")
            setattr(network.get_submodule(owner), part, nn.Identity())
        self.kept = _Kept([tap])
        self._measure()

    @torch.no_grad()
    def _measure(self) -> None:
        blank = next(self.parameters(), torch.zeros(())).new_zeros(1, math.prod(self.shape))
        _, self.count, *grid = self._run(blank, [self.tap])[self.tap].shape
        self.grid = tuple(grid)

    def arguments(self) -> dict[str, Any]:
        network: Any = self.network
        if is_pretrained(network):
            network = json.dumps(network.config.to_dict() | {"_name_or_path": ""}, default=str)
        elif not isinstance(network, Layer):
            network = {OWN: type(network).__name__}
        return super().arguments() | {"network": network}

    def at_each(self, layers: Sequence[str]) -> list["Features"]:
        """One for each of these layers. A frame passes through the network once for them all."""
        kept, each = _Kept(layers), [copy.deepcopy(self) for _ in layers]
        for own, layer in zip(each, layers, strict=True):
            own.tap, own.kept = layer, kept
            own._measure()
        return each

    def cut_short(self) -> None:
        """Keep this layer's outputs alone, and drop the parts that come after it."""
        self.kept.layers = [self.tap]
        self.kept.update({key: {self.tap: own[self.tap]} for key, own in self.kept.items()})
        if not (self.tap and is_pretrained(self.network)):
            return
        reached = set[nn.Module]()
        with ExitStack() as hooks:
            for part in self.network.modules():
                hooks.enter_context(part.register_forward_pre_hook(lambda m, _: reached.add(m)))
            self._measure()
        for name, part in list(self.network.named_modules()):
            owner, _, last = name.rpartition(".")
            listed = (
                not any(map(name.startswith, (f"{n}." for n in self.unused))) and last.isdigit()
            )
            if listed and reached.isdisjoint(part.modules()):
                setattr(self.network.get_submodule(owner), last, nn.Identity())
                self.unused.append(name)  # a list that all its copies share

    def retime(self, dt: float, upsample: int) -> None:
        self.upsample = upsample

    def train(self, mode: bool = True) -> Self:
        return super().train(False)

    def forward(self, stimulus: Tensor) -> Tensor:
        frames = stimulus.T.contiguous()
        if stimulus.requires_grad:
            each = [self._run(some, [self.tap])[self.tap] for some in frames.split(_AT_A_TIME)]
            found = torch.cat(each)
        else:
            found = self._remembered(frames)
        return found.flatten(1).T.to(stimulus).repeat_interleave(self.upsample, 1)

    @torch.no_grad()
    def _remembered(self, frames: Tensor) -> Tensor:
        keys = [hashlib.blake2b(frame.tobytes()).digest() for frame in frames.cpu().numpy()]
        found = {key: self.kept[key][self.tap] for key in keys if key in self.kept}
        new = list({key: n for n, key in enumerate(keys) if key not in found}.values())
        for first in range(0, len(new), _AT_A_TIME):
            some = new[first : first + _AT_A_TIME]
            outputs = {k: v.cpu() for k, v in self._run(frames[some], self.kept.layers).items()}
            room = len(self.kept) * sum(own[0].nbytes for own in outputs.values()) < _KEPT_BYTES
            for row, frame in enumerate(some):
                found[keys[frame]] = outputs[self.tap][row]
                if room:
                    self.kept[keys[frame]] = {name: own[row] for name, own in outputs.items()}
        return torch.stack([found[key] for key in keys])

    def _run(self, frames: Tensor, layers: Sequence[str]) -> dict[str, Tensor]:
        x = frames.reshape(len(frames), *self.shape).to(next(self.parameters(), frames))
        x = x[:, None] if self.channels is None else x.movedim(self.channels, 1)
        if self.size:
            colours, *extent = self.size
            x = x if x.shape[1] == colours else x.mean(1, keepdim=True).expand(-1, colours, -1, -1)
            x = functional.interpolate(x, extent, mode="bilinear", antialias=extent[0] < x.shape[2])
            x = x.contiguous(memory_format=torch.channels_last)
        found: dict[str, Tensor] = {}

        def take(name: str, _: nn.Module, __: Any, output: Any) -> None:
            found.setdefault(name, _as_maps(output, x.ndim - 2))
            if len(found) == len(layers):
                raise _Reached

        flexible = "interpolate_pos_encoding" in inspect.signature(self.network.forward).parameters
        with ExitStack() as hooks, suppress(_Reached):
            for name in layers:
                part = self.network.get_submodule(name)
                hooks.enter_context(part.register_forward_hook(partial(take, name)))
            self.network(x, **{"interpolate_pos_encoding": True} if flexible else {})
        return found

    def _load_from_state_dict(self, *arguments: Any) -> None:  # type: ignore[override]
        self.kept.clear()
        super()._load_from_state_dict(*arguments)

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        other = copy.copy(self)  # the network never changes, so copies share it and its outputs
        other._modules = dict(self._modules)
        return other


def _as_maps(output: Any, axes: int) -> Tensor:
    """(frames, features, *positions), from that, from a transformer's tokens, or from rows."""
    x = output if isinstance(output, Tensor) else output[0]
    if axes == 2 and x.ndim == 3:
        side = math.isqrt(x.shape[1])
        x = x[:, -side * side :].mT.unflatten(2, (side, side))
    if x.ndim != 2 + axes or axes not in (1, 2):
        return x.reshape(len(x), -1).clone()
    pool: Any = functional.adaptive_avg_pool2d if axes == 2 else functional.adaptive_avg_pool1d
    return pool(x, tuple(min(size, _POSITIONS) for size in x.shape[2:])).contiguous()
