"""How well a model's subunits can stand in for one another."""

import torch
from torch import Tensor

from subunits.models.signed import SignedModel
from subunits.training import scoring
from subunits.training.subsets import Subset

_ROUNDING = 1e-6  # of float32 signals
_RESCALING = 3  # the most by which a subunit is scaled to stand in for another


def bounded(scales: Tensor) -> Tensor:
    return scales.clamp(1 / _RESCALING, _RESCALING)


def weighted_covariance(model: SignedModel, subset: Subset, signals: Tensor) -> Tensor:
    """Of signals in the subset's sample, with each bin weighted by any rate of spikes."""
    rate, signals = scoring.sampled_mean(model, subset).cpu().double(), signals.cpu().double()
    rate = rate if model.likelihood.of_counts else torch.ones_like(rate)
    weights = (rate / rate.sum()).flatten()
    centred = signals - signals @ weights[:, None]
    return centred * weights @ centred.T


def precision(covariance: Tensor) -> Tensor:
    ridge = _ROUNDING * (covariance.diagonal().mean() + _ROUNDING)
    return torch.linalg.inv(covariance + ridge * torch.eye(len(covariance)))


def removal_costs(model: SignedModel, subset: Subset) -> tuple[Tensor, Tensor]:
    """What is lost with each subunit when the others are rescaled to stand in for it.

    Also gives those scales: row i is for the removal of subunit i. A twin costs nothing.
    """
    outputs = model.w.T * scoring.sample(model, subset, model.subunits)
    inverse = precision(weighted_covariance(model, subset, outputs))
    return 1 / inverse.diagonal(), 1 - inverse / inverse.diagonal()[:, None]
