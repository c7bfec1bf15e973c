"""What a model does on a subset: its signals, its scores, and the settings that they fix."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from subunits.analysis.bootstrap import BlockScores, block_sums
from subunits.errors import InputError
from subunits.layers.base import Inputs
from subunits.layers.likelihoods import TINY_RATE, Observed
from subunits.models import Model
from subunits.models.raw import without_autocast
from subunits.training.effort import ROUGH_BINS
from subunits.training.subsets import Batch, Subset, cell_weights, evidence, thinned

_SAMPLE = 2**15  # bins; enough for a mean or a quantile
_SAMPLED_RATES = 2**21  # of all cells together


@torch.no_grad()
def signal(
    model: Model, part: Subset, read: Callable[[Inputs], Tensor], about: float = math.inf
) -> Tensor:
    """A signal (..., bins) of the model in the scored bins, or in about so many of them.

    Where repeats differ, it is that of the first.
    """
    batches = thinned(part.batches(model), 4 * about)
    every = int(sum(batch.bins for batch in batches) // about) | 1
    with without_autocast(model.output.threshold):
        return torch.cat([read(batch.inputs)[..., batch.where[::every]] for batch in batches], -1)


def sample(model: Model, part: Subset, read: Callable[[Tensor], Tensor]) -> Tensor:
    """A function of the stimulus, in an even sample of the scored bins."""
    return signal(model, part, lambda inputs: read(inputs.stimulus), _SAMPLE)


def sampled_mean(model: Model, part: Subset) -> Tensor:
    """What the model expects in those bins."""
    return signal(model, part, model.expected, _SAMPLE)


@torch.no_grad()
def _observed(
    model: Model, part: Subset, bins: float = math.inf
) -> Iterator[tuple[Batch, Observed]]:
    """Each batch, with its mean and response in float64 on the CPU."""
    for batch in thinned(part.batches(model, pooled=not model.likelihood.has_noise), bins):
        with without_autocast(model.output.threshold):
            inputs = batch.inputs
            each = (model.expected(inputs), inputs.counts, batch.scored)
        mean, y, scored = (values.cpu().double() for values in each)
        mean = mean if mean.shape == y.shape else mean.repeat(1, y.shape[1] // mean.shape[1])
        yield batch, Observed(mean, y, scored.expand_as(y))


def _summed(
    observed: Iterable[tuple[Batch, Observed]], measure: Callable[[Tensor, Tensor], Tensor]
) -> NDArray:
    """(scored bins, cells): `measure(mean, response)`, summed over the showings."""
    parts = [b.summed(w * measure(mean, y))[:, b.where.cpu()] for b, (mean, y, w) in observed]
    return torch.cat(parts, 1).T.numpy()


def expected(model: Model, part: Subset) -> NDArray:
    """(scored bins, cells): what the model expects of `counts`, in its likelihood's units."""
    return _summed(_observed(model, part), lambda mean, _: mean)


def _likelihoods(model: Model, part: Subset) -> tuple[NDArray, NDArray]:
    """(scored bins, cells), in nats: under the model, and under each cell's mean in them."""
    own = model.likelihood
    if not own.has_noise:
        constant = part.counts * np.log(part.mean + TINY_RATE) - part.showings * part.mean
        return _summed(_observed(model, part), partial(own.log_density, noise=None)), constant
    observed, level = list(_observed(model, part)), torch.tensor(own.encode(part.mean))[:, None]
    flat = [(batch, seen._replace(mean=level.expand_as(seen.y))) for batch, seen in observed]
    noise = own.held_out_noise(seen for _, seen in observed)
    spread = own.estimate(seen for _, seen in flat)
    return (
        _summed(observed, partial(own.log_density, noise=noise)),
        _summed(flat, partial(own.log_density, noise=spread)),
    )


def gains(model: Model, part: Subset) -> NDArray:
    """(scored bins, cells): bits gained over each cell's mean."""
    return np.subtract(*_likelihoods(model, part)) / np.log(2)


def weighted_gains(model: Model, part: Subset, weights: NDArray) -> NDArray:
    """(scored bins,): the same, summed over the cells with these weights."""
    total, first = np.zeros(len(part.counts)), 0
    for some, own in part.in_groups(model):
        total += gains(some, own) @ weights[first : first + some.cells]
        first += some.cells
    return total


def cell_scores(models: Sequence[Model], parts: Sequence[Subset]) -> NDArray:
    """Each cell's bits/spike, over parts that each have their own model. NaN without spikes."""
    bits = sum(
        np.concatenate([gains(*group).sum(0) for group in part.in_groups(model)])
        for model, part in zip(models, parts, strict=True)
    )
    spikes = np.sum([part.by_cell for part in parts], 0)
    return bits / np.where(spikes > 0, spikes, np.nan)


def score(model: Model, part: Subset) -> float:
    """Bits/spike, as a mean over the cells."""
    return float(weighted_gains(model, part, cell_weights(part.by_cell)).sum())


