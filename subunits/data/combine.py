"""Recordings made from recordings."""

from typing import Any

import numpy as np

from subunits.data import splits
from subunits.data.movie import Movie, settled
from subunits.data.recording import Recording, Split
from subunits.errors import InputError


def _rebuilt(like: Recording, stimulus: Any, **parts: Any) -> Recording:
    described = {name: getattr(like, name) for name in ("upsample", "name", "cell_names", "images")}
    described["channels"] = {None: "none", -1: "last"}.get(like.channels, "first")
    parts["counts" if like.spiking else "response"] = parts.pop("counts")
    if like.pixel_unit != "pixels":
        described |= {"pixel_size": like.pixel_size, "pixel_unit": like.pixel_unit}
    parts["covariates"] = parts["covariates"] if parts["covariates"].size else None
    return Recording(stimulus, **described, **parts)


def _signals(rec: Recording) -> dict[str, Any]:
    return {"counts": rec.response, "covariates": rec.covariates, "valid": rec.usable}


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
        name: values[..., bins, :] if name == "counts" else values[bins]
        for name, values in _signals(rec).items()
    }
    return _rebuilt(
        rec,
        settled(Movie.of(rec.stimulus).take(frames.reshape(-1, factor))),
        counts=signals["counts"].sum(-2) / (1 if rec.spiking else factor),
        covariates=signals["covariates"].mean(1),
        valid=signals["valid"].all(1),
        dt=rec.dt * factor,
        trial_starts=np.cumsum([0, *(len(trial) for trial in kept if len(trial))])[:-1] // factor,
    )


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
    if abs(test.dt / rec.dt - 1) > 0.01 or test.covariates.shape[1] != rec.covariates.shape[1]:
        raise InputError("The test recording needs the training one's frame rate and covariates.")
    if rec.counts.shape[:-2] != test.counts.shape[:-2]:  # the one may have repeats, the other none
        rec, test = rec.end_to_end(), test.end_to_end()
    first, second = _signals(rec), _signals(test)
    return _rebuilt(
        rec,
        settled(Movie.joined(Movie.of(rec.stimulus), Movie.of(test.stimulus))),
        **{
            name: np.concatenate([first[name], second[name]], -2 if name == "counts" else 0)
            for name in first
        },
        dt=rec.dt,
        trial_starts=np.append(rec.trial_starts, rec.frames + test.trial_starts),
        split=Split(
            *splits.validation(rec, rec.trials, splits.VALIDATION), rec.frames + test.trials
        ),
    )
