"""A recording as blocks of tensors that a model can take."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from subunits.data.blocks import bins_of, cut
from subunits.data.recording import Recording, Spans
from subunits.layers.base import Inputs
from subunits.layers.preprocess import Preprocess

# A block's intermediate results should stay in the processor's cache.
_BLOCK_BINS = 2**18
_BLOCK_FRAMES = 2**16
_BLOCK_VALUES = 2**24


class Block(NamedTuple):
    inputs: Inputs
    bins: NDArray  # where in the recording each bin lies
    own: NDArray  # false in the lead-in


def read_blocks(
    rec: Recording,
    spans: Spans,
    preprocess: Preprocess,
    lead: int,
    like: Tensor,
    block_bins: int | None = None,
) -> Iterator[Block]:
    """Blocks over the spans, with `lead` frames of lead-in, in the type and device of `like`."""
    size = (block_bins or _BLOCK_BINS) // rec.upsample
    size = min(size, _BLOCK_FRAMES, _BLOCK_VALUES // preprocess.pixels)
    for frames, own in cut(spans, lead, max(size, 1)):
        bins = bins_of(frames, rec.upsample)
        signals = [
            torch.from_numpy(np.where(bins >= 0, values[bins].T, 0)).to(like).contiguous()
            for values in (rec.counts, rec.neighbours, rec.covariates)
        ]
        inputs = Inputs(preprocess(rec.stimulus, frames).to(like), *signals)
        yield Block(inputs, bins, np.repeat(own, rec.upsample))
