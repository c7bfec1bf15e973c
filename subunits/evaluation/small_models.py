"""Small models of a few projections z, fitted by least squares to a larger model's output.

That output is in units in which the response's noise is even, so least squares is the likelihood.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import torch
from scipy import linalg, optimize
from torch import Tensor
from torch.nn import functional

_KNOTS, _WIDTH = torch.arange(-1.5, 4), 0.4  # of the steps of g, in its input's spread at the start
_STEPS, _SETTLED = 40, 2e-4  # the second is a share of the target's variance, gained in a step
_SHARPNESS = 3.0
_THINNED = 3  # the curvature needs only every third sample
_RIDGE = 1e-5
DIVISIVE = 0  # in place of a sign


@dataclass(frozen=True)
class SmallModel:
    """g(h), where g rises and is otherwise free. Without `signs`, h = w · z is one filter.

    Else h = E / (1 + D) − S, where E, D and S sum f(w_i · z) over the subunits of each sign.
    f is a softplus. The last entry of z is 1. `shape` holds g's log slopes and its two offsets.
    """

    weights: Tensor  # (subunits, projections + 1)
    signs: tuple[int, ...]
    shape: Tensor

    @classmethod
    def start(cls, weights: Tensor, signs: tuple[int, ...], z: Tensor, target: Tensor) -> Self:
        """With these filters, scaled to give h about unit spread, and the g that fits best."""
        model = cls(weights, signs, z.new_zeros(len(_KNOTS) + 3))
        model = replace(model, weights=weights / model._inner(z).std().clamp(min=1e-3))
        h = model._inner(z)
        rises = _rises(h - h.mean()).T
        centred = (rises - rises.mean(0)).double(), (target - target.mean()).double()
        sizes = z.new_tensor(optimize.nnls(*centred)[0]) + 0.02 * target.std()
        offsets = torch.stack([-h.mean(), target.mean() - rises.mean(0) @ sizes])
        return replace(model, shape=torch.cat([sizes.log(), offsets]))

    def fitted(self, z: Tensor, target: Tensor) -> Self:
        """After least squares by Levenberg and Marquardt's method."""
        model, errors, damping, small = self, target - self(z), 0.03, 0
        for _ in range(_STEPS):
            rows = model.jacobian(z)
            some = rows[::_THINNED].contiguous()
            curvature = _THINNED * (some.T @ some).double().numpy()
            slope = (errors @ rows).double().numpy()
            scales = np.diag(curvature.diagonal() + 0.1 * curvature.diagonal().mean() + _RIDGE)
            for _ in range(6):
                step = linalg.cho_solve(linalg.cho_factor(curvature + damping * scales), slope)
                after = target - (other := model.moved(z.new_tensor(step)))(z)
                if (gained := float(errors.square().mean() - after.square().mean())) > 0:
                    break
                damping *= 5
            else:
                break
            model, errors, damping = other, after, max(damping / 4, 1e-5)
            small = small + 1 if gained < _SETTLED * float(target.var()) else 0
            if small > 1:
                break
        return model

    def _inner(self, z: Tensor) -> Tensor:
        """h for z (samples, projections + 1). It is fastest where z's samples are contiguous."""
        g = self.weights @ z.T
        if not self.signs:
            return g[0] + self.shape[-2]
        excited, divisor, suppressed = self._roles() @ functional.softplus(g, _SHARPNESS)
        return excited / (1 + divisor) - suppressed + self.shape[-2]

    def _roles(self) -> Tensor:
        """(3, subunits): which belong to E, to D and to S."""
        return (torch.tensor([[1], [DIVISIVE], [-1]]) == torch.tensor(self.signs)).to(self.weights)

    def _slopes(self, z: Tensor) -> Tensor:
        """The derivative of h with respect to each filter's output."""
        g = self.weights @ z.T
        if not self.signs:
            return torch.ones_like(g)
        excited, divisor, _ = self._roles() @ functional.softplus(g, _SHARPNESS)
        gain = 1 / (1 + divisor)
        by_role = torch.stack([gain, -excited * gain**2, -torch.ones_like(gain)])
        return self._roles().T @ by_role * torch.sigmoid(_SHARPNESS * g)

    def __call__(self, z: Tensor) -> Tensor:
        return self.shape[:-2].exp() @ _rises(self._inner(z)) + self.shape[-1]

    def jacobian(self, z: Tensor) -> Tensor:
        """(samples, the entries of `weights` and then of `shape`)."""
        rises, sizes = _rises(self._inner(z)), self.shape[:-2].exp()
        steepness = sizes[None, 1:] / _WIDTH @ (rises[1:] * (1 - rises[1:])) + sizes[0]
        by_weight = ((steepness * self._slopes(z))[:, None] * z.T).flatten(0, 1)
        by_shape = [sizes[:, None] * rises, steepness, torch.ones_like(steepness)]
        return torch.cat([by_weight, *by_shape]).T

    def moved(self, step: Tensor) -> Self:
        first, rest = step.split([self.weights.numel(), len(self.shape)])
        weights = self.weights + first.view_as(self.weights)
        return replace(self, weights=weights, shape=self.shape + rest.clamp(-2, 2))

    def effects(self, z: Tensor) -> Tensor:
        """The spread that each subunit gives to the output, to first order."""
        by_bias = self.jacobian(z)[:, z.shape[1] - 1 : self.weights.numel() : z.shape[1]]
        return by_bias.square().mean(0).sqrt() * self.weights[:, :-1].norm(dim=1)


def _rises(h: Tensor) -> Tensor:
    return torch.cat([h[None], torch.sigmoid((h - _KNOTS.to(h)[:, None]) / _WIDTH)])


def quadratic_axes(z: Tensor, target: Tensor) -> tuple[Tensor, Tensor]:
    """The linear filter, and the axes of a quadratic fit, from concave to convex."""
    size = z.shape[1] - 1
    rows, columns = torch.triu_indices(size, size)
    x = torch.cat([z, z[:, rows] * z[:, columns]], 1).double()
    gram = x.T @ x
    found = torch.linalg.solve(gram + 1e-3 * len(x) * torch.eye(len(gram)), x.T @ target.double())
    form = x.new_zeros(size, size).index_put((rows, columns), found[size + 1 :])
    axes = torch.linalg.eigh(form + form.T).eigenvectors.T
    linear = functional.normalize(z[:, :-1].T @ (target - target.mean()), dim=0)
    return functional.pad(linear, (0, 1)), functional.pad(axes.to(z), (0, 1))
