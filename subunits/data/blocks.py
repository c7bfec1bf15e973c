"""Time cut into blocks, each with enough lead-in that the result equals the uncut one."""

from collections.abc import Iterator
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from subunits.data.recording import Spans

_LINE = 16  # float32 values


def cut(spans: Spans, lead: int, size: int) -> Iterator[tuple[NDArray, NDArray]]:
    """Blocks of about `size` frames, as (frame indices, whether each frame is the block's own).

    Long spans are cut and short ones packed together. Each piece follows `lead` frames of context,
    and index −1 stands for the blank before a span begins.
    """
    size = max(size, 4 * lead)
    frames: list[NDArray] = []
    own: list[NDArray] = []
    filled = 0
    for start, stop in spans:
        edges = np.linspace(start, stop, -(-(stop - start) // size) + 1).astype(np.int64)
        for first, last in pairwise(edges):
            if frames and filled + last - first > size:
                yield _aligned(frames, own)
                frames, own, filled = [], [], 0
            index = np.arange(first - lead, last)
            frames.append(np.where(index < start, -1, index))
            own.append(index >= first)
            filled += len(index)
    if frames:
        yield _aligned(frames, own)


def _aligned(frames: list[NDArray], own: list[NDArray]) -> tuple[NDArray, NDArray]:
    """Joined, and filled with blanks to an odd number of cache lines, which loops read fastest."""
    spare = (_LINE - sum(map(len, frames))) % (2 * _LINE)
    return np.concatenate([*frames, np.full(spare, -1)]), np.concatenate(
        [*own, np.zeros(spare, bool)]
    )


def bins_of(frames: NDArray, upsample: int) -> NDArray:
    """The bins of each frame. Those of a blank frame are negative."""
    return (frames[:, None] * upsample + np.arange(upsample)).ravel()
