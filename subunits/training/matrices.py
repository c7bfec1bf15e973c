"""Symmetric matrices over the parameters that are zero outside some blocks."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import blas, lapack

_JITTERS = (0, 1e-8, 1e-6, 1e-4, 1e-2, 1)  # shares of the diagonal, tried in turn


class Partition:
    """Disjoint sets of the indices below `size`. An index that is in none is held at its value."""

    def __init__(self, blocks: Sequence[NDArray], size: int) -> None:
        self.blocks, self.size = [block for block in blocks if len(block)], size
        self.ends = np.cumsum([0, *(len(block) ** 2 for block in self.blocks)])
        self._block, self._row, self._column = np.full((3, size), -1)
        for n, block in enumerate(self.blocks):
            self._block[block], self._column[block] = n, np.arange(len(block))
            self._row[block] = self.ends[n] + len(block) * np.arange(len(block))
        self.inside = self._block >= 0

    def locate(self, i: NDArray, j: NDArray) -> tuple[NDArray, NDArray]:
        """Which of the entries (i, j) lie in a block, and where those are stored."""
        found = self.inside[i] & (self._block[i] == self._block[j])
        return found, self._row[i[found]] + self._column[j[found]]

    @cached_property
    def diagonal(self) -> NDArray:
        return (self._row + self._column)[self.inside]


@dataclass(frozen=True)
class BlockMatrix:
    partition: Partition
    values: NDArray  # the blocks, one after another

    @classmethod
    def of(cls, partition: Partition, blocks: Sequence[NDArray]) -> "BlockMatrix":
        return cls(partition, np.concatenate([np.zeros(0), *(block.ravel() for block in blocks)]))

    def __iter__(self) -> Iterator[tuple[NDArray, NDArray]]:
        """The indices of each block, and its values."""
        for block, start in zip(self.partition.blocks, self.partition.ends, strict=False):
            yield block, self.values[start : start + len(block) ** 2].reshape(len(block), -1)

    def __add__(self, other: "BlockMatrix") -> "BlockMatrix":
        return BlockMatrix(self.partition, self.values + other.values)

    def diagonal(self) -> NDArray:
        found = np.zeros(self.partition.size)
        found[self.partition.inside] = self.values[self.partition.diagonal]
        return found

    def plus_diagonal(self, added: NDArray) -> "BlockMatrix":
        values = self.values.copy()
        values[self.partition.diagonal] += added[self.partition.inside]
        return BlockMatrix(self.partition, values)

    def within(self, kept: NDArray) -> "BlockMatrix":
        """Over the indices in this mask alone."""
        if kept[self.partition.inside].all():
            return self
        blocks = [block[kept[block]] for block in self.partition.blocks]
        values = [own[kept[block]][:, kept[block]] for block, own in self]
        return BlockMatrix.of(Partition(blocks, self.partition.size), values)

    def inverse(self) -> "BlockMatrix":
        halves = (lapack.dpotri(_cholesky(own), lower=True, overwrite_c=True)[0] for _, own in self)
        both = BlockMatrix.of(self.partition, [half + half.T for half in halves])
        both.values[self.partition.diagonal] /= 2
        return both

    def solver(self) -> Callable[[NDArray], NDArray]:
        """A function from b to the x for which this matrix gives b. Outside the blocks x is 0."""
        factors = [(block, _cholesky(own)) for block, own in self]

        def solve(b: NDArray) -> NDArray:
            x = np.zeros_like(b)
            for block, lower in factors:
                x[block] = blas.dtrsv(lower, blas.dtrsv(lower, b[block], lower=1), lower=1, trans=1)
            return x

        return solve

    def draws(self, rng: np.random.Generator, count: int) -> NDArray:
        """(count, size), from the Gaussian of which this is the inverse covariance."""
        found = np.zeros((count, self.partition.size))
        for block, own in self:
            noise = rng.standard_normal((len(block), count))
            found[:, block] = blas.dtrsm(1, _cholesky(own), noise, lower=1, trans_a=1).T
        return found


def _cholesky(matrix: NDArray) -> NDArray:
    """A singular or indefinite matrix is damped until it has a factor."""
    for jitter in _JITTERS:
        damped = matrix + np.diag(jitter * (np.abs(matrix.diagonal()) + 1)) if jitter else matrix
        lower, failed = lapack.dpotrf(damped.T, lower=True, clean=True)
        if not failed and np.isfinite(lower.diagonal()).all():
            return lower
    return np.asfortranarray(np.diag(np.sqrt(np.abs(np.nan_to_num(matrix.diagonal())) + 1)))
