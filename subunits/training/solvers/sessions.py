"""Each session's share of a network's step, and its blocks joined into stretches."""

from collections.abc import Iterator, Sequence
from itertools import groupby
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from subunits.io.storage import describe
from subunits.layers.base import Inputs
from subunits.models import Network
from subunits.training.objective import Objective
from subunits.training.solvers.minibatches import Minibatches
from subunits.training.subsets import Batch, Subset, cell_weights


class Session(NamedTuple):
    objective: Objective
    val: Subset | None
    members: list[Network]
    kind: int  # the first session whose cores take the same frames
    share: float  # of all the cells
    weights: Tensor  # of each cell's loss


Stretch = tuple[Session, Inputs, Tensor]  # and the weights of its bins


def sessions_of(given: Sequence[tuple[Objective, Subset | None]]) -> list[Session]:
    cells = np.array([np.count_nonzero(objective.data.by_cell) for objective, _ in given])
    sessions, kinds = [], dict[str, int]()
    for n, ((objective, val), share) in enumerate(zip(given, cells / cells.sum(), strict=True)):
        model = objective.model
        assert isinstance(model, Network)
        kind = kinds.setdefault(repr(describe(model.core)), n) if given[1:] else 0
        weights = objective.free[0].new_tensor(share * cell_weights(objective.data.by_cell))
        sessions.append(Session(objective, val, model.members(), kind, share, weights[:, None]))
    return sessions


def stretches(
    sessions: Sequence[Session], minibatches: Minibatches, batches: Sequence[Batch], divisor: float
) -> Iterator[Stretch]:
    """One long stretch costs less than several short ones."""
    for (index, repeats), own in groupby(batches, minibatches.layout_of):
        session, some = sessions[index], list(own)
        stimuli, *signals = zip(*(batch.inputs for batch in some), strict=True)
        scored = _joined([batch.scored for batch in some], repeats)
        inputs = Inputs(torch.cat(stimuli, 1), *(_joined(x, repeats) for x in signals))
        yield session, inputs, scored * (session.weights / divisor)


def _joined(blocks: Sequence[Tensor], repeats: int) -> Tensor:
    """Of (rows, the bins of each repeat in turn). A single row stands for all."""
    rows = max(map(len, blocks))
    if not rows:
        return blocks[0]
    full = [own if len(own) == rows else own.expand(rows, -1) for own in blocks]
    if repeats == 1:
        return torch.cat(full, 1)
    return torch.cat([own.view(rows, repeats, -1) for own in full], 2).flatten(1)
