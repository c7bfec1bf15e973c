"""The Fisher matrix of a model's free parameters: whole, or as a block for each subunit."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from numpy.typing import NDArray
from scipy.linalg import blas, lapack
from torch import Tensor

from subunits.limits import chunk_size
from subunits.training.jacobian import Jacobian
from subunits.training.lbfgs import offsets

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
        """Return a mask of the entries (i, j) that lie in a block, and where they are stored."""
        found = self.inside[i] & (self._block[i] == self._block[j])
        return found, self._row[i[found]] + self._column[j[found]]

    @cached_property
    def diagonal(self) -> NDArray:
        return (self._row + self._column)[self.inside]


@dataclass(frozen=True)
class BlockMatrix:
    """A symmetric matrix that is zero outside the blocks of its partition."""

    partition: Partition
    values: NDArray  # the blocks, one after another

    @classmethod
    def of(cls, partition: Partition, blocks: Sequence[NDArray]) -> "BlockMatrix":
        return cls(partition, np.concatenate([np.zeros(0), *(block.ravel() for block in blocks)]))

    def __iter__(self) -> Iterator[tuple[NDArray, NDArray]]:
        """Yield the indices of each block, and its values."""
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
        """Return the matrix over the indices in this mask alone."""
        if kept[self.partition.inside].all():
            return self
        blocks = [block[kept[block]] for block in self.partition.blocks]
        values = [matrix[kept[block]][:, kept[block]] for block, matrix in self]
        return BlockMatrix.of(Partition(blocks, self.partition.size), values)

    def inverse(self) -> "BlockMatrix":
        factors = (_cholesky(matrix) for _, matrix in self)
        halves = (lapack.dpotri(lower, lower=True, overwrite_c=True)[0] for lower in factors)
        both = BlockMatrix.of(self.partition, [half + half.T for half in halves])
        both.values[self.partition.diagonal] /= 2
        return both

    def solver(self) -> Callable[[NDArray], NDArray]:
        """Return a function that solves A x = b for x. Outside the blocks, x is 0."""
        factors = [(block, _cholesky(matrix)) for block, matrix in self]

        def solve(b: NDArray) -> NDArray:
            x = np.zeros_like(b)
            for block, lower in factors:
                x[block] = blas.dtrsv(lower, blas.dtrsv(lower, b[block], lower=1), lower=1, trans=1)
            return x

        return solve

    def draws(self, rng: np.random.Generator, count: int) -> NDArray:
        """Draw (count, size) from the Gaussian that has this precision matrix."""
        found = np.zeros((count, self.partition.size))
        for block, matrix in self:
            noise = rng.standard_normal((len(block), count))
            found[:, block] = blas.dtrsm(1, _cholesky(matrix), noise, lower=1, trans_a=1).T
        return found


def _cholesky(matrix: NDArray) -> NDArray:
    """Return the lower factor. A singular or indefinite matrix is damped until it has one."""
    for jitter in _JITTERS:
        damped = matrix + np.diag(jitter * (np.abs(matrix.diagonal()) + 1)) if jitter else matrix
        lower, failed = lapack.dpotrf(damped.T, lower=True, clean=True)
        if not failed and np.isfinite(lower.diagonal()).all():
            return lower
    return np.asfortranarray(np.diag(np.sqrt(np.abs(np.nan_to_num(matrix.diagonal())) + 1)))


JOINT = 1000  # weights, up to which the matrix is whole
_SMALL_ROW = 24  # entries. Parameters with no more than this for a subunit share one block
_LARGEST_BLOCK = 512  # it bounds the work
_PROBES = 6


def partition(parameters: Sequence[Tensor], active: NDArray, joint: int = JOINT) -> Partition:
    """Make one block of the `active` entries if they are few, and else one for each long row."""
    every, rows, small = np.arange(len(active)), [], []
    if active.sum() <= joint:
        return Partition([every[active]], len(active))
    for parameter, where in offsets(parameters).items():
        if parameter.ndim > 1 and parameter[0].numel() > _SMALL_ROW:
            rows += [row[active[row]] for row in every[where].reshape(len(parameter), -1)]
        else:
            small.append(every[where][active[where]])
    most = min(chunk_size(int(active.sum())), _LARGEST_BLOCK)
    if small:
        rows.append(np.concatenate(small))
    pieces = (np.array_split(row, -(-len(row) // most)) for row in rows if len(row))
    return Partition([piece for each in pieces for piece in each], len(active))


def fisher(jacobian: Jacobian, blocks: Partition, white: NDArray | None = None) -> BlockMatrix:
    """Return JᵀJ within the blocks. A block inside the mask `white` gets only its diagonal."""
    like = jacobian.free[0]
    order = torch.from_numpy(np.concatenate(blocks.blocks)).to(like.device)
    sizes = [len(block) for block in blocks.blocks]
    diagonal_only = [white is not None and bool(white[block].all()) for block in blocks.blocks]
    sums = [like.new_zeros(n if diagonal_only[i] else (n, n)) for i, n in enumerate(sizes)]
    noise = like.new_zeros(len(sizes))
    for parts in jacobian.chunks():
        rows = torch.cat(parts, 1)
        rows = rows if len(sizes) == 1 and blocks.inside.all() else rows.index_select(1, order)
        for n, columns in enumerate(rows.split(sizes, 1)):
            if diagonal_only[n]:
                sums[n] += columns.square().sum(0)
                continue
            sums[n].addmm_(columns.T, columns)
            noise[n] += columns.square().sum(1).square().sum() if len(sizes) > 1 else 0
    found = [np.nan_to_num(total.cpu().double().numpy(), posinf=0, neginf=0) for total in sums]
    each = zip(found, noise.tolist(), strict=True)
    return BlockMatrix.of(blocks, [_denoised(x, n) if x.ndim > 1 else np.diag(x) for x, n in each])


def _denoised(block: NDArray, noise: float) -> NDArray:
    """Shrink the entries off the diagonal where they are mostly the sample's `noise`.

    They are under a white stimulus. Squaring the ratio spares a correlated one's weak directions.
    """
    diagonal = block.diagonal().copy()
    beside = np.vdot(block, block) - diagonal @ diagonal
    if 0 < noise < np.inf and beside > 0:
        block *= 1 - min(1, noise / beside) ** 2
        np.fill_diagonal(block, diagonal)
    return block


def probed_diagonal(
    parameters: Sequence[Tensor], outputs: Iterable[tuple[Tensor, Tensor]]
) -> NDArray:
    """Estimate the diagonal from random probes, for a model whose bins cannot be run apart.

    `outputs` are pairs of a model's output and the loss's second derivative with respect to it.
    """
    totals = [torch.zeros_like(parameter) for parameter in parameters]
    for output, weight in outputs:
        for _ in range(_PROBES):
            # Drawn on the CPU, so that a seed means the same on every device.
            signs = (torch.randint(2, output.shape, dtype=torch.int8) * 2 - 1).to(output)
            along = weight.detach().sqrt() * signs
            probed = torch.autograd.grad(output, parameters, along, True, materialize_grads=True)
            for total, gradient in zip(totals, probed, strict=True):
                total += gradient.square() / _PROBES
    rows = [np.atleast_2d(total.cpu().double().numpy()) for total in totals]
    rows = [x.reshape(len(x), -1) for x in rows]
    # The probes are noisy, so each entry is averaged with the mean of its row.
    return np.concatenate([(x + x.mean(1, keepdims=True)).ravel() / 2 for x in rows])
