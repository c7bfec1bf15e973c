"""What a model does on a subset: its signals, its scores, and the settings that they fix.

A score is the log-likelihood gained over a constant at each cell's mean in the same bins.
`block_scores` and `weighted_gains` take it bin by bin in float64, for intervals and paired
comparisons. `score` and `rough_nats` only sum it, on the model's device, which is faster.
"""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from subunits.analysis.scores import BlockScores, block_sums
from subunits.errors import InputError
from subunits.layers.base import Inputs
from subunits.layers.likelihoods import TINY_RATE, Observed
from subunits.limits import CHUNK_VALUES
from subunits.models import Model
from subunits.models.raw import without_autocast
from subunits.training.effort import ROUGH_BINS
from subunits.training.subsets import Batch, Subset, cell_weights, evidence, thinned

_SAMPLE = 2**15  # bins; enough for a mean or a quantile
_SAMPLED_RATES = CHUNK_VALUES // 2  # of all cells together
_Pair = tuple[Batch, Observed]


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
def _observed(model: Model, part: Subset, bins: float = math.inf) -> Iterator[_Pair]:
    """Each batch, with its mean and response in float64 on the CPU."""
    for batch in thinned(part.batches(model, pooled=not model.likelihood.has_noise), bins):
        with without_autocast(model.output.threshold):
            inputs = batch.inputs
            each = (model.expected(inputs), inputs.counts, batch.scored)
        mean, y, scored = (values.cpu().double() for values in each)
        mean = mean if mean.shape == y.shape else mean.repeat(1, y.shape[1] // mean.shape[1])
        yield batch, Observed(mean, y, scored.expand_as(y))


def _summed(observed: Iterable[_Pair], measure: Callable[[Tensor, Tensor], Tensor]) -> NDArray:
    """(scored bins, cells): `measure(mean, response)`, summed over the showings."""
    parts = [b.summed(w * measure(mean, y))[:, b.where.cpu()] for b, (mean, y, w) in observed]
    return torch.cat(parts, 1).T.numpy()


def expected(model: Model, part: Subset) -> NDArray:
    """(scored bins, cells): what the model expects of `counts`, in its likelihood's units."""
    return _summed(_observed(model, part), lambda mean, _: mean)


def _log_likelihoods(model: Model, part: Subset) -> list[NDArray]:
    """(scored bins, cells), in nats: under the model, and under each cell's mean in those bins."""
    likelihood, density = model.likelihood, model.likelihood.log_density
    if not likelihood.has_noise:
        constant = part.counts * np.log(part.mean + TINY_RATE) - part.showings * part.mean
        return [_summed(_observed(model, part), partial(density, noise=None)), constant]
    fitted, mean = list(_observed(model, part)), torch.tensor(likelihood.encode(part.mean))[:, None]
    flat = [(batch, seen._replace(mean=mean.expand_as(seen.y))) for batch, seen in fitted]
    of_model = partial(density, noise=likelihood.held_out_noise(seen for _, seen in fitted))
    of_constant = partial(density, noise=likelihood.estimate(seen for _, seen in flat))
    return [_summed(fitted, of_model), _summed(flat, of_constant)]


def block_scores(model: Model, part: Subset) -> BlockScores:
    """The model's likelihood in each block of the subset, which gives its score and an interval."""
    groups: list = []
    for some, cells in part.in_groups(model):
        if len(part.counts):
            sizes = evidence(part.rec, cells.counts, cells.showings), cells.showings
            columns = (*sizes, *_log_likelihoods(some, cells))
            groups.append([block_sums(each, part.blocks) for each in columns])
    spikes, bins, likelihood, flat = np.concatenate(groups or [np.zeros((4, 0, model.cells))], -1)
    if not np.isfinite(likelihood).all():
        raise InputError("The score is not finite. Check the data for extreme values.")
    constant = flat if model.likelihood.has_noise else None
    return BlockScores(likelihood, spikes, bins, constant, part.rec.spiking)


def cell_scores(models: Sequence[Model], parts: Sequence[Subset]) -> NDArray:
    """Each cell's bits/spike, over parts that each have their own model. NaN without spikes."""
    sums = BlockScores.joined(list(map(block_scores, models, parts)))
    return sums.by_cell(np.ones(len(sums.spikes)))


def weighted_gains(model: Model, part: Subset, weights: NDArray) -> NDArray:
    """(scored bins,): the bits gained in each bin, summed over the cells with these weights."""
    total, first = np.zeros(len(part.counts)), 0
    for some, cells in part.in_groups(model):
        gains = np.subtract(*_log_likelihoods(some, cells)) / np.log(2)
        total += gains @ weights[first : first + some.cells]
        first += some.cells
    return total


@torch.no_grad()
def _nats(model: Model, part: Subset, batches: Sequence[Batch], weights: NDArray | None) -> float:
    """How much lower the model's loss is than a constant's, with these weights on the cells."""
    like, likelihood = model.output.threshold, model.likelihood
    constant, gained = like.new_tensor(likelihood.encode(part.mean))[:, None], []
    by_cell = 1 if weights is None else like.new_tensor(weights)[:, None]
    with without_autocast(like):
        for batch in batches:
            inputs, scored = batch.inputs, batch.scored * by_cell
            flat = likelihood.loss(constant.expand_as(inputs.counts), inputs.counts, scored)
            gained.append(flat - model.loss(model.generator(inputs), inputs, scored))
    return float(torch.stack(gained).sum())


def score(model: Model, part: Subset) -> float:
    """Bits/spike, as a mean over the cells."""
    weights = cell_weights(part.by_cell)
    if model.likelihood.has_noise:  # the constant's dispersion must be estimated first
        return float(weighted_gains(model, part, weights).sum())
    return _nats(model, part, part.batches(model), weights) / math.log(2)


def rough_nats(model: Model, part: Subset, warm_up: int | None = None) -> float:
    """The nats gained by all the cells. Of a long recording it reads a share, and scales that."""
    some = thinned(part.batches(model, warm_up), ROUGH_BINS)
    return _nats(model, part, some, None) * part.spikes / sum(batch.spikes for batch in some)


def level(model: Model, part: Subset) -> Tensor:
    """(cells, 1): the mean of F that gives each cell's mean. A silent cell gets half a spike."""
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
    """The factor by which the likelihood overstates what the data show of the drive.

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
