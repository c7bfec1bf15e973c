"""Readouts of a fixed core under pictures, in closed form, each under a prior on its cell's place.

A cell's weights are Gaussian, smooth in space, and fade from a centre. The evidence weighs the
centres, the widths and the strength, and the posterior mean of the weights follows from those.
"""

import copy
import math
from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from subunits import layers
from subunits.layers.outputs import Output
from subunits.layers.readout import compressed
from subunits.limits import KEPT_VALUES, require_room
from subunits.models import Network
from subunits.training import scoring
from subunits.training.subsets import Subset

MOST_POSITIONS = 256
_JUDGED, _AT_A_TIME = 500, 128  # pictures; the prior is set from the first
_FLOOR = 0.01  # of the mean feature
_COMPONENTS = (32, 256)  # of the features: the fewest and the most that are kept
_BLUR, _WIDTHS, _SPACING = 1 / 7, (0.14, 0.24, 0.43), 4  # shares of the grid; and gaps along it
_RATIOS = torch.logspace(-3, 2, 21)  # of signal to noise
_ITERATIONS, _TOLERANCE = 200, 1e-5
_STEEPNESS = 4.0  # of F, which is straight but for rates well below the mean


@torch.no_grad()
def with_field_readouts(model: Network, train: Subset, averaged: bool = False) -> Network:
    """Return a network with the same cores, and with readouts that are solved for on `train`.

    If `averaged`, it predicts the mean of the old readouts and the new ones. Its output is linear,
    or nearly, since that is what the weights assume.
    """
    grid, like = model.readout.grid, model.output.threshold
    blur = _gaussians(_places(grid), _places(grid), _BLUR).to(like)
    blur /= blur.norm(dim=0)
    axes, floor = _principal_axes(model, train)
    each = ((axes.T @ compressed(x, floor) @ blur, *rest) for x, *rest in _pictures(model, train))
    x, totals, showings = map(torch.cat, zip(*each, strict=True))
    mean = totals.sum(0) / showings.sum(0).clamp(min=1)
    y = (totals / showings.clamp(min=1) - mean) * (showings > 0)
    weights = showings * (showings > 0).sum(0) / showings.sum(0).clamp(min=1)
    level = x.mean(0)
    x -= level
    judged = torch.linspace(0, len(x) - 1, min(len(x), _JUDGED)).long().to(x.device)
    found = _solve(x, y, weights, _variances(x[judged], y[judged], grid))

    unit = mean.clamp(min=1e-6) if model.likelihood.pins_scale else torch.ones_like(mean)
    share = (0.5 if averaged else 1) / unit[:, None]
    found *= share[..., None]
    bias = -(found * level).sum((1, 2))[:, None]
    old = [member.readout for member in model.members()]
    readouts = []
    by_member = (axes @ found @ blur.T).split([readout.inputs for readout in old], 1)
    for readout, values in zip(old, by_member, strict=True):
        trained = (readout, copy.deepcopy(model.output)) if averaged else (None, None)
        new = layers.FieldReadout(model.cells, readout.inputs, grid, floor, *trained)
        new.to(like).weight.copy_(len(old) * values.view_as(new.weight))
        new.bias.copy_(bias)
        new.share.copy_(share)
        readouts.append(new)
    fitted = model.rebuilt(readouts=readouts, output=_straight(model, mean))
    scoring.calibrate(fitted, train)
    scoring.fit_noise(fitted, train)
    return fitted


def _straight(model: Network, mean: Tensor) -> Output:
    likelihood = model.likelihood.take(range(model.cells))
    if not likelihood.pins_scale:
        return layers.LinearOutput(model.cells, likelihood).to(mean)
    output = layers.SoftplusOutput(model.cells, likelihood).to(mean)
    output.log_alpha.copy_((mean.clamp(min=1e-6) / _STEEPNESS).log()[:, None])
    output.log_beta.fill_(math.log(_STEEPNESS))
    return output


def _pictures(model: Network, train: Subset) -> Iterator[tuple[Tensor, ...]]:
    """Yield features (pictures, features, positions), summed responses, and showings."""
    for batch in train.batches(model, bins=_AT_A_TIME, mixed=True):
        signals = [x[:, batch.where] for x in model.signals(batch.inputs.stimulus)]
        x = torch.cat(signals).T.reshape(batch.bins, -1, math.prod(model.readout.grid))
        totals, showings = (each[:, batch.where].T for each in batch.pooled())
        yield x, totals, showings.expand_as(totals)


