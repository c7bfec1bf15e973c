"""Small models of one cell on a few signals, fitted by damped Gauss-Newton steps.

    v = l · x + Σ_j ± softplus(k_j · x),    u = φ(v) + c · h

x is the stimulus in a subspace, and h all else that may move the cell. φ rises, and is linear
between its knots. Counts have the rate α s / (1 + b s) for s = softplus(u); other responses, u.

Every subunit is convex, so its sign is its role. While the linear term l is there, a subunit's
filter can be negated at no cost, and a fit cannot end with one back to front.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import torch
from scipy.signal import hilbert
from torch import Tensor
from torch.nn import functional

EXCITATORY, SUPPRESSIVE, DIVISIVE, LINEAR = 1, -1, 0, 2  # a linear term is first, a divisive last
_QUANTILES = (0.08, 0.3, 0.7, 0.92)  # of v, by information, where φ has its knots
_STEPS, _TRIES, _ROWS_A_WEIGHT, _CURVATURE_ROWS = 30, 12, 20, (700, 3000)
_MOMENTUM = 0.5  # of the last move, without which a fit of several subunits crawls
_DAMPING = 8.0  # of the first step, and the least after one has failed
_LEAST_GAIN = 0.5  # nats, in a step
_BIAS, _OTHERS = 0.04, 0.1  # the priors' precisions. That of a filter's weight is 1
_SILENT = -30  # the least u at which a rate is taken, so that it has a logarithm
_TWINS = 0.97  # the correlation of two subunits' inputs, above which they have one filter
_START = (0.5, 2.0)  # the least and the most spread of a new subunit's input


class Rows(NamedTuple):
    """Some bins of one cell, as columns. The last rows of `x` and of `h` are ones."""

    x: Tensor
    h: Tensor
    y: Tensor
    weights: Tensor  # how many bins each stands for; over its noise, for a continuous response
    blocks: Tensor  # the stretch of stimulus that each belongs to
    of_counts: bool

    def take(self, which: Tensor | slice) -> "Rows":
        return Rows(*(values[..., which] for values in self[:-1]), self.of_counts)  # type: ignore[call-arg,arg-type,index]

    def by_block(self, values: Tensor) -> Tensor:
        return torch.bincount(self.blocks, values.double())[self.blocks.unique()]


class _State:
    """A model in each of some rows. Its loss depends on the parameters through one link.

    That is the log rate for counts, and otherwise u. The `by_` attributes are the link's slopes.
    Those are found only when asked for, since most states are mere trials of a step.
    """

    def __init__(self, model: "SmallModel", rows: Rows) -> None:
        self.model, self.rows = model, rows
        self.g = model.filters @ rows.x
        self.v, self.slopes = model.drive(self.g), model.shape[:-2].exp()
        self.hinges = (self.v - model.knots[:, None]).relu_()
        self.u = self.slopes[0] * self.v + self.slopes.diff() @ self.hinges + model.others @ rows.h
        if rows.of_counts:
            alpha, b = model.shape[-2:].exp()
            self.s = functional.softplus(self.u.clamp(min=_SILENT))
            self.damping = 1 / (1 + b * self.s)
            self.mean = alpha * self.s * self.damping
            self.losses = rows.weights * (self.mean - rows.y * self.mean.log())
        else:
            self.mean, self.losses = self.u, rows.weights * (rows.y - self.u).square() / 2
        self.loss = self.losses.sum(dtype=torch.float64).item()

    @cached_property
    def residuals(self) -> Tensor:
        """Minus the loss's slope along the link."""
        return self.rows.weights * (self.rows.y - self.mean)

    @cached_property
    def information(self) -> Tensor:
        """The loss's curvature along the link."""
        return self.rows.weights * self.mean if self.rows.of_counts else self.rows.weights

    @cached_property
    def by_u(self) -> Tensor:
        if self.rows.of_counts:
            return torch.sigmoid(self.u.clamp(min=_SILENT)) * self.damping / self.s
        return torch.ones_like(self.u)

    @cached_property
    def by_v(self) -> Tensor:
        return self.by_u * (self.slopes[0] + self.slopes.diff() @ self.hinges.sign())

    @cached_property
    def by_filter(self) -> Tensor:
        return self.model.slopes(self.g) * self.by_v

    @cached_property
    def by_shape(self) -> Tensor:
        """Along the log slopes of φ, log α and log b."""
        pieces = torch.cat([self.v[None], self.hinges])
        pieces[:-1] -= self.hinges
        by_output = self.u.new_zeros(2, len(self.u))
        if self.rows.of_counts:
            by_output[0], by_output[1] = 1, self.damping - 1
        return torch.cat([pieces * self.slopes[:, None] * self.by_u, by_output])

    def weights(self, slopes: Tensor) -> Tensor:
        """Each row's share of the information on the variable along which the link so slopes."""
        weights = self.information * slopes.square()
        return weights / weights.sum().clamp(min=1e-30)

    def moments(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The mean and the covariance of x, where v matters."""
        weights = self.weights(self.by_v)
        mean = x @ weights
        return mean, (x * weights) @ x.T - mean.outer(mean)


@dataclass(frozen=True, eq=False)
class SmallModel:
    kinds: tuple[int, ...]
    filters: Tensor  # (kinds, rows of x)
    others: Tensor  # c
    shape: Tensor  # the log slopes of φ, and then log α and log b
    knots: Tensor
    loss: float = math.inf  # in the rows to which it was last fitted
    blind_loss: float = math.inf  # that of the model without a stimulus, from which it descends
    tolerance: float = 0.0  # of the nats that the stimulus explains, which a step must gain

    @classmethod
    def blind(cls, rows: Rows, tolerance: float) -> Self:
        """Fit the model that has no stimulus."""
        others, mean = torch.zeros(len(rows.h)), float(rows.y @ rows.weights / rows.weights.sum())
        others[-1] = 0 if rows.of_counts else mean
        shape = torch.tensor([0, math.log(max(mean, 1e-9) / math.log(2)) * rows.of_counts, -3.0])
        fitted = cls((), torch.zeros(0, len(rows.x)), others, shape, torch.zeros(0))
        fitted = fitted.fitted(rows)
        return replace(fitted, blind_loss=fitted.loss, tolerance=tolerance)

    @property
    def gained(self) -> float:
        """The nats that the stimulus explains."""
        return max(self.blind_loss - self.loss, 0) if self.kinds else 0

    @property
    def subunits(self) -> int:
        return len(self.kinds) - self.kinds.count(LINEAR)

    def state(self, rows: Rows) -> _State:
        return _State(self, rows)

    def drive(self, g: Tensor) -> Tensor:
        """Return v, from the filters' outputs g."""
        signs, linear = g.new_tensor(self.kinds), int(LINEAR in self.kinds)
        outputs = functional.softplus(g[linear:])
        if DIVISIVE in self.kinds:
            return signs.relu() @ outputs / (1 + g[-1].relu()) + signs.clamp(max=0) @ outputs
        return g[0] + signs[1:] @ outputs if linear else signs @ outputs

    def slopes(self, g: Tensor) -> Tensor:
        """Return the slope of v along each of the filters' outputs g."""
        signs = g.new_tensor(self.kinds)[:, None]
        slopes = signs * torch.sigmoid(g)
        if LINEAR in self.kinds:
            slopes[0] = 1
        if DIVISIVE in self.kinds:
            excitation, gain = signs.relu().T @ functional.softplus(g), 1 / (1 + g[-1].relu())
            slopes *= torch.where(signs > 0, gain, 1)
            slopes[-1] = -excitation * gain.square() * (g[-1] > 0)
        return slopes

    def _flat(self) -> Tensor:
        return torch.cat([self.filters.flatten(), self.others, self.shape])

    def _at(self, flat: Tensor) -> Self:
        sizes = [self.filters.numel(), len(self.others), len(self.shape)]
        filters, others, shape = flat.split(sizes)
        return replace(self, filters=filters.view_as(self.filters), others=others, shape=shape)

    def _prior(self) -> Tensor:
        """Return the precision of a Gaussian prior about zero. It keeps φ smooth."""
        weights, size = torch.ones_like(self.filters), len(self.shape) - 2
        weights[:, -1] = _BIAS
        rest = torch.full((len(self.others) + size + 2,), _OTHERS)
        rest[-2:] = _OTHERS**2
        prior, bends = torch.cat([weights.flatten(), rest]).diag(), torch.eye(size).diff(dim=0)
        prior[-2 - size : -2, -2 - size : -2] += 2 * bends.T @ bends + 1 / size**2
        return prior

    def _fisher(self, rows: Rows, state: _State) -> Tensor:
        """Estimate it from rows that are drawn in proportion to their information."""
        sizes = state.information * (state.by_u.square() + 0.01)
        count = min(max(_ROWS_A_WEIGHT * len(self._flat()), _CURVATURE_ROWS[0]), _CURVATURE_ROWS[1])
        spacing = float(sizes.sum()) / count + 1e-30
        draws = (sizes.double().cumsum(0) / spacing).round().diff(prepend=torch.zeros(1)).to(sizes)
        shares = draws * spacing / sizes if len(sizes) > count else torch.ones_like(sizes)
        at = (shares > 0).nonzero()[:, 0]
        weights = shares * state.information
        each = rows.x, rows.h, state.by_filter, state.by_u, state.by_shape, weights
        x, h, by_filter, by_u, by_shape, weights = (values.index_select(-1, at) for values in each)
        slopes = torch.cat([(by_filter[:, None] * x).flatten(0, 1), by_u * h, by_shape])
        slopes *= weights.sqrt()
        return slopes @ slopes.T

    @torch.inference_mode()  # the tensors are so small that bookkeeping is a seventh of the time
    def fitted(self, rows: Rows, steps: int = _STEPS, patience: int = 2) -> Self:
        """Take up to so many steps, until `patience` in a row have gained next to nothing."""
        model, prior, state, damping = self, self._prior(), self.state(rows), _DAMPING

        def cost(model: Self, state: _State) -> float:
            flat = model._flat()
            return state.loss + float(flat @ prior @ flat) / 2

        before, idle, momentum = cost(model, state), 0, torch.zeros(len(prior))
        for _ in range(steps):
            r, flat = state.residuals, model._flat()
            slopes = (state.by_filter * r) @ rows.x.T, rows.h @ (state.by_u * r), state.by_shape @ r
            gradient = torch.cat([each.flatten() for each in slopes]) - prior @ flat
            curvature = (model._fisher(rows, state) + prior).double()
            for failures in range(_TRIES):
                factor = torch.linalg.cholesky_ex(curvature + damping * torch.eye(len(flat))).L
                step = torch.cholesky_solve(gradient.double()[:, None], factor)[:, 0].to(flat)
                if 0 <= gradient @ step < _LEAST_GAIN / 4:  # twice the gain that it promises
                    return replace(model, loss=state.loss)
                move = step / 2**failures + momentum
                move /= move[-len(self.shape) :].abs().max().clamp(min=1)  # those are logarithms
                moved = model._at(flat + move)
                if (after := cost(moved, there := moved.state(rows))) < before:
                    break
                damping, momentum = max(4 * damping, _DAMPING), 0 * momentum
            else:
                break
            gain, model, state, before = before - after, moved, there, after
            damping, momentum = damping / 2, _MOMENTUM * move * (self.subunits > 0)
            explained = abs(self.blind_loss - after) if self.kinds else 0
            idle = idle + 1 if gain < max(_LEAST_GAIN, self.tolerance * explained) else 0
            if idle >= patience:
                break
        return replace(model, loss=state.loss)

    def reshaped(self, rows: Rows, flexible: bool = True) -> Self:
        """Return nearly the same model, with the knots of φ spread over v; or without any."""
        state = self.state(rows)
        v, order = state.v.sort()
        shares = state.weights(state.by_u)[order].cumsum(0)
        edges = torch.tensor([0.0, *(_QUANTILES if flexible else ()), 1.0])
        places = torch.searchsorted(shares, torch.cat([edges[1:-1], (edges[1:] + edges[:-1]) / 2]))
        knots, middles = v[places.clamp(max=len(v) - 1)].split([len(edges) - 2, len(edges) - 1])
        slopes = self.shape[:-2][torch.bucketize(middles, self.knots)]
        other = replace(self, knots=knots, shape=torch.cat([slopes, self.shape[-2:]]))
        return other._level_with(state, rows)

    def _level_with(self, before: _State, rows: Rows) -> Self:
        """Move the constant, so that φ(v) has the mean that it had before."""
        others = self.others.clone()
        others[-1] += (before.u - self.state(rows).u) @ before.weights(before.by_u)
        return replace(self, others=others)

    def flexible(self, rows: Rows) -> Self:
        """Fit it with a φ that can bend."""
        return self.reshaped(rows).fitted(rows)

    def plain(self, rows: Rows) -> Self:
        """Fit it with a straight φ; unless the response is continuous, and has no other bend."""
        return self.reshaped(rows, flexible=not rows.of_counts).fitted(rows)

    def with_filters(self, kinds: list[int], filters: list[Tensor], rows: Rows) -> Self:
        """Return a start of another form, whose v has the same mean."""
        other = replace(self, kinds=tuple(kinds), filters=torch.stack(filters))
        state = self.state(rows)
        shift = (state.v - other.drive(other.filters @ rows.x)) @ state.weights(state.by_u)
        return replace(other, knots=self.knots - shift)._level_with(state, rows)

    def grown(self, rows: Rows) -> dict[int, Self]:
        """Return starts with one more subunit, by its sign, the more promising first.

        Each lies along the axis on which the errors curve most.
        """
        state = self.state(rows)
        mean, spread = state.moments(rows.x[:-1])
        x, floor = rows.x[:-1] - mean[:, None], 0.01 * spread.diagonal().mean() + 1e-9
        root = torch.linalg.cholesky((spread + floor * torch.eye(len(x))).double()).inverse()
        bend = (x * state.residuals * state.by_v) @ x.T / (state.information @ state.by_v.square())
        values, axes = torch.linalg.eigh(root @ bend.double() @ root.T)
        starts, ends = {}, [(EXCITATORY, -1), (SUPPRESSIVE, 0)]
        for sign, n in sorted(ends, key=lambda end: -abs(values[end[1]])):
            k = ((2 * values[n].abs().sqrt()).clamp(*_START) * axes[:, n] @ root).to(x)
            k = torch.cat([k, -(k @ mean)[None]])
            filters = [self.filters[0] - sign * k / 2, *self.filters[1:], k]
            starts[sign] = self.with_filters([*self.kinds, sign], filters, rows)
        return starts

    def without(self, subunits: list[int], rows: Rows) -> Self:
        """Return a start that lacks these subunits. The linear term takes their mean slopes."""
        state = self.state(rows)
        slopes = self.slopes(state.g)[subunits] @ state.weights(state.by_v)
        kept = [n for n in range(1, len(self.kinds)) if n not in subunits]
        filters = [self.filters[0] + slopes @ self.filters[subunits], *self.filters[kept]]
        return self.with_filters([LINEAR, *(self.kinds[n] for n in kept)], filters, rows)

    def lag(self, rows: Rows, kernels: Tensor, turned: Tensor | float = 0) -> Tensor:
        """The sine of the phase by which suppression follows, for each row of `turned` subunits.

        As in Butts et al. (2011), it compares the effective filters of all the excitation and all
        the suppression: their mean slopes along the stimulus. The outputs of `kernels` are x.
        """
        slopes = self.slopes(self.filters @ rows.x) @ rows.weights / rows.weights.sum()
        suppression = -(slopes + turned) * (torch.tensor(self.kinds) == SUPPRESSIVE)
        filters = torch.tensordot(self.filters[:, :-1], kernels, 1).double()
        waves = torch.from_numpy(hilbert(filters, 2 * filters.shape[1], axis=1)).flatten(1)
        both = torch.stack([slopes + suppression, suppression], -2).to(waves)
        gram = both @ (waves @ waves.mH) @ both.mT
        return gram[..., 0, 1].imag / ((gram[..., 0, 0] * gram[..., 1, 1]).abs().sqrt() + 1e-30)

    def twins(self, rows: Rows) -> int:
        """Count the suppressive subunits that only cancel an excitatory one of their filter."""
        alike = torch.atleast_2d((self.filters @ rows.x).corrcoef())
        kinds = torch.tensor(self.kinds)
        pairs = alike[kinds == SUPPRESSIVE][:, kinds == EXCITATORY]
        return int((pairs.abs() > _TWINS).any(1).sum())

    def inflation(self, rows: Rows) -> float:
        """How many times as much the errors along v scatter from block to block as they should."""
        state = self.state(rows)
        along = state.v - state.v @ state.information / state.information.sum()
        along = along * state.by_v
        due = float(along.square() @ state.information) + 1e-30
        return max(1.0, float(rows.by_block(along * state.residuals).square().sum()) / due)

    def covariances(self, rows: Rows) -> Tensor:
        """(filters, d, d): the posterior covariance of each filter's weights, without its bias."""
        precision = (self._fisher(rows, self.state(rows)) + self._prior()).double()
        whole, (count, size) = torch.linalg.pinv(precision, hermitian=True), self.filters.shape
        blocks = (slice(n * size, (n + 1) * size - 1) for n in range(count))
        return self.inflation(rows) * torch.stack([whole[at, at] for at in blocks]).to(rows.x)
