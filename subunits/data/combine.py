"""Recordings made from recordings."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from subunits.data import splits
from subunits.data.movie import Movie, settled
from subunits.data.recording import Recording, Split
from subunits.errors import InputError, SubunitsWarning

_DESCRIBED = ("upsample", "name", "cell_names", "images", "frequencies")


def _rebuilt(like: Recording, stimulus: Any, **parts: Any) -> Recording:
    described = {name: getattr(like, name) for name in _DESCRIBED}
    described["channels"] = {None: "none", -1: "last"}.get(like.channels, "first")
    parts["counts" if like.spiking else "response"] = parts.pop("counts")
    if like.pixel_unit != "pixels":
        described |= {"pixel_size": like.pixel_size, "pixel_unit": like.pixel_unit}
    parts["covariates"] = dict(
        zip(like.covariate_names, np.moveaxis(parts["covariates"], -1, 0), strict=True)
    )
    return Recording(stimulus, **described, **parts)


def _signals(rec: Recording, by_repeat: bool = False) -> dict[str, Any]:
    each = np.broadcast_to(rec.covariates, (*rec.counts.shape[:-1], rec.covariates.shape[-1]))
    covariates = each if by_repeat else rec.covariates
    return {"counts": rec.response, "covariates": covariates, "valid": rec.usable}


def _all_signals(recs: Sequence[Recording]) -> list[dict[str, Any]]:
    return [_signals(rec, any(own.covariates.ndim == 3 for own in recs)) for rec in recs]


def coarsened(rec: Recording, factor: int) -> Recording:
    """Every `factor` frames of a trial averaged, and as many bins pooled. Leftovers are dropped."""
    if factor == 1:
        return rec
    kept = [np.arange(start, stop - (stop - start) % factor) for start, stop in rec.trials]
    frames = np.concatenate(kept)
    if len(frames) < 2 * factor:
        raise InputError(f"downsample_time={factor} leaves fewer than two frames. Lower it.")
    bins = (frames[:, None] * rec.upsample + np.arange(rec.upsample)).reshape(-1, factor)
    signals = {
        name: values[bins] if name == "valid" else values[..., bins, :]
        for name, values in _signals(rec).items()
    }
    groups = frames.reshape(-1, factor)
    coarse = _rebuilt(
        rec,
        settled(Movie.of(rec.stimulus).take(groups)),
        counts=signals["counts"].sum(-2) / (1 if rec.spiking else factor),
        covariates=signals["covariates"].mean(-2),
        valid=signals["valid"].all(1),
        dt=rec.dt * factor,
        trial_starts=np.cumsum([0, *(len(trial) for trial in kept if len(trial))])[:-1] // factor,
    )
    if rec.gaze is not None:  # so that its tracker can still be calibrated
        coarse.screen, coarse.gaze = Movie.of(rec.screen).take(groups), rec.gaze[groups].mean(1)
        coarse.named_gaze = rec.named_gaze
    return coarse


def with_test(rec: Recording, test: Recording) -> Recording:
    """One recording, whose test set is the whole of `test`."""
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
    if abs(test.dt / rec.dt - 1) > 0.01 or test.covariates.shape[-1] != rec.covariates.shape[-1]:
        raise InputError("The test recording needs the training one's frame rate and covariates.")
    if rec.counts.shape[:-2] != test.counts.shape[:-2]:  # the one may have repeats, the other none
        rec, test = rec.end_to_end(), test.end_to_end()
    first, second = _all_signals([rec, test])
    both = _rebuilt(
        rec,
        settled(Movie.joined(Movie.of(rec.stimulus), Movie.of(test.stimulus))),
        **{
            name: np.concatenate([first[name], second[name]], 0 if name == "valid" else -2)
            for name in first
        },
        dt=rec.dt,
        trial_starts=np.append(rec.trial_starts, rec.frames + test.trial_starts),
        split=Split(
            *splits.validation(rec, rec.trials, splits.VALIDATION), rec.frames + test.trials
        ),
    )
    if rec.gaze is not None and test.gaze is not None:
        both.screen = Movie.joined(Movie.of(rec.screen), Movie.of(test.screen))
        both.gaze, both.named_gaze = np.concatenate([rec.gaze, test.gaze]), rec.named_gaze
    return both


def side_by_side(recs: Sequence[Recording]) -> Recording:
    """One recording of all their cells. They must have shown the same stimulus."""
    if not recs[1:]:
        return recs[0]
    repeats, whole = max(rec.repeats for rec in recs), recs[0]._copy()

    def stacked(name: str) -> NDArray:
        each = [getattr(rec, name).reshape(rec.repeats, rec.bins, rec.cells) for rec in recs]
        joined = np.concatenate(
            [np.pad(x, ((0, repeats - len(x)), (0, 0), (0, 0))) for x in each], 2
        )
        return joined if repeats > 1 else joined[0]

    whole.counts, whole.known, whole._among = stacked("counts"), stacked("known"), None
    whole.cell_names = [name for rec in recs for name in rec.cell_names]
    return whole


def why_not_joined(recs: Sequence[Recording]) -> str | None:
    """The first thing in which they differ too much to be laid end to end."""
    traits = {
        "cells": lambda rec: rec.cell_names,
        "frames": lambda rec: (rec.space, rec.channels, rec.images, round(rec.pixel_size, 9)),
        "bands": lambda rec: None if rec.frequencies is None else rec.frequencies.round().tolist(),
        "bins": lambda rec: (rec.upsample, abs(rec.dt / recs[0].dt - 1) <= 0.01 or rec.images),
        "kinds of response": lambda rec: rec.spiking,
        "covariates": lambda rec: rec.covariate_names,
    }
    unlike = (name for name, of in traits.items() if any(of(rec) != of(recs[0]) for rec in recs))
    return next((f"their {name} differ" for name in unlike), None)


def end_to_end(
    recs: Sequence[Recording], scalings: Sequence[tuple[float, float]], same_units: bool = False
) -> Recording:
    """Each in turn, with its own split, and its stimulus under a gain and an offset.

    Unless in the `same_units`, a continuous response takes the first one's mean and spread.
    """
    if len({rec.counts.shape[:-2] for rec in recs}) > 1:
        recs = [_repeats_in_turn(rec) for rec in recs]
    starts, signals = np.cumsum([0, *(rec.frames for rec in recs)]), _all_signals(recs)
    if not (recs[0].spiking or same_units):
        moments = [_moments(rec) for rec in recs]
        for own, (mean, spread) in zip(signals, moments, strict=True):
            own["counts"] = (own["counts"] - mean) * (moments[0][1] / spread) + moments[0][0]
    pairs = list(zip(starts, recs, strict=False))
    movies = (Movie.of(rec.stimulus).scaled(*own) for rec, own in zip(recs, scalings, strict=True))
    with warnings.catch_warnings(
        action="ignore", category=SubunitsWarning
    ):  # each has given its own
        joined = _rebuilt(
            recs[0],
            settled(Movie.joined(*movies)),
            **{
                name: np.concatenate([own[name] for own in signals], 0 if name == "valid" else -2)
                for name in signals[0]
            },
            dt=recs[0].dt,
            trial_starts=np.concatenate([start + rec.trial_starts for start, rec in pairs]),
            split=Split(
                *map(
                    np.concatenate,
                    zip(*([s + at for s in r.split or ()] for at, r in pairs), strict=True),
                )
            ),
        )
    among = [rec._among for rec in recs if rec._among]
    if len(among) == len(recs) and len({(x.shape[-1], place) for x, place in among}) == 1:
        joined._among = np.concatenate([counts for counts, _ in among], -2), among[0][1]
    if all(rec.fitted_gaze == recs[0].fitted_gaze for rec in recs):  # a model of it takes that on
        joined.named_gaze, joined.fitted_gaze = recs[0].named_gaze, recs[0].fitted_gaze
    return joined


def _repeats_in_turn(rec: Recording) -> Recording:
    starts = rec.frames * np.arange(rec.repeats)[:, None, None]
    return rec.end_to_end().under(Split(*((starts + s).reshape(-1, 2) for s in rec.split or ())))


def _moments(rec: Recording) -> tuple[NDArray, NDArray]:
    assert rec.split is not None
    values = rec.mean_counts[rec.mask(rec.split.train, 0)]
    return values.mean(0), np.where(np.ptp(values, axis=0) > 0, values.std(0), 1)
