"""What is decoded, and the recording in which it takes the place of the response."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from subunits.data.covariates import stem
from subunits.data.naming import as_name
from subunits.data.recording import Recording
from subunits.errors import InputError, warn
from subunits.limits import require_memory

_MOST_CATEGORIES = 1000


class Target(NamedTuple):
    """A decoded variable: numbers, an angle in radians from `seam` on, or categories.

    `codes` are the values that stand for the `labels` in the recording.
    """

    name: str
    seam: float | None = None
    labels: list[str] | None = None
    codes: tuple[float, ...] = ()

    def columns(self, values: NDArray) -> NDArray:
        """Return (rows, k) that can be averaged: cosines and sines, or 1 for the true category."""
        if self.labels:
            return np.where(np.isnan(values), np.nan, values == self.codes)
        return values if self.seam is None else np.hstack([np.cos(values), np.sin(values)])

    def values(self, columns: NDArray) -> NDArray:
        """Reverse `columns`, as for a decoder's prediction: give angles, or categories' codes."""
        if self.labels:
            return np.take(self.codes, columns.argmax(-1, keepdims=True))
        if self.seam is None:
            return columns
        cosine, sine = np.split(columns, 2, -1)
        return (np.arctan2(sine, cosine) - self.seam) % math.tau + self.seam


def columns_named(rec: Recording, name: str) -> list[int]:
    """Return the covariates' columns that have this name. The stimulus has none."""
    known = [*dict.fromkeys(map(stem, rec.covariate_names)), *["stimulus"] * rec.has_stimulus]
    if name not in known + rec.covariate_names:
        raise InputError(f"There is no input {name!r} to decode. There are: {', '.join(known)}.")
    return [n for n, other in enumerate(rec.covariate_names) if name in (other, stem(other))]


def target_of(
    rec: Recording, name: str, circular: bool | None, categorical: bool = False
) -> tuple[Target, NDArray]:
    """Return it with its values (rows, k): by frame for the stimulus, and by bin otherwise."""
    if columns := columns_named(rec, name):
        values = rec.covariates[..., columns].reshape(-1, len(columns))
    else:
        require_memory(32 * rec.frames * math.prod(rec.space), "Decoding every pixel")
        values = np.asarray(rec.stimulus[np.arange(rec.frames)], float).reshape(rec.frames, -1)
    values, labels = np.where(np.isfinite(values), values, np.nan), rec.categories.get(name)
    if labels or categorical:
        codes = range(len(labels)) if labels else np.unique(values[~np.isnan(values)]).tolist()
        if circular:
            raise InputError(f"{name} holds categories, and no angle. Leave circular out.")
        if not labels and (values.shape[1] > 1 or not 0 < len(codes) <= _MOST_CATEGORIES):
            raise InputError(
                f"{name} has {len(codes)} different values in {values.shape[1]} column(s), but "
                f"categories are up to {_MOST_CATEGORIES} in one. Leave categorical out."
            )
        return Target(name, None, labels or [*map(as_name, codes)], tuple(codes)), values
    low, high = np.fmin.reduce(values, None), np.fmax.reduce(values, None)
    wraps = 0.98 < (high - low) / math.tau < 1.001 and (abs(np.diff(values, 1, 0)) > math.pi).any()
    if circular is None and (circular := bool(columns and wraps)):
        warn(f"{name} wraps at 2π, so it is taken as an angle. Name circular=True or False.")
    if circular and max(high, -low) > 2 * math.tau:
        raise InputError(f"{name} holds no angle in radians. Convert degrees with np.radians.")
    seam = -math.pi if low < 0 else 0.0
    return Target(name, seam if circular else None), values


def swapped(rec: Recording, name: str, circular: bool | None, categorical: bool) -> Recording:
    """Do the work of `Recording.for_decoding`."""
    rec = rec.repeats_in_turn()
    target, values = target_of(rec, name, circular, categorical)
    y = target.columns(values).reshape(rec.frames, len(values) // rec.frames, -1).mean(1)
    names = [rec.covariate_names[n] for n in columns_named(rec, name)] or rec.stimulus_names or []
    if target.seam is not None:
        names = [f"{part}({each})" for part in ("cos", "sin") for each in names]

    # What is masked may be an artefact, so it must not reach the frames next to it either.
    known = rec.known & rec.allowed[:, None]
    x = np.where(known, rec.counts, rec.counts.sum(0, where=known) / known.sum(0).clip(min=1))
    x[~rec.known.any(1)] = np.nan
    x = x.reshape(rec.frames, rec.upsample, -1).mean(1) * (rec.upsample if rec.spiking else 1)
    valid = rec.allowed.reshape(rec.frames, -1).all(1)
    kept = ("dt", "trial_starts", "split", "images", "name", "simulated")
    new = Recording(x, response=y, valid=valid, **{key: getattr(rec, key) for key in kept})
    return new.replace(
        screen=rec.screen,  # by which the split keeps the showings of one stimulus together
        picture_onsets=rec.picture_onsets,
        stimulus_names=rec.cell_names if rec.cells > 1 else None,
        cell_names=target.labels or (names if len(names) == new.cells else new.cell_names),
        target=target,
    )
