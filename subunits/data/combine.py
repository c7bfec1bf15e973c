"""Recordings made from recordings: coarser in time, side by side, or end to end."""

from collections.abc import Sequence
from itertools import combinations
from typing import Any

import numpy as np
from numpy.typing import NDArray

from subunits.data import covariates, labels, matching, sampling, splits
from subunits.data.arrays import Column, Source
from subunits.data.checks import runs
from subunits.data.movie import Movie, settled
from subunits.data.recording import Recording, Split
from subunits.errors import InputError

_GAP = 0.02  # of a recording


def _new(like: Recording, **changes: Any) -> Recording:
    """Return a whole recording with the rig and the cells of `like`, but no simulated truth."""
    rec = Recording.__new__(Recording)
    fresh = like.replace(source=Source(), split=None, cache={}, _seen=None, constants=[])
    vars(rec).update(vars(fresh.replace(**changes)))
    vars(rec).pop("truth", None)
    return rec


def coarsened(rec: Recording, factor: int) -> Recording:
    """Average every `factor` frames of a trial, and pool as many bins. Leftovers are dropped."""
    if factor == 1:
        return rec
    kept = [np.arange(start, stop - (stop - start) % factor) for start, stop in rec.trials]
    frames = np.concatenate(kept)
    if len(frames) < 2 * factor:
        raise InputError(f"downsample_time={factor} leaves fewer than two frames. Lower it.")
    groups, bins = frames.reshape(-1, factor), rec.bins_of(frames).reshape(-1, factor)
    stimulus = settled(Movie.of(rec.stimulus).take(groups))
    known = rec.known[..., bins, :].all(-2)
    counts = rec.counts[..., bins, :].sum(-2, dtype=rec.counts.dtype) * known
    population = rec.source.population
    if population is not None:
        population = population[..., bins, :].sum(-2, dtype=population.dtype)
        population = population if rec.spiking else population / factor
    columns = [_pooled(column, bins) for column in matching.columns_of(rec).values()]
    return _new(
        rec,
        **covariates.attributes(columns, len(bins)),
        stimulus=stimulus,
        screen=stimulus if rec.screen is rec.stimulus else Movie.of(rec.screen).take(groups),
        gaze=None if rec.gaze is None else rec.gaze[groups].mean(1),
        counts=counts if rec.spiking else counts / factor,
        known=known,
        unmasked=rec.unmasked[bins].all(1),
        allowed=rec.allowed[bins].all(1),
        finite=rec.finite[groups].all(1),
        picture_onsets=None if rec.picture_onsets is None else rec.picture_onsets[groups].any(1),
        dt=rec.dt * factor,
        trial_starts=np.cumsum([0, *(len(trial) for trial in kept if len(trial))])[:-1] // factor,
        source=Source(population=population, place=rec.source.place),
    )


