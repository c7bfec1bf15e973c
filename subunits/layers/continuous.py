"""Likelihoods of responses that are not counts: calcium, voltage, mean rates."""

import math
from collections.abc import Iterable, Sequence
from typing import Any, Self

import numpy as np
import torch
from numpy.typing import ArrayLike, NDArray
from torch import Tensor, nn

from subunits.data.recording import Recording, Spans
from subunits.errors import InputError
from subunits.layers.base import Role, default_tensor, of_cells, with_rows
from subunits.layers.likelihoods import LEAST_MEAN, Indicator, Likelihood, Observed

_LEAST_ACTIVITY = 0.05  # standard deviations: the mean of F, where a baseline leaves it less
_LEAST_NOISE = 1e-3  # of the response's variance
_USUAL_PERSISTENCE, _MOST_PERSISTENCE = 0.5, 0.95
_REFINEMENTS = 16


class Continuous(Likelihood):
    """A real response of this `mean` and standard deviation `scale`, one of each for each cell.

    Until a fit has measured the noise, it is taken to be as large as the response's whole spread.
    With an `indicator`, F(u) passes through that.
    """

    of_counts, has_noise, label, gain_key = False, True, "response", "bits_per_bin"
    carried = ("mean", "scale")

    def __init__(
        self, mean: ArrayLike = 1.0, scale: ArrayLike = 1.0, indicator: Indicator | None = None
    ) -> None:
        super().__init__()
        # Float64, outside torch: a large offset must be removed before rounding to float32.
        self.mean, self.scale = (np.array(each, np.float64, ndmin=1) for each in (mean, scale))
        self.indicator = indicator
        self.register_buffer("log_dispersion", default_tensor(self._widest()))

    def _widest(self) -> NDArray:
        """(cells, 1): the log dispersion of the whole response."""
        return np.zeros((len(self.mean), 1))

    def _precision(self) -> Tensor:
        """Return 1 / dispersion, capped so that float32 copes with a noiseless response."""
        least = self.log_dispersion.new_tensor(self._widest()) + math.log(_LEAST_NOISE)
        return (-torch.maximum(self.log_dispersion, least)).exp()

    @classmethod
    def measure(cls, rec: Recording, spans: Spans | None = None) -> Self:
        cls.check(rec)
        known = rec.known & rec.mask(rec.trials if spans is None else spans, 0)[:, None]
        responses = [rec.counts[..., cell][known[..., cell]] for cell in range(rec.cells)]
        moments = [(y.mean(), y.std()) if len(y) and np.ptp(y) else None for y in responses]
        if not any(moments):
            raise InputError(
                "The response is constant over the training data, so nothing can be fitted. Check "
                "that it is the right variable, with time as its first axis."
            )
        return cls(*np.transpose([pair or (1, 1) for pair in moments]))

    def for_cells(self, cells: int) -> Self:
        dye = self.indicator.rebuilt(cells=cells) if self.indicator else None
        return type(self)(np.ones(cells), np.ones(cells), dye)

    def take(self, cells: Sequence[int]) -> Self:
        taken = with_rows(self, [*self._parameters, *self._buffers], cells)
        taken.mean, taken.scale = self.mean[list(cells)], self.scale[list(cells)]
        taken.indicator = of_cells(self.indicator, cells) if self.indicator else None
        return taken

    def adopt(self, name: str, value: NDArray) -> bool:
        if fits := value.shape == self.mean.shape:
            setattr(self, name, value.copy())
        return fits

    @property
    def origin(self) -> NDArray:
        """The response that is 0 inside the model."""
        return 0 * self.mean

    @property
    def units(self) -> Any:
        return self.origin.tobytes(), self.scale.tobytes()

    def encode(self, response: NDArray) -> NDArray:
        return (response - self.origin) / self.scale

    def decode(self, mean: Any, bin_width: float) -> Any:
        like = mean.new_tensor if isinstance(mean, Tensor) else np.asarray
        return like(self.origin) + like(self.scale) * mean

    def forward(self, activity: Tensor) -> Tensor:
        return self.indicator(activity) if self.indicator else activity

    def _area(self) -> Tensor | float:
        return self.indicator.kernels().sum(1, keepdim=True) if self.indicator else 1.0

    def steady(self, activity: Tensor) -> Tensor:
        return activity * self._area()

    def activity_for(self, mean: Tensor) -> Tensor:
        return mean / self._area()

    def held_out_noise(self, observed: Iterable[Observed]) -> Tensor:
        """Estimate it on the scored data: a close fit makes the training noise too small."""
        return self.estimate(observed)

    def _losses(self, mean: Tensor, y: Tensor) -> Tensor:
        """Return each bin's loss at a dispersion of 1."""
        raise NotImplementedError

    def loss(self, mean: Tensor, y: Tensor, scored: Tensor) -> Tensor:
        return ((scored * self._losses(mean, y)).sum(-1, keepdim=True) * self._precision()).sum()

    def _mean_loss(self, observed: Iterable[Observed]) -> Tensor:
        sums = [torch.stack([(w * self._losses(m, y)).sum(1), w.sum(1)]) for m, y, w in observed]
        total, bins = torch.stack(sums).sum(0)[..., None]
        return (total / bins.clamp(min=1)).clamp(min=LEAST_MEAN)


