"""One cell under several conditions: how its response changes, and what each change gains.

A cell's response is h F[g (d(t − δ) − d₀) + d₀ + o + terms] + b, for one drive d. Each condition
has its own parameters p = (log g, log h, o, b, δ). The gain is g and h, the offset o and b, and the
latency δ. A null model has one of those three alike in all the conditions.

Each claim must also beat a null model in which d takes in any sum of the signals of the cell's best
small model. So what the fit has missed of the stimulus does not pass for a change in the cell.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from subunits.data.recording import Recording
from subunits.evaluation.accounts import BENDS
from subunits.evaluation.gain_and_offset import HALVINGS, LOWEST_ORIGIN
from subunits.layers.outputs import Output

ENTRIES = {"gain": (0, 1), "offset": (2, 3), "latency": (4,)}  # of p
_EITHER, _DELAY, _SIZE = (0, 1, 2, 3), 4, 5  # the gain's and the offset's; δ's; how many in all
STRETCHES = 30  # of a recording, which are taken as independent
_RANGE = 3.0  # of log g and log h
_RIDGE = 0.5  # nats for a unit of each entry of p, which settles those that act alike
_STEP = 0.02  # of each entry of p, for derivatives
_STEPS, _SETTLED = 20, 0.1  # of a fit; and the nats that one must gain
DRIFTS = (1, 3)  # degrees of the polynomials of time that are tried
_CHANCE = 2.0  # held-out nats, which a drift seldom gains in a steady cell


class Series(NamedTuple):
    """One cell in one condition. Unless it says otherwise, each is (repeats, bins)."""

    drives: Tensor  # (conditions, bins): under each condition's filters
    missed: Tensor  # (k, bins): the small model's signals, after the common drive once it is known
    clock: Tensor  # (k, repeats, bins): polynomials of time
    terms: Tensor  # one row, where the repeats are alike
    y: Tensor
    known: Tensor  # the bins to fit
    tested: Tensor
    blocks: Tensor  # the block of each tested bin
    stretches: Tensor  # (bins,)
    origin: Tensor | None = None  # d₀; by default the mean drive
    free: int = 0  # how many of the missed signals the drive may take in
    drift: int = 0  # how many of the polynomials move h and b

    def flat(self, values: Tensor) -> Tensor:
        """As a likelihood takes them: one row, with each repeat in turn."""
        return values.expand_as(self.y).reshape(1, -1)

    def half(self, parity: int) -> "Series":
        """With every other stretch of all the data tested, and the rest known."""
        scored, held = self.known | self.tested, self.stretches % 2 == parity
        blocks = self.stretches[(scored & held).any(0)].unique(return_inverse=True)[1]
        return self._replace(known=scored & ~held, tested=scored & held, blocks=blocks)


class Changes:
    """One cell's fits of p, and what they show.

    `gains` has by question the bits/spike gained over each null model, in each held-out block.
    `likeness` is the correlation of the first condition's drive with that of each later one.
    """

    @torch.no_grad()
    def __init__(self, output: Output, series: list[Series], rec: Recording, frames: int) -> None:
        self.output, self.likelihood, self.series, self.rec = output, output.likelihood, series, rec
        self.longest = 0 if rec.images else frames * rec.upsample / 2  # delay, in bins
        first, known = series[0], series[0].known.any(0)
        drive = first.drives[0][known]
        self.level, self.spread = drive.mean(), drive.std() + 1e-6
        typical = self.likelihood.steady(output(drive[None] + first.terms.mean()))
        self.unit = typical.mean() if self.likelihood.pins_scale else typical.std()
        self.usual = torch.zeros(_SIZE)  # the p whose log h and b the common drive needs
        self.common, self.likeness = self._common_drives()
        self.gains = self._of_changes()
        self.gains["filters"], self.score = self._of_filters()
        self.sizes = self._sizes()

    def _common_drives(self) -> tuple[list[Tensor], NDArray]:
        """Return one drive's values in each condition, and the `likeness`.

        It is the mean of each condition's drive, once those are moved to fit the first condition.
        It also becomes the first of each series' `missed` signals.
        """
        series, first = self.series, self.series[0]
        shares = np.array([float(each.known.sum()) for each in series])
        toward = [self._fit([drive], [first])[0] for drive in first.drives]
        aligned = [torch.stack(list(map(self._moved, each.drives, toward))) for each in series]
        common = [drives.new_tensor(shares / shares.sum()) @ drives for drives in aligned]
        likeness = np.corrcoef(aligned[0][:, first.known.any(0)].numpy())[0, 1:]
        for n, (each, d) in enumerate(zip(series, common, strict=True)):
            rows = torch.cat([d[None] - self.level, self.spread * each.missed])
            series[n] = each._replace(missed=rows)
        # Under a curve that can take any shape, an offset does what a gain does. So the models that
        # tell those apart take in the subunits alone, and once.
        if (count := len(series[0].missed) - len(BENDS)) > 2:
            p = self._fit(common, [each._replace(free=count) for each in series])[0]
            mixed = (d + p[_SIZE:] @ s.missed[:count] for s, d in zip(series, common, strict=True))
            # So that p = 0, from which every later fit starts, is the first condition again.
            common, self.usual = [self._moved(drive, p) for drive in mixed], p
        return common, likeness

    def _crossed(self, alike: Sequence[int] = (), **form: Any) -> NDArray:
        """Return bits/spike by block, with each half of the stretches held out in turn."""
        halves = [[each.half(parity)._replace(**form) for each in self.series] for parity in (0, 1)]
        nats = [self._held_out(self.common, half, alike) for half in halves]
        return self._per_spike(np.concatenate(nats), [*halves[0], *halves[1]])

    def _of_changes(self) -> dict[str, list[NDArray]]:
        """Return the `gains` of the gain, the offset, the latency, and either of the first two."""
        crossed, first, gains = self._crossed, self.series[0], {}
        whole, free = crossed(), len(first.missed)
        low = first.drives[0][first.known.any(0)].quantile(LOWEST_ORIGIN)
        # The best account of the stimulus, with no change at all, must not explain the difference.
        changed = crossed(free=free) - crossed(range(_SIZE), free=free)
        for key, alike in (*ENTRIES.items(), ("either", _EITHER)):
            # About a lower origin, a gain shifts the mean drive too.
            origins = (None, (self.level + low) / 2, low) if key == "offset" else (None,)
            gains[key] = [changed] + [whole - crossed(alike, origin=o) for o in origins]
        # If the cell drifts within the conditions, a drift alone must not explain their difference.
        drifting = {degree: crossed(drift=degree) for degree in DRIFTS}
        degree = max(drifting, key=lambda each: drifting[each].sum())
        scored = [each._replace(tested=each.known | each.tested) for each in self.series]
        drifts = (drifting[degree] - whole).sum() > self._per_spike(np.array(_CHANCE), scored)
        beyond_drift = drifting[degree] - crossed(_EITHER, drift=degree) if drifts else changed
        for key in ("gain", "offset", "either"):
            gains[key].append(beyond_drift)
        return gains

    def _of_filters(self) -> tuple[list[NDArray], float]:
        """Return the filters' `gains`, and the score. Those are taken on the test data alone."""
        series = self.series
        flexible = [each._replace(free=len(each.missed)) for each in series]
        pooled = self._held_out(self.common, flexible)
        apart = self._held_out([each.drives[n] for n, each in enumerate(series)], flexible)
        constant = np.concatenate([self._by_block(s.y[s.known].mean(), s) for s in series])
        score = self._per_spike(pooled - constant, series).sum()
        return [self._per_spike(apart - pooled, series)], score

    def _moved(self, drive: Tensor, p: Tensor, origin: Tensor | None = None) -> Tensor:
        """The delay takes a cubic through four bins, which blurs less than a line through two."""
        origin, delay = self.level if origin is None else origin, self.rec.upsample * p[_DELAY]
        whole = int(delay.floor())
        t, (a, b, c, d) = delay - whole, (drive.roll(whole + n) for n in range(-1, 3))
        later = b + t * (c - a + t * (2 * a - 5 * b + 4 * c - d + t * (3 * (b - c) + d - a))) / 2
        return p[0].exp() * (later - origin) + origin + self.spread * p[2]

    def _mean(self, drive: Tensor, p: Tensor, series: Series) -> Tensor:
        """(1 or repeats, bins)."""
        count, h, b = series.free, self.usual[1] + p[1], self.usual[3] + p[3]
        drive = drive + p[_SIZE : _SIZE + count] @ series.missed[:count]
        u = self._moved(drive, p, series.origin) + series.terms
        if series.drift:
            slow = p[_SIZE + count :].view(2, -1) @ series.clock[: series.drift].flatten(1)
            u, h, b = u.expand_as(series.y), h + slow[0], b + slow[1]
        activity = h.exp() * self.output(u.reshape(1, -1)) + self.unit * b
        if self.likelihood.pins_scale:
            activity = torch.nn.functional.softplus(activity, float(50 / self.unit))
        return self.likelihood(activity).view_as(u)

    def _loss(self, drive: Tensor, p: Tensor, series: Series) -> Tensor:
        mean = series.flat(self._mean(drive, p, series))
        return self.likelihood.loss(mean, series.flat(series.y), series.flat(series.known).to(mean))

    def _linearised(self, drive: Tensor, p: Tensor, series: Series) -> tuple[Tensor, Tensor]:
        """The mean's slopes along p, and its errors, in units of the noise."""
        mean = series.flat(self._mean(drive, p, series))
        slopes = _derivatives(lambda q: series.flat(self._mean(drive, q, series))[0], p)
        both = self.likelihood.innovations(torch.cat([slopes, series.flat(series.y) - mean]))
        both = both * series.flat(series.known) * self.likelihood.variance(mean).rsqrt()
        return both[:-1], both[-1]

    def _fit(self, drives: list, series: list, alike: Sequence[int] = ()) -> Tensor:
        """Return each condition's p, by Gauss-Newton steps on the `known` bins.

        The entries `alike` are the same in all. So are those past the fifth, which weigh the missed
        signals and any drift.
        """
        size = _SIZE + series[0].free + 2 * series[0].drift
        longest = self.longest / self.rec.upsample
        places = torch.arange(len(series) * size).view(-1, size)  # of each entry, in x
        tied = [*alike, *range(_SIZE, size)]
        places[:, tied] = places[0, tied]
        most = [_RANGE, _RANGE, 10, 10, longest, *[100] * (size - _SIZE)] * len(series)

        def cost(x: Tensor) -> float:
            return float(sum(map(self._loss, drives, x[places], series), _RIDGE * x @ x))

        lags = torch.linspace(-longest, longest, 2 * min(int(self.longest), 10) + 1)
        starts = torch.nn.functional.pad(lags[:, None], (_DELAY, size - _SIZE))
        pairs = zip(drives, series, strict=True)
        losses = torch.tensor([[self._loss(d, p, s) for p in starts] for d, s in pairs])
        losses = losses.sum(0).expand_as(losses) if _DELAY in tied else losses
        x = starts[losses.argmin(1)].flatten()
        before, limits = cost(x), torch.tensor(most)
        for _ in range(_STEPS):
            curvature, gradient = 2 * _RIDGE * torch.eye(len(x)).double(), -2 * _RIDGE * x.double()
            for at, drive, each in zip(places, drives, series, strict=True):
                slopes, errors = self._linearised(drive, x[at], each)
                curvature[at[:, None], at] += slopes @ slopes.T
                gradient[at] += slopes @ errors
            step = torch.linalg.solve(curvature, gradient).to(x)
            moves = ((x + step / 2**n).clamp(-limits, limits) for n in range(HALVINGS))
            after, x = next(((c, m) for m in moves if (c := cost(m)) < before), (before, x))
            if before - (before := after) < _SETTLED:
                break
        return x[places]

    def _held_out(self, drives: list, series: list, alike: Sequence[int] = ()) -> NDArray:
        """Fit p, and return the nats in each block of each condition's `tested` bins."""
        means = map(self._mean, drives, self._fit(drives, series, alike), series)
        return np.concatenate(list(map(self._by_block, means, series)))

    def _by_block(self, mean: Tensor, series: Series) -> NDArray:
        noise = self.likelihood.log_dispersion.double() if self.likelihood.has_noise else None
        mean, y, tested = series.flat(mean).double(), series.flat(series.y).double(), series.tested
        nats = self.likelihood.log_density(mean, y, noise).view_as(tested)
        return np.bincount(series.blocks, (nats * tested).sum(0)[tested.any(0)])

    def _per_spike(self, nats: NDArray, series: list[Series]) -> NDArray:
        each = (s.y[s.tested].sum() if self.rec.spiking else s.tested.sum() for s in series)
        return nats / max(float(sum(each)), 1) / np.log(2)

    def _sizes(self) -> NDArray:
        """(2, later conditions, 3): changes in the response's log spread, mean and δ, and errors.

        All are for the first condition's stimulus, so that another stimulus changes nothing.
        """
        first, sizes, errors = self.series[0], [], []

        def summary(p: Tensor) -> Tensor:
            mean = self._mean(self.common[0], p, first).mean(0)[first.known.any(0)]
            return torch.stack([mean.std().log(), mean.mean(), p[_DELAY]])

        found = self._fit(self.common, self.series)
        for p, drive, series in zip(found, self.common, self.series, strict=True):
            slopes, misses = self._linearised(drive, p, series)
            curvature = slopes @ slopes.T + 2 * _RIDGE * torch.eye(_SIZE)
            gradients = (slopes * misses).view(_SIZE, *series.y.shape).sum(1)
            by_stretch = slopes.new_zeros(_SIZE, STRETCHES)
            by_stretch.index_add_(1, series.stretches, gradients)
            scatter = by_stretch.T @ torch.linalg.solve(curvature, _derivatives(summary, p))
            sizes.append(summary(p).double().numpy())
            errors.append(scatter.norm(dim=0).numpy())
        zero, one = self.likelihood.decode(np.array([[0.0], [1.0]]), self.rec.bin_width)[:, 0]
        units = np.array([1.0, one - zero, self.rec.dt])
        change, error = np.subtract(sizes[1:], sizes[0]), np.hypot(errors[1:], errors[0])
        return np.array([units * change, np.abs(units) * error])


def _derivatives(function: Callable[[Tensor], Tensor], p: Tensor) -> Tensor:
    """With respect to each entry of p, on a new first axis, by central differences."""
    changes = [function(p + step) - function(p - step) for step in _STEP * torch.eye(len(p))]
    return torch.stack(changes).double() / (2 * _STEP)
