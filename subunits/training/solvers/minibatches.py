"""The blocks of one session or of many, a few at a time."""

import math
from collections.abc import Iterator, Sequence

import numpy as np
import torch

from subunits.models import Model
from subunits.training.subsets import Batch, Subset

STEPS = 25  # in a round
_BLOCK_BINS, _BLOCK_PICTURES = 500, 16
_STEPS_A_PASS, _BLOCKS_A_STEP = 50, (2, 8)  # a long recording is given larger steps
_CELL_BLOCKS = 2000  # cells × blocks in a step, which bounds a readout's memory
_ROUNDS_A_PASS = 4  # many sessions are given longer rounds, since each ends by validating all


def block_bins(subset: Subset) -> int:
    return _BLOCK_PICTURES if subset.rec.images else _BLOCK_BINS


def steps_a_pass(subsets: Sequence[Subset]) -> float:
    blocks = sum(len(subset.counts) / block_bins(subset) for subset in subsets)
    fewest, most = _BLOCKS_A_STEP
    most = np.clip(_CELL_BLOCKS // max(subset.rec.cells for subset in subsets), fewest, most)
    return max(1.0, blocks / float(np.clip(blocks // _STEPS_A_PASS, fewest, most)))


def steps_a_round(subsets: Sequence[Subset]) -> int:
    return max(STEPS, round(steps_a_pass(subsets) / _ROUNDS_A_PASS)) if subsets[1:] else STEPS


def rounds_for(subsets: Sequence[Subset], passes: float) -> int:
    return math.ceil(passes * steps_a_pass(subsets) / steps_a_round(subsets))


class Minibatches:
    """Blocks in random order. Their lead-in is the model's reach.

    What a membrane remembers beyond that is slight.
    """

    def __init__(self, sessions: Sequence[tuple[Model, Subset]], least: int, mixed: bool) -> None:
        subsets = [subset for _, subset in sessions]
        self.session_of = {
            batch: session
            for session, (model, subset) in enumerate(sessions)
            for batch in subset.batches(model, model.memory, bins=block_bins(subset), mixed=mixed)
        }
        self.blocks, self.steps = list(self.session_of), steps_a_round(subsets)
        count = round(len(self.blocks) / steps_a_pass(subsets))
        self.count = min(max(count, least), len(self.blocks))
        # Its own generator keeps the processes in step, whatever each draws for dropout.
        self.order = torch.Generator().manual_seed(int(torch.randint(2**31, ())))
        self.queue: list[Batch] = []

    @property
    def share(self) -> float:
        """Of the data, in one step."""
        return self.count / len(self.blocks)

    def layout_of(self, batch: Batch) -> tuple[int, int]:
        """Its session, and how many repeats it holds in turn."""
        return self.session_of[batch], batch.scored.shape[1] // batch.length

    def chance(self, session: int) -> float:
        """That a step has a block of this session."""
        own = list(self.session_of.values()).count(session)
        return 1 - (1 - own / len(self.blocks)) ** self.count

    def __iter__(self) -> Iterator[list[Batch]]:
        """One round's steps. Within each, blocks of one layout lie together."""
        for _ in range(self.steps):
            if len(self.queue) < self.count:
                order = torch.randperm(len(self.blocks), generator=self.order)
                self.queue += [self.blocks[n] for n in order.tolist()]
            drawn, self.queue = self.queue[: self.count], self.queue[self.count :]
            yield sorted(drawn, key=self.layout_of)
