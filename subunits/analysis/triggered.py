"""The spike-triggered average and covariance."""

import math
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from scipy import stats
from torch import Tensor

from subunits.data import checks
from subunits.data.recording import Recording, Spans, require_spikes
from subunits.errors import InputError
from subunits.layers import FreeFilters, LagBasis, Preprocess
from subunits.layers.filters import Filters
from subunits.models.blocks import Blocks

_CHUNK = 2**22  # values of the lagged stimulus at a time
_WEAKEST = 1e-4  # of the largest variance: whitening drops weaker directions
_FALSE_ALARM = 0.01
_LARGEST = 8192  # dimensions of a covariance matrix


class Spectrum(NamedTuple):
    """Changes in variance, from the largest rise to the largest fall, and their directions."""

    values: Tensor
    vectors: Tensor  # (directions, dimensions)


class Ensemble:
    """The stimuli before the scored bins, as `bank`'s regressors. No lag matrix is kept."""

    def __init__(
        self, rec: Recording, spans: Spans, memory: int, preprocess: Preprocess, bank: Filters
    ) -> None:
        mask, self.bank = rec.mask(spans, memory), bank
        self.counts, self.gap = rec.totals[mask, 0].astype(np.float32), (memory + 1) * rec.upsample
        self.showings = rec.showings[mask, 0].astype(np.float32)
        if not self.counts.any():
            raise InputError("No spike follows a whole window of valid frames. Shorten window.")
        self.dimensions = bank.weight[0].numel()
        blocks = Blocks(rec, rec.unbroken(spans), preprocess, memory, bank.weight)
        self.blocks = blocks if blocks.large else list(blocks)
        places = map(blocks.place, range(len(blocks)))
        self.scored = [np.flatnonzero(own & mask[bins]) for bins, own in places]

    @torch.no_grad()
    def moments(self, weights: NDArray, second: bool = True) -> tuple[Tensor, Tensor]:
        """The weighted mean and covariance, in float64 on the CPU."""
        if second and self.dimensions > _LARGEST:
            raise InputError(
                f"A covariance over {self.dimensions} lags and pixels would take "
                f"{8e-9 * self.dimensions**2:.1f} GB; the limit is {_LARGEST} dimensions. "
                "Shorten window, or crop the stimulus."
            )
        mean = torch.zeros(self.dimensions, dtype=torch.float64)
        power = mean.new_zeros([self.dimensions * second] * 2)
        shares = np.split(weights, np.cumsum([len(bins) for bins in self.scored])[:-1])
        for block, bins, own in zip(self.blocks, self.scored, shares, strict=True):
            stimulus, used = block.inputs.stimulus, np.flatnonzero(own)
            for some in np.array_split(used, 1 + len(used) * self.dimensions // _CHUNK):
                x = self.bank.regressors(stimulus, torch.tensor(bins[some], device=stimulus.device))
                weight = x.new_tensor(own[some])
                mean += (x @ weight).cpu()
                if second:
                    power += (x * weight @ x.T).cpu()
        mean /= float(weights.sum())
        return mean, power / float(weights.sum()) - mean.outer(mean) if second else power

    @cached_property
    def prior(self) -> tuple[Tensor, Tensor]:
        return self.moments(self.showings)

    def whitening(self, keep: int | None = None) -> Tensor:
        """W (kept, dimensions), such that W s is white. WᵀW is the truncated pseudoinverse."""
        variances, axes = torch.linalg.eigh(self.prior[1])
        count = min(keep or len(variances), int((variances > _WEAKEST * variances[-1]).sum()))
        return (axes[:, -count:] / variances[-count:].sqrt()).T.flip(0)

    def average(self, whitening: Tensor | None) -> Tensor:
        prior = self.moments(self.showings, False) if whitening is None else self.prior
        shift = self.moments(self.counts, False)[0] - prior[0]
        return shift if whitening is None else whitening.T @ (whitening @ shift)

    def spectrum(self, whitening: Tensor | None, project: bool, shift: int = 0) -> Spectrum:
        """Of the spike-triggered covariance less the prior one, for spikes moved by `shift`."""
        mean, covariance = self.moments(np.roll(self.counts / self.showings, shift) * self.showings)
        axes = torch.eye(self.dimensions).to(mean) if whitening is None else whitening
        if project:  # go on in the space orthogonal to the STA
            sta = axes @ (mean - self.prior[0])
            axes = torch.linalg.qr(sta[:, None], "complete").Q[:, 1:].T @ axes
        values, vectors = torch.linalg.eigh(axes @ (covariance - self.prior[1]) @ axes.T)
        return Spectrum(values.flip(0), vectors.T.flip(0) @ axes)

    def chance(
        self, whitening: Tensor | None, project: bool, shifts: int, rng: np.random.Generator
    ) -> tuple[float, float]:
        """The values that time-shifted spike trains pass, on either side, once in a hundred."""
        gap = min(2 * self.gap, len(self.counts) // 3)
        moves = rng.integers(gap, len(self.counts) - gap, shifts)
        ends = np.array(
            [self.spectrum(whitening, project, m).values[[-1, 0]].numpy() for m in moves]
        )
        errors = stats.t.isf(_FALSE_ALARM / 2, shifts - 1) * math.sqrt(1 + 1 / shifts)
        low, high = ends.mean(0) + errors * ends.std(0, ddof=1) * [-1, 1]
        return float(low), float(high)


class Covariance(NamedTuple):
    eigenvalues: NDArray  # changes in variance, falling; as shares of it where whitened
    filters: NDArray  # (directions, lags, *space), of unit norm
    significant: NDArray  # a flag for each direction
    chance: tuple[float, float]  # the range of eigenvalues that shifted spike trains give


def sta(rec: Recording, window: float, whiten: bool | int = False) -> NDArray:
    """The mean stimulus before a spike, less the overall mean: (lags, *space), lag 0 first.

    A bin counts once for each of its spikes. `whiten` multiplies by the pseudoinverse of the
    stimulus's covariance; a number keeps that many of its strongest directions.
    """
    ensemble, whitening, unit = _prepare(rec, window, whiten)
    average = ensemble.average(whitening).numpy().reshape(-1, *rec.space)
    return average / unit if whiten else average * unit


def stc(
    rec: Recording,
    window: float,
    whiten: bool | int = True,
    project_out_sta: bool = True,
    shifts: int = 20,
    seed: int = 0,
) -> Covariance:
    """The directions along which spikes change the stimulus's variance, and which beat chance."""
    if shifts < 3:
        raise InputError(f"shifts must be 3 or more, but it is {shifts}.")
    ensemble, whitening, unit = _prepare(rec, window, whiten)
    if project_out_sta and (ensemble.dimensions if whitening is None else len(whitening)) < 2:
        raise InputError("Without the STA no direction is left. Set project_out_sta=False.")
    values, vectors = ensemble.spectrum(whitening, project_out_sta)
    low, high = ensemble.chance(whitening, project_out_sta, shifts, np.random.default_rng(seed))
    if np.ndim(unit):  # unlike columns, each back in its own unit
        vectors = (vectors.reshape(len(values), -1, *rec.space) / torch.tensor(unit)).flatten(1)
    filters = torch.nn.functional.normalize(vectors).numpy().reshape(len(values), -1, *rec.space)
    significant, size = ((values < low) | (values > high)).numpy(), 1 if whiten else unit**2
    return Covariance(size * values.numpy(), filters, significant, (size * low, size * high))


def _prepare(
    rec: Recording, window: float, whiten: bool | int
) -> tuple[Ensemble, Tensor | None, Any]:
    """The ensemble, its whitening, and the scales of the stimulus as given."""
    require_spikes(rec, "A spike-triggered ensemble")
    if rec.cells > 1:
        raise InputError("A spike-triggered ensemble is one cell's: pass rec.cell(i).")
    if checks.positive(window, "window") >= rec.frames * rec.dt:
        raise InputError(f"window={window:g} s is longer than the recording. It is in seconds.")
    preprocess, basis = Preprocess.measure(rec), LagBasis(window, rec.dt, rec.upsample)
    if not whiten:  # the plain covariance is that of the stimulus in its own units
        preprocess = preprocess.rebuilt(column_scales=None)
    with torch.random.fork_rng(devices=[]):
        bank = FreeFilters(1, rec.space, basis)
    ensemble = Ensemble(rec, rec.trials, basis.memory, preprocess, bank)
    keep = None if whiten is True else int(whiten)
    return ensemble, ensemble.whitening(keep) if whiten else None, preprocess.scales
