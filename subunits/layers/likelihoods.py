"""How a response scatters about a model's mean: its loss, variance, noise and samples."""

import math
from collections.abc import Iterable, Sequence
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor, nn

from subunits.data.recording import Recording, Spans
from subunits.errors import InputError
from subunits.kernels.convolution import convolve_each
from subunits.kernels.poisson import poisson_loss
from subunits.layers.base import Layer, Role, of_cells
from subunits.layers.bases import count_lags

TINY_RATE = 1e-20  # spikes per bin; keeps the logarithm finite
LEAST_MEAN = 1e-12  # keeps y / μ², and its square, finite in float32
_DISPERSIONS = (1e-4, 1e3)  # of counts. The lower limit is practically Poisson
_HALVINGS = 16


class Indicator(Layer):
    """A slow indicator, such as a calcium dye: h ∗ x.

    h(t) ∝ (1 − exp(−t / rise)) exp(−t / decay), with both times for each cell. It has unit norm, so
    that a change in the times hardly changes the trace's spread.

    Args:
        window: The seconds after which h is cut off.
        step: The duration of a bin, in seconds.
        start: The decay that a fit begins with, in seconds.
        cells: The number of cells.
    """

    carried = ("lags",)
    usual_role = Role.DECAY

    def __init__(self, window: float, step: float, start: float, cells: int = 1) -> None:
        super().__init__()
        self.window, self.step, self.start, self.cells = window, step, start, cells
        self.lags = count_lags(window, step)
        self.log_decay = nn.Parameter(torch.full((cells, 1), math.log(start)))
        self.log_rise = nn.Parameter(torch.full((cells, 1), math.log(max(step / 2, start / 10))))

    @property
    def memory_bins(self) -> int:
        return self.lags  # and one more, for the errors' persistence

    @property
    def decay(self) -> NDArray:
        """(cells,), in seconds."""
        return self.log_decay.detach().exp().cpu().numpy()[:, 0]

    @property
    def rise(self) -> NDArray:
        """(cells,), in seconds."""
        return self.log_rise.detach().exp().cpu().numpy()[:, 0]

    def retime(self, dt: float, upsample: int) -> None:
        self.step = dt / upsample
        self.lags = count_lags(self.window, self.step)

    def kernels(self) -> Tensor:
        """h: (cells, lags), lag 0 first."""
        t = self.step * torch.arange(self.lags).to(self.log_decay)
        rising = -torch.expm1(-(t + self.step / 2) / self.log_rise.exp())
        return nn.functional.normalize(rising * torch.exp(-t / self.log_decay.exp()))

    def forward(self, x: Tensor) -> Tensor:
        return convolve_each(x, self.kernels())


class Observed(NamedTuple):
    """A model's mean, the response, and whether that is scored: each (cells, bins)."""

    mean: Tensor
    y: Tensor
    scored: Tensor


class Likelihood(Layer):
    """How a response scatters about the mean. An output F holds one.

    A subclass supplies `loss`, `variance`, `log_density` and `sample`. With `has_noise`, it also
    has a buffer `log_dispersion`, and supplies `estimate` and `held_out_noise`. Inside a model, a
    response is in the units that `encode` gives.
    """

    name: ClassVar[str] = "own"
    of_counts: ClassVar[bool] = True
    has_noise: ClassVar[bool] = False  # whether it has a dispersion, apart from the mean
    pins_scale: ClassVar[bool] = True  # whether the response's mean settles the height of F
    label: ClassVar[str] = "spikes/s"
    gain_key: ClassVar[str] = "bits_per_spike"
    indicator: Indicator | None
    log_dispersion: Tensor  # (cells, 1), if it has noise

    def __init__(self) -> None:
        super().__init__()
        self.indicator = None

    @classmethod
    def measure(cls, rec: Recording, spans: Spans | None = None) -> Self:
        """Return one for a recording's cells, measured on `spans`, or by default on all of it."""
        cls.check(rec)
        return cls().for_cells(rec.cells)

    @classmethod
    def check(cls, rec: Recording) -> None:
        if cls.of_counts != rec.spiking:
            others = "poisson or negative_binomial" if rec.spiking else "gaussian or gamma"
            needs, has = ("counts", "response") if cls.of_counts else ("response", "counts")
            raise InputError(
                f"A model with a {cls.name} likelihood takes {needs}=, but the recording was given "
                f"{has}=. Give the data as {needs}=, or fit with likelihood={others}."
            )

    def for_cells(self, cells: int) -> Self:
        """Return an unfitted one of the same kind, for this number of cells."""
        return self

    def take(self, cells: Sequence[int]) -> Self:
        """Return the likelihood of some of its cells."""
        return self

    @property
    def units(self) -> Any:
        """Equal for two likelihoods that `encode` alike."""
        return None

    def encode(self, response: NDArray) -> NDArray:
        """Convert a recorded response (..., cells) to the model's units."""
        return response

    def decode(self, mean: Any, bin_width: float) -> Any:
        """Convert a mean (..., cells), an array or a tensor, to the units of `predict`."""
        return mean / bin_width

    def forward(self, activity: Tensor) -> Tensor:
        """From F(u) to the mean: (cells, bins)."""
        return activity

    def steady(self, activity: Tensor) -> Tensor:
        """Return the mean at steady state, if each value of F(u) were held."""
        return activity

    def activity_for(self, mean: Tensor) -> Tensor:
        """Return the F that gives this mean (cells, 1). It may lower a fitted baseline."""
        return mean

    def loss(self, mean: Tensor, y: Tensor, scored: Tensor) -> Tensor:
        """Return the negative log-likelihood, summed over bins, up to constants.

        Its gradient is the same for repeats as for their mean under the sum of their weights.

        Args:
            mean: The predicted response.
            y: The recorded response.
            scored: Each bin's weight in the sum.
        """
        raise NotImplementedError

    def variance(self, mean: Tensor) -> Tensor:
        """Return the variance that the loss assumes: 1 / its curvature in the mean.

        Args:
            mean: The predicted response.
        """
        raise NotImplementedError

    def innovations(self, errors: Tensor) -> Tensor:
        """Whiten errors (cells, bins) in time, keeping their variance."""
        return errors

    def log_density(self, mean: Tensor, y: Tensor, noise: Any) -> Tensor:
        """Return log p(y) in nats. Counts leave out log y!.

        Args:
            mean: The predicted response.
            y: The recorded response.
            noise: The logarithm of the dispersion.
        """
        raise NotImplementedError

    def estimate(self, observed: Iterable[Observed]) -> Tensor:
        """The most likely log dispersion: (cells, 1)."""
        raise NotImplementedError

    def fit_noise(self, observed: Sequence[Observed]) -> None:
        self.log_dispersion.copy_(self.estimate(observed).float())

    def held_out_noise(self, observed: Iterable[Observed]) -> Tensor:
        """The log dispersion at which the model is scored on these data."""
        raise NotImplementedError

    def sample(self, rng: np.random.Generator, mean: NDArray) -> NDArray:
        """Draw a response, in the recorded units.

        Args:
            rng: The source of random numbers.
            mean: The predicted response (..., cells), in the model's units.
        """
        raise NotImplementedError

    @property
    def dispersion(self) -> NDArray:
        """Each cell's dispersion, or a single zero if the likelihood has none."""
        return self.log_dispersion.exp().cpu().numpy()[:, 0] if self.has_noise else np.zeros(1)


