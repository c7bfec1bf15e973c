"""Adam along the principal axes of a readout's gradients."""

from collections.abc import Sequence

import torch
from torch import Tensor

from subunits.layers.readout import Reader, Readout

_LEAST_CELLS = 16  # real recordings of 19 to 119 gain by it, and those of 8 or fewer do not
_MOST_SIGNALS = 512  # beyond which the axes cost more than the rest of a round
_KEPT = 0.8  # of the gradients' covariance, from one round to the next


def rotated_weights(readouts: Sequence[Reader]) -> list[Tensor]:
    """Return the weights of the readouts that gain by a `Rotation`."""
    dense = [r.weight for r in readouts if isinstance(r, Readout) and r.count >= _LEAST_CELLS]
    return [weight for weight in dense if weight.shape[-2:].numel() <= _MOST_SIGNALS]


class Rotation:
    """For each step, turns readouts' weights to axes along which their gradients are uncorrelated.

    Subunits' outputs are strongly correlated. So what they share sets Adam's scale for every
    weight, and their differences are learned slowly. Along the principal axes, each direction has a
    separate scale. Weight decay does not depend on the axes.

    Args:
        weights: those to turn.
        stacked: whether their first axis runs over a network's members.
    """

    def __init__(self, weights: Sequence[Tensor], stacked: bool = False) -> None:
        self.axes, self.covariance = dict[Tensor, Tensor](), dict[Tensor, Tensor]()
        self.turned: list[Tensor] = []
        for weight in weights:
            identity = torch.eye(weight.shape[-2:].numel()).to(weight)
            self.axes[weight] = identity.repeat(len(weight) if stacked else 1, 1, 1)
            self.covariance[weight] = torch.zeros_like(self.axes[weight])

    def _rows(self, weight: Tensor, values: Tensor) -> Tensor:
        """View values that are shaped like the weight as (members, cells × paths, signals)."""
        members, signals, _ = self.axes[weight].shape
        return values.view(members, -1, signals)

    @torch.no_grad()
    def turn(self) -> None:
        """Call before the optimiser's step. A session that was not drawn has no gradient."""
        for weight, axes in self.axes.items():
            if weight.grad is not None:
                rows, gradient = self._rows(weight, weight), self._rows(weight, weight.grad)
                self.covariance[weight] += gradient.mT @ gradient
                rows.copy_(rows @ axes)
                gradient.copy_(gradient @ axes)
                self.turned.append(weight)

    @torch.no_grad()
    def turn_back(self) -> None:
        """Call after the optimiser's step."""
        while self.turned:
            weight = self.turned.pop()
            rows = self._rows(weight, weight)
            rows.copy_(rows @ self.axes[weight].mT)

    @torch.no_grad()
    def renew(self, optimizer: torch.optim.Optimizer) -> None:
        """Take the axes of the latest gradients, and carry Adam's moments over to them."""
        for weight, covariance in self.covariance.items():
            if not covariance.isfinite().all():  # the round diverged
                covariance.zero_()
            if not (state := optimizer.state.get(weight)):
                continue
            axes = torch.linalg.eigh(covariance.cpu().double()).eigenvectors
            axes = axes.to(weight.dtype).to(weight.device)  # which may have no float64
            change = self.axes[weight].mT @ axes
            for name, factor in (("exp_avg", change), ("exp_avg_sq", change.square())):
                moment = self._rows(weight, state[name])
                moment.copy_(moment @ factor)
            self.axes[weight] = axes
            covariance *= _KEPT
