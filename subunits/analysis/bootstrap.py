"""Block-bootstrap intervals on held-out scores, and on differences between them."""

from functools import lru_cache

import numpy as np
from numpy.typing import NDArray
from scipy import stats

from subunits.analysis.scores import BlockScores
from subunits.data.recording import Recording, Spans
from subunits.data.repeats import first_showings, repeat_groups

_BLOCKS = (5, 40)
_MEMORIES = 10  # in a block, so that neighbouring blocks are nearly independent
_DRAWS = 1000


def number_blocks(rec: Recording, spans: Spans, mask: NDArray, memory: int) -> NDArray:
    """Return the block of each bin of the mask. Repeats of a stretch of stimulus share a block."""
    place, before = np.zeros(rec.frames, np.int64), 0
    for group in repeat_groups(rec, spans):
        for start, stop in group:
            place[start:stop] = before + np.arange(stop - start)
        before += int(group[0, 1] - group[0, 0])
    # Each frame takes the place of the first one in the spans that shows the same.
    inside = np.flatnonzero(rec.frame_mask(spans))
    _, first, kind = np.unique(first_showings(rec)[inside], return_index=True, return_inverse=True)
    place[inside] = place[inside[first[kind]]]
    distinct, rank = np.unique(place[np.flatnonzero(mask) // rec.upsample], return_inverse=True)
    count = min(int(np.clip(len(distinct) // (_MEMORIES * (memory + 1)), *_BLOCKS)), len(distinct))
    return rank * count // max(len(distinct), 1)


def estimate(sums: BlockScores, less: BlockScores | None = None) -> tuple[float, list[float]]:
    """Return the score, or its improvement over another on the same blocks, and a 95% interval."""
    weights = resampling(len(sums.spikes))
    draws = sums.scores(weights) - (0 if less is None else less.scores(weights))
    value, margin = float(draws[0]), coverage_factor(len(sums.spikes)) * float(draws[1:].std())
    return value, [value - margin, value + margin]


@lru_cache(maxsize=4)
def resampling(blocks: int) -> NDArray:
    """How often each block is taken: once in the first row, and at random in the others."""
    draws = np.random.default_rng(0).multinomial(blocks, np.full(blocks, 1 / blocks), _DRAWS)
    return np.vstack([np.ones(blocks), draws])


def coverage_factor(blocks: int) -> float:
    """From the draws' spread to half a 95% interval. It is Student's t, since blocks are few."""
    freedom = max(blocks - 1, 1)
    return float(stats.t.isf(0.025, freedom) * (blocks / freedom) ** 0.5)
