"""The three-step clustering update of Shah et al. 2020."""

import math
from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from subunits.kernels.clustering import assign, chunked, weigh
from subunits.models import Clustering
from subunits.training.objective import Objective
from subunits.training.solvers.base import ROUND, Solver, Step
from subunits.training.subsets import Subset

_COVARIANCE_BINS = 2**15
_WEAKEST = 1e-3  # of the largest variance: the stimulus says nothing along weaker directions


class SpikeTriggered(NamedTuple):
    """All that the update needs of a recording."""

    stimuli: Tensor  # X: (dimensions, bins with a spike), chunked
    counts: Tensor  # Y: (cells, those bins), chunked
    bins: Tensor | int  # T, with the silent ones: for all cells, or (cells, 1)
    covariance: Tensor  # Σ; a single variance where the stimulus is white; or a tall R, for Σ = RRᵀ
    precision: Tensor  # its pseudoinverse

    @classmethod
    def of(cls, model: Clustering, part: Subset) -> "SpikeTriggered":
        stimuli, counts = [], []
        for batch in part.batches(model):
            spikes = batch.pooled()[0]
            where = spikes.sum(0).nonzero()[:, 0]
            stimuli.append(chunked(model.bank.regressors(batch.inputs.stimulus, where)))
            counts.append(chunked(spikes[:, where]))
        every = len(part.counts) // _COVARIANCE_BINS | 1
        each = ((batch.inputs.stimulus, batch.where[::every]) for batch in part.batches(model))
        sample = torch.cat([model.bank.regressors(*pair) for pair in each], 1)
        moments = _moments(sample, model.preprocess.upsample)
        bins = sample.new_tensor(part.showings.sum(0).clip(min=1))[:, None]
        return cls(torch.cat(stimuli), torch.cat(counts), bins, *moments)

    @classmethod
    @torch.no_grad()
    def kept(cls, model: Clustering, part: Subset) -> "SpikeTriggered":
        """Return the subset's cached copy. It depends on the time course, and not the weights."""
        course = getattr(model.bank, "time", torch.zeros(0)).detach().cpu().numpy().tobytes()
        return part.derived((cls.__name__, model.preprocess, course), partial(cls.of, model, part))

    def average(self) -> Tensor:
        """Return each cell's STA, up to a factor: (cells, dimensions)."""
        return (self.counts @ self.stimuli.mT).sum(0)

    def power(self, filters: Tensor) -> Tensor:
        """Return KᵀΣK for each filter."""
        return (_times(filters, self.covariance) * filters).sum(1)


def _moments(sample: Tensor, upsample: int) -> tuple[Tensor, Tensor]:
    if len(sample) > sample.shape[1]:  # then Σ would be larger than the sample
        root = sample / math.sqrt(sample.shape[1])
        variances, axes = torch.linalg.eigh((root.T @ root).cpu().double())
        kept = variances > _WEAKEST * variances[-1]
        return root, root @ (axes[:, kept] / variances[kept]).to(root)
    covariance = sample @ sample.T / sample.shape[1]
    variances, axes = torch.linalg.eigh(covariance.cpu().double())
    # Sampling alone spreads a white stimulus's variances this far (Marchenko and Pastur). The
    # factor allows for the overlap of neighbouring bins.
    chance = (1 + 2 * math.sqrt(len(sample) * upsample / sample.shape[1])) ** 2
    if variances[-1] < chance * variances.mean() and variances[0] > variances.mean() / chance**2:
        return covariance.diagonal().mean(), 1 / covariance.diagonal().mean()
    kept = variances > _WEAKEST * variances[-1]
    return covariance, (axes[:, kept] / variances[kept] @ axes[:, kept].T).to(sample)


def _times(filters: Tensor, matrix: Tensor) -> Tensor:
    if not matrix.ndim:
        return filters * matrix
    return filters @ matrix if len(matrix) == matrix.shape[1] else filters @ matrix @ matrix.T


def update(
    filters: Tensor, log_weight: Tensor, data: SpikeTriggered, thresholds: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """Return the new soft-thresholded filters, their log weights, and the old loss per spike."""
    sums, spikes, fit = weigh(filters, log_weight, data.stimuli, data.counts)
    expected = (data.bins * (log_weight + data.power(filters) / 2).exp()).sum()
    spikes = spikes.clamp(min=1e-12)
    filters = _times(sums / spikes.sum(0)[:, None], data.precision)
    filters = filters - filters.clamp(-thresholds, thresholds)
    loss = (expected - fit) / spikes.sum()
    return filters, (spikes / data.bins).log() - data.power(filters) / 2, loss


class ClusteringUpdate(Solver):
    """Lowers Σ w exp(KᵀΣK / 2) − Σ Y log λ / T, here per spike, using bins with spikes alone.

    With `children`, only those subunits change: they divide the spikes that they have at the start.
    """

    model: Clustering
    uses_curvature = False

    def __init__(self, objective: Objective, *rest: Any, children: Sequence[int] = ()) -> None:
        super().__init__(objective, *rest)
        bank, self.triggered = self.model.bank, SpikeTriggered.kept(self.model, objective.data)
        self.moving = list(children or range(bank.count))
        if children:
            filters, log_weight = bank.weight.detach().flatten(1), self.model.log_weight.detach()
            shares, _ = assign(filters, log_weight, *self.triggered[:2])
            self.triggered = self.triggered._replace(counts=shares[:, :, self.moving].sum(2))

    @torch.no_grad()
    def advance(self, step: Step) -> None:
        bank, log_weight, data = self.model.bank, self.model.log_weight, self.triggered
        filters, moving, before = bank.weight.view(bank.count, -1), self.moving, self.loss
        for _ in range(ROUND):
            # The loss is per spike, and a subunit has only its share of them.
            thresholds = self.objective.priors.l1_weights()[bank.weight].flatten(1) * bank.count
            moved = update(filters[moving], log_weight[:, moving], data, thresholds[moving])
            filters[moving], log_weight[:, moving], loss = moved
        self.loss = float(loss)
        self.converged = abs(before - self.loss) <= self.schedule.tolerance