@torch.no_grad()
def score_in_place(model: Model, part: Subset) -> float:
    """The same, summed on the model's device. A dispersion is estimated on the CPU, as usual."""
    if model.likelihood.has_noise:
        return score(model, part)
    like = model.output.threshold
    weights, constant = (
        like.new_tensor(v)[:, None] for v in (cell_weights(part.by_cell), part.mean)
    )
    gained = []
    with without_autocast(like):
        for batch in part.batches(model):
            inputs, scored = batch.inputs, batch.scored * weights
            flat = model.likelihood.loss(constant.expand_as(inputs.counts), inputs.counts, scored)
            gained.append(flat - model.loss(model.generator(inputs), inputs, scored))
    return float(torch.stack(gained).sum()) / math.log(2)


@torch.no_grad()
def rough_nats(model: Model, part: Subset, warm_up: int | None = None) -> float:
    """The log-likelihood above that of each cell's mean. Of a long recording it reads a share."""
    batches, total = part.batches(model, warm_up), 0.0
    some, likelihood = thinned(batches, ROUGH_BINS), model.likelihood
    constant = model.output.threshold.new_tensor(likelihood.encode(part.mean))[:, None]
    with without_autocast(constant):
        for batch in some:
            inputs = batch.inputs
            flat = likelihood.loss(constant.expand_as(inputs.counts), inputs.counts, batch.scored)
            total += float(flat - model.loss(model.generator(inputs), inputs, batch.scored))
    return total * part.spikes / sum(batch.spikes for batch in some)


def _block_totals(model: Model, part: Subset) -> list[NDArray]:
    columns = (evidence(part.rec, part.counts, part.showings), part.showings)
    return [block_sums(each, part.blocks) for each in (*columns, *_likelihoods(model, part))]


def block_scores(model: Model, part: Subset) -> BlockScores:
    """The model's likelihood in blocks of the subset, for a bootstrap."""
    if not len(part.counts):
        likelihood, spikes, bins, constant = np.zeros((4, 0, part.rec.cells))
    else:
        groups = [_block_totals(*group) for group in part.in_groups(model)]
        spikes, bins, likelihood, constant = np.concatenate(groups, -1)
    if not np.isfinite(likelihood).all():
        raise InputError("The score is not finite. Check the data for extreme values.")
    own = constant if model.likelihood.has_noise else None
    return BlockScores(likelihood, spikes, bins, own, part.rec.spiking)


def level(model: Model, part: Subset) -> Tensor:
    """(cells, 1): the mean of F that gives each cell's own; for a silent one, half a spike."""
    least = 0.5 if part.rec.spiking else -np.inf
    mean = np.maximum(part.counts.sum(0), least) / part.showings.sum(0).clip(min=1)
    mean = model.likelihood.encode(mean if part.rec.spiking else np.where(part.by_cell, mean, 1))
    return model.likelihood.activity_for(model.output.threshold.new_tensor(mean)[:, None])


def calibrate(model: Model, part: Subset) -> None:
    """Set the model's threshold so that its mean is the cell's."""
    if "output.threshold" not in model.fixed:
        u = signal(model, part, model.generator, min(_SAMPLE, _SAMPLED_RATES // part.rec.cells))
        model.output.calibrate(u, level(model, part).detach())


def fit_noise(model: Model, part: Subset) -> None:
    """Set the dispersion of the model's likelihood, where it has one."""
    if model.likelihood.has_noise:
        observed = _observed(model, part, _SAMPLED_RATES // part.rec.cells)
        model.likelihood.fit_noise([seen for _, seen in observed])


@torch.no_grad()
def inflation(model: Model, part: Subset) -> float:
    """How many times less the data tell of the drive than the likelihood takes them to.

    It is the variance of the errors' sum along the drive, over stretches of time, against that
    which the likelihood expects. So it counts overdispersion, noise that is correlated in time,
    and misfit that repeats share. It is never below 1.
    """
    likelihood, products, due = model.likelihood, [], 0.0
    for batch in thinned(part.batches(model), _SAMPLED_RATES // 8 // part.rec.cells):
        with without_autocast(model.output.threshold):
            inputs, scored = batch.inputs, batch.scored
            mean, drive = model.expected(inputs), model.drive(inputs.stimulus)
        if likelihood.indicator:
            drive = likelihood.innovations(likelihood.indicator(drive))
        variance, drive = likelihood.variance(mean), drive.repeat(1, mean.shape[1] // batch.length)
        weight = mean.square() / variance if likelihood.of_counts else torch.ones_like(mean)
        total = (scored * weight).sum(1, keepdim=True) + TINY_RATE
        along = (drive - (scored * weight * drive).sum(1, keepdim=True) / total) * weight.sqrt()
        errors = likelihood.innovations(inputs.counts - mean) / variance.sqrt()
        products.append(batch.summed(scored * errors * along)[:, batch.where].cpu().double())
        due += float((scored * along.square()).sum())
    sums = torch.cat(products, 1)
    lasting = max((model.stimulus_memory + 1) * part.rec.upsample, part.correlation_time)
    length = 1 if part.rec.images else int(np.clip(sums.shape[1] // 50, 1, 4 * lasting))
    running = torch.nn.functional.pad((sums - sums.mean(1, keepdim=True)).cumsum(1), (1, 0))
    found = float((running[:, length:] - running[:, :-length]).square().sum()) / length
    return max(1.0, found / due) if due > 0 and math.isfinite(found) else 1.0
