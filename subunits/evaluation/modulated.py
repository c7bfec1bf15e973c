"""One cell's response in several conditions, as changes to one drive d.

It is h F[g (d(t − δ) − d₀) + d₀ + o + terms] + b, with log g, log h, o, b and δ for each condition.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from scipy import optimize
from torch import Tensor

from subunits.data.recording import Recording
from subunits.layers.outputs import Output

_RANGE = 3.0  # of log g and log h
_HELD = 0.5  # nats for a unit of each, which settles those that stand in for one another


class Series(NamedTuple):
    """One cell in one condition: (repeats, bins), or (bins,) where repeats are alike."""

    drives: list[Tensor]  # under each condition's filters
    terms: Tensor
    y: Tensor
    known: Tensor  # in the training and validation data
    tested: Tensor
    blocks: Tensor  # of the tested bins
    stretches: Tensor  # of all the bins


def _delayed(x: Tensor, bins: Tensor) -> Tensor:
    """By a cubic through four neighbours, which blurs less than a line through two."""
    whole = int(bins.detach().floor())
    t, (a, b, c, d) = bins - whole, (x.roll(whole + n) for n in range(-1, 3))
    return b + t * (c - a + t * (2 * a - 5 * b + 4 * c - d + t * (3 * (b - c) + d - a))) / 2


class Modulated:
    def __init__(
        self, output: Output, series: Sequence[Series], rec: Recording, memory: int
    ) -> None:
        self.output, self.series, self.likelihood = output, series, output.likelihood
        self.step, self.memory = rec.upsample, 0 if rec.images else memory * rec.upsample / 2
        first = series[0].drives[0][series[0].known.any(0)]
        self.level, self.spread, self.low = first.mean(), first.std() + 1e-6, first.quantile(0.01)
        typical = self.likelihood.steady(output(first[None] + series[0].terms.mean()))
        self.unit = typical.mean() if self.likelihood.pins_scale else typical.std()
        # Each condition's filters, put as they would be in the first; and the mean of them.
        shares = np.array([float(own.known.sum()) for own in series])
        toward = [self.fit([drive], series[:1])[0] for drive in series[0].drives]
        aligned = [torch.stack(list(map(self._moved, own.drives, toward))) for own in series]
        self.common = [own.new_tensor(shares / shares.sum()) @ own for own in aligned]
        # Of the first condition's drive with that under each later one's filters.
        self.likeness = np.corrcoef(aligned[0][:, series[0].known.any(0)].numpy())[0, 1:]

    def _moved(self, drive: Tensor, p: Tensor, origin: Tensor | None = None) -> Tensor:
        origin = self.level if origin is None else origin
        return (
            p[0].exp() * (_delayed(drive, self.step * p[4]) - origin) + origin + self.spread * p[2]
        )

    def mean(self, drive: Tensor, p: Tensor, own: Series, origin: Tensor | None = None) -> Tensor:
        u = self._moved(drive, p, origin) + own.terms
        activity = p[1].exp() * self.output(u.reshape(1, -1)) + self.unit * p[3]
        if self.likelihood.pins_scale:
            activity = torch.nn.functional.softplus(activity, float(50 / self.unit))
        return self.likelihood(activity)

    def _loss(self, drive: Tensor, p: Tensor, own: Series, origin: Tensor | None = None) -> Tensor:
        mean = (
            self.mean(drive, p, own, origin)
            .view(-1, own.y.shape[1])
            .expand_as(own.y)
            .reshape(1, -1)
        )
        return self.likelihood.loss(mean, own.y.view(1, -1), own.known.reshape(1, -1).to(mean))

    def fit(
        self,
        drives: Sequence[Tensor],
        series: Sequence[Series],
        alike: Sequence[int] = (),
        origin: Tensor | None = None,
    ) -> Tensor:
        """(conditions, 5), on the `known` bins. The entries `alike` are the same in them all."""
        tied = torch.isin(torch.arange(5), torch.tensor(alike, dtype=torch.long))
        scale = sum(float(own.known.sum()) for own in series) ** -0.5

        def spelled(x: Tensor) -> Tensor:
            return torch.where(tied, x.view(-1, 5)[0], x.view(-1, 5))

        @torch.enable_grad()
        def cost(values: NDArray) -> tuple[float, NDArray]:
            x = torch.tensor(values, dtype=torch.float32, requires_grad=True)
            each = zip(drives, spelled(x), series, strict=True)
            total = scale * sum((self._loss(*own, origin) for own in each), _HELD * x @ x)
            return float(total.detach()), torch.autograd.grad(total, x)[0].double().numpy()

        lags = torch.linspace(-self.memory, self.memory, 2 * min(int(self.memory), 10) + 1)
        trials = torch.nn.functional.pad(lags[:, None] / self.step, (4, 0))
        losses = torch.tensor(
            [[self._loss(d, p, own) for p in trials] for d, own in zip(drives, series, strict=True)]
        )
        start = trials[(losses.sum(0).expand_as(losses) if tied[4] else losses).argmin(1)]
        most = np.tile([_RANGE, _RANGE, 10, 10, self.memory / self.step], len(series))
        options = {"bounds": np.c_[-most, most], "options": {"maxiter": 60, "ftol": 1e-8}}
        found = optimize.minimize(cost, start.flatten().numpy(), jac=True, **options)
        return spelled(torch.tensor(found.x, dtype=torch.float32))

    def held_out(self, drives: Sequence[Tensor], series: Sequence[Series], *rival: Any) -> NDArray:
        """Nats in each block of each condition's `tested` bins. `rival` is as in `fit`."""
        each = zip(drives, self.fit(drives, series, *rival), series, strict=True)
        return np.concatenate([self._by_block(self.mean(*own, *rival[1:]), own[2]) for own in each])

    def constant(self, series: Sequence[Series]) -> NDArray:
        levels = (own.y[own.known].mean().expand(1, own.y.shape[1]) for own in series)
        return np.concatenate(list(map(self._by_block, levels, series)))

    def halves(self) -> list[list[Series]]:
        """All the data in two sets of stretches. Each is fitted in turn, and the other tested."""

        def half(own: Series, parity: int) -> Series:
            scored, held = own.known | own.tested, own.stretches % 2 == parity
            blocks = own.stretches[(scored & held).any(0)].unique(return_inverse=True)[1]
            return own._replace(known=scored & ~held, tested=scored & held, blocks=blocks)

        return [[half(own, parity) for own in self.series] for parity in range(2)]

    def _by_block(self, mean: Tensor, own: Series) -> NDArray:
        mean = mean.view(-1, own.y.shape[1]).expand_as(own.y).reshape(1, -1).double()
        noise = self.likelihood.log_dispersion.double() if self.likelihood.has_noise else None
        values = self.likelihood.log_density(mean, own.y.view(1, -1).double(), noise)
        return np.bincount(
            own.blocks, (values.view_as(own.y) * own.tested).sum(0)[own.tested.any(0)]
        )

    def sizes(self, found: Tensor) -> tuple[NDArray, NDArray]:
        """(conditions, 3), with errors: the response's log spread, its mean, and δ.

        All are for the first condition's stimulus, so that another stimulus changes nothing.
        """
        first = self.series[0]

        def summary(p: Tensor) -> Tensor:
            mean = (
                self.mean(self.common[0], p, first)
                .view(-1, first.y.shape[1])
                .mean(0)[first.known.any(0)]
            )
            return torch.stack([mean.std().log(), mean.mean(), p[4]])

        errors = []
        for p, drive, own in zip(found, self.common, self.series, strict=True):
            steps = 0.02 * torch.eye(5)
            change = (
                torch.stack([summary(p + step) - summary(p - step) for step in steps]).double()
                / 0.04
            )
            mean = self.mean(drive, p, own).view(-1, own.y.shape[1]).expand_as(own.y)
            rows = (
                torch.stack(
                    [self.mean(drive, p + s, own) - self.mean(drive, p - s, own) for s in steps]
                )
                / 0.04
            )
            rows = rows.view(5, -1, own.y.shape[1]).expand(-1, *own.y.shape).double()
            weight = own.known / self.likelihood.variance(mean.reshape(1, -1)).view_as(mean)
            curvature = (rows * weight).flatten(1) @ rows.flatten(1).T + 2 * _HELD * torch.eye(5)
            scores = (rows * weight * (own.y - mean)).sum(1)
            by_stretch = scores.new_zeros(5, int(own.stretches.max()) + 1).index_add_(
                1, own.stretches, scores
            )
            errors.append(
                (by_stretch.T @ torch.linalg.solve(curvature, change)).square().sum(0).sqrt()
            )
        return torch.stack([summary(p) for p in found]).double().numpy(), torch.stack(
            errors
        ).numpy()
