"""Block-bootstrap intervals on held-out scores, and on differences between them."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import stats
from scipy.special import xlogy

from subunits.analysis.scores import log_likelihood
from subunits.data.recording import Recording, Spans
from subunits.data.repeats import repeat_groups
from subunits.data.sharing import first_showings

_BLOCKS = (5, 40)
_REACHES = 10  # in a block, so that neighbouring blocks are nearly independent
_DRAWS = 1000


def block_sums(values: NDArray, blocks: NDArray) -> NDArray:
    """From (bins, cells) to (blocks, cells)."""
    return np.stack([np.bincount(blocks, cell) for cell in values.T], 1)


class BlockScores(NamedTuple):
    """Sums over each block of the scored bins: (blocks, cells)."""

    likelihood: NDArray  # nats
    spikes: NDArray  # of a continuous response, its bins
    bins: NDArray
    constant: NDArray | None = None  # the likelihood to beat; by default a constant Poisson rate's
    spiking: bool = True

    @classmethod
    def of(cls, expected: NDArray, counts: NDArray, blocks: NDArray) -> "BlockScores":
        columns = (log_likelihood(expected, counts), counts, np.ones_like(counts))
        likelihood, spikes, bins = (block_sums(each, blocks) for each in columns)
        return cls(likelihood, spikes, bins)

    @classmethod
    def joined(cls, tallies: Sequence["BlockScores"], axis: int = 0) -> "BlockScores":
        names = [n for n in cls._fields[:4] if all(getattr(t, n) is not None for t in tallies)]
        sums = {n: np.concatenate([getattr(t, n) for t in tallies], axis) for n in names}
        return cls(**sums, spiking=tallies[0].spiking)

    def cell(self, index: int) -> "BlockScores":
        sums = {n: v[:, [index]] for n, v in self._asdict().items() if isinstance(v, np.ndarray)}
        return self._replace(**sums)  # type: ignore[arg-type]

    def scores(self, weights: NDArray) -> NDArray:
        """Bits/spike, as a mean over the cells that fire, for each row of weights on the blocks."""
        likelihood, spikes, bins = (weights @ each for each in self[:3])
        constant = xlogy(spikes, spikes / bins.clip(min=1)) - spikes
        constant = constant if self.constant is None else weights @ self.constant
        each = (likelihood - constant) / spikes.clip(min=1) / np.log(2)
        return (each * (spikes > 0)).sum(1) / (spikes > 0).sum(1).clip(min=1)


def number_blocks(rec: Recording, spans: Spans, mask: NDArray, memory: int) -> NDArray:
    """The block of each bin of the mask. Repeats of one stretch of stimulus share a block."""
    place, before = np.zeros(rec.frames, np.int64), 0
    for group in repeat_groups(rec, spans):
        for start, stop in group:
            place[start:stop] = before + np.arange(stop - start)
        before += int(group[0, 1] - group[0, 0])
    place = place[_earliest(first_showings(rec), rec.frame_mask(spans))]
    distinct, rank = np.unique(place[np.flatnonzero(mask) // rec.upsample], return_inverse=True)
    count = min(int(np.clip(len(distinct) // (_REACHES * (memory + 1)), *_BLOCKS)), len(distinct))
    return rank * count // max(len(distinct), 1)


def _earliest(origins: NDArray, inside: NDArray) -> NDArray:
    """For each frame inside, the first there that shows the same."""
    frames, found = np.flatnonzero(inside), np.arange(len(origins))
    _, first, kind = np.unique(origins[frames], return_index=True, return_inverse=True)
    found[frames] = frames[first[kind]]
    return found


def estimate(
    block_scores: BlockScores, less: BlockScores | None = None
) -> tuple[float, list[float]]:
    """The score, or its lead over another on the same blocks, and a 95% interval."""
    weights = resampling(len(block_scores.spikes))
    value, *others = block_scores.scores(weights) - (0 if less is None else less.scores(weights))
    margin = coverage_factor(len(block_scores.spikes)) * np.std(others)
    return float(value), [float(value - margin), float(value + margin)]


def resampling(blocks: int) -> NDArray:
    """How often each block is taken: once in the first row, and at random in the others."""
    draws = np.random.default_rng(0).multinomial(blocks, np.full(blocks, 1 / blocks), _DRAWS)
    return np.vstack([np.ones(blocks), draws])


def coverage_factor(blocks: int) -> float:
    """From the draws' spread to half a 95% interval. It is Student's t, since blocks are few."""
    freedom = max(blocks - 1, 1)
    return float(stats.t.isf(0.025, freedom) * (blocks / freedom) ** 0.5)
