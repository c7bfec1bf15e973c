"""Correlation and the scores that allow for noise, with intervals, as metrics.json holds them."""

import copy
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from subunits.analysis.agreement import NEED_REPEATS, Moments, Repeated
from subunits.analysis.bootstrap import coverage_factor, resampling
from subunits.analysis.simulation import free_running
from subunits.evaluation.scores import Metrics
from subunits.layers import SpikeHistory
from subunits.models import Model
from subunits.training import scoring
from subunits.training.subsets import Subset

# The scores that allow for noise have none: noise can lift them above 1.
_LIMITS = {"correlation": (-1.0, 1.0), "variance_explained": (-np.inf, 1.0)}


class Agreement(NamedTuple):
    """Over all the scored bins, and over those that were repeated, if any were."""

    every: Moments
    repeated: Moments | None

    @classmethod
    def of(cls, model: Model, part: Subset) -> "Agreement | None":
        if not len(part.counts):
            return None
        repeated = bool(part.showings.max() > 1)
        groups = [cls._of_some(*group, repeated) for group in part.in_groups(model)]

        def joined(each: Sequence[Any]) -> Moments:
            return Moments(*(np.hstack(sums) for sums in zip(*each, strict=True)))

        every, again = zip(*groups, strict=True)
        return cls(joined(every), joined(again) if repeated else None)

    @classmethod
    def _of_some(cls, model: Model, part: Subset, repeated: bool) -> "Agreement":
        blocks, encode = part.blocks, model.likelihood.encode
        if not repeated:
            response = Repeated(part.showings, encode(part.counts), np.zeros((1, 1)))
            return cls(Moments.of(scoring.expected(model, part), response, blocks), None)
        groups = (Repeated.of(partial(_repeats, part, shown, encode)) for shown in part.shown)
        response = Repeated(*map(np.concatenate, zip(*groups, strict=True)))
        rate = _mean_rate(model, part)
        return cls(*(Moments.of(rate, response, blocks, least) for least in (1, 2)))


def _repeats(part: Subset, shown: NDArray, encode: Callable[..., NDArray]) -> Iterator[NDArray]:
    rec = part.rec
    shape = (rec.repeats, rec.bins, rec.cells)
    for counts, known in zip(rec.counts.reshape(shape), rec.known.reshape(shape), strict=True):
        for bins in shown:
            scored = known[bins] & part.mask[bins, None]
            yield np.where(scored, encode(counts[bins]).astype(np.float32), np.nan)


def _mean_rate(model: Model, part: Subset) -> NDArray:
    """A model must not be told the noise of the very repeats that it is scored on.

    So its history is simulated, and its neighbours, covariates and drift are at their means.
    """
    alike = part.rec.covariates.ndim == 2 and all(len(shown) == 1 for shown in part.shown)
    if (
        "clock" in model.head.signals
        or "coupling" in model.terms
        or ("covariates" in model.terms and not alike)
    ):
        part = copy.copy(part)
        part.rec, part._derived = part.rec.without_noise(), {}
    if not any(isinstance(term, SpikeHistory) for term in model.terms.values()):
        return scoring.expected(model, part) / part.showings.clip(min=1)
    rec, first = part.rec, np.concatenate([shown[0] for shown in part.shown])
    starts = part.spans[:, 0] * rec.upsample
    spans = part.spans[np.unique(np.searchsorted(starts, first, "right") - 1)]
    place = np.repeat(rec.frame_mask(spans), rec.upsample).cumsum() - 1
    return free_running(model, rec.excerpt(spans))[place[first]]


def agreement_scores(
    parts: Sequence[Agreement | None], cells: int, spiking: bool = True
) -> list[Metrics]:
    """The mean over cells, and then each cell's. What is undefined is None."""
    known = [part for part in parts if part]
    plain = ["correlation"] if spiking else ["correlation", "variance_explained"]
    found: list[Metrics] = [{n + end: None for n in plain for end in ("", "_interval")}] * (
        1 + cells
    )
    repeated = [part.repeated for part in known if part.repeated]
    for names, each in ((plain, [p.every for p in known]), (NEED_REPEATS, repeated)):
        if each:
            moments = Moments.joined(each)
            draws = moments.scores(resampling(len(moments.bins)))
            for name in names:
                factor = coverage_factor(len(moments.bins))
                rows = _with_intervals(draws[name], factor, _LIMITS.get(name, (-np.inf, np.inf)))
                found = [
                    own | {name: value, f"{name}_interval": interval}
                    for own, (value, interval) in zip(found, rows, strict=True)
                ]
    return found


def _with_intervals(
    draws: NDArray, factor: float, limits: tuple[float, float]
) -> Iterator[tuple[float | None, list | None]]:
    """From (1 + draws, cells), whose first row is the estimate."""
    each = np.ma.masked_invalid(draws)
    each[:, np.ma.getmaskarray(each)[0]] = np.ma.masked
    # A cell that a draw leaves undefined keeps its estimate there, and does not shift the mean.
    mean = np.ma.where(np.ma.getmaskarray(each), each[0], each).mean(1)
    for column in (mean, *each.T):
        if np.ma.getmaskarray(column)[0]:
            yield None, None
        else:
            value, margin = float(column[0]), factor * float(column.std())
            yield value, np.clip([value - margin, value + margin], *limits).tolist()
