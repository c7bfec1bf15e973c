"""For each cell of a network, the few filters along which its response moves."""

import copy
from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from subunits import layers
from subunits.models import Network
from subunits.training.subsets import Batch

_FILTERS, _MEMBERS = 12, 4
_MANY_PIXELS = 200  # from which one matrix product is the faster
_MOMENTS, _PICTURES, _LEAST = 128, 64, 24  # local fields of each cell
_SHOWN, _KEPT = 2**22, 2**26  # values: of the stimulus at those moments, and of some cells' fields


class _Blanked(layers.FreeFilters):
    """What is not known of the stimulus is at its mean."""

    def forward(self, stimulus: Tensor) -> Tensor:
        x, (count, lags) = stimulus.nan_to_num(0), self.weight.shape[:2]
        if len(x) < _MANY_PIXELS or self.basis.upsample > 1:
            return super().forward(x)
        by_lag = (self.weight.view(count * lags, -1) @ x).view(count, lags, -1)
        out = by_lag[:, 0].clone()
        for lag in range(1, min(lags, x.shape[1])):
            out[:, lag:] += by_lag[:, lag, :-lag]
        return out


class Spanned(NamedTuple):
    head: Network  # of one cell, over the pixels that it reads
    bank: layers.FreeFilters  # the principal axes of its local fields
    z: Tensor  # (the batches' scored bins, axes): the projections on those


def spans_of(
    model: Network, batches: list[Batch], weights: Tensor
) -> Iterator[Callable[[], Spanned]]:
    """For each cell, a call that any thread can make.

    `weights` (cells, the batches' scored bins) say how much the response feels the drive in each.
    """

    def spanned(head: Network, bank: layers.FreeFilters, stimuli: dict[Batch, Tensor]) -> Spanned:
        with torch.no_grad():
            z = torch.cat([bank(x)[:, batch.where] for batch, x in stimuli.items()], 1)
        return Spanned(head, bank, z.T.cpu())

    model = copy.deepcopy(model).requires_grad_(False)  # only the stimulus needs gradients

    def locally(head: Network, cell: int) -> Spanned:
        stimuli = {batch: batch.under(head.preprocess) for batch in batches}
        return spanned(head, next(_axes(head, stimuli, weights[cell:])), stimuli)

    if isinstance(model.readout, layers.LocalReadout):
        yield from (partial(locally, model.around(cell), cell) for cell in range(model.cells))
        return
    whole = {batch: batch.inputs.stimulus for batch in batches}
    for cell, bank in enumerate(_axes(model, whole, weights)):
        yield partial(spanned, model[cell], bank, whole)


def _axes(
    model: Network, stimuli: dict[Batch, Tensor], weights: Tensor
) -> Iterator[layers.FreeFilters]:
    preprocess, frames = model.preprocess, model.stimulus_memory + 1
    upsample, size = preprocess.upsample, preprocess.pixels * frames
    count = max(_LEAST, min(_MOMENTS if frames > 1 else _PICTURES, _SHOWN // size))
    places = [(batch, bin_) for batch in stimuli for bin_ in batch.where.tolist()]
    picked = np.random.default_rng(0).permutation(len(places))[:count]
    ends = [(stimuli[places[n][0]], places[n][1] // upsample + 1) for n in picked]
    x = torch.cat([own[:, end - frames : end] for own, end in ends], 1).requires_grad_()
    phases = np.array([places[n][1] % upsample for n in picked])
    bins = torch.from_numpy((frames * np.arange(1, len(picked) + 1) - 1) * upsample + phases)
    basis = layers.LagBasis(frames * preprocess.dt, preprocess.dt, upsample)
    step = max(1, _KEPT // x.numel())
    for first in range(0, model.cells, step):
        cells = range(first, min(first + step, model.cells))
        fields = x.new_zeros(len(cells), *x.shape)
        for member in model.members()[:_MEMBERS]:
            with torch.enable_grad():
                signals = member.core(x)
                for own, cell in zip(fields, cells, strict=True):
                    drive = member.readout.take([cell])(signals)[0, bins.to(x.device)]
                    total = drive @ weights[cell, picked].to(drive)
                    own += torch.autograd.grad(total, x, retain_graph=True)[0].nan_to_num(0)
        for own in fields.cpu():
            by_lag = own.unflatten(1, (-1, frames)).flip(2).permute(1, 2, 0)
            yield _principal(_by_bin(by_lag, phases, upsample), basis, preprocess).to(x.device)


def _by_bin(fields: Tensor, phases: NDArray, upsample: int) -> Tensor:
    """From (moments, frame lags, pixels) to lags of one bin, each frame's shared out evenly."""
    if upsample == 1:
        return fields
    lags = np.arange(fields.shape[1] * upsample)
    frames = -((phases[:, None] - lags) // upsample)
    shares = np.where(frames, upsample, phases[:, None] + 1)
    padded = torch.nn.functional.pad(fields, (0, 0, 0, 1))
    return padded[np.arange(len(fields))[:, None], frames] / torch.from_numpy(shares)[..., None]


def _principal(
    fields: Tensor, basis: layers.LagBasis, preprocess: layers.Preprocess
) -> layers.FreeFilters:
    flat = fields.flatten(1)
    axes = torch.linalg.eigh((flat @ flat.T).double()).eigenvectors.flip(1).to(flat)
    found = torch.nn.functional.normalize(axes[:, : min(_FILTERS, flat.shape[1])].T @ flat)
    bank = _Blanked(len(found), preprocess.shape, basis).requires_grad_(False)
    bank.assign(found.view_as(bank.weight))
    return bank