def _pooled(column: Column, bins: NDArray) -> Column:
    """Pool each row of `bins`. Events add up, and codes and parameters take a value they had."""
    values = column.values[..., bins]
    if column.kind == "event":
        return column._replace(values=values.sum(-1))
    if column.kind != "parameter" and not column.labels:
        jumps = sampling.find_jumps(values.ravel(), bins.shape[1])
        crossed = np.append(jumps, False).reshape(values.shape)[..., :-1].any(-1)
        middle = values[..., bins.shape[1] // 2]
        return column._replace(values=np.where(crossed, middle, values.mean(-1)))
    off_centre = np.abs(np.arange(bins.shape[1]) - bins.shape[1] // 2)
    nearest = np.where(np.isnan(values), np.inf, off_centre).argmin(-1, keepdims=True)
    return column._replace(values=np.take_along_axis(values, nearest, -1)[..., 0])


def side_by_side(recs: Sequence[Recording]) -> Recording:
    """Return one recording of all their cells. They must have shown the same stimulus."""
    if len(recs) == 1:
        return recs[0]
    repeats = max(rec.repeats for rec in recs)

    def stacked(name: str) -> NDArray:
        each = [getattr(rec, name).reshape(rec.repeats, rec.bins, rec.cells) for rec in recs]
        joined = np.dstack([np.pad(x, ((0, repeats - len(x)), (0, 0), (0, 0))) for x in each])
        return joined if repeats > 1 else joined[0]

    names = [name for rec in recs for name in rec.cell_names]
    counts, known = stacked("counts"), stacked("known")
    return recs[0].replace(counts=counts, known=known, cell_names=names, source=Source())


def why_not_joined(recs: Sequence[Recording]) -> str | None:
    """Return why the recordings cannot be laid end to end, or None if they can."""
    traits = {
        "cells": lambda rec: rec.cell_names,
        "frames": lambda rec: (rec.space, rec.channels, rec.images, round(rec.pixel_size, 9)),
        "bands": lambda rec: None if rec.frequencies is None else rec.frequencies.round().tolist(),
        "bins": lambda rec: (rec.upsample, abs(rec.dt / recs[0].dt - 1) <= 0.01 or rec.images),
        "kinds of response": lambda rec: rec.spiking,
    }
    for first, second in combinations(matching.united(recs), 2):
        if names := labels.mismatch(first.stimulus_names, second.stimulus_names):
            return f"the names in their stimuli differ: {names}"
        if first.covariate_names != second.covariate_names:
            return f"their covariates differ: {first.covariate_names} and {second.covariate_names}"
    unlike = (name for name, of in traits.items() if any(of(rec) != of(recs[0]) for rec in recs))
    return next((f"their {name} differ" for name in unlike), None)


def without_gaps(rec: Recording) -> Recording:
    """Return the recording broken at each long stretch that it lacks, which no split then holds."""
    finite = rec.finite.copy()
    for start, stop in runs(rec.recorded.reshape(rec.frames, -1).sum(1) == 0):
        finite[start:stop] &= stop - start < _GAP * rec.frames
    return rec.replace(finite=finite)


def with_test(rec: Recording, test: Recording) -> Recording:
    """Return one recording, whose test set is the whole of `test`."""
    for name in ("space", "cells", "upsample", "spiking"):
        if getattr(rec, name) != getattr(test, name):
            raise InputError(
                f"The test recording's {name} is {getattr(test, name)}, but the training "
                f"recording's is {getattr(rec, name)}."
            )
    if rec.cells > 1 and rec.cell_names != test.cell_names:
        raise InputError(
            f"The test recording has the cells {', '.join(test.cell_names)}, but the training one "
            f"{', '.join(rec.cell_names)}. Pick the same ones with data.cells."
        )
    rec, test = matching.united([rec, test])
    if abs(test.dt / rec.dt - 1) > 0.01 or test.covariates.shape[-1] != rec.covariates.shape[-1]:
        raise InputError("The test recording needs the training one's frame rate and covariates.")
    test = test.in_order(rec.stimulus_names, rec.covariate_names)
    for key in ("stimulus_names", "covariate_names"):
        wanted, given = getattr(rec, key), getattr(test, key)
        apart = set(wanted or ()).isdisjoint(given or ())  # as where one file holds both sets
        labels.require_same(wanted, given, "The training and the test data", by_position=apart)
    if rec.counts.shape[:-2] != test.counts.shape[:-2]:  # the one may have repeats, the other none
        rec, test = rec.end_to_end(), test.end_to_end()
    stimulus = settled(Movie.joined(Movie.of(rec.stimulus), Movie.of(test.stimulus)))
    both = _in_turn([rec, test], stimulus)
    train, val = splits.validation(rec, rec.trials, splits.VALIDATION)
    return both.under(Split(train, val, rec.frames + test.trials))


def end_to_end(
    recs: Sequence[Recording], scalings: Sequence[tuple[float, float]], same_units: bool = False
) -> Recording:
    """Lay recordings end to end. Each must have a split, which it keeps.

    Args:
        scalings: a gain and an offset for each one's stimulus.
        same_units: whether continuous responses are in one unit. If not, each is given the mean
            and the spread of the first.
    """
    recs = matching.united(recs)
    if len({rec.counts.shape[:-2] for rec in recs}) > 1:
        recs = [rec.repeats_in_turn() for rec in recs]
    if not (recs[0].spiking or same_units):
        recs = [_in_units_of(recs[0], rec) for rec in recs]
    movies = (Movie.of(r.stimulus).scaled(*units) for r, units in zip(recs, scalings, strict=True))
    joined = _in_turn(recs, settled(Movie.joined(*movies)))
    joined.gaze = None  # so that no calibration moves the unscaled screen in place of the stimulus
    starts = np.cumsum([0, *(rec.frames for rec in recs[:-1])])
    each = ([at + spans for spans in rec.split or ()] for at, rec in zip(starts, recs, strict=True))
    return joined.under(Split(*map(np.concatenate, zip(*each, strict=True))))


def _in_turn(recs: Sequence[Recording], stimulus: Any) -> Recording:
    """Join all but the stimulus. Neighbours and gaze are kept where all have them alike."""
    first, starts = recs[0], np.cumsum([0, *(rec.frames for rec in recs[:-1])])
    inputs = [rec.covariates for rec in recs]
    if any(values.ndim == 3 for values in inputs):
        inputs = [np.broadcast_to(x, (first.repeats, *x.shape[-2:])) for x in inputs]

    def joined(name: str, axis: int = 0) -> NDArray | None:
        each = [getattr(rec, name) for rec in recs]
        return None if any(values is None for values in each) else np.concatenate(each, axis)

    whole = _new(
        first,
        **{name: joined(name) for name in ("unmasked", "allowed", "finite", "picture_onsets")},
        **{name: joined(name, -2) for name in ("counts", "known")},
        stimulus=stimulus,
        screen=stimulus,
        gaze=joined("gaze"),
        covariates=np.concatenate(inputs, -2),
        trial_starts=np.hstack([at + r.trial_starts for at, r in zip(starts, recs, strict=True)]),
    )
    if any(rec.screen is not rec.stimulus for rec in recs):
        whole.screen = Movie.joined(*(Movie.of(rec.screen) for rec in recs))
    if any(rec.fitted_gaze != first.fitted_gaze for rec in recs):
        whole.gaze, whole.named_gaze, whole.fitted_gaze = None, [], []
    if first.neighbour_count and len({(r.neighbour_count, r.source.place) for r in recs}) == 1:
        population = np.concatenate([np.asarray(rec.source.population) for rec in recs], -2)
        whole.source = Source(population=population, place=first.source.place)
    return whole


def _in_units_of(first: Recording, rec: Recording) -> Recording:
    (target_mean, target_spread), (mean, spread) = _moments(first), _moments(rec)
    values = (rec.counts - mean) * (target_spread / spread) + target_mean
    return rec.replace(counts=values * rec.known)


def _moments(rec: Recording) -> tuple[NDArray, NDArray]:
    assert rec.split is not None
    values = rec.mean_counts[rec.mask(rec.split.train, 0)]
    return values.mean(0), np.where(np.ptp(values, axis=0) > 0, values.std(0), 1)
