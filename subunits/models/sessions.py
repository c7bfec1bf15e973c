"""The models of several sessions, which may share a core or all their filters."""

from collections.abc import Mapping, Sequence
from itertools import product
from typing import Any, NoReturn

import torch
from numpy.typing import NDArray
from torch import nn

from subunits.data.recording import Recording
from subunits.errors import InputError
from subunits.models.base import Model
from subunits.models.encoder import Encoder


class Sessions(Encoder):
    """The models of several sessions. Its cells are those of all the sessions, in turn.

    `model.session(name)` is the ordinary model of one session, which takes its recording.

    Args:
        names: Of the sessions.
        models: One for each session.
        ties: Pairs the name of each tensor that is shared with the name under which it first
            stands.
    """

    def __init__(
        self, names: Sequence[str], models: Sequence[Encoder], ties: Sequence[Sequence[str]] = ()
    ) -> None:
        super().__init__()
        self.names, self.models = list(names), nn.ModuleList(models)
        tensors = self.state_dict(keep_vars=True)
        for name, first in ties:
            owner, _, last = name.rpartition(".")
            setattr(self.get_submodule(owner), last, tensors[first])

    @property
    def ties(self) -> list[list[str]]:
        tensors = self.state_dict(keep_vars=True)
        first = {id(tensor): name for name, tensor in reversed(tensors.items())}
        return [[name, first[id(t)]] for name, t in tensors.items() if first[id(t)] != name]

    def session(self, name: str | int) -> Encoder:
        """By its name, or by its place among `names`."""
        if str(name) not in self.names and name not in range(len(self.names)):
            raise InputError(f"No session {name!r} was fitted. There are: {', '.join(self.names)}.")
        return self.models[self.names.index(str(name)) if str(name) in self.names else name]  # type: ignore[index,return-value]

    def for_session(self, name: str | None) -> Encoder:
        return self.session(name) if name in self.names else self

    def _paired(self, recs: Any) -> dict[str, Recording]:
        if isinstance(recs, list | tuple) and len(recs) == len(self.names):
            return dict(zip(self.names, recs, strict=True))
        if not isinstance(recs, Mapping):
            self._needs_one()
        return dict(recs)

    def _needs_one(self, *_: Any, **__: Any) -> NoReturn:
        raise InputError(
            f"The model is of the sessions {', '.join(self.names)}. Pick one, as in "
            f"model.session({self.names[0]!r})."
        )

    @property
    def cells(self) -> int:
        return sum(model.cells for model in map(self.session, self.names))

    def check(self, rec: Any) -> None:
        for name, each in self._paired(rec).items():
            self.session(name).check(each)

    def predict(self, rec: Any) -> dict[str, NDArray]:
        """By session, for recordings by session."""
        return {name: self.session(name).predict(each) for name, each in self._paired(rec).items()}

    forward = filters = over = holding = _needs_one

    def parts(self) -> list[Model]:
        return [part for model in map(self.session, self.names) for part in model.parts()]

    def sources(self) -> list[Model]:
        return [source for model in map(self.session, self.names) for source in model.sources()]


def tie(models: Sequence[Model]) -> Sequence[Model]:
    """In the `shared_layers`, replace each tensor that equals the first model's by that one."""
    for model, part in product(models[1:], models[0].shared_layers):
        first = models[0].get_submodule(part).state_dict(keep_vars=True)
        shared = model.get_submodule(part)
        for name, tensor in shared.state_dict(keep_vars=True).items():
            owner, _, last = name.rpartition(".")
            layer, like = shared.get_submodule(owner), first.get(name)
            if hasattr(layer, last) and like is not None and torch.equal(tensor, like):
                setattr(layer, last, like)
    return models
