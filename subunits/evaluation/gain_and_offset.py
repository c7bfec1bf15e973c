"""Whether a covariate scales one cell's gain, or shifts its drive.

    y = F[exp(g · s) (d − d₀) + d₀ + o · s + terms] + b · s

The signals s are the covariates, their squares, and others that every null model has. The drive d
is the fit's, plus any sum of what it may have missed of the stimulus. Its mean is d₀. Only a
response with a free baseline has b. A covariate's gain is its entry of g, and its offset that of o.

F is the fit's output a, flattened to log(1 + c a) / c. A fit that lacked the gain has made its
output too steep, and under that a gain would seem too small.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from scipy import linalg, signal, stats

from subunits.analysis.timescales import chance_of_product
from subunits.evaluation.scores import Metrics
from subunits.evaluation.significance import FALSE_SHARE, LEVEL, untested
from subunits.layers.base import default_tensor
from subunits.layers.outputs import Output
from subunits.layers.terms import FARTHEST

_OFFSET, _GAIN = 0, 1  # the order of o and g among the parameters
_NUDGE = 0.01  # of F's input and of log c, for slopes
_FLATTENING = 0.14  # c at first, times the mean activity
_SLIGHT = 0.03  # an effect of one standard deviation that an output's misfit alone can give
LOWEST_ORIGIN = 0.01  # the quantile of the drive, down to which a gain may have its origin
HALVINGS = 20  # of a step: from a rate that is far too low, the first one overshoots by far
_STEPS, _SETTLED, _RIDGE = 20, 0.5, 0.3  # Gauss-Newton steps; the χ² of the last; a precision
_LEFT = 0.02  # of a covariate's variance, which drift and the stimulus must leave


class _Effect(NamedTuple):
    size: float
    error: float
    freedom: float

    def p(self) -> float:
        """Two-sided, that it is more than slight."""
        beyond = max(abs(self.size) - _SLIGHT, 0)
        return float(2 * stats.t.sf(beyond / self.error, self.freedom)) if self.error else 1.0

    def verdict(self, p: float) -> Metrics:
        margin = float(stats.t.isf(LEVEL, self.freedom)) * self.error
        interval = [self.size - margin, self.size + margin]
        return {"answer": p < FALSE_SHARE, "size": self.size, "interval": interval, "p": p}


class _State(NamedTuple):
    """The model in each bin."""

    mean: NDArray
    variance: NDArray
    slope: NDArray  # of F
    by_flattening: NDArray  # F's slope along log c
    gain: NDArray
    drive: NDArray  # d − d₀


class GainAndOffset:
    """The equation above for one cell. All the arrays have the bins as their last axis.

    Args:
        output: F, with the likelihood.
        y, known: the response, and where it was recorded.
        drives: the fit's drive, and then what it may have missed of the stimulus.
        terms: all else that the fit adds to the drive.
        others: the signals that every null model has.
        covariates: those to judge.
    """

    def __init__(
        self,
        output: Output,
        y: NDArray,
        known: NDArray,
        drives: NDArray,
        terms: NDArray,
        others: NDArray,
        covariates: NDArray,
    ) -> None:
        self.output, self.likelihood, self.y, self.known = output, output.likelihood, y, known
        self.drive, self.terms, self.spread = drives[0], terms, drives[0, known].std() or 1
        self.missed = self.spread * self._standard(drives)
        self.covariates = self._standard(covariates).clip(-FARTHEST, FARTHEST)
        others = np.vstack([np.ones(len(y)), self._standard(others)])
        lines = self._unexplained(self.covariates, others)
        both = np.vstack([others, self.covariates])
        bends = self._unexplained(np.square(self.covariates), both) / 2**0.5
        bends *= bends[:, known].std(1)[:, None] > 1e-4  # a binary covariate has no bend
        self.tested = np.vstack([lines, bends])
        self.signals = np.vstack([self.tested, others])
        self.baselines = others[: 0 if self.likelihood.pins_scale else None]
        with torch.no_grad():
            dye = self.likelihood.indicator
            self.dye = dye.kernels().numpy() if dye else np.ones((1, 1))
            activity = output(default_tensor(self.drive + terms)[None])[0, known]
            self.flattening = _FLATTENING / (float(activity.abs().mean()) + 1e-12)
            self._fit()

    def _standard(self, rows: NDArray) -> NDArray:
        centred = np.nan_to_num(rows - rows[:, self.known].mean(1, keepdims=True))
        return centred / centred[:, self.known].std(1, keepdims=True).clip(min=1e-100)

    def _unexplained(self, rows: NDArray, basis: NDArray) -> NDArray:
        seen = basis * self.known
        return rows - rows @ seen.T @ linalg.pinvh(seen @ basis.T) @ basis

    def _dyed(self, rows: NDArray) -> NDArray:
        return signal.oaconvolve(rows, self.dye, axes=1)[:, : len(self.y)]

    def _state(self, p: NDArray, shares: NDArray) -> _State:
        """d₀ is the mean drive, with these `shares` of the bins."""
        s, log_c = self.signals, p[-1]
        o, g, mixture, b = np.split(p[:-1], np.cumsum([len(s), len(s), len(self.missed)]))
        gain, drive = np.exp((g @ s).clip(-5, 5)), self.drive + mixture @ self.missed
        drive -= drive @ shares
        offset = self.drive @ shares + self.spread * o @ s + self.terms
        u = default_tensor(gain * drive + offset)[None]
        slope = self._output(u + _NUDGE, log_c) - self._output(u - _NUDGE, log_c)
        by_flattening = self._output(u, log_c + _NUDGE) - self._output(u, log_c - _NUDGE)
        mean = self.likelihood(self._output(u, log_c) + u.new_tensor(b @ self.baselines))
        slopes = torch.cat([slope, by_flattening]) / (2 * _NUDGE)
        each = torch.cat([mean, self.likelihood.variance(mean), slopes]).double().numpy()
        return _State(*each, gain=gain, drive=drive)  # type: ignore[misc]

    def _output(self, u: torch.Tensor, log_c: float) -> torch.Tensor:
        activity, c = self.output(u), self.flattening * np.exp(np.clip(log_c, -10, 10))
        return activity.sign() * (c * activity.abs()).log1p() / c

    def _carriers(self, state: _State) -> tuple[NDArray, NDArray]:
        """What an entry of o, and one of g, multiply their signal by."""
        return np.full(len(self.y), float(self.spread)), state.gain * state.drive

    def _fit(self) -> None:
        """Take Gauss-Newton steps, and keep what the last one found."""
        y, known = self.y, self.known
        p = np.zeros(2 * len(self.signals) + len(self.missed) + len(self.baselines) + 1)
        shares = known / known.sum()
        for _ in range(_STEPS):
            state = self._state(p, shares)
            weight = known / np.sqrt(state.variance + 1e-3 * state.variance[known].mean())
            shares = np.square(state.slope * weight) + 1e-30  # of the information
            state = self._state(p, shares := shares / shares.sum())
            by_signal = [state.slope * each * self.signals for each in self._carriers(state)]
            by_mixture = state.slope * state.gain * (self.missed - self.missed @ shares[:, None])
            x = np.vstack([*by_signal, by_mixture, self.baselines, state.by_flattening])
            x = weight * self._dyed(x)
            errors = weight * (y - state.mean)
            inverse = linalg.pinvh(x @ x.T + _RIDGE * np.eye(len(p)))
            step = inverse @ (gradient := x @ errors - _RIDGE * p)
            if step @ gradient < _SETTLED:
                break
            for moved in (p + step / 2**n for n in range(HALVINGS)):
                left = weight * (y - self._state(moved, shares).mean)
                if left @ left + _RIDGE * moved @ moved < errors @ errors + _RIDGE * p @ p:
                    p = moved
                    break
        errors /= max(1 - len(p) / known.sum(), 0.01) ** 0.5  # for what the fit has taken of them
        self.errors = state.slope * self._dyed((weight * errors)[None, ::-1])[0, ::-1]  # along u
        self.state, self.weight = state, weight
        self.sizes, self.variances = p + step, inverse.diagonal()
        # The drive has been scaled to suit F, and an offset is in units of its spread.
        scaled = state.drive[known].std() * stats.gmean(state.gain[known])
        self.units = {_OFFSET: self.spread / (scaled or self.spread), _GAIN: 1.0}

    def _effect(self, kind: int, row: int) -> _Effect:
        """Its error is that of white noise, widened by how slow the signal and the errors are."""
        carrier, at = self._carriers(self.state)[kind], kind * len(self.signals) + row
        alone = self._unexplained(self.tested[row], np.delete(self.tested, row, 0))
        chance, freedom = chance_of_product((self.errors * carrier)[self.known], alone[self.known])
        slopes = self.weight * self._dyed(self.state.slope * carrier * alone[None])
        least = 1 if self.likelihood.of_counts else 0  # few spikes measure their own noise badly
        widening = max(chance / (np.square(slopes).sum() + _RIDGE), least)
        size, error = self.sizes[at], np.sqrt(self.variances[at] * widening)
        return _Effect(float(self.units[kind] * size), float(self.units[kind] * error), freedom)

    def verdicts(self) -> Iterator[Metrics]:
        """Yield each covariate's. A size is that of its line, but its bend counts in the test."""
        count, known = len(self.covariates), self.known
        drive = self.state.drive[known]
        low = np.quantile(drive, LOWEST_ORIGIN) / (drive.std() or 1)
        for row in range(count):
            if self.tested[row, known].var() < _LEFT * self.covariates[row, known].var():
                yield untested("it cannot be told from a drift, or from the stimulus")
                continue
            offset, gain = self._effect(_OFFSET, row), self._effect(_GAIN, row)
            p_offset = _either(offset.p(), self._effect(_OFFSET, count + row).p())
            p_gain = _either(gain.p(), self._effect(_GAIN, count + row).p())
            p = _either(p_offset, p_gain)
            if p_gain < FALSE_SHARE:  # about a lower origin, a gain shifts the mean drive too
                ends = [offset.size, offset.size + gain.size * low]
                nearest = 0.0 if ends[0] * ends[1] <= 0 else min(ends, key=abs)
                p_offset = offset._replace(size=nearest).p()
            parts = {"gain": gain.verdict(p_gain), "offset": offset.verdict(p_offset)}
            yield {"answer": p < FALSE_SHARE, "lead": None, "interval": None, "p": p, **parts}


def _either(first: float, second: float) -> float:
    """The p of the better of two tests, by Bonferroni's rule."""
    return min(1.0, 2 * min(first, second))