class Poisson(Likelihood):
    """Counts whose variance is their mean."""

    name = "poisson"

    def loss(self, mean: Tensor, y: Tensor, scored: Tensor) -> Tensor:
        return poisson_loss(mean, y, scored)

    def variance(self, mean: Tensor) -> Tensor:
        return mean + TINY_RATE

    def log_density(self, mean: Tensor, y: Tensor, noise: Any) -> Tensor:
        return y * (mean + TINY_RATE).log() - mean

    def sample(self, rng: np.random.Generator, mean: NDArray) -> NDArray:
        return rng.poisson(mean)


class NegativeBinomial(Likelihood):
    """Counts of variance μ + α μ², with a `dispersion` α for each cell.

    Args:
        cells: The number of cells.
    """

    name, has_noise = "negative_binomial", True

    def __init__(self, cells: int = 1) -> None:
        super().__init__()
        self.cells = cells
        self.register_buffer("log_dispersion", torch.zeros(cells, 1))

    def for_cells(self, cells: int) -> Self:
        return type(self)(cells)

    def take(self, cells: Sequence[int]) -> Self:
        return of_cells(self, cells)

    def loss(self, mean: Tensor, y: Tensor, scored: Tensor) -> Tensor:
        return (scored * self._losses(mean, y, (-self.log_dispersion).exp())).sum()

    def _losses(self, mean: Tensor, y: Tensor, size: Tensor) -> Tensor:
        mean = mean + LEAST_MEAN
        return (y + size) * (mean / size).log1p() - y * mean.log()

    def variance(self, mean: Tensor) -> Tensor:
        return mean + self.log_dispersion.exp() * mean.square() + TINY_RATE

    def log_density(self, mean: Tensor, y: Tensor, noise: Tensor) -> Tensor:
        size = (-noise).exp()
        log_coefficient = (y + size).lgamma() - size.lgamma() + y * noise
        return log_coefficient - self._losses(mean, y, size)

    def estimate(self, observed: Iterable[Observed]) -> Tensor:
        mean, y, scored = (torch.cat(each, 1) for each in zip(*observed, strict=True))
        low, high = (mean.new_full((len(mean), 1), math.log(limit)) for limit in _DISPERSIONS)
        # Σ digamma(y + size) − digamma(size) needs only how often each count occurs.
        values, places = y.unique(return_inverse=True)
        occurrences = mean.new_zeros(len(y), len(values)).scatter_add_(1, places, scored)
        for _ in range(_HALVINGS):
            size = (-(middle := (low + high) / 2)).exp()
            slope = (scored * ((mean - y) / (mean + size) - (mean / size).log1p())).sum(1)
            slope += (occurrences * ((values + size).digamma() - size.digamma())).sum(1)
            above = slope[:, None] > 0  # a larger size is more likely
            low, high = low.where(above, middle), middle.where(above, high)
        return (low + high) / 2

    def held_out_noise(self, observed: Iterable[Observed]) -> Tensor:
        return self.log_dispersion.cpu().double()

    def sample(self, rng: np.random.Generator, mean: NDArray) -> NDArray:
        return rng.poisson(rng.gamma(1 / self.dispersion, mean * self.dispersion))
