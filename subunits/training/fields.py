"""Readouts of a fixed core under pictures, in closed form, each under a prior on its cell's place.

A cell's weights are Gaussian, smooth in space, and fade from a centre. The evidence weighs the
centres, the widths and the strength, and the posterior mean of the weights follows from those.
"""

import math
from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from subunits import layers
from subunits.layers.outputs import Output
from subunits.limits import require_memory
from subunits.models import Network
from subunits.training import scoring
from subunits.training.subsets import Subset

MOST_POSITIONS = 256
_JUDGED = 600  # pictures, from which the prior is set
_VALUES, _COMPONENTS = 2**26, (32, 256)  # of the features that are kept, and their kinds
_BLUR, _WIDTHS, _SPACING = 1 / 7, (0.14, 0.24, 0.43), 4  # shares of the grid; and gaps along it
_RATIOS = torch.logspace(-3, 2, 21)  # of signal to noise
_ITERATIONS, _TOLERANCE = 200, 1e-5
_STEEPNESS = 4.0  # of F, which is straight but for rates well below the mean


@torch.no_grad()
def with_field_readouts(model: Network, train: Subset) -> Network:
    """The same cores. The output is linear, or nearly, since that is what the weights assume."""
    grid, like = model.readout.grid, model.output.threshold
    blur = _gaussians(_places(grid), _places(grid), _BLUR).to(like)
    blur /= blur.norm(dim=0)
    axes = _principal_axes(model, train)
    x, totals, showings = (
        torch.cat(each)
        for each in zip(
            *((axes.T @ x @ blur, *rest) for x, *rest in _pictures(model, train)), strict=True
        )
    )
    mean = totals.sum(0) / showings.sum(0).clamp(min=1)
    y = (totals / showings.clamp(min=1) - mean) * (showings > 0)
    weights = showings * (showings > 0).sum(0) / showings.sum(0).clamp(min=1)
    level = x.mean(0)
    x -= level
    judged = torch.linspace(0, len(x) - 1, min(len(x), _JUDGED)).long().to(x.device)
    found = _solve(x, y, weights, _variances(x[judged], y[judged], grid))

    pinned = model.likelihood.pins_scale
    found = found / mean.clamp(min=1e-6)[:, None, None] if pinned else found
    members = [member.readout.inputs for member in model.members()]
    readouts = [layers.FieldReadout(model.cells, n, grid).to(like) for n in members]
    for readout, own in zip(readouts, (axes @ found @ blur.T).split(members, 1), strict=True):
        readout.weight.copy_(len(members) * own.view_as(readout.weight))
        readout.bias.copy_(-(found * level).sum((1, 2))[:, None])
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


def _pictures(model: Network, train: Subset) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
    """(pictures, features, positions), and the summed responses and showings (pictures, cells)."""
    for batch in train.batches(model, bins=_JUDGED // 4):
        x = torch.cat([core(batch.inputs.stimulus)[:, batch.where] for core in model.cores]).T
        totals, showings = (each[:, batch.where].T for each in batch.pooled())
        yield (
            x.reshape(len(x), -1, math.prod(model.readout.grid)),
            totals,
            showings.expand_as(totals),
        )


def _principal_axes(model: Network, train: Subset) -> Tensor:
    """(features, components), of the standardised features. Those of members say much the same."""
    some: list[Tensor] = []
    for x, *_ in _pictures(model, train):
        some.append(x)
        if sum(map(len, some)) >= _JUDGED // 2:
            break
    x = torch.cat(some)
    x = (x - x.mean(0)).transpose(0, 1).flatten(1)
    spread = x.square().mean(1).sqrt()
    spread = (spread + 0.05 * spread.mean()).clamp(min=1e-12)[:, None]
    values = len(train.counts) * math.prod(model.readout.grid)
    count = min(
        max(_VALUES // values, _COMPONENTS[0]), _COMPONENTS[1] * (1 if model.readout.grid else 8)
    )
    require_memory(4 * values * min(count, len(x)), "The core's outputs")
    if len(x) <= count:
        return torch.eye(len(x)).to(x) / spread
    x /= spread
    if len(x) > x.shape[1]:
        return torch.linalg.svd(x.cpu(), full_matrices=False).U[:, :count].to(x) / spread
    return torch.linalg.eigh((x @ x.T).cpu()).eigenvectors[:, -count:].to(x) / spread


def _places(grid: Sequence[int], most: int = MOST_POSITIONS) -> Tensor:
    """(places, axes), evenly from the first position to the last, as shares of the longest axis."""
    along = [torch.linspace(0, size - 1, min(size, most)) / max(*grid, 5) for size in grid]
    return torch.cartesian_prod(*along).view(-1, len(grid)) if grid else torch.zeros(1, 1)


def _gaussians(centres: Tensor, places: Tensor, width: float) -> Tensor:
    return (-torch.cdist(centres, places).square() / (2 * width**2)).clamp(min=-30).exp()


def _variances(x: Tensor, y: Tensor, grid: Sequence[int]) -> Tensor:
    """(cells, positions): of a weight, over the noise's. Each window counts by its evidence."""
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
    """(cells, components, positions): the posterior means, by conjugate gradients."""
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
