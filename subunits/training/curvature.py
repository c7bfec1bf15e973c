"""The Fisher matrix of a model's free parameters: whole, or a block for each subunit."""

from collections.abc import Iterable, Sequence

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from subunits.training.jacobian import Jacobian, offsets
from subunits.training.matrices import BlockMatrix, Partition

JOINT = 1000  # weights, up to which the matrix is whole
_SMALL_ROW = 24  # entries. Parameters with no more than this for a subunit share one block
_STORED, _LARGEST_BLOCK = 2**22, 512  # these bound the memory and the work
_PROBES = 6


def partition(parameters: Sequence[Tensor], active: NDArray, joint: int = JOINT) -> Partition:
    """One block of all the `active` entries if they are few, and else one for each long row."""
    every, rows, small = np.arange(len(active)), [], []
    if active.sum() <= joint:
        return Partition([every[active]], len(active))
    for parameter, where in offsets(parameters).items():
        if parameter.ndim > 1 and parameter[0].numel() > _SMALL_ROW:
            rows += [row[active[row]] for row in every[where].reshape(len(parameter), -1)]
        else:
            small.append(every[where][active[where]])
    most = int(np.clip(_STORED // active.sum(), 1, _LARGEST_BLOCK))
    if small:
        rows.append(np.concatenate(small))
    pieces = (np.array_split(row, -(-len(row) // most)) for row in rows if len(row))
    return Partition([piece for each in pieces for piece in each], len(active))


def fisher(jacobian: Jacobian, blocks: Partition, white: NDArray | None = None) -> BlockMatrix:
    """A block whose entries are all in the mask `white` is given only its diagonal."""
    like = jacobian.free[0]
    order = torch.from_numpy(np.concatenate(blocks.blocks)).to(like.device)
    sizes = [len(block) for block in blocks.blocks]
    plain = [white is not None and bool(white[block].all()) for block in blocks.blocks]
    sums = [like.new_zeros([size] * (2 - own)) for size, own in zip(sizes, plain, strict=True)]
    noise = like.new_zeros(len(sizes))
    for parts in jacobian.chunks():
        rows = torch.cat(parts, 1)
        rows = rows if len(sizes) == 1 and blocks.inside.all() else rows.index_select(1, order)
        for n, own in enumerate(rows.split(sizes, 1)):
            if plain[n]:
                sums[n] += own.square().sum(0)
                continue
            sums[n].addmm_(own.T, own)
            noise[n] += own.square().sum(1).square().sum() if len(sizes) > 1 else 0
    found = [np.nan_to_num(total.cpu().double().numpy(), posinf=0, neginf=0) for total in sums]
    each = zip(found, noise.tolist(), strict=True)
    return BlockMatrix.of(blocks, [_denoised(x, n) if x.ndim > 1 else np.diag(x) for x, n in each])


def _denoised(block: NDArray, noise: float) -> NDArray:
    """Fade the entries off the diagonal where they are mostly the sample's `noise`.

    That is so under a white stimulus. The square leaves a correlated one its weak directions.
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
    """The matrix's diagonal from random probes, for a model whose bins cannot be run apart.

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
    rows = [own.reshape(len(own), -1) for own in rows]
    # The probes are noisy, so entries lean on their row's mean.
    return np.concatenate([(own + own.mean(1, keepdims=True)).ravel() / 2 for own in rows])
