"""A recording as blocks of tensors that a model can take."""

from collections.abc import Sequence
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
_BLOCK_BINS, _FULL_FIELD_BINS = 2**18, 2**19  # the second has few subunits to fill it
_MPS_BINS = 2**15  # Apple's GPU refuses a convolution of over 2¹⁶
_BLOCK_FRAMES = 100_000
_BLOCK_VALUES = 2**24
KEPT_BYTES = 2**29  # of standardised stimulus; more is read again in every pass
_GPU_SHARE = 0.25  # of its free memory, for each of the training and validation data


def _room(device: torch.device) -> float:
    """Bytes of stimulus to keep. A GPU keeps more if it can, since each copy to it is slow."""
    free = torch.cuda.mem_get_info(device)[0] if device.type == "cuda" else 0
    return max(KEPT_BYTES, _GPU_SHARE * free)


class Block(NamedTuple):
    inputs: Inputs
    bins: NDArray  # where in the recording each bin lies
    own: NDArray  # false in the lead-in


class Blocks(Sequence[Block]):
    """Blocks over the spans, with `lead` frames of lead-in, in the type and device of `like`.

    Each is read from the recording when it is asked for.
    """

    def __init__(
        self,
        rec: Recording,
        spans: Spans,
        preprocess: Preprocess,
        lead: int,
        like: Tensor,
        block_bins: int | None = None,
    ) -> None:
        self.rec, self.preprocess, self.like = rec, preprocess, like
        most = _BLOCK_BINS if preprocess.pixels > 1 else _FULL_FIELD_BINS
        most = _MPS_BINS if like.device.type == "mps" else most
        size = min(block_bins or most, most) // rec.upsample
        size = min(size, _BLOCK_FRAMES, _BLOCK_VALUES // preprocess.pixels)
        self.cuts = list(cut(spans, lead, max(size, 1)))
        self.large = 4 * preprocess.pixels * sum(len(own) for _, own in self.cuts) > _room(
            like.device
        )

    def __len__(self) -> int:
        return len(self.cuts)

    def place(self, index: int) -> tuple[NDArray, NDArray]:
        """A block's `bins` and `own`, without reading it."""
        frames, own = self.cuts[index]
        return bins_of(frames, self.rec.upsample), np.repeat(own, self.rec.upsample)

    def __getitem__(self, index: int) -> Block:  # type: ignore[override]
        rec, (bins, own) = self.rec, self.place(index)
        signals = [
            torch.from_numpy(np.where(bins >= 0, values[bins].T, 0)).to(self.like).contiguous()
            for values in (rec.counts, rec.neighbours, rec.covariates)
        ]
        stimulus = self.preprocess(rec.stimulus, self.cuts[index][0]).to(self.like)
        return Block(Inputs(stimulus, *signals), bins, own)