class Gaussian(Continuous):
    """Real values about a baseline plus F(u), with a variance for each cell: its `dispersion`.

    An indicator slows the noise of the cell's activity too. The loss then takes each error
    less `persistence` times the one before, which leaves errors that are nearly independent.

    With a negative `scale`, activity lowers the response, as it does an inward current.

    Args:
        mean: The response's mean, for each cell.
        scale: Its standard deviation, for each cell.
        indicator: A slow indicator through which F(u) passes, if any.
    """

    name, pins_scale = "gaussian", False
    persistence: Tensor
    usual_role = Role.OBSERVATION

    def __init__(
        self, mean: ArrayLike = 0.0, scale: ArrayLike = 1.0, indicator: Indicator | None = None
    ) -> None:
        super().__init__(mean, scale, indicator)
        self.baseline = nn.Parameter(torch.full((len(self.mean), 1), -0.5))
        self.register_buffer("persistence", torch.full((len(self.mean), 1), _USUAL_PERSISTENCE))

    @property
    def origin(self) -> NDArray:
        return self.mean

    @property
    def dispersion(self) -> NDArray:
        return self.scale**2 * super().dispersion

    def forward(self, activity: Tensor) -> Tensor:
        return super().forward(activity + self.baseline)

    def steady(self, activity: Tensor) -> Tensor:
        return super().steady(activity + self.baseline)

    @torch.no_grad()
    def activity_for(self, mean: Tensor) -> Tensor:
        level = super().activity_for(mean)
        self.baseline.copy_(torch.minimum(self.baseline, level - _LEAST_ACTIVITY))
        return level - self.baseline

    def loss(self, mean: Tensor, y: Tensor, scored: Tensor) -> Tensor:
        if self.indicator:
            mean, y = self.innovations(mean), self.innovations(y)
            scored = scored * nn.functional.pad(scored > 0, (1, -1))
        return super().loss(mean, y, scored)

    def _losses(self, mean: Tensor, y: Tensor) -> Tensor:
        return (mean - y).square() / 2

    def innovations(self, errors: Tensor) -> Tensor:
        if not self.indicator:
            return errors
        kept, before = self.persistence.to(errors), nn.functional.pad(errors, (1, -1))
        return (errors - kept * before) * (1 - kept**2).rsqrt()

    def fit_noise(self, observed: Sequence[Observed]) -> None:
        super().fit_noise(observed)
        if self.indicator:
            errors = torch.cat([(mean - y) * (w > 0) for mean, y, w in observed], 1)
            alike = (errors[:, 1:] * errors[:, :-1]).sum(1) / (errors.square().sum(1) + LEAST_MEAN)
            self.persistence.copy_(alike.clamp(0, _MOST_PERSISTENCE).float()[:, None])

    def variance(self, mean: Tensor) -> Tensor:
        return torch.ones_like(mean) / self._precision()

    def log_density(self, mean: Tensor, y: Tensor, noise: Tensor) -> Tensor:
        width = (noise + math.log(2 * math.pi)) / 2 + y.new_tensor(self.scale).abs().log()[:, None]
        return -self._losses(mean, y) * (-noise).exp() - width

    def estimate(self, observed: Iterable[Observed]) -> Tensor:
        return (2 * self._mean_loss(observed)).log()

    def sample(self, rng: np.random.Generator, mean: NDArray) -> NDArray:
        return rng.normal(self.decode(mean, 1), np.sqrt(self.dispersion))


class Gamma(Continuous):
    """Positive values of variance α μ², with a `dispersion` α for each cell.

    Args:
        mean: The response's mean, for each cell.
        scale: Its standard deviation, for each cell.
        indicator: A slow indicator through which F(u) passes, if any.
    """

    name = "gamma"

    @classmethod
    def check(cls, rec: Recording) -> None:
        super().check(rec)
        if (wrong := rec.known & rec.usable[:, None] & (rec.counts <= 0)).any():
            raise InputError(
                f"A gamma likelihood needs a response above zero, but {wrong.sum()} value(s) are "
                f"not, down to {rec.counts[wrong].min():g}. Use likelihood=gaussian, or give the "
                "signal with its baseline, such as F in place of ΔF/F."
            )

    def _widest(self) -> NDArray:
        return 2 * np.log(self.scale / self.mean)[:, None]

    def _losses(self, mean: Tensor, y: Tensor) -> Tensor:
        ratio = y.clamp(min=LEAST_MEAN) / (mean + LEAST_MEAN)
        return ratio - 1 - ratio.log()

    def variance(self, mean: Tensor) -> Tensor:
        return (mean + LEAST_MEAN).square() / self._precision()

    def log_density(self, mean: Tensor, y: Tensor, noise: Tensor) -> Tensor:
        shape, raw = (-noise).exp(), y.clamp(min=LEAST_MEAN) * y.new_tensor(self.scale)[:, None]
        height = -shape * (1 + noise) - shape.lgamma() - raw.log()
        return height - shape * self._losses(mean, y)

    def estimate(self, observed: Iterable[Observed]) -> Tensor:
        """Solves log k − digamma(k) = the mean loss, which is nearly linear in 1 / k."""
        loss = self._mean_loss(observed)
        dispersion = loss.clone()
        for _ in range(_REFINEMENTS):
            dispersion *= loss / (-dispersion.log() - (1 / dispersion).digamma()).clamp(min=1e-15)
        return dispersion.log()

    def sample(self, rng: np.random.Generator, mean: NDArray) -> NDArray:
        return rng.gamma(1 / self.dispersion, self.decode(mean, 1) * self.dispersion)