def _principal_axes(model: Network, train: Subset) -> tuple[Tensor, float | None]:
    """Return the principal axes (features, components) of the standardised features, and a floor.

    Rectified features have long tails, so their square roots are taken above that floor.
    """
    some: list[Tensor] = []
    for x, *_ in _pictures(model, train):
        some.append(x)
        if sum(map(len, some)) >= _JUDGED // 2:
            break
    x = torch.cat(some)
    floor = _FLOOR * float(x.mean()) + 1e-12 if x.min() >= 0 else None
    x = compressed(x, floor)
    x = (x - x.mean(0)).transpose(0, 1).flatten(1)
    spread = x.square().mean(1).sqrt()
    spread = (spread + 0.05 * spread.mean()).clamp(min=1e-12)[:, None]
    values = len(train.counts) * math.prod(model.readout.grid)
    most = _COMPONENTS[1] if model.readout.grid else 8 * _COMPONENTS[1]
    count = min(max(KEPT_VALUES // values, _COMPONENTS[0]), most)
    size = 8 * values * min(count, len(x))  # they are held twice while they are joined
    require_room(size, "The core's outputs", "Name a larger shrink, or a later core_layer.")
    if len(x) <= count:
        return torch.eye(len(x)).to(x) / spread, floor
    x /= spread
    if len(x) > x.shape[1]:
        return torch.linalg.svd(x.cpu(), full_matrices=False).U[:, :count].to(x) / spread, floor
    return torch.linalg.eigh((x @ x.T).cpu()).eigenvectors[:, -count:].to(x) / spread, floor


def _places(grid: Sequence[int], most: int = MOST_POSITIONS) -> Tensor:
    """Return evenly spaced places (places, axes) on the grid, as shares of its longest axis."""
    along = [torch.linspace(0, size - 1, min(size, most)) / max(*grid, 5) for size in grid]
    return torch.cartesian_prod(*along).view(-1, len(grid)) if grid else torch.zeros(1, 1)


def _gaussians(centres: Tensor, places: Tensor, width: float) -> Tensor:
    return (-torch.cdist(centres, places).square() / (2 * width**2)).clamp(min=-30).exp()


def _variances(x: Tensor, y: Tensor, grid: Sequence[int]) -> Tensor:
    """Return prior over noise variance (cells, positions), averaging windows by their evidence."""
    places, centres = _places(grid), _places(grid, _SPACING + 1)
    bumps = [_gaussians(centres, places, width) for width in _WIDTHS if len(places) > 1]
    windows = torch.cat([*bumps, torch.ones(1, len(places))])
    grams = x.new_zeros(len(windows), len(x) ** 2)
    for some, shares in zip(x.permute(2, 0, 1).split(8), windows.to(x).split(8, 1), strict=True):
        grams.addmm_(shares, (some.contiguous() @ some.mT).flatten(1))
    evidence, strengths, y = [], [], (y - y.mean(0)).cpu()
    for gram in grams.cpu().view(-1, len(x), len(x)):
        size = gram.diagonal().mean().clamp(min=1e-20)
        values, vectors = torch.linalg.eigh(gram / size)
        spreads = 1 + _RATIOS.to(y)[:, None] * values.clamp(min=0)
        left = (1 / spreads @ (vectors.T @ y).square()).clamp(min=1e-30)
        best = (-len(x) / 2 * left.log() - spreads.log().sum(1, keepdim=True) / 2).max(0)
        evidence.append(best.values)
        strengths.append(_RATIOS.to(y)[best.indices] / size)
    return ((torch.stack(evidence).softmax(0) * torch.stack(strengths)).T @ windows.to(y)).to(x)


def _solve(x: Tensor, y: Tensor, weights: Tensor, variances: Tensor) -> Tensor:
    """Return the posterior means (cells, components, positions), by conjugate gradients."""
    flat, sizes = x.flatten(1), variances.sqrt().repeat(1, x.shape[1])
    residual = (weights * y).T @ flat * sizes
    found, direction = torch.zeros_like(residual), residual.clone()
    first = power = residual.square().sum(1, keepdim=True)
    for _ in range(_ITERATIONS):
        moved = ((direction * sizes) @ flat.T * weights.T) @ flat * sizes + direction
        step = power / (direction * moved).sum(1, keepdim=True).clamp(min=1e-30)
        found += step * direction
        residual -= step * moved
        before, power = power, residual.square().sum(1, keepdim=True)
        if (power <= _TOLERANCE * first).all():
            break
        direction = residual + power / before.clamp(min=1e-30) * direction
    return (found * sizes).view(len(found), *x.shape[1:])
