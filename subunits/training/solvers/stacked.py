"""A network's members as one more axis of its tensors, so that a step has few operations.

A GPU waits for each operation to be launched, whatever its size. On the CPU the compiled loops
take the members in turn, or on threads of their own.
"""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor, nn

from subunits.io.storage import describe
from subunits.layers.base import Layer
from subunits.models import Network


def can_stack(members: Sequence[Network]) -> bool:
    """Whether they are of one form, and of layers that are known to run under `vmap`."""
    core, forms = members[0].core, {repr(describe(member)) for member in members}
    layers = (
        layer
        for layer in members[0].modules()
        if not isinstance(layer, nn.ModuleList | nn.ModuleDict)
    )
    ours = all(isinstance(layer, Layer) and "." not in layer.kind() for layer in layers)
    return len(members) > 1 and len(forms) == 1 and ours and not (core.stack or core.features)


class Stacked:
    """Each member's tensors become rows of shared ones, until they are released."""

    def __init__(self, members: Sequence[Network], free: Sequence[Tensor]) -> None:
        chains = [nn.Sequential(member.core, member.readout) for member in members]
        self.chain = chains[0]
        self.values = dict[str, Tensor]()
        self.whole_of = dict[Tensor, Tensor]()
        each, trained = [chain.state_dict(keep_vars=True) for chain in chains], set(free)
        for name, first in (*self.chain.named_parameters(), *self.chain.named_buffers()):
            rows = [own.get(name, first) for own in each]
            if first not in trained and all(torch.equal(first, row) for row in rows):
                continue
            whole = self.values[name] = torch.stack([row.detach() for row in rows])
            for row, view in zip(rows, whole, strict=True):
                row.data, self.whole_of[row] = view, whole
        for whole in {self.whole_of[p] for p in free if p in self.whole_of}:
            whole.requires_grad_()

    def leaves(self, parameters: Sequence[Tensor]) -> list[Tensor]:
        """What an optimiser moves in their place."""
        return list(dict.fromkeys(self.whole_of.get(p, p) for p in parameters))

    def losses(self, stimulus: Tensor, of_drive: Callable[[Tensor], Tensor]) -> Tensor:
        """(members,). Each has its own dropout."""

        def loss(values: dict[str, Tensor]) -> Tensor:
            return of_drive(torch.func.functional_call(self.chain, values, (stimulus,)))

        return torch.vmap(loss, randomness="different")(self.values)

    def release(self) -> None:
        for row in self.whole_of:
            row.data = row.data.clone()
